"""Martingale and score residuals, and the operators H and G that are built from the same sums.

With Z the features, ``d = Z'r``, ``D = Z'HZ`` and ``B = Z'GZ``. Every function that takes
columns wants them centred by `RiskSets.centre`.
"""

from ..numerics.arrays import Floats, divide, scale_rows
from .risksets import RiskSets


def null_residuals(risk: RiskSets) -> Floats:
    """The vector r: weighted martingale residuals of the Nelson-Aalen estimate."""
    return risk.event_weights - risk.weights * risk.sum_while_at_risk(risk.hazard)


def _deviation_integral(risk: RiskSets, values: Floats, means: Floats, measure: Floats) -> Floats:
    """Integrate each row's distance from the risk set's mean over its time at risk."""
    own = scale_rows(risk.sum_while_at_risk(measure), values)
    return own - risk.sum_while_at_risk(scale_rows(measure, means))


def apply_h(risk: RiskSets, values: Floats, measure: Floats | None = None) -> Floats:
    """Multiply columns by H. With ``measure=risk.tied_hazard``, Z'HZ is the log-rank variance."""
    measure = risk.shared_length if measure is None else measure
    return scale_rows(risk.weights, _deviation_integral(risk, values, risk.means(values), measure))


def apply_g(risk: RiskSets, values: Floats) -> Floats:
    """Multiply columns by G."""
    aberrations = scale_rows(risk.event_weights, values - risk.means(values)[risk.last])
    per_weight = scale_rows(divide(1.0, risk.at_risk), risk.sum_exits(aberrations))
    return aberrations - scale_rows(risk.weights, risk.sum_while_at_risk(per_weight))


def martingale_residuals(risk: RiskSets, linear: Floats) -> Floats:
    """Observed minus expected events in each row, given its centred linear predictor."""
    excess = _deviation_integral(risk, linear, risk.means(linear), risk.length)
    return risk.status - risk.sum_while_at_risk(risk.hazard) - excess


def score_residuals(risk: RiskSets, values: Floats, linear: Floats) -> Floats:
    """Each row's weighted integral of its aberration against its martingale, (n, p)."""
    means = risk.means(values)
    baseline = risk.hazard - risk.means(linear) * risk.shared_length
    residuals = scale_rows(risk.status, values - means[risk.last])
    residuals -= _deviation_integral(risk, values, means, baseline)
    residuals -= scale_rows(linear, _deviation_integral(risk, values, means, risk.shared_length))
    return scale_rows(risk.weights, residuals)
