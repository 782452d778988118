"""Kaplan-Meier curves within strata, of survival and of censoring."""

import numpy as np

from ..numerics.arrays import Floats, divide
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
        risk = self.risk
        passed = np.bincount(risk.slot_strata[risk.knots <= time], minlength=len(risk.examples))
        values = np.where(passed > 0, self.after[risk.stratum_start[:-1] + passed - 1], 1.0)
        return values[risk.strata]


def _surviving(risk: RiskSets) -> Floats:
    """The weight that outlives each slot's events. Counts decide when that is exactly zero."""
    anyone = risk.count > risk.sum_exits(1.0 * (risk.event_weights > 0))
    return (risk.at_risk - risk.failing) * anyone


def survival(risk: RiskSets) -> KaplanMeier:
    """The chance of no event so far."""
    return KaplanMeier(risk, divide(risk.failing, risk.failing + _surviving(risk)))


def survival_at(risk: RiskSets, times: Floats) -> Floats:
    """That chance for each row's stratum, at some times: shape (n, times)."""
    curve = survival(risk)
    return np.reshape([curve.at(time) for time in times], (len(times), len(risk.status))).T


def still_followed(risk: RiskSets) -> KaplanMeier:
    """The chance of no censoring so far. At a tied time the events come first."""
    censored = risk.sum_exits(risk.weights - risk.event_weights)
    return KaplanMeier(risk, divide(censored, _surviving(risk)))


def failure_chance(risk: RiskSets, time: float) -> Estimate:
    """One minus survival in a sample without strata, with Greenwood's error."""
    level = float(survival(risk).at(time)[0])
    if level > 0 and not risk.count[risk.knots >= time].any():
        return Estimate.unknown(len(risk.status))
    per_survivor = divide(1.0 * (risk.knots <= time), _surviving(risk))
    expected = risk.weights * risk.sum_while_at_risk(risk.hazard * per_survivor)
    return Estimate(1 - level, level * (risk.event_weights * per_survivor[risk.last] - expected))
