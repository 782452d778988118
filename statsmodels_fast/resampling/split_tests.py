"""Testing each half's selection on the other half, and combining the splits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..analysis import Analysis
from ..linying.controls import feature_controls
from ..numerics.arrays import Bools, Floats, Ints, divide
from ..numerics.linalg import COLLINEAR
from ..saving import Saved
from ..significance.gaps import Filler
from ..significance.saddlepoint import two_sided
from ..storage.blocks import Reading
from ..survival.calibration import cox_with_prior
from ..survival.martingales import apply_h, null_residuals, score_residuals
from ..survival.projection import Projection, WeightedProjection
from ..survival.scan import Scan
from ..survival.steps import plan_walk

_MOST_PREDICTORS, _FALSE_PREDICTORS = 30, 0.05
# This share of the splits must agree, each at this share of the level. By Markov's inequality that
# holds the level however the splits depend on each other.
QUANTILE = 0.1
_TESTS_PER_NEEDED = 2


def agreeing_splits(n_splits: int) -> int:
    """How many must agree."""
    return int(np.ceil(QUANTILE * n_splits - 1e-9))


@dataclass(frozen=True)
class SplitTests(Saved, kind="split tests"):
    """What the second halves say.

    Attributes
    ----------
    positions : ndarray of int, shape (m,)
        The features that were tested.
    z, coefs, errors : ndarray, shape (splits, m)
        The signed normal quantile of each p-value, and the additive model's estimate. They are
        NaN where a split did not select the feature, and z also where it was not tested.
    sizes : ndarray of int, shape (splits,)
        How many features each selected.
    is_short : bool
        Whether most halves had too little data for their tests.
    """

    positions: Ints
    z: Floats
    coefs: Floats
    errors: Floats
    sizes: Ints
    is_short: bool

    def _agreed(self, values: Floats, otherwise: float) -> Floats:
        """For each feature, the least value that enough splits reach or fall below."""
        ordered = np.sort(np.where(np.isnan(values), otherwise, values), axis=0)
        return ordered[agreeing_splits(len(values)) - 1]

    @property
    def _share(self) -> float:
        return agreeing_splits(len(self.sizes)) / len(self.sizes)

    def pvalues(self) -> Floats:
        """Corrected for all features."""
        corrected = two_sided(self.z) * self.sizes[:, None] / self._share
        return np.minimum(self._agreed(corrected, 1.0), 1.0)

    def limits(self, alpha: float) -> Floats:
        """The effects that too few splits reject: shape (m, 2)."""
        levels = alpha * self._share / np.maximum(self.sizes, 1)
        reach = -special.ndtri(levels / 2)[:, None] * self.errors
        lower, upper = (self._agreed(side * self.coefs + reach, np.inf) for side in (-1, 1))
        # Zero itself is judged by the p-value, whose test does not need an additive hazard. So
        # both limits of a confirmed feature go to its side of zero, and else one to each side.
        limits, confirmed = np.column_stack([-lower, upper]), self.pvalues() <= alpha
        sides = (np.sign(np.nansum(self.z, axis=0)) * confirmed)[:, None]
        sides = np.where(sides, sides, [-1, 1])
        return np.sort(sides * np.maximum(sides * limits, 0.0), axis=1) + 0.0


class _OtherHalf:
    """The rows that one split did not select on, with the kept and the selected columns."""

    def __init__(self, analysis: Analysis, rows: Bools, columns: Ints) -> None:
        self.rows, self.analysis = rows, analysis.of_rows(rows)
        self.risk = self.analysis.study.sample.risk
        self._with_gaps = self.analysis.study.features.columns(columns)
        complete = self.analysis.refilled(self.analysis.study.gathered(columns), columns)
        self.values = complete.features.to_array()

    def promise(self) -> Floats:
        """Each column's z in Cox's model of them all: a quick guess at its test."""
        coefs, cov = cox_with_prior(self.risk, self.values)
        return divide(np.abs(coefs), np.sqrt(np.diag(cov)))

    def _others(self, column: int, predicted: Floats) -> Floats:
        others = np.delete(self.values, column, axis=1)
        return np.column_stack([others, predicted[self.rows]]) if predicted.any() else others

    def test(self, column: int, predicted: Floats) -> tuple[float, bool]:
        """The normal quantile of a column's p-value, and whether the half is too small for it."""
        null = self.analysis.null_model_given(self._others(column, predicted))
        block = Reading().block(self.values[:, [column]])
        if self.analysis.study.features.impute:
            block = Filler(null.working).refill(block.values, self._with_gaps[:, [column]])
        z = null.test(block, block.scan(plan_walk(self.risk))).z.item()
        return z, null.scarcity is not None

    def estimate(self, column: int, predicted: Floats) -> tuple[float, float]:
        """Its additive coefficient, with an error that holds if that model is approximate."""
        risk, own = self.risk, self.risk.centre(self.values[:, column])
        others = Projection(risk, self._others(column, predicted))
        left, residuals = others.split(own)[0], null_residuals(risk)
        information = left @ apply_h(risk, left)
        if information <= COLLINEAR * (own @ apply_h(risk, own)):
            return np.nan, np.nan
        coef = float(residuals @ left / information)
        linear = others.basis @ (residuals @ others.basis) + left * coef
        influences = score_residuals(risk, left[:, None] / information, linear)
        return coef, np.sqrt(self.analysis.units.variances(influences).item())


