"""P-values that hold in the far tail."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from ..numerics.arrays import Floats, Ints
from ..survival.cox import solve_marginal
from ..survival.risksets import RiskSets
from ..survival.steps import plan_walk

# Below the first |z| the normal approximation is always kept, and above the second never.
_CENTRE, _FAR_TAIL = 2.0, 3.5
_TOLERATED_ERROR = 0.25
_RARE = 0.1  # the carriers' share of the expected events


def needs_saddlepoint(z: Floats, b_diagonal: Floats, variance: Floats) -> Ints:
    """The features whose tail probability the normal approximation would miss.

    A skewness s changes the tail's logarithm by about ``s z**3 / 6``. It also makes B, the
    variance seen at the events, exceed the log-rank variance by a share ``s z``. So the two
    variances, which the scan gives anyway, show the error.
    """
    tail = np.flatnonzero(np.abs(z) > _CENTRE)
    z, disagreement = z[tail], np.log(np.maximum(b_diagonal[tail] / variance[tail], 1e-3))
    return tail[(np.abs(z) > _FAR_TAIL) | (np.abs(disagreement) * z**2 / 6 > _TOLERATED_ERROR)]


def two_sided(z: Floats) -> Floats:
    """P-values from normal quantiles."""
    return 2 * special.ndtr(-np.abs(z))


def _quantile(root: Floats, rate: Floats, curvature: Floats) -> Floats:
    """The normal quantile of a one-sided tail, from its saddlepoint.

    Let K be the score's cumulant generating function. The `root` t solves ``K'(t) = score``, the
    `rate` is ``t * score - K(t)``, and the `curvature` is ``K''(t)``. With the likelihood-ratio
    deviate ``r = sqrt(2 rate)`` and the Wald deviate ``q = t sqrt(curvature)``, the quantile is
    Barndorff-Nielsen's ``r* = r + log(q / r) / r``.

    That breaks down where a score is near the largest possible. There Chernoff's bound
    ``exp(-rate)``, which always holds, becomes exact and takes over.
    """
    deviate = np.sqrt(2 * np.maximum(rate, 1e-12))
    wald = np.abs(root) * np.sqrt(np.maximum(curvature, 0.0))
    modified = deviate + np.log(np.maximum(wald / deviate, 1e-300)) / deviate
    chernoff = -special.ndtri_exp(-(deviate**2) / 2)
    return np.maximum(np.maximum(modified, chernoff), 0.0)


class Tails:
    """Saddlepoint tails of scores, when each event picks a row of its risk set at random."""

    def __init__(self, risk: RiskSets) -> None:
        self.walk = plan_walk(risk)
        self.expected = risk.weights * risk.sum_while_at_risk(risk.hazard)
        self._events = risk.event_weights.sum()

    def of_columns(self, columns: Floats, z: Floats, variance: Floats) -> Floats:
        """Calibrate the z of some centred columns, whose scores have this variance."""
        spread = np.sqrt(variance / self._events)
        scores = z * np.sqrt(self._events)
        solution = solve_marginal(columns.T / spread[:, None], scores, self.walk, with_log=True)
        return np.copysign(_quantile(*solution), z)

    def carriers(self, columns: Floats) -> sparse.csc_array | None:
        """Each column's departures from its commonest value, if any column's are rare."""
        from ..kernels import poisson_tail

        common, departing = poisson_tail.commonest(np.ascontiguousarray(columns.T), self.expected)
        is_rare = departing <= _RARE * self._events
        if not is_rare.any():
            return None
        return sparse.csc_array(
            np.where(np.outer(self.expected > 0, is_rare), columns - common, 0.0)
        )

    def of_carriers(self, carriers: sparse.csc_array, z: Floats, variance: Floats) -> Floats:
        """Calibrate the z of rare features; NaN for those that are not."""
        from ..kernels import poisson_tail

        owners = np.repeat(np.arange(len(z)), np.diff(carriers.indptr))
        expected = self.expected[carriers.indices]
        x = np.where(expected > 0, carriers.data, 0.0).astype(np.float64)
        poisson = np.bincount(owners, expected * x**2, len(z))
        is_rare = np.bincount(owners, expected * (x != 0), len(z)) <= _RARE * self._events
        # The variances differ where carriers fill their own risk sets, or covariates explain them.
        is_rare &= np.abs(variance - poisson) < _RARE * 2 * poisson
        out = np.full(len(z), np.nan)
        if is_rare.any():
            pointers = np.r_[0, np.cumsum(np.diff(carriers.indptr)[is_rare])].astype(np.intp)
            used, solution = is_rare[owners], np.empty((3, is_rare.sum()))
            poisson_tail.solve(
                pointers, x[used], expected[used], (z * np.sqrt(poisson))[is_rare], *solution
            )
            # Carriers cannot have fewer than no events, so that tail has an end, which the Poisson
            # model places only roughly. Never claim more evidence than the normal tail gives.
            out[is_rare] = np.minimum(_quantile(*solution), np.abs(z[is_rare]))
        return np.copysign(out, z)
