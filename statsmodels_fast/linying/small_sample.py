"""Tests and intervals that hold when few events or few clusters carry an effect.

*Few events.* A Wald test takes the variance that was observed. If the exposed happen to have few
events, the estimate and its variance are both low, and the test calls the exposure protective. So
each value of an effect is tested with the variance that the estimate would have at that value, as
in Wilson's interval for a proportion. In an additive model that variance is linear in the value.

*Few clusters.* The fit follows each cluster part of the way, so its residuals understate its
error. Each cluster's part is replaced by how far the estimate would move without it, which is the
jackknife. So few parts estimate a variance poorly, and Student's t allows for that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from ..numerics.arrays import Floats, Ints, divide, scale_rows, sum_by_group
from ..numerics.linalg import Cholesky, QuadraticForm, quadratic_form
from ..prediction.hazard import FittedHazard
from ..saving import Saved
from ..survival.martingales import apply_h
from ..survival.units import Units

# Toward fewer events the whole fall in variance would be too bold, since counts are skewed. Two
# thirds of it cancel that skewness, as `significance.saddlepoint.blended` explains.
_OF_A_FALL = 2 / 3
_LEAST_LEVERAGE, _MOST_LEVERAGE = 0.01, 0.9
_WIDEST_WITHOUT_ROWS = 100
_CACHED_ELEMENTS = 1 << 15


def _factors(changes: Floats) -> Floats:
    """What a variance is multiplied by, given its relative change in the model."""
    return 1 + np.where(changes > 0, changes, _OF_A_FALL * np.maximum(changes, -1.0))


def statistics(distances: Floats, errors: Floats, slopes: Floats) -> Floats:
    """The t of estimates that lie these distances above the values that are tested."""
    return distances / (errors * np.sqrt(_factors(divide(-slopes * distances, errors**2))))


def reaches(errors: Floats, slopes: Floats, quantiles: Floats) -> Floats:
    """From each estimate to the two values at which `statistics` equal the quantiles."""
    plain, half = quantiles * errors, quantiles**2 * np.abs(slopes) / 2
    far = np.hypot(plain, half) + half
    near = np.hypot(plain, _OF_A_FALL * half) - _OF_A_FALL * half
    near = np.maximum(near, plain * np.sqrt(1 - _OF_A_FALL))
    return np.stack([-np.where(slopes > 0, near, far), np.where(slopes > 0, far, near)], axis=-1)


@dataclass(frozen=True)
class SmallSample(Saved, kind="small sample"):
    """What the tests need besides the estimates and their covariance.

    Attributes
    ----------
    df : ndarray, shape (p,)
        Of each coefficient's t; infinite for the model-based covariance.
    slopes : ndarray, shape (p,)
        By how much each estimate's variance grows, for each unit of its true value.
    inverse_d : ndarray, shape (p, p)
    skewed : ndarray or None
        The same for any contrast. It is rows, shape (n, p), whose third moments give that growth;
        or else just those moments, shape (p, p, p).
    """

    df: Floats
    slopes: Floats
    inverse_d: Floats
    skewed: Floats | None

    def select(self, columns: Ints) -> SmallSample:
        """The same for some of the coefficients. It needs the rows."""
        assert self.skewed is not None
        inverse_d = self.inverse_d[np.ix_(columns, columns)]
        return SmallSample(
            self.df[columns], self.slopes[columns], inverse_d, self.skewed[:, columns]
        )

    def without_data(self) -> SmallSample:
        """The same without rows. A wide model then loses its contrasts."""
        if (rows := self.skewed) is None or rows.ndim == 3:
            return self
        if len(self.df) > _WIDEST_WITHOUT_ROWS:
            return replace(self, skewed=None)
        moments = [rows.T @ scale_rows(column, rows) for column in rows.T]
        return replace(self, skewed=np.reshape(moments, [len(self.df)] * 3))

    def df_of(self, contrasts: Floats) -> Floats:
        """For each contrast, the fewest degrees of freedom among its coefficients."""
        return np.where(contrasts != 0, self.df, np.inf).min(axis=1)

    def change(self, contrasts: Floats, shifts: Floats) -> Floats:
        """What is added to the covariance of some contrasts if their true values shift."""
        if self.skewed is None:
            raise ValueError(
                f"With over {_WIDEST_WITHOUT_ROWS} coefficients, small-sample contrasts need the "
                "rows. Call t_test and wald_test before remove_data."
            )
        direction = contrasts.T @ Cholesky(contrasts @ self.inverse_d @ contrasts.T).solve(shifts)
        if self.skewed.ndim == 3:
            return contrasts @ (self.skewed @ direction) @ contrasts.T
        rows = self.skewed @ contrasts.T
        return rows.T @ scale_rows(self.skewed @ direction, rows)

    def slopes_of(self, contrasts: Floats) -> Floats:
        """`slopes` for each of some contrasts."""
        return np.array([self.change(row[None], np.ones(1)).item() for row in contrasts])

    def joint_test(self, contrasts: Floats, distances: Floats, cov: Floats) -> QuadraticForm:
        """The chi-square that has the p-value of testing all contrasts together."""
        whitener = Cholesky(contrasts @ cov @ contrasts.T).whitener()
        changes, axes = np.linalg.eigh(whitener.T @ self.change(contrasts, -distances) @ whitener)
        chi2, rank = quadratic_form(np.diag(_factors(changes)), axes.T @ whitener.T @ distances)
        if not rank or np.isinf(df := self.df_of(contrasts).min()):
            return QuadraticForm(chi2, rank)
        left = max(df - rank + 1, 1.0)  # as for Hotelling's T-squared
        pvalue = stats.f.sf(chi2 * left / (df * rank), rank, left)
        return QuadraticForm(float(stats.chi2.isf(max(pvalue, 1e-300), rank)), rank)


class Influence:
    """How far each row or cluster moves a fit with constant effects."""

    def __init__(self, hazard: FittedHazard, inverse_d: Floats, units: Units) -> None:
        self._hazard, self._inverse_d, self._units = hazard, inverse_d, units
        risk = self._risk = hazard.study.sample.risk
        self._person_time = risk.weights * np.maximum(risk.sum_while_at_risk(risk.shared_length), 0)

    def _distances(self, columns: Floats) -> Floats:
        """From each row to the mean of those at risk, on average over its follow-up."""
        return scale_rows(divide(1.0, self._person_time), apply_h(self._risk, columns))

    def moves(self, columns: Ints) -> Floats:
        """How far an event in each row would move some estimates, for each unit of its weight."""
        return self._distances(self._hazard.centred @ self._inverse_d[:, columns])

    @cached_property
    def variance_weights(self) -> Floats:
        """Each row's person-time, times the weight that its event would have.

        In a case-cohort study that is a case's weight, and not the row's own.
        """
        status, own = self._risk.status.astype(np.intp), self._units.copy_weights
        typical = divide(np.bincount(status, own, 2), np.bincount(status, own > 0, 2))
        return self._person_time * divide(own, typical[status]) * typical[1]

    def slopes(self, moves: Floats, columns: Ints) -> Floats:
        """As `SmallSample` has them, for the columns whose `moves` these are."""
        third = np.einsum("i,ij,ij,ij->j", self.variance_weights, moves, moves, moves)
        return third / np.diag(self._inverse_d)[columns]

    def rough_slopes(self) -> Floats:
        """All slopes, as if the mean of those at risk never moved. That is many times quicker."""
        values, weights = self._hazard.centred, self.variance_weights
        third, step = (
            np.zeros(values.shape[1]),
            max(_CACHED_ELEMENTS // max(values.shape[1], 1), 256),
        )
        for top in range(0, len(values), step):
            moves = values[top : top + step] @ self._inverse_d
            third += weights[top : top + step] @ (moves * moves * moves)
        return third / np.diag(self._inverse_d)

    def degrees_of_freedom(self, moves: Floats) -> Floats:
        """One less than the number of equal units that would give as precise a variance."""
        if not self._units.is_robust:
            return np.full(moves.shape[1], np.inf)
        parts = sum_by_group(self._units.clusters, scale_rows(self.variance_weights, moves**2))
        return np.maximum(divide(parts.sum(axis=0) ** 2, (parts**2).sum(axis=0)) - 1, 1.0)

    def jackknife(self, moves: Floats, D: Floats) -> Floats:
        """The covariance from leaving out each unit in turn, given the `moves` of all columns.

        It treats the fit as a regression of each row's event rate, weighted by its person-time. The
        baseline is that regression's intercept, in the strata that the unit is in.
        """
        risk, codes, hazard = self._risk, self._units.codes, self._hazard
        whitener, n_strata = Cholesky(D).whitener(), len(risk.examples)
        cells = np.unique((codes * n_strata + risk.strata)[risk.active])
        of_strata = np.bincount(risk.strata, self._person_time)[cells % n_strata]
        intercept = divide(1.0, np.sqrt(np.bincount(cells // n_strata, of_strata, codes.max() + 1)))
        design = np.column_stack([moves @ (D @ whitener), intercept[codes]])
        design *= np.sqrt(self._person_time)[:, None]

        totals = np.bincount(codes, risk.weights * hazard.residuals)
        scores = self._units.independent(hazard.score_residuals()) @ whitener
        leverages = np.bincount(codes, np.einsum("ij,ij->i", design, design))
        order = np.argsort(codes, kind="stable")
        edges = np.searchsorted(codes[order], np.arange(len(leverages) + 1))
        for unit in np.flatnonzero(leverages > _LEAST_LEVERAGE):
            own = design[order[edges[unit] : edges[unit + 1]]]
            _, roots, axes = np.linalg.svd(own, full_matrices=False)
            gains = 1 / (1 - np.minimum(roots**2, _MOST_LEVERAGE)) - 1
            along = axes @ np.r_[scores[unit], totals[unit] * intercept[unit]]
            scores[unit] += ((gains * along) @ axes)[:-1]
        return whitener @ (scores.T @ scores) @ whitener.T

    def corrections(self, D: Floats, cov: Floats) -> tuple[SmallSample, Floats]:
        """All that a small-sample fit needs, and its covariance in place of `cov`."""
        columns = np.arange(len(D))
        moves = self.moves(columns)
        skewed = scale_rows(np.cbrt(self.variance_weights), moves)
        df, slopes = self.degrees_of_freedom(moves), self.slopes(moves, columns)
        cov = self.jackknife(moves, D) if self._units.is_robust and len(D) else cov
        return SmallSample(df, slopes, self._inverse_d, skewed), cov
