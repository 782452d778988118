"""Screening all products of two features, without forming them."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from ..analysis import Analysis, default_size, read_analysis
from ..inputs import options
from ..messages import some
from ..numerics.arrays import Floats, Ints, divide
from ..report import tables
from ..report.results import Results
from ..significance.gaps import Filler
from ..significance.treatment import on_both_scales
from ..storage.blocks import Reading
from ..storage.parallel import single_threaded_blas
from ..survival.martingales import null_residuals
from ..survival.projection import Projection
from ..survival.scan import Scan, filled
from .marginal import Marginals, Scorer, best, estimate_columns

_PANEL_ELEMENTS = 1 << 22
_WIDEST_PANEL = 2048
_TESTED_AT_ONCE, _FEWEST_TESTED = 1 << 20, 20  # rows times pairs, and pairs
_MOST_COPIED = 1 << 27  # values
_USED = Marginals._fields.index("calibrated") + 1
_STRIP = 256  # rows of a tile of products that are searched while they are in the cache

_Reader = Callable[[Ints], Floats]  # gives some standardised columns, with any gaps


def fast_interactions(
    endog: Any,
    exog: Any,
    *,
    k: int | None = None,
    adjust: Any = None,
    impute: str | None = None,
    status: Any = None,
    entry: Any = None,
    weights: Any = None,
    strata: Any = None,
    groups: Any = None,
    cov_type: str | None = None,
    subset: Any = None,
    missing: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> InteractionResults:
    """Rank all products of two different standardised features by the FAST statistic.

    With Z the standardised features and r the martingale residuals, the products' scores are the
    entries of ``Z' diag(r) Z / W``. That matrix is made tile by tile, and only the best entries
    are kept. The products themselves are not standardised again. The ranking is not adjusted for
    main effects, and its time grows with the square of the number of features.

    Each of the best pairs needs a fit of its own. In a large study only the first are fitted at
    once, and the rest when you read ``table`` or save the result.

    Parameters
    ----------
    endog, exog
        As for `fast_sis`.
    k : int, optional
        How many pairs to return; by default ``floor(n / log(n))``.
    adjust, impute, status, entry, weights, strata, groups, cov_type, subset, missing
        As for `fast_sis`.
    n_jobs, progress
        As for `fast_sis`.

    Returns
    -------
    InteractionResults

    Examples
    --------
    >>> from statsmodels_fast import simulate
    >>> X = np.random.default_rng(0).standard_normal((400, 100))
    >>> outcome = simulate.outcome(2 * X[:, 7] * X[:, 42], rng=1)
    >>> fast_interactions(outcome, X, k=1).selected_idx
    array([[ 7, 42]])
    """
    analysis = read_analysis(locals())
    k = default_size(analysis.units.size) if k is None else options.whole_number(k, "k")
    with single_threaded_blas():
        scan, free = analysis.scan(), analysis.free()
        analysis.report_unusable(free & scan.constant)
        usable = np.flatnonzero(free & ~scan.constant)
        if len(usable) < 2:
            raise ValueError("Pairs need at least two features that vary. Give more features.")
        pairs = _best_pairs(scan, _residuals(analysis), usable, k)
    analysis.report_doubts()
    n_pairs = len(usable) * (len(usable) - 1) // 2
    return InteractionResults(analysis, scan, pairs, n_pairs)


def _residuals(analysis: Analysis) -> Floats:
    """The vector whose product with a column is that column's d, adjusted for the covariates."""
    risk = analysis.study.sample.risk
    return Projection(risk, analysis.covariates).orthogonal(null_residuals(risk))[risk.active]


def _standardised(scan: Scan, positions: Ints, with_gaps: bool = False) -> Floats:
    values = scan.source.columns(positions) if with_gaps else scan.columns(positions)
    values -= scan.mean[positions]
    if scan.risk.has_large_strata:
        values -= scan.risk.stratum_means(np.nan_to_num(values))[scan.risk.strata]
    values /= scan.spread[positions]
    return values


