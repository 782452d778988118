"""Noticing that new times are in another unit than a model's."""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Floats
from ..survival.curves import Curve
from ..survival.risksets import RiskSets

_UNITS = {
    7.0: ("days", "weeks"),
    12.0: ("months", "years"),
    30.44: ("days", "months"),
    52.18: ("weeks", "years"),
    365.25: ("days", "years"),
}
_SUSPICIOUS = 4.0


def _landmarks(curve: Curve) -> Floats:
    """The end of follow-up, the median event time, and the time per event at the early rate."""
    jumps = curve.jumps[:, 0]
    middle = np.median(curve.knots[jumps > 0])
    so_far = jumps[curve.knots <= middle].clip(0).sum() / (len(curve.starts) - 1)
    return np.array([curve.knots.max(), middle, middle / so_far])


def of_the_cohort(fitted: Curve, risk: RiskSets) -> str | None:
    """A message if a cohort's clock seems to run at another speed than the model's.

    A short study differs in its end alone, and a sick cohort mostly in its rate. So all three
    landmarks must agree.
    """
    own = Curve.of(risk, risk.hazard[:, None], np.zeros((len(risk.knots), 1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(_landmarks(fitted) / _landmarks(own))
    if not (np.isfinite(logs).all() and max(logs.min(), -logs.max()) > np.log(_SUSPICIOUS)):
        return None
    # Few studies count in weeks, so those must fit clearly better.
    factor = min(
        _UNITS, key=lambda f: abs(np.log(f) - abs(logs.mean())) + 0.35 * ("weeks" in _UNITS[f])
    )
    theirs, ours = _UNITS[factor][:: 1 if logs[0] > 0 else -1]
    return (
        f"The cohort's times seem to be in another unit: its follow-up ends at "
        f"{own.knots.max():.4g}, and the model's at {fitted.knots.max():.4g}. If the model is in "
        f"{theirs} and the cohort in {ours}, {'multiply' if logs[0] > 0 else 'divide'} the "
        f"cohort's times by {factor:g}."
    )


def of_the_times(fitted: Curve, times: Floats) -> str | None:
    """A message if the times to predict at look like years, and the model's like days."""
    events, end = fitted.knots[fitted.jumps[:, 0] > 0], fitted.knots.max()
    if not (len(events) and 1 <= times.max() < end / 200 and np.mean(events <= times.max()) < 0.01):
        return None
    return (
        f"Hardly any event comes by time {times.max():g}, and follow-up runs to {end:g}. Times "
        "must be in the model's unit. If that is days and these are years, multiply them by 365.25."
    )
