"""Cox's model where it serves as a working model or a yardstick."""

from typing import NamedTuple

import numpy as np

from ..kernels.walk import Walk
from ..numerics.arrays import Bools, Floats, divide, scale_rows
from ..numerics.linalg import Cholesky
from .martingales import null_residuals
from .risksets import RiskSets

_MAX_STEPS = 50
# Beyond this the fit is running off to infinity, and further steps would only cost precision.
_LARGEST_LOG_RATIO = 20.0


def relative_hazards(linear: Floats) -> Floats:
    """Hazards relative to the mean's, within the range that running sums can carry."""
    return np.exp(np.clip(linear, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))


class CoxFit(NamedTuple):
    """The estimate and its information matrix. `converged` is false if there is no maximum."""

    coefs: Floats
    information: Floats
    converged: bool


def fit_cox(
    risk: RiskSets, values: Floats, ridge: float = 0.0, start: Floats | None = None
) -> CoxFit:
    """Maximise Breslow's partial likelihood for centred columns, by Newton's method.

    With a `ridge`, ``ridge * sum(coefs**2) / 2`` is subtracted from it.
    """

    def likelihood(coefs: Floats) -> tuple[float, RiskSets]:
        ratios = relative_hazards(values @ coefs)
        tilted = risk.tilted(ratios)
        per_event = np.log(divide(ratios, tilted.at_risk[risk.last]) + (risk.event_weights == 0))
        return float(risk.event_weights @ per_event - ridge * coefs @ coefs / 2), tilted

    coefs, converged = np.zeros(values.shape[1]) if start is None else start, False
    current, tilted = likelihood(coefs)
    for _ in range(_MAX_STEPS):
        information = _information(tilted, values) + ridge * np.eye(len(coefs))
        if converged:
            break
        step = Cholesky(information).solve(null_residuals(tilted) @ values - ridge * coefs)
        converged = bool(np.abs(values @ step).max() < 1e-8)
        reached, tilted = likelihood(coefs + step)
        while reached < current - 1e-12 * abs(current):
            step /= 2
            reached, tilted = likelihood(coefs + step)
        if not ridge and np.abs(values @ (coefs + step)).max() > _LARGEST_LOG_RATIO:
            break
        coefs, current = coefs + step, reached
    return CoxFit(coefs, information, converged)


def _information(tilted: RiskSets, values: Floats) -> Floats:
    """The sum over events of the risk set's covariance, as mean squares minus squared means."""
    expected = np.maximum(tilted.weights * tilted.sum_while_at_risk(tilted.hazard), 0.0)
    rows, slots = scale_rows(np.sqrt(expected), values), np.flatnonzero(tilted.failing)
    means = scale_rows(np.sqrt(tilted.failing[slots]), tilted.means(values)[slots])
    return rows.T @ rows - means.T @ means


class Saddlepoints(NamedTuple):
    """For each feature: the root t of ``K'(t) = score``, ``t * score - K(t)``, and ``K''(t)``."""

    root: Floats
    rate: Floats
    curvature: Floats


def solve_marginal(
    columns: Floats, scores: Floats, walk: Walk, *, for_tail: bool, firth: Bools | None = None
) -> Saddlepoints:
    """Maximise each feature's own partial likelihood, as `kernels.partial_likelihood` explains."""
    from ..kernels import partial_likelihood

    out = Saddlepoints(*np.empty((3, len(scores))))
    firth = np.zeros(len(scores), bool) if firth is None else firth
    steps = walk.rows, walk.change, walk.before, walk.failing
    partial_likelihood.solve(np.ascontiguousarray(columns), scores, firth, *steps, for_tail, *out)
    return out


def marginal_coefficients(
    columns: Floats, scores: Floats, walk: Walk, risk: RiskSets
) -> tuple[Floats, Bools]:
    """Marginal Cox coefficients, and which are Firth's because the likelihood has no maximum."""
    from ..kernels import partial_likelihood

    columns = np.ascontiguousarray(columns)
    events, active = np.flatnonzero(risk.event_weights), np.flatnonzero(risk.active)
    unbounded = partial_likelihood.has_no_maximum(
        columns, scores, risk.first, risk.last, events, active
    )
    unbounded &= scores != 0
    return solve_marginal(columns, scores, walk, for_tail=False, firth=unbounded).root, unbounded
