"""Martingale and score residuals, and the operators H and G that are built from the same sums.

With Z the features, ``d = Z'r``, ``D = Z'HZ`` and ``B = Z'GZ``. Every function that takes
columns wants them centred by `RiskSets.centre`.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..numerics.arrays import Floats, scale_rows, sum_by_group
from .risksets import RiskSets


def null_residuals(risk: RiskSets) -> Floats:
    """The vector r: weighted martingale residuals of the Nelson-Aalen estimate."""
    expected = risk.weights * risk.sum_while_at_risk(risk.hazard * risk.emphasis)
    return risk.event_weights * risk.emphasis[risk.last] - expected


def deviation_integral(risk: RiskSets, values: Floats, means: Floats, measure: Floats) -> Floats:
    """Integrate each row's distance from the risk set's mean over its time at risk."""
    own = scale_rows(risk.sum_while_at_risk(measure), values)
    return own - risk.sum_while_at_risk(scale_rows(measure, means))


def apply_h(risk: RiskSets, values: Floats, measure: Floats | None = None) -> Floats:
    """Multiply columns by H. With ``measure=risk.tied_hazard``, Z'HZ is the log-rank variance."""
    measure = risk.shared_length if measure is None else measure
    slots = np.flatnonzero(measure)
    some = risk.only(slots)
    out = scale_rows(risk.weights * risk.sum_while_at_risk(measure), values)
    out -= some.weighted_sums(scale_rows(measure[slots], some.means(values)))
    return out


def apply_g(risk: RiskSets, values: Floats, weights: Floats | None = None) -> Floats:
    """Multiply columns by G. An event weighs as its row does, unless `weights` are given."""
    weights = risk.event_weights * risk.emphasis[risk.last] ** 2 if weights is None else weights
    events, slots = np.flatnonzero(risk.event_weights), np.flatnonzero(risk.failing)
    some, places = risk.only(slots), np.searchsorted(slots, risk.last[events])
    aberrations = scale_rows(weights[events], values[events] - some.means(values)[places])
    out = some.weighted_sums(
        scale_rows(-1 / risk.at_risk[slots], sum_by_group(places, aberrations, len(slots)))
    )
    out[events] += aberrations
    return out


def martingale_residuals(risk: RiskSets, linear: Floats) -> Floats:
    """Observed minus expected events in each row, given its centred linear predictor."""
    excess = deviation_integral(risk, linear, risk.means(linear), risk.length)
    return risk.status - risk.sum_while_at_risk(risk.hazard) - excess


def score_residuals(risk: RiskSets, values: Floats, linear: Floats) -> Floats:
    """Each row's weighted integral of its aberration against its martingale, (n, p)."""
    return next(score_residuals_by_cause([risk], values, [linear]))


def score_residuals_by_cause(
    causes: Sequence[RiskSets], values: Floats, linears: Iterable[Floats]
) -> Iterator[Floats]:
    """`score_residuals` for each of several causes. They differ only in their events."""
    risk = causes[0]
    means = risk.means(values)
    over_time = deviation_integral(risk, values, means, risk.shared_length)
    for own, linear in zip(causes, linears, strict=True):
        baseline = own.hazard - risk.means(linear) * risk.shared_length
        residuals = risk.sum_while_at_risk(scale_rows(baseline, means))
        residuals -= scale_rows(risk.sum_while_at_risk(baseline), values)
        events = np.flatnonzero(own.status)
        residuals[events] += values[events] - means[risk.last[events]]
        residuals -= scale_rows(linear, over_time)
        yield scale_rows(risk.weights, residuals)
