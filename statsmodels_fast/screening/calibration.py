"""P-values that hold in the far tail, and marginal Cox coefficients."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..core import walk as w
from ..core.arrays import Bools, Floats, Ints
from ..core.risksets import RiskSets

# Below the first |z| the normal approximation is always kept, and above the second never.
_CENTRE, _FAR_TAIL = 2.0, 3.5
_TOLERATED_ERROR = 0.25


def needs_saddlepoint(z: Floats, b_diagonal: Floats, variance: Floats) -> Ints:
    """The features whose tail probability the normal approximation would miss.

    A skewness s changes the tail's logarithm by about ``s z**3 / 6``. It also makes B, the
    variance seen at the events, exceed the log-rank variance by a share ``s z``. So the two
    variances, which the scan gives anyway, show the error.
    """
    tail = np.flatnonzero(np.abs(z) > _CENTRE)
    z, disagreement = z[tail], np.log(np.maximum(b_diagonal[tail] / variance[tail], 1e-3))
    return tail[(np.abs(z) > _FAR_TAIL) | (np.abs(disagreement) * z**2 / 6 > _TOLERATED_ERROR)]


def _solve(
    columns: Floats, scores: Floats, walk: w.Walk, firth: Bools | None, with_log: bool
) -> Floats:
    from ..core import tilting

    out = np.empty((3, len(scores)))
    firth = np.zeros(len(scores), bool) if firth is None else firth
    steps = walk.rows, walk.change, walk.before, walk.failing
    tilting.solve(np.ascontiguousarray(columns), scores, firth, *steps, with_log, out)
    return out


def saddlepoint_z(columns: Floats, scores: Floats, walk: w.Walk) -> Floats:
    """The normal quantile of each score's one-sided tail, for standardised features in rows.

    This is Barndorff-Nielsen's r*. It breaks down where a score is near the largest possible,
    and there Chernoff's bound, which always holds, becomes exact and takes over.
    """
    root, rate, curvature = _solve(columns, scores, walk, None, True)
    deviate = np.sqrt(2 * np.maximum(rate, 1e-12))
    wald = np.abs(root) * np.sqrt(np.maximum(curvature, 0.0))
    modified = deviate + np.log(np.maximum(wald / deviate, 1e-300)) / deviate
    chernoff = -special.ndtri_exp(-(deviate**2) / 2)
    return np.copysign(np.maximum(np.maximum(modified, chernoff), 0.0), scores)


def cox_coefficients(
    columns: Floats, scores: Floats, walk: w.Walk, risk: RiskSets
) -> tuple[Floats, Bools]:
    """Marginal Cox coefficients, and which are Firth's because the likelihood has no maximum."""
    from ..core import tilting

    columns = np.ascontiguousarray(columns)
    events, active = np.flatnonzero(risk.event_weights), np.flatnonzero(risk.active)
    unbounded = tilting.has_no_maximum(columns, scores, risk.first, risk.last, events, active)
    unbounded &= scores != 0
    return _solve(columns, scores, walk, unbounded, False)[0], unbounded
