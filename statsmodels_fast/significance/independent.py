"""Scores when rows are independent and weights are counts: ``cov_type="nonrobust"``.

Each event picks a row of its risk set, in proportion to the fitted hazards. Without covariates the
score then has the log-rank variance, and this is the log-rank test. With them, each row's part of
that variance is raked to the squared residuals, which allows for a working model that is wrong.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..kernels import walk as w
from ..numerics.arrays import Bools, Floats, Ints, divide, scale_rows
from ..numerics.linalg import COLLINEAR
from ..storage.blocks import Block, SparseBlock
from ..survival.adjustment import Adjustment
from ..survival.martingales import apply_h
from ..survival.steps import plan_walk
from . import saddlepoint
from .null_model import Moments, NullModel
from .raking import rake
from .working_model import WorkingModel

_HEAVY_TIES = 0.9  # the mean tie factor below which time counts as discrete


class IndependentRows(NullModel):
    """The null model of independent rows."""

    def __init__(self, working: WorkingModel) -> None:
        super().__init__(working)
        tilted = working.tilted
        self._measure, self._is_grouped = tilted.tied_hazard, tilted.mean_tie_factor < _HEAVY_TIES
        factors = (
            _raking_factors(working) if working.basis.shape[1] else np.ones(len(tilted.weights))
        )
        self._raked, self._adjustment = tilted, None
        if working.basis.shape[1] and factors.any():
            self._raked = working.risk.tilted(working.hazards * factors)
            self._walk = plan_walk(self._raked, self._measure)
            self._adjustment = Adjustment.of(self._raked, working.basis, self._apply_v)
            self.depth = self._adjustment.vectors.shape[1]

        # What each row adds to the variance that is observed, and its chance of failing in a tie.
        self._observed = tilted.mean_tie_factor * tilted.event_weights * factors
        chance: Floats = np.zeros(len(factors))
        if self._is_grouped:
            self._observed = working.squares
            squared = working.hazards**2 * tilted.sum_while_at_risk(tilted.hazard**2)
            chance = np.clip(divide(squared, working.cumulative), 0.0, 1.0)
        variances = self._raked.weights * np.maximum(tilted.sum_while_at_risk(self._measure), 0.0)
        self._jumps = saddlepoint.Jumps.of_events(variances, working.cumulative, chance)

    @property
    def _apply_v(self) -> partial[Floats]:
        return partial(apply_h, self._raked, measure=self._measure)

    def variances(self, block: Block, sums: Floats) -> Floats:  # noqa: D102
        if self._adjustment is None:
            return sums[w.LOGRANK] * (sums[w.LOGRANK] > 1e-14 * sums[w.VARIANCE])
        whole = block.scan(self._walk)[w.LOGRANK]
        left = whole + self._adjustment.changes(block, sums[w.MEAN], sums[w.VARIANCE]).metric
        return left * (left > np.maximum(COLLINEAR * whole, 1e-14 * sums[w.VARIANCE]))

    def _calibrated(self, block: Block, sums: Floats) -> Floats:
        working, mean, variance = self.working, sums[w.MEAN], self.variances(block, sums)
        if not (working.basis.shape[1] or self._is_grouped):
            return self._logrank(block, sums, variance)
        rows = np.flatnonzero(working.risk.active)
        (scores,) = block.products(working.residuals[rows, None], rows, mean, sums[w.VARIANCE])
        z = divide(scores, np.sqrt(np.abs(variance)))
        for at, columns in block.centred_tiles(saddlepoint.in_the_tail(z), mean):
            z[at] = self._tail(working.residualize(columns), z[at], variance[at])
        return z

    def _tail(self, adjusted: Floats, z: Floats, variance: Floats) -> Floats:
        observed = self._observed @ self._aberrations(adjusted) ** 2
        return saddlepoint.corrected(
            z, variance, observed, lambda at: self._jumps.calibrate(adjusted[:, at], z[at])
        )

    def _logrank(self, block: Block, sums: Floats, variance: Floats) -> Floats:
        z = divide(sums[w.SCORE], np.sqrt(np.abs(variance)))

        def calibrate_rare(at: Ints, carriers: Any) -> Bools:
            calibrated = self._jumps.calibrate_rare(carriers, z[at], variance[at])
            z[at] = np.where(np.isnan(calibrated), z[at], calibrated)
            return np.isnan(calibrated)

        observed = self.working.risk.mean_tie_factor * sums[w.B_DIAGONAL]
        doubtful = saddlepoint.needs_saddlepoint(z, observed, variance)
        if isinstance(block, SparseBlock):
            doubtful = doubtful[calibrate_rare(doubtful, block.to_sparse(doubtful, sums[w.MEAN]))]
        for at, columns in block.centred_tiles(doubtful, sums[w.MEAN]):
            carriers = self._jumps.carriers(columns)
            left = slice(None) if carriers is None else calibrate_rare(at, carriers)
            at, columns = at[left], columns[:, left]
            z[at] = saddlepoint.within_risk_sets(self.working.risk, columns, z[at], variance[at])
        return z

    def _aberrations(self, adjusted: Floats) -> Floats:
        """What the observed variance squares: an event's distance from its risk set's mean."""
        tilted = self.working.tilted
        return adjusted if self._is_grouped else adjusted - tilted.means(adjusted)[tilted.last]

    def moments(self, columns: Floats) -> Moments:  # noqa: D102
        working = self.working
        adjusted = working.residualize(columns)
        information = adjusted.T @ working.apply_information(adjusted)
        V = information if self._adjustment is None else adjusted.T @ self._apply_v(adjusted)
        seen = self._aberrations(adjusted)
        B = seen.T @ scale_rows(self._observed, seen)
        return Moments(working.residuals @ adjusted, information, saddlepoint.blended(V, B))

    def draw(self, rng: np.random.Generator, number: int) -> Floats:  # noqa: D102
        noise = rng.standard_normal((len(self._observed), number))
        return self.working.orthogonal(scale_rows(np.sqrt(self._jumps.totals), noise))


def _raking_factors(working: WorkingModel) -> Floats:
    """By how much each row's part of Cox's variance must change to match the residuals."""
    tilted, measure = working.tilted, working.tilted.tied_hazard
    # Centring at each risk set's mean costs a row its own share of that mean.
    own = working.hazards * tilted.sum_while_at_risk(divide(measure, tilted.at_risk))
    modelled = tilted.weights * np.maximum(tilted.sum_while_at_risk(measure) - own, 0.0)
    return rake(
        modelled * working.retained, working.squares, working.variance_terms, working.n_events
    )
