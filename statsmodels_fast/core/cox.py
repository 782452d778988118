"""Cox's model for a few covariates, where it serves as a working model or a yardstick."""

import numpy as np

from .arrays import Floats, divide
from .estimating import apply_h, null_residuals
from .linalg import Cholesky
from .risksets import RiskSets

_MAX_STEPS = 50
# Beyond this the fit is running off to infinity, and further steps would only cost precision.
_LARGEST_LOG_RATIO = 20.0


def relative_hazards(linear: Floats) -> Floats:
    """Hazards relative to the mean's, within the range that running sums can carry."""
    return np.exp(np.clip(linear, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))


def fit_cox(risk: RiskSets, values: Floats) -> tuple[Floats, Floats, bool]:
    """Maximise Breslow's partial likelihood for centred columns.

    Returns
    -------
    coefs, information : ndarray
    converged : bool
        False if there is no maximum.
    """

    def likelihood(coefs: Floats) -> tuple[float, RiskSets]:
        ratios = relative_hazards(values @ coefs)
        tilted = risk.tilted(ratios)
        per_event = np.log(divide(ratios, tilted.at_risk[risk.last]) + (risk.event_weights == 0))
        return float(risk.event_weights @ per_event), tilted

    coefs = np.zeros(values.shape[1])
    current, tilted = likelihood(coefs)
    for _ in range(_MAX_STEPS):
        information = values.T @ apply_h(tilted, values, tilted.hazard)
        step = Cholesky(information).solve(null_residuals(tilted) @ values)
        if np.abs(values @ step).max() < 1e-8:
            return coefs + step, information, True
        while (trial := likelihood(coefs + step))[0] < current - 1e-12 * abs(current):
            step /= 2
        if np.abs(values @ (coefs + step)).max() > _LARGEST_LOG_RATIO:
            break
        coefs, (current, tilted) = coefs + step, trial
    return coefs, information, False
