"""Kaplan-Meier curves within strata, and Aalen and Johansen's incidence.

Where a function takes `risk` and `events`, the risk sets have the events of all causes, and
`events` marks the rows that fail of the one cause that is wanted.
"""

import numpy as np

from ..numerics.arrays import Bools, Floats, divide
from .estimates import Estimate
from .risksets import RiskSets


class KaplanMeier:
    """The product of one minus the hazards of the slots.

    Attributes
    ----------
    after, before : ndarray, shape (slots,)
        The curve at the end of each slot, and just before it.
    """

    def __init__(self, risk: RiskSets, hazards: Floats) -> None:
        self.risk, ends = risk, hazards >= 1
        logs = np.log1p(-hazards * ~ends)
        total, n_ends = risk.accumulate(logs), risk.accumulate(1.0 * ends)
        self.after = np.exp(total) * (n_ends == 0)
        self.before = np.exp(total - logs) * (n_ends == ends)

    def at(self, time: float) -> Floats:
        """Each row's stratum's value at a time."""
        return _at(self.risk, self.after, time, 1.0)


def _at(risk: RiskSets, per_slot: Floats, time: float, at_first: float) -> Floats:
    passed = np.bincount(risk.slot_strata[risk.knots <= time], minlength=len(risk.examples))
    values = np.where(passed > 0, per_slot[risk.stratum_start[:-1] + passed - 1], at_first)
    return values[risk.strata]


def _surviving(risk: RiskSets) -> Floats:
    """The weight that outlives each slot's events. Counts decide when that is exactly zero."""
    anyone = risk.count > risk.sum_exits(1.0 * (risk.event_weights > 0))
    return (risk.at_risk - risk.failing) * anyone


def survival(risk: RiskSets) -> KaplanMeier:
    """The chance of no event so far."""
    return KaplanMeier(risk, divide(risk.failing, risk.failing + _surviving(risk)))


def _hazard(risk: RiskSets, events: Bools) -> Floats:
    return divide(risk.sum_exits(risk.weights * events), risk.failing + _surviving(risk))


def incidence(risk: RiskSets, events: Bools) -> Floats:
    """The chance of one cause's event by the end of each slot."""
    alive = survival(risk)
    if np.array_equal(events, risk.status):  # The sum below would leave rounding dust.
        return 1 - alive.after
    return risk.accumulate(alive.before * _hazard(risk, events))


def spared_at(risk: RiskSets, events: Bools, times: Floats) -> Floats:
    """One minus the incidence in each row's stratum, at some times: shape (n, times)."""
    curve = 1 - incidence(risk, events)
    return np.reshape([_at(risk, curve, t, 1.0) for t in times], (len(times), len(events))).T


def still_followed(risk: RiskSets, ratios: Floats | None = None) -> KaplanMeier:
    """The chance of no censoring so far. At a tied time the events come first.

    If rows have relative hazards of censoring, it is the curve of a ratio of 1.
    """
    hazards = divide(risk.sum_exits(risk.weights - risk.event_weights), _surviving(risk))
    if ratios is not None:
        tilted = risk.tilted(ratios).at_risk - risk.sum_exits(risk.event_weights * ratios)
        hazards = 1 - np.maximum(1 - hazards, 0.0) ** divide(_surviving(risk), tilted)
    return KaplanMeier(risk, hazards)


def failure_chance(risk: RiskSets, events: Bools, time: float) -> Estimate:
    """The incidence in a sample without strata. With one cause its error is Greenwood's."""
    alive, curve, counts = survival(risk), incidence(risk, events), risk.knots <= time
    if alive.at(time)[0] > 0 and not risk.count[risk.knots >= time].any():
        return Estimate.unknown(len(events))
    level = float(_at(risk, curve, time, 0.0)[0])
    # An event of this cause adds to the incidence, and any event takes from what comes later.
    gains = divide(alive.before * counts, risk.at_risk)
    losses = divide((level - curve) * counts, _surviving(risk))
    observed = events * gains[risk.last] - risk.status * losses[risk.last]
    expected = risk.sum_while_at_risk(gains * _hazard(risk, events) - losses * risk.hazard)
    return Estimate(level, risk.weights * (observed - expected))
