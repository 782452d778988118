"""A null model, boiled down to what a scan of many outcomes needs to hold.

All outcomes share the features' residuals R. An outcome's score is then ``u'R``, and its variance
is ``a'R**2`` less the squares of a few products ``c'R``. Those take out what R still has of a mean
in this outcome's rows, and of a trend over its follow-up. So the outcomes together are two matrix
products, and only a pair in the tail needs work of its own.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints, divide, scale_rows, weighted_gram
from ..numerics.linalg import Cholesky
from ..survival.risksets import RiskSets
from ..survival.units import Units
from . import null_model_of, saddlepoint
from .clustered import Clusters, WeightedRows
from .hazard_ratios import fitted_exactly
from .independent import IndependentRows
from .terms import SharedTerms
from .working_model import WorkingModel

# Gives the adjusted values of some features (as columns), in some rows or all.
Reader = Callable[[Ints, Ints | None], Floats]
# An outcome with fewer of the rows, such as one sex's, may have its own slopes of the covariates.
_MOST_ROWS = 0.8
# With more events, a strong feature changes the baseline's shape, so Cox's model must fit it.
_FEW_EVENTS = 0.15


class OutcomeModel:
    """The null model of one outcome among many.

    Attributes
    ----------
    linear : ndarray, shape (2 or more, n)
        The vector u, and then each c. The first c is for the mean.
    quadratic : ndarray, shape (2, n)
        The vector a, and each row's person-time.
    squares : ndarray, shape (n,)
        What each row's own residual says that it adds to the variance.
    clustered : ndarray or None
        `Clusters.between`, followed by `Clusters.within`.
    information_per_variance : float
    has_own_slopes : bool
        Whether the vectors c also take out the covariates.
    shortfall, scarcity : Support or None
        As for `NullModel`.
    """

    def __init__(
        self, terms: SharedTerms, risk: RiskSets, units: Units, person_time: Floats
    ) -> None:
        working = terms.model(risk, units)
        null = null_model_of(working)
        a, self._n_events = null.row_variances, working.n_events
        self.shortfall, self.scarcity = null.shortfall, null.scarcity
        self.has_own_slopes = risk.total_weight < _MOST_ROWS * terms.regression.risk.total_weight
        slopes = terms.standardized[:, : None if self.has_own_slopes else 0]
        centring = _centring(working, a, slopes, isinstance(null, IndependentRows))
        self.time_unit = person_time.mean() or 1.0  # keeps them in range
        self.linear = np.array([working.residuals, *centring], np.float32)
        self.quadratic = np.array([a, person_time / self.time_unit], np.float32)
        self.squares, self.clustered = working.squares.astype(np.float32), None
        self.information_per_variance = float(divide(working.expected.sum(), a.sum()))
        if isinstance(null, Clusters):
            self.clustered = np.concatenate([null.between, null.within], dtype=np.float32)
        self._residual_tail = null.tail if isinstance(null, WeightedRows) else None
        if isinstance(null, IndependentRows):
            self._jumps, self._is_grouped = null.jumps.in_single_precision(), null.is_grouped
            self._events = np.flatnonzero(null.observed)
            self._observed = null.observed[self._events].astype(np.float32)
        self._ratios: RiskSets | saddlepoint.Jumps = working.tilted
        is_simple = not risk.has_entry and (risk.has_large_strata or not risk.has_strata)
        if is_simple and working.expected.sum() <= _FEW_EVENTS * risk.total_weight:
            zeros = np.zeros(len(a))
            self._ratios = saddlepoint.Jumps.of_events(working.expected, zeros, zeros)
            self._ratios = self._ratios.in_single_precision()

    @property
    def has_plain_jumps(self) -> bool:
        """Whether each event is a jump of 1, so that a feature's skewness gives its score's."""
        return self._residual_tail is None

    def calibrate(self, read: Reader, scores: Floats, variance: Floats) -> Floats:
        """The normal quantiles of the p-values of some features that are in the tail."""
        everything = np.arange(len(scores))
        if self._residual_tail is not None:
            return self._residual_tail.calibrate(read(everything, None), scores, variance)
        z: Floats = scores / np.sqrt(variance)
        observed = self._observed @ np.square(read(everything, self._events))
        at: Ints = everything
        if self._n_events >= saddlepoint.AMPLE_EVENTS and not self._is_grouped:
            z, is_settled = saddlepoint.first_order(z, observed, variance, self._n_events)
            at = np.flatnonzero(~is_settled)

        def by_jumps(some: Ints) -> Floats:
            return self._jumps.calibrate(read(at[some], None), z[at[some]])

        z[at] = saddlepoint.corrected(z[at], variance[at], observed[at], by_jumps)
        return z

    def log_ratios(
        self, adjusted: Floats, scores: Floats, information: Floats, have_no_events: Bools
    ) -> Floats:
        """The fitted log hazard ratios of some features; zero where that fails."""
        if isinstance(self._ratios, RiskSets):
            columns = adjusted.astype(np.float64)
            return fitted_exactly(self._ratios, columns, scores, information, have_no_events)
        return self._ratios.log_ratios(adjusted, scores) * ~have_no_events


def _centring(working: WorkingModel, a: Floats, slopes: Floats, in_time: bool) -> list[Floats]:
    """The vectors c: for a constant, some covariates and, if `in_time`, a trend over follow-up.

    They are a times functions that are orthonormal when rows weigh a. Cox's variance centres a
    feature in each risk set, and the trend stands for that. It matters with age as the time scale.
    """
    total = a.sum()
    slopes = slopes - divide(a @ slopes, total)
    vectors, gram = scale_rows(a, slopes), weighted_gram(slopes, a)
    if in_time:
        tilted, measure = working.tilted, working.tilted.tied_hazard
        rates = divide(a, tilted.sum_while_at_risk(measure), a > 0)
        times = np.sort(tilted.knots[tilted.failing > 0])
        clock = np.zeros(len(measure))
        clock[measure > 0] = np.searchsorted(times, tilted.knots[measure > 0]) / len(times)
        clock -= divide(rates @ tilted.sum_while_at_risk(clock * measure), total)
        trend = rates * tilted.sum_while_at_risk(clock * measure)
        length = rates @ tilted.sum_while_at_risk(clock**2 * measure)
        cross = trend @ slopes
        vectors = np.column_stack([vectors, trend])
        gram = np.block([[gram, cross[:, None]], [cross, length * (length > 1e-9 * total)]])
    return [divide(a, np.sqrt(total)), *(vectors @ Cholesky(gram).whitener()).T]
