"""McKeague and Sasieni's model: ``hazard(t) = baseline(t) + x'a(t) + z'b``.

At each time, least squares among those at risk takes out all that x explains. With C and G the
risk sets' cross-products of x with x and with z, the loadings are ``L = inv(C) G``. What is left
of z, its aberration minus L' times x's, takes z's place in d, D and B, and gives b as in the
Lin-Ying model. The cumulative effects A then jump by ``inv(C)`` times x's aberration at each
event, and drift by ``-L b`` in between. Without z this is Aalen's estimator.
"""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from ..numerics.arrays import Bools, Floats, scale_rows, sum_by_group
from ..numerics.linalg import Cholesky
from .curves import Curve
from .equations import Equations, equations
from .risksets import RiskSets
from .timeline import Timeline
from .units import Units

SPARE_PER_EFFECT = 3  # rows at risk for each varying effect, besides one for each baseline
_SINGULAR = 1e-10  # of the cross-products' largest size; below it they are rounding dust


def estimable_stretch(risk: RiskSets, units: Units, x: Floats) -> tuple[float, float] | None:
    """The stretch of time with most events in which the effects of centred x can be estimated."""
    line = Timeline(risk)
    whitened = x @ Cholesky(x.T @ scale_rows(risk.shares, x)).whitener()
    sizes = np.linalg.eigvalsh(line.scatter(whitened, whitened))
    rows = risk.at_risk if units.repeats_rows else risk.count
    spare, strata = np.rint(line.during(np.column_stack([rows - 1, np.ones(len(rows))]))).T
    is_enough = (spare >= SPARE_PER_EFFECT * x.shape[1]) & (sizes[:, 0] > _SINGULAR * sizes.max())
    runs = np.cumsum(~is_enough & (strata > 0))  # A time with nobody at risk does no harm.
    events = np.bincount(runs, line.at_ends(risk.failing) * is_enough)
    if not events.any():
        return None
    steps = np.flatnonzero(is_enough & (runs == np.argmax(events)))
    return float(line.times[steps[0] - 1]) if steps[0] else 0.0, float(line.times[steps[-1]])


class VaryingFit:
    """The estimates, for risk sets that are all large enough or empty.

    Parameters
    ----------
    risk : RiskSets
    x, z : ndarray, shapes (n, q) and (n, p)
        Centred columns with varying and with constant effects.

    Attributes
    ----------
    line : Timeline
    inverse, loadings : ndarray, shapes (steps, q, q) and (steps, q, p)
        inv(C) and L; zero where nobody is at risk.
    events : ndarray of int
        The rows that fail.
    aberrations : ndarray, shape (events, p)
        What is left of their z.
    sums : Equations
    unadjusted : ndarray, shape (p,)
        The diagonal that D would have without x.
    """

    def __init__(self, risk: RiskSets, x: Floats, z: Floats) -> None:
        self.risk, self.x, self.z, self.line = risk, x, z, Timeline(risk)
        self.x_means, self.z_means = risk.means(x), risk.means(z)
        own, cross = np.split(self.line.scatter(x, np.hstack([x, z])), [x.shape[1]], axis=2)
        is_observed = self.line.during(np.ones((len(risk.knots), 1)))[:, 0] > 0
        self.inverse = np.zeros_like(own)
        self.inverse[is_observed] = np.linalg.inv(own[is_observed])
        self.loadings = self.inverse @ cross
        D = equations(risk, z).D
        self.unadjusted = np.diag(D)
        D = D - np.tensordot(scale_rows(self.line.widths, cross), self.loadings, ([0, 1], [0, 1]))
        self._add_events((D + D.T) / 2)

    def _add_events(self, D: Floats) -> None:
        events = self.events = np.flatnonzero(self.risk.event_weights)
        slots, weights = self.risk.last[events], self.risk.weights[events]
        self._steps, self._of_x = self.line.ends[slots], self.x[events] - self.x_means[slots]
        explained = np.einsum("ea,eap->ep", self._of_x, self.loadings[self._steps])
        left = self.aberrations = self.z[events] - self.z_means[slots] - explained
        self.sums = Equations(weights @ left, D, left.T @ scale_rows(weights, left))

    def with_status(self, status: Bools) -> VaryingFit:
        """The fit of other events in the same risk sets. Only the sums over events change."""
        other = copy.copy(self)
        for name in ("params", "effects", "strata"):
            vars(other).pop(name, None)
        other.risk = self.risk.with_status(status)
        other._add_events(self.sums.D)
        return other

    @cached_property
    def inverse_d(self) -> Floats:
        """The inverse of D."""
        return Cholesky(self.sums.D).solve(np.eye(self.z.shape[1]))

    @cached_property
    def params(self) -> Floats:
        """The constant effects b."""
        return self.inverse_d @ self.sums.d

    @cached_property
    def effects(self) -> Curve:
        """The cumulative effects A."""
        weighted = scale_rows(self.risk.weights[self.events], self._of_x)
        totals = sum_by_group(self._steps, weighted, len(self.line.times))
        return self.line.curve(
            np.einsum("kab,kb->ka", self.inverse, totals), -self.loadings @ self.params
        )

    @cached_property
    def strata(self) -> Curve:
        """For `stratum_curve`: what `hazard_curve` gives for z, and the integrals of x's means."""
        risk = self.risk
        rates = np.column_stack(
            [-self.z_means @ self.params, np.ones(len(risk.knots)), self.x_means]
        )
        jumps = np.zeros_like(rates)
        jumps[:, 0] = risk.hazard
        return Curve.of(risk, jumps, rates)


def stratum_curve(strata: Curve, effects: Curve, stratum: int) -> Curve:
    """Curves whose sum, weighted by ``(1, z'b, x)``, is the cumulative hazard of a centred row.

    A stratum's hazard moves with the shared effects, and so at the other strata's events too. It
    stays flat while the stratum has nobody at risk.
    """
    span = strata.span(stratum)
    knots = strata.knots[span]
    steps = np.searchsorted(effects.knots, knots[-1], side="right")
    times = effects.knots[:steps]
    slots = span.start + np.searchsorted(knots, times)
    drift, is_observed, means = np.split(strata.rates[slots], [1, 2], axis=1)
    own = (
        (strata.jumps[slots, :1] * (strata.knots[slots] == times)[:, None], 0 * is_observed),
        (drift, is_observed),
    )
    jumps, rates = (
        np.hstack(
            [level - np.sum(means * shared, axis=1, keepdims=True), exposure, shared * is_observed]
        )
        for (level, exposure), shared in zip(
            own, (effects.jumps[:steps], effects.rates[:steps]), strict=True
        )
    )
    return Curve.along(times, jumps, rates)