class _Leaders:
    """The k largest entries so far. Of equal ones the earlier pair wins, whenever it arrives."""

    def __init__(self, k: int) -> None:
        self._k, self._lock, self._sizes = k, threading.Lock(), np.empty(0)
        self.pairs: Ints = np.empty((0, 2), np.intp)
        self.floor = 0.0

    def offer(self, sizes: Floats, pairs: Ints) -> None:
        with self._lock:
            sizes, pairs = np.r_[self._sizes, sizes], np.r_[self.pairs, pairs]
            order = np.lexsort((pairs[:, 1], pairs[:, 0], -sizes))[: self._k]
            self._sizes, self.pairs = sizes[order], pairs[order]
            if len(order) == self._k:
                self.floor = float(self._sizes[-1])


def _best_pairs(scan: Scan, residuals: Floats, usable: Ints, k: int) -> Ints:
    width = int(np.clip(_PANEL_ELEMENTS // scan.source.nobs, 8, _WIDEST_PANEL))
    panels = [usable[start : start + width] for start in range(0, len(usable), width)]
    rows, leaders = slice(None) if scan.risk.active.all() else scan.risk.active, _Leaders(k)

    def search(tile: tuple[Ints, Ints]) -> None:
        first, second = tile
        right = _standardised(scan, second)[rows]
        left = (right if first is second else _standardised(scan, first)[rows]) * residuals[:, None]
        for top in range(0, len(first), _STRIP):
            skip = top if first is second else 0
            sizes = left[:, top : top + _STRIP].T @ right[:, skip:]
            np.abs(sizes, out=sizes)
            if first is second:
                sizes[np.tril_indices(len(sizes))] = -1.0
            if sizes.max() >= leaders.floor:
                found = best(sizes.ravel(), sizes.ravel() >= leaders.floor, k)
                i, j = np.divmod(found, sizes.shape[1])
                leaders.offer(sizes[i, j], np.c_[first[top + i], second[skip + j]])

    scan.source.workers.map(search, list(combinations_with_replacement(panels, 2)), "Pairs")
    return leaders.pairs


def _from_copy(positions: Ints, copy: Floats, wanted: Ints) -> Floats:
    return copy[:, np.searchsorted(positions, wanted)]


def _product_sums(scorer: Scorer, products: Floats) -> Floats:
    """A product with a gap is zero there, unless that could bias its test."""
    block = Reading().block(products)
    if scorer.null is not None and np.isnan(products[scorer.risk.active]).any():
        block = Filler(scorer.null.working).refill(filled(products, 0.0, True), products)
    return np.array(scorer.read(block)[:_USED])


@single_threaded_blas()
def _exact_statistics(analysis: Analysis, read: _Reader, pairs: Ints) -> pd.DataFrame:
    risk, covariates = analysis.study.sample.risk, analysis.covariates
    alone = Scorer(risk, "fast", False, covariates, analysis.null_model)
    step, parts = max(_PANEL_ELEMENTS // (3 * len(covariates)), 1), []
    for start in range(0, len(pairs), step):
        first, second = map(read, pairs[start : start + step].T)
        products, with_mains = first * second, []
        if analysis.study.features.impute:
            first, second = (filled(values, 0.0, True) for values in (first, second))
        for j in range(products.shape[1]):
            mains = np.c_[covariates, first[:, j], second[:, j]]
            null = analysis.null_model_given(mains, main_effects=2)
            scorer = Scorer(risk, "fast", False, mains, null)
            with_mains.append(_product_sums(scorer, products[:, [j]]))
        parts.append([_product_sums(alone, products), np.hstack(with_mains)])
    plain, adjusted = (Marginals(*sums) for sums in np.concatenate(parts, axis=2))
    on_both = on_both_scales(adjusted.calibrated, divide(adjusted.d, np.sqrt(adjusted.B)))
    columns = {
        "score": plain.score,
        **estimate_columns(plain.d, plain.D, plain.B, plain.calibrated),
    }
    given_mains = estimate_columns(adjusted.d, adjusted.D, adjusted.B, on_both)
    columns |= {f"adjusted {name}": values for name, values in given_mains.items()}
    return pd.DataFrame(columns)


class InteractionResults(Results, kind="interactions"):
    """The best pairs of features, as `fast_interactions` returns them.

    Attributes
    ----------
    selected : MultiIndex
        The pairs' labels.
    selected_idx : ndarray of int, shape (k, 2)
        Their positions.
    n_pairs : int
        How many pairs were ranked.
    cov_type : str
    """

    _untested: tuple[Analysis, _Reader] | None = None

    def __init__(self, analysis: Analysis, scan: Scan, pairs: Ints, n_pairs: int) -> None:
        self._facts, self._covariates = analysis.study.facts, analysis.kept_names()
        self.cov_type = analysis.units.cov_type
        labels = [analysis.labels[side] for side in pairs.T]
        self.selected = pd.MultiIndex.from_arrays(labels, names=["first", "second"])
        self.selected_idx, self.n_pairs = pairs, n_pairs
        self._untested, self._tested = (
            (analysis, partial(_standardised, scan, with_gaps=True)),
            pd.DataFrame(),
        )
        at_once = max(_TESTED_AT_ONCE // self._facts.nobs, _FEWEST_TESTED)
        # The user may change or close the matrix, so only pairs whose columns are copied can wait.
        waiting = np.unique(pairs[at_once:])
        can_wait = len(waiting) * self._facts.nobs <= _MOST_COPIED
        self._head(at_once if can_wait else len(pairs))
        if self._untested is not None:
            self._untested = (
                analysis,
                partial(_from_copy, waiting, _standardised(scan, waiting, True)),
            )

    def _head(self, length: int) -> pd.DataFrame:
        """The table's first rows. Once all are known, the study is let go."""
        if self._untested is None:
            return self.table.iloc[:length]
        if len(further := self.selected_idx[len(self._tested) : length]):
            new = _exact_statistics(*self._untested, further)
            tested = pd.concat([self._tested, new]) if len(self._tested) else new
            self._tested = tested.set_axis(self.selected[: len(tested)])
        head = self._tested.iloc[:length]
        if len(self._tested) == len(self.selected):
            vars(self)["table"] = self._tested
            del self._untested, self._tested
        return head

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each pair, best first.

        The columns are the ``score``, and the product's ``coef``, ``std err``, ``z`` and calibrated
        ``pvalue`` in its own model. ``adjusted coef`` and so on are from the model that also has
        both main effects. Each pair needs its own fit, so in a large study those after the first
        few are made when this is first read, from a copy of their columns.
        """
        return self._head(len(self.selected))

    def _saved_state(self) -> dict[str, Any]:
        return {"table": self.table} | super()._saved_state()

    def remove_data(self) -> None:
        """Complete the table, and forget the rows."""
        _ = self.table

    def summary(self, *, top: int | None = 20) -> tables.Summary:
        """Summarise the best pairs.

        Parameters
        ----------
        top : int or None
            How many to list; None for all.

        Returns
        -------
        Summary
        """
        top = len(self.selected) if top is None else options.whole_number(top, "top")
        shown = self._head(top)
        shown = shown[["score", "pvalue", "adjusted coef", "adjusted pvalue"]]
        shown.index = pd.Index([f"{first} x {second}" for first, second in shown.index])
        formats = dict.fromkeys(["pvalue", "adjusted pvalue"], tables.probability)
        notes = [f"Adjusted for {some(self._covariates, limit=10)}."] if self._covariates else []
        notes.append(
            "Features are standardised. The adjusted columns also allow for both main effects. "
            "The p-values ignore the number of pairs."
        )
        right = [("Pairs", self.n_pairs), ("Selected", len(self.selected))]
        body = [tables.frame_table(shown, formats)]
        return self._summary("FAST Interaction Screening Results", right, body, notes, True)
