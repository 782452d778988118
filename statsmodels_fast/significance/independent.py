"""Scores when rows are independent and weights are counts: ``cov_type="nonrobust"``.

Each event picks a row of its risk set, in proportion to the fitted hazards. Without covariates the
score then has the log-rank variance, and this is the log-rank test. With them, each row's part of
that variance is raked to the squared residuals, which allows for a working model that is wrong.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..kernels import walk as w
from ..numerics.arrays import Bools, Floats, Ints, divide, scale_rows
from ..numerics.linalg import COLLINEAR
from ..storage.blocks import Block, SparseBlock
from ..survival.adjustment import Adjustment
from ..survival.martingales import apply_g, apply_h
from ..survival.risksets import RiskSets
from ..survival.steps import plan_walk
from . import saddlepoint
from .null_model import NullModel, Tests
from .raking import rake
from .working_model import WorkingModel

_EMPHASIS_CLASSES = 4
_HEAVY_TIES = 0.9  # the mean tie factor below which time counts as discrete


class _Moments(NamedTuple):
    """Each feature's score and its variance V.

    `explained` is what the covariates take from V. `observed` is the variance seen at the events,
    less the same amount, which is close enough while that is the smaller part.
    """

    scores: Floats
    variance: Floats
    observed: Floats
    explained: Floats


class IndependentRows(NullModel):
    """The null model of independent rows.

    Attributes
    ----------
    observed : ndarray, shape (n,)
        What each row adds to the variance that is observed.
    jumps : Jumps
    is_grouped : bool
        Whether so many events are tied that time counts as discrete.
    """

    def __init__(self, working: WorkingModel) -> None:
        super().__init__(working)
        tilted, is_raked = working.tilted, working.basis.shape[1] > 0 or working.is_shared
        self._measure, self.is_grouped = tilted.tied_hazard, tilted.mean_tie_factor < _HEAVY_TIES
        factors = _raking_factors(working) if is_raked else np.ones(len(tilted.weights))
        rows = self._rows = np.flatnonzero(working.risk.active)
        # The products that a block needs: for the scores, and for the covariates' part of V.
        self._raked, self._walk, self._vectors = tilted, None, working.residuals[rows, None]
        if is_raked and factors.any() and not working.is_shared:
            self._raked = working.risk.tilted(working.hazards * factors)
            self._walk = plan_walk(self._raked, self._measure)
            self._walk.coefficients[:, w.TO_B] *= factors[self._walk.rows]
            projectors = Adjustment.of(self._raked, working.basis, self._apply_v).vectors
            self._vectors, self.depth = np.hstack([self._vectors, projectors]), projectors.shape[1]
        self.observed = tilted.mean_tie_factor * tilted.event_weights * factors
        self.observed *= tilted.emphasis[tilted.last] ** 2
        chance: Floats = np.zeros(len(factors))  # of failing in a tie
        if self.is_grouped:
            self.observed = working.squares
            squared = working.hazards**2 * tilted.sum_while_at_risk(tilted.hazard**2)
            chance = np.clip(divide(squared, working.cumulative), 0.0, 1.0)
        rates = tilted.weights * factors if factors.any() else tilted.weights
        variances = rates * np.maximum(tilted.sum_while_at_risk(self._measure), 0.0)
        self.jumps = saddlepoint.Jumps.of_events(variances, working.cumulative, chance)
        self.row_variances = variances
        self._is_emphasised = bool((tilted.emphasis != 1).any())
        self._has_rounded_sizes = bool(np.ptp(tilted.emphasis[tilted.failing > 0]))
        if self._is_emphasised:
            self.jumps = self.jumps.times(*_shares_by_emphasis(tilted))
        self._information_per_variance = divide(working.expected.sum(), variances.sum())

    @property
    def _apply_v(self) -> partial[Floats]:
        return partial(apply_h, self._raked, measure=self._measure)

    def _moments(self, block: Block, sums: Floats) -> _Moments:
        scores, whole, loadings = sums[w.SCORE], sums, sums[:0]
        if not self._is_logrank:
            products = block.products(self._vectors, self._rows, sums[w.MEAN], sums[w.VARIANCE])
            scores, loadings = products[0], products[1:]
        if self._walk is not None:
            whole = block.scan(self._walk)
        explained = np.einsum("kj,kj->j", loadings, loadings)
        left = whole[w.LOGRANK] - explained
        left *= left > np.maximum(COLLINEAR * whole[w.LOGRANK], 1e-14 * sums[w.VARIANCE])
        observed = self.working.tilted.mean_tie_factor * whole[w.B_DIAGONAL] - explained
        return _Moments(scores, left, observed, explained)

    @property
    def _is_logrank(self) -> bool:
        return not (self.working.basis.shape[1] or self.is_grouped)

    def variances(self, block: Block, sums: Floats) -> Floats:  # noqa: D102
        return self._moments(block, sums).variance

    def _test(self, block: Block, sums: Floats, centre: Floats) -> Tests:
        scores, variance, observed, explained = self._moments(block, sums)
        z = divide(scores, np.sqrt(np.abs(variance)))
        doubtful = saddlepoint.in_the_tail(z, centre)
        if self._is_logrank:
            doubtful = doubtful[
                saddlepoint.needs_saddlepoint(z[doubtful], observed[doubtful], variance[doubtful])
            ]
        if self.working.n_events >= saddlepoint.AMPLE_EVENTS and not self.is_grouped:
            at = doubtful[(explained <= variance)[doubtful]]
            z[at], settled = saddlepoint.first_order(
                z[at], observed[at], variance[at], self.working.n_events
            )
            doubtful = np.setdiff1d(doubtful, at[settled], assume_unique=True)
        if self._is_logrank and not self._is_emphasised:
            self._logrank_tail(block, doubtful, sums[w.MEAN], z, variance)
        else:
            for at, columns in block.centred_tiles(doubtful, sums[w.MEAN]):
                z[at] = self._tail(self.working.residualize(columns), z[at], variance[at])
        return Tests(z, scores, variance * self._information_per_variance)

    def _tail(self, adjusted: Floats, z: Floats, variance: Floats) -> Floats:
        observed = self.observed @ self._aberrations(adjusted) ** 2

        def by_jumps(at: Ints) -> Floats:
            quantiles = np.abs(self.jumps.calibrate(adjusted[:, at], z[at]))
            # Jumps whose sizes were rounded up are safe in the heavy tail, but end the light one
            # too soon. So they may never claim more evidence than the normal tail gives.
            return np.minimum(quantiles, np.abs(z[at])) if self._has_rounded_sizes else quantiles

        return saddlepoint.corrected(z, variance, observed, by_jumps)

    def _logrank_tail(
        self, block: Block, doubtful: Ints, mean: Floats, z: Floats, variance: Floats
    ) -> None:
        """Calibrate some of `z`, in place."""

        def calibrate_rare(at: Ints, carriers: Any) -> Bools:
            calibrated = self.jumps.calibrate_rare(carriers, z[at], variance[at])
            z[at] = np.where(np.isnan(calibrated), z[at], calibrated)
            return np.isnan(calibrated)

        if isinstance(block, SparseBlock):
            doubtful = doubtful[calibrate_rare(doubtful, block.to_sparse(doubtful, mean))]
        for at, columns in block.centred_tiles(doubtful, mean):
            carriers = self.jumps.carriers(columns)
            if carriers is not None:
                left = calibrate_rare(at, carriers)
                at, columns = at[left], columns[:, left]
            z[at] = saddlepoint.within_risk_sets(self.working.risk, columns, z[at], variance[at])

    def _aberrations(self, adjusted: Floats) -> Floats:
        """What the observed variance squares: an event's distance from its risk set's mean."""
        tilted = self.working.tilted
        return adjusted if self.is_grouped else adjusted - tilted.means(adjusted)[tilted.last]

    def _apply_covariance(self, adjusted: Floats, informed: Floats) -> Floats:
        modelled = informed if self._walk is None else self._apply_v(adjusted)
        if self.is_grouped:
            return saddlepoint.blended(modelled, scale_rows(self.observed, adjusted))
        return saddlepoint.blended(modelled, apply_g(self.working.tilted, adjusted, self.observed))

    def modelled_variance(self, adjusted: Floats) -> Floats:  # noqa: D102
        return self.jumps.totals @ adjusted**2

    def draw(self, rng: np.random.Generator, number: int) -> Floats:  # noqa: D102
        noise = rng.standard_normal((len(self.observed), number))
        return self.working.orthogonal(scale_rows(np.sqrt(self.jumps.totals), noise))


def _raking_factors(working: WorkingModel) -> Floats:
    """By how much each row's part of Cox's variance must change to match the residuals."""
    tilted, measure = working.tilted, working.tilted.tied_hazard
    # Centring at each risk set's mean costs a row its own share of that mean.
    own = working.hazards * tilted.sum_while_at_risk(divide(measure, tilted.at_risk))
    left = tilted.sum_while_at_risk(measure) - own
    # A lone row leaves rounding dust.
    modelled = tilted.weights * left * (left > 1e-9 * np.abs(own))
    retained = working.regression.retained
    unspent: Floats | float = 1.0
    if working.is_shared:  # Then features are centred in strata, and not in each risk set.
        retained = retained * working.regression.left_of_rows
        unspent = divide(modelled, tilted.weights * (left + own))
    terms = working.variance_terms
    last_step = 0.02 if working.is_shared else 1e-10
    return unspent * rake(modelled * retained, working.squares, terms, working.n_events, last_step)


def _shares_by_emphasis(risk: RiskSets) -> tuple[Floats, Floats]:
    """Each row's variance, shared among a few sizes that its event could count for.

    A class of sizes stands at its end that is farther from zero, which makes the heavy tail safe.
    """
    measure = risk.tied_hazard
    used = risk.emphasis[measure > 0]
    if not len(used):
        return np.ones((len(risk.last), 1)), np.ones(1)
    inner = np.linspace(used.min(), used.max(), _EMPHASIS_CLASSES + 1)[1:-1]
    classes = 2 * np.searchsorted(inner, risk.emphasis) + (risk.emphasis > 0)
    members = (classes[:, None] == np.unique(classes[measure > 0])) & (measure > 0)[:, None]
    sizes = risk.emphasis[np.argmax(members * np.abs(risk.emphasis)[:, None], axis=0)]
    parts = np.maximum(risk.sum_while_at_risk(members * measure[:, None]), 0.0)
    return divide(parts, parts.sum(axis=1, keepdims=True)), sizes
