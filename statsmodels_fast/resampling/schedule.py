"""The times at which predictions are judged."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..inputs.study import Sample
from ..numerics.arrays import Bools, Floats
from ..prediction.hazard import read_times, rounded_quartiles
from ..survival.risksets import RiskSets

_CURVE_POINTS = 40
_LEAST_SHARE_OF_EVENTS = 0.25
_NOT_GIVEN = "Uno's C, the AUC, the Brier score and the calibration plot are left out"
_ENTRY = "they need every row to be followed from time 0, and some enter later"
_SHORT = "follow-up ends too early, in the whole or in some stratum"


class Schedule(NamedTuple):
    """The times to report, a finer grid for curves and integrals, and why both may be empty."""

    reported: Floats
    grid: Floats
    note: str | None = None


def end_of_follow_up(risk: RiskSets, rows: Bools) -> float:
    """The last time at which these rows follow every stratum that they are in."""
    ends = np.zeros(len(risk.examples))
    np.maximum.at(ends, risk.strata, risk.knots[risk.last] * (rows & risk.active))
    return float(ends[np.unique(risk.strata[rows & risk.active])].min())


def plan(times: Any, sample: Sample, end: float) -> Schedule:
    """Check the times, or take the quartiles of the event times. All must come before `end`."""
    risk, surv = sample.risk, sample.surv
    events = np.sort(surv.time[risk.event_weights > 0])
    early = events[events < end]
    reason = _SHORT if len(early) < _LEAST_SHARE_OF_EVENTS * len(events) else None
    if surv.entry is not None and surv.entry[risk.active].any():
        reason = _ENTRY
    if times is None and reason:
        return Schedule(np.empty(0), np.empty(0), f"{_NOT_GIVEN}: {reason}.")
    if reason == _ENTRY:
        raise ValueError(f"{_NOT_GIVEN}: {reason}. Leave times out.")
    if times is None:
        reported = rounded_quartiles(early, end)
    else:
        reported = read_times(times, surv.unit, np.unique(risk.knots))[0]
    if reported.min() < events[0] or reported.max() >= end:
        raise ValueError(
            f"Predictions can be judged from the first event, at time {events[0]:g}, until before "
            f"{end:g}, when follow-up ends in the data behind a model or in some stratum. "
            "Give times within that, or leave them out."
        )
    grid = np.linspace(events[0], reported.max(), _CURVE_POINTS)
    return Schedule(np.unique(reported), np.union1d(grid, reported))
