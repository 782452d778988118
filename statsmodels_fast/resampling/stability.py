"""Stability selection by complementary half-samples."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..analysis import Analysis, default_size, read_analysis
from ..inputs import options
from ..messages import some
from ..numerics.arrays import Ints
from ..penalized.tuning import check_splittable, with_named_folds
from ..report import plots, tables
from ..report.results import Results
from ..selection.procedures import Procedure, draw_halves
from ..storage.parallel import single_threaded_blas


def stability_selection(
    endog: Any,
    exog: Any,
    *,
    method: str = "isis",
    n_subsamples: int = 100,
    threshold: float = 0.6,
    statistic: str | None = None,
    k: int | None = None,
    max_iter: int | None = None,
    penalty: Any = None,
    tune: Any = None,
    keep: Any = None,
    standardize: bool = True,
    impute: str | None = None,
    status: Any = None,
    entry: Any = None,
    weights: Any = None,
    strata: Any = None,
    groups: Any = None,
    cov_type: str | None = None,
    subset: Any = None,
    missing: str | None = None,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> StabilityResults:
    """Find the features that a method selects in most half-samples.

    The rows are split into two halves with equally many events, many times over, and the method
    runs on each half.

    Parameters
    ----------
    endog, exog
        As for `fast_sis`.
    method : {"isis", "sis", "lasso"}
        The lasso selects the features that enter its path up to size `k`.
    n_subsamples : int
        The number of halves, which is even.
    threshold : float
        The share of halves in which a feature must be selected; above 0.5.
    statistic, max_iter, penalty, tune, keep, standardize
        As for `fast_isis`, where the method has them.
    k : int, optional
        The most features that a half selects. For "sis" and "lasso" the default keeps the bound
        on false selections near 1 or below.
    impute, status, entry, weights, strata, subset, missing
        As for `fast_sis`.
    groups : array_like or str, optional
        The subject of each row. A subject's rows stay in one half.
    cov_type : {"nonrobust", "robust", "cluster"}, optional
        As for `fast_sis`. Whole-number sampling weights need "robust".
    rng : int or numpy.random.Generator, optional
    n_jobs, progress
        As for `fast_sis`.

    Returns
    -------
    StabilityResults
    """
    tune = with_named_folds(tune, endog, exog)
    procedure = Procedure(method, statistic, k, max_iter, penalty, tune, standardize)
    procedure.check(fits=False)
    threshold = options.number(threshold, "threshold", 0.5, 1, closed="right")
    if options.whole_number(n_subsamples, "n_subsamples", 2) % 2:
        raise ValueError(f"Halves come in pairs, so n_subsamples must be even; got {n_subsamples}.")
    analysis = read_analysis(locals())
    sample, generator = analysis.study.sample, np.random.default_rng(rng)
    check_splittable(sample)
    if k is None and method != "isis":
        bounded = int(np.sqrt((2 * threshold - 1) * analysis.free().sum()))
        usual = default_size(analysis.units.size // 2)
        procedure = replace(procedure, k=max(min(bounded, usual), 1))
    halves = draw_halves(sample, n_subsamples, generator)
    with single_threaded_blas():
        selections = procedure.repeat(
            lambda own, part, _: own.select(part), analysis, halves, generator
        )
    return StabilityResults(analysis, selections, threshold, str(procedure))


class StabilityResults(Results, kind="stability"):
    """How often each feature was selected, as `stability_selection` returns it.

    Attributes
    ----------
    frequencies : Series
        The share of halves that selected each feature, in the features' own order; NaN if kept.
    selected : Index
        The features at or above `threshold`, most frequent first.
    selected_idx : ndarray of int
        Their positions.
    mean_size : float
        The average number of features that a half selected, q.
    expected_false : float
        The bound ``q**2 / ((2 * threshold - 1) * p)`` on the expected number of false selections.
        It counts the features that one half would select no more often than an average one, and
        so not those that are merely correlated with true ones.
    threshold : float
    n_subsamples : int
    cov_type : str
    """

    def __init__(
        self, analysis: Analysis, selections: list[Ints], threshold: float, method: str
    ) -> None:
        self._facts, self._method = analysis.study.facts, method
        self._covariates, width = analysis.kept_names(), len(analysis.labels)
        self.threshold, self.n_subsamples = threshold, len(selections)
        self.cov_type = analysis.units.cov_type
        shares = np.bincount(np.concatenate(selections), minlength=width) / len(selections)
        free = analysis.free()[:width]
        self._order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
        self.selected_idx = self._order[shares[self._order] >= threshold]
        self.selected = analysis.labels[self.selected_idx]
        self.frequencies = pd.Series(
            np.where(free, shares, np.nan), analysis.labels, name="frequency"
        )
        self.mean_size = float(shares.sum())
        self.expected_false = self.mean_size**2 / ((2 * threshold - 1) * max(int(free.sum()), 1))

    def _top(self, top: int) -> pd.Series:
        shown = max(options.whole_number(top, "top"), len(self.selected))
        return self.frequencies.iloc[self._order[:shown]]

    def summary(self, *, top: int = 10) -> tables.Summary:
        """Summarise the most frequent features.

        Parameters
        ----------
        top : int
            How many to list, if that is more than were selected.

        Returns
        -------
        Summary
        """
        shares = self._top(top)
        table = shares.to_frame().assign(selected=np.where(shares >= self.threshold, "yes", "no"))
        right = [
            ("Method", self._method),
            ("Half-Samples", self.n_subsamples),
            ("Mean Size", f"{self.mean_size:.1f}"),
            ("Threshold", f"{self.threshold:g}"),
            ("Selected", f"{len(self.selected):,} of {self.frequencies.count():,}"),
        ]
        notes = (
            [f"Always in the model: {some(self._covariates, limit=10)}."]
            if self._covariates
            else []
        )
        notes.append(
            f"The expected number of false selections is at most {self.expected_false:.2g}."
        )
        body = [tables.frame_table(table, {"frequency": "{:.2f}".format})] if len(table) else []
        return self._summary("Stability Selection Results", right, body, notes)

    def plot(self, *, top: int = 20, ax: Any = None) -> Any:
        """Plot the highest frequencies, with the threshold.

        Parameters
        ----------
        top : int
            As for `summary`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.frequencies(self._top(top), self.threshold, ax)
