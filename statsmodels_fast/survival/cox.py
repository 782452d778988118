"""Cox's model where it serves as a working model or a yardstick."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..kernels.walk import Walk
from ..numerics.arrays import Bools, Floats, weighted_gram
from ..numerics.linalg import Cholesky
from .martingales import null_residuals
from .risksets import RiskSets
from .steps import plan_walk

_MAX_STEPS = 50
# Beyond this the fit is running off to infinity, and further steps would only cost precision.
_LARGEST_LOG_RATIO = 20.0
# With this many values, a step that moves no log hazard far keeps the information that it used.
_COSTLY_INFORMATION, _SMALL_STEP = 1 << 20, 0.5


def relative_hazards(linear: Floats) -> Floats:
    """Hazards relative to the mean's, within the range that running sums can carry."""
    return np.exp(np.clip(linear, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))


def log_likelihood(risk: RiskSets, linear: Floats) -> tuple[float, RiskSets]:
    """Breslow's log partial likelihood, and the risk sets tilted by the relative hazards."""
    ratios, events = relative_hazards(linear), np.flatnonzero(risk.event_weights)
    tilted = risk.tilted(ratios)
    per_event = np.log(ratios[events] / tilted.at_risk[risk.last[events]])
    return float(risk.event_weights[events] @ per_event), tilted


@dataclass(frozen=True)
class CoxFit:
    """An estimate. `converged` is false if there is no maximum."""

    coefs: Floats
    converged: bool
    _tilted: RiskSets
    _values: Floats
    _prior: Floats

    @property
    def information(self) -> Floats:
        """The information matrix."""
        return _information(self._tilted, self._values) + self._prior


def fit_cox(
    risk: RiskSets,
    values: Floats,
    ridge: float = 0.0,
    start: Floats | None = None,
    last_step: float = 1e-8,
) -> CoxFit:
    """Maximise Breslow's partial likelihood for centred columns, by Newton's method.

    With a `ridge`, ``ridge * sum(coefs**2) / 2`` is subtracted from it. The fit ends with the first
    step that moves no log hazard by `last_step`.
    """

    def likelihood(linear: Floats, coefs: Floats) -> tuple[float, RiskSets]:
        value, tilted = log_likelihood(risk, linear)
        return float(value - ridge * coefs @ coefs / 2), tilted

    coefs, converged = np.zeros(values.shape[1]) if start is None else start, False
    linear = values @ coefs
    prior = ridge * np.eye(len(coefs))
    (current, tilted), reach = likelihood(linear, coefs), np.inf
    for _ in range(_MAX_STEPS):
        if reach > _SMALL_STEP or values.size < _COSTLY_INFORMATION:
            factor = Cholesky(_information(tilted, values) + prior)
        step = factor.solve(null_residuals(tilted) @ values - ridge * coefs)
        moves = values @ step
        reach = float(np.abs(moves).max())
        reached, further = likelihood(linear + moves, coefs + step)
        while reached < current - 1e-12 * abs(current):
            step, moves = step / 2, moves / 2
            reached, further = likelihood(linear + moves, coefs + step)
        if not ridge and np.abs(linear + moves).max() > _LARGEST_LOG_RATIO:
            break
        coefs, linear, current, tilted = coefs + step, linear + moves, reached, further
        if converged := reach < last_step:
            break
    return CoxFit(coefs, converged, tilted, values, prior)


def _information(tilted: RiskSets, values: Floats) -> Floats:
    """The sum over events of the risk set's covariance, as mean squares minus squared means."""
    expected = np.maximum(tilted.weights * tilted.sum_while_at_risk(tilted.hazard), 0.0)
    slots = np.flatnonzero(tilted.failing)
    means = tilted.only(slots).means(values)
    return weighted_gram(values, expected) - weighted_gram(means, tilted.failing[slots])


class Saddlepoints(NamedTuple):
    """For each feature: the root t of ``K'(t) = score``, ``t * score - K(t)``, and ``K''(t)``."""

    root: Floats
    rate: Floats
    curvature: Floats


def solve_marginal(
    columns: Floats,
    spread: Floats,
    scores: Floats,
    walk: Walk,
    *,
    for_tail: bool,
    firth: Bools | None = None,
) -> Saddlepoints:
    """Maximise the partial likelihood of each column over its spread, as its kernel explains."""
    from ..kernels import layout, partial_likelihood

    out = Saddlepoints(*np.empty((3, len(scores))))
    firth = np.zeros(len(scores), bool) if firth is None else firth
    features = np.ascontiguousarray(layout.padded(columns)), layout.padded(1 / spread)
    steps = walk.rows, walk.change, walk.before, walk.failing
    partial_likelihood.solve(*features, scores, firth, *steps, for_tail, *out)
    return out


def marginal_coefficients(
    columns: Floats, spread: Floats, scores: Floats, risk: RiskSets, firth: Any = False
) -> tuple[Floats, Bools]:
    """Marginal Cox coefficients, and which are Firth's: those asked for, or without a maximum.

    The columns are centred, and `spread` is the rough size of each.
    """
    from ..kernels import partial_likelihood

    columns = np.ascontiguousarray(columns)
    events, active = np.flatnonzero(risk.event_weights), np.flatnonzero(risk.active)
    unbounded = partial_likelihood.has_no_maximum(
        columns, scores, risk.first, risk.last, events, active
    )
    firth, walk = (unbounded | firth) & (scores != 0), plan_walk(risk)
    solution = solve_marginal(columns, spread, scores / spread, walk, for_tail=False, firth=firth)
    return solution.root / spread, firth
