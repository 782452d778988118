"""Combining the tests of many splits into one p-value and one interval for each feature."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..inputs import options
from ..messages import some, warn
from ..numerics.arrays import Ints
from ..report import plots, tables
from ..report.headings import rate_unit
from ..report.results import Results
from .split_tests import SplitTests

_FEWEST_EVENTS = 40


class MultiSplitResults(Results, kind="multi split"):
    """P-values and intervals after selection, as `multi_split` returns them.

    Attributes
    ----------
    pvalues : Series
        For every feature, corrected for their number; NaN if it is kept. The hypothesis is that
        it says nothing more about survival, given the other features and the kept ones.
    selected : Index
        The features whose p-value is at most `alpha`, the smallest first.
    selected_idx : ndarray of int
        Their positions.
    params : Series
        The median of a feature's additive coefficients in the second halves; NaN if too few
        halves selected it.
    frequencies : Series
        The share of halves that selected each feature.
    alpha : float
    n_splits : int
    cov_type : str
    """

    def __init__(
        self,
        analysis: Analysis,
        selections: list[Ints],
        tests: SplitTests,
        alpha: float,
        method: str,
    ) -> None:
        labels, facts = analysis.labels, analysis.study.facts
        self._facts, self._method, self._tests = facts, method, tests
        self._covariates, self.cov_type = analysis.kept_names(), analysis.units.cov_type
        self.alpha, self.n_splits = alpha, len(selections)
        self._is_short = tests.is_short or facts.n_events < _FEWEST_EVENTS
        if self._is_short:
            warn(_TOO_SMALL)

        free = analysis.free()[: len(labels)]
        shares = np.bincount(np.concatenate(selections), minlength=len(labels)) / len(selections)
        pvalues, params = np.where(free, 1.0, np.nan), np.full(len(labels), np.nan)
        pvalues[tests.positions] = tests.pvalues()
        params[tests.positions] = pd.DataFrame(tests.coefs).median()
        self.pvalues = pd.Series(pvalues, labels, name="pvalue")
        self.params = pd.Series(params, labels, name="coef")
        self.frequencies = pd.Series(np.where(free, shares, np.nan), labels, name="frequency")
        ever = np.flatnonzero(shares)
        self._order = ever[np.lexsort((-shares[ever], pvalues[ever]))]
        self.selected_idx = self._order[pvalues[self._order] <= alpha]
        self.selected = labels[self.selected_idx]

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Intervals that hold for all features at once.

        Each is for a difference in hazard, adjusted as the test is. If the hazard
        is not additive, that is the coefficient of the additive model that fits best. The limits
        are infinite for a feature that the halves seldom select. Where the test and the interval
        would disagree about zero, the test decides.

        Parameters
        ----------
        alpha : float, optional
            One minus the coverage; by default, the result's.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1. They are infinite if too few
            halves selected the feature.
        """
        alpha = self.alpha if alpha is None else options.number(alpha, "alpha", 0, 1)
        limits = np.outer(np.where(self.pvalues.isna(), np.nan, np.inf), [-1, 1])
        limits[self._tests.positions] = self._tests.limits(alpha)
        return pd.DataFrame(limits, self.pvalues.index)

    def _table(self, top: int) -> pd.DataFrame:
        lower, upper = f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"
        limits = self.conf_int().set_axis([lower, upper], axis=1)
        columns = [self.frequencies, self.params, self.pvalues, limits[lower], limits[upper]]
        rows = self._order[: max(options.whole_number(top, "top", 0), len(self.selected))]
        return pd.DataFrame({c.name: c.to_numpy()[rows] for c in columns}, self.pvalues.index[rows])

    def summary(self, top: int = 10, *, per: float = 1) -> tables.Summary:
        """Summarise the confirmed features, and those that came closest.

        Parameters
        ----------
        top : int
            How many features to show, if fewer are confirmed.
        per : float
            Show the effects as events per this much person-time, such as 1,000 years.

        Returns
        -------
        Summary
        """
        right = [
            ("Method", self._method),
            ("No. Splits", self.n_splits),
            ("Covariance Type", self.cov_type),
            ("Confirmed", f"{len(self.selected):,} of {self.pvalues.count():,}"),
        ]
        table = tables.per_person_time(self._table(top), per)

        def finite(value: float) -> str:
            return tables.number(value) if np.isfinite(value) else ""

        formats: dict[str, Any] = {"frequency": "{:.2f}".format, "pvalue": tables.probability}
        body = (
            [tables.frame_table(table, dict.fromkeys(table, finite) | formats)]
            if len(table)
            else []
        )
        notes = []
        if self._covariates:
            notes.append(f"Always in the model: {some(self._covariates, limit=10)}.")
        notes.append(
            "Features were selected on one half of the rows and tested on the other. A p-value is "
            "for what a feature adds to the others, and is corrected for their number."
        )
        if len(self._tests.positions):
            notes.append(
                "The intervals hold for all features at once. If the hazard is not additive, "
                "they are for the additive model that fits best."
            )
        if self._is_short:
            notes.append(_TOO_SMALL)
        elif not len(self.selected):
            notes.append(
                "No feature is confirmed. That does not show that none matters: half of this "
                "study may be too little to single any out. fast_signature can still predict."
            )
        has_coefs = len(self._tests.positions) > 0
        return self._summary("Multi-Split Results", right, body, notes, has_coefs, per)

    def plot(self, *, per: float = 1, ax: Any = None) -> Any:
        """Plot the coefficients that have an interval.

        Parameters
        ----------
        per : float
            As for `summary`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        limits = self.conf_int().to_numpy()
        rows = self._order[np.isfinite(limits[self._order]).all(axis=1)]
        unit = rate_unit(self._facts, options.number(per, "per", 0))
        label = f"Difference in {unit}, with joint {100 * (1 - self.alpha):g}% intervals"
        return plots.estimates(per * self.params.iloc[rows], per * limits[rows], label, ax)


_TOO_SMALL = (
    "Half of this study has too few events or clusters for reliable tests, so it can hardly "
    "confirm anything. The p-values err on the safe side. Features that are named beforehand can "
    "use all rows, in fit_debiased."
)