def _predicted(scan: Scan, groups: Ints | None, feature: int, kept: Ints) -> Floats:
    """A feature's fitted values from the others that predict it; zeros if none does.

    A half may miss a feature that matters. One that merely goes along with it would then be
    confirmed in its place, unless the test adjusts for this. No outcome is used, so all rows are.
    """
    risk, own = scan.risk, np.array([feature])
    most = min(_MOST_PREDICTORS, risk.max_rank // 10)
    controls = feature_controls(scan, groups, feature, kept, own, most, _FALSE_PREDICTORS)
    others = WeightedProjection(risk, scan.columns(np.r_[controls, kept]), risk.shares)
    return (others.basis @ others.split(scan.columns(own))[1])[:, 0] * (len(controls) > 0)


def examine_other_halves(
    analysis: Analysis, selections: list[Ints], halves: list[Bools]
) -> SplitTests:
    """Estimate and test the features that enough halves selected.

    Only a feature's best few splits decide its p-value, so only those that look best get the
    costly test. The others count as failing it, which can only raise the p-value.
    """
    ever, counts = np.unique(np.concatenate(selections), return_counts=True)
    needed, kept = agreeing_splits(len(halves)), analysis.kept
    tested, scan = ever[counts >= needed], analysis.scan()
    groups = analysis.study.sample.group_codes
    predicted = [_predicted(scan, groups, feature, kept) for feature in tested]
    # One read serves all halves. Each imputes by its own means.
    narrow = analysis.of_columns(analysis.study.with_columns(np.r_[kept, ever]))
    chosen = np.array([np.isin(tested, selected) for selected in selections])
    columns = [len(kept) + np.searchsorted(selected, tested) for selected in selections]

    def other_half(split: int) -> _OtherHalf:
        places = len(kept) + np.searchsorted(ever, selections[split])
        return _OtherHalf(narrow, ~halves[split], np.r_[np.arange(len(kept)), places])

    z, coefs, errors = np.full((3, *chosen.shape), np.nan)
    promise, is_short = np.full(chosen.shape, -1.0), np.zeros(chosen.shape, bool)

    def estimate(split: int) -> None:
        half, places = other_half(split), np.flatnonzero(chosen[split])
        promise[split, places] = half.promise()[columns[split][places]]
        for j in places:
            coefs[split, j], errors[split, j] = half.estimate(columns[split][j], predicted[j])

    def test(split: int) -> None:
        half = other_half(split)
        for j in np.flatnonzero(wanted[split]):
            z[split, j], is_short[split, j] = half.test(columns[split][j], predicted[j])

    workers = analysis.workers.serial()  # These small fits are mostly Python.
    workers.map(estimate, np.flatnonzero(chosen.any(axis=1)).tolist(), "Estimating")
    ranks = np.argsort(np.argsort(-promise, axis=0, kind="stable"), axis=0)
    wanted = chosen & (ranks < _TESTS_PER_NEEDED * needed)
    workers.map(test, np.flatnonzero(wanted.any(axis=1)).tolist(), "Testing")
    sizes = np.array([len(selected) for selected in selections])
    return SplitTests(tested, z, coefs, errors, sizes, bool(2 * is_short.sum() > wanted.sum()))
