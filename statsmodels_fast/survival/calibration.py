"""From a risk score to hazards that mean what they say, through Cox's model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Floats, divide, scale_rows
from ..numerics.linalg import Cholesky
from ..saving import Saved
from .cox import fit_cox, log_likelihood, relative_hazards
from .equations import equations
from .estimates import Estimate
from .martingales import apply_h, score_residuals
from .risksets import RiskSets

# Where a link may bend, as quantiles of the index. Skewed features give the index a long tail, in
# which a few extreme rows would flatten the slope for all the others.
_BENDS = (
    (1 / 3, 2 / 3),
    (1 / 3, 2 / 3, 0.9, 0.98),
    (0.02, 0.1, 1 / 3, 2 / 3),
    (0.02, 0.1, 1 / 3, 2 / 3, 0.9, 0.98),
)
_LEAST_SLOPE = 0.02  # so that a link never ties two rows that the index tells apart


@dataclass(frozen=True)
class Link(Saved, kind="link"):
    """A rising, piecewise linear map from a centred index to the log relative hazard.

    Attributes
    ----------
    knots : ndarray
    slopes : ndarray
        One more than the knots.
    """

    knots: Floats
    slopes: Floats

    def __call__(self, index: Floats) -> Floats:
        """The log relative hazards."""
        return _segments(index, self.knots) @ self.slopes


def _segments(index: Floats, knots: Floats) -> Floats:
    """How far the way from zero to each index runs between each pair of knots."""
    lows, highs = np.r_[-np.inf, knots], np.r_[knots, np.inf]
    return np.clip(index[:, None], lows, highs) - np.clip(0.0, lows, highs)


def dispersion(risk: RiskSets) -> float:
    """A score's variance over its information, taking each row for one observation."""
    return float(risk.weights @ risk.event_weights / risk.event_weights.sum())


def cox_with_prior(risk: RiskSets, columns: Floats) -> tuple[Floats, Floats]:
    """Coefficients and their covariance, kept finite by a weak prior on whitened columns."""
    centred, unit = risk.centre(columns), dispersion(risk)
    whitener = Cholesky(centred.T @ scale_rows(risk.shares, centred)).whitener()
    if not whitener.shape[1]:
        return np.zeros(len(whitener)), np.zeros((len(whitener), len(whitener)))
    fit = fit_cox(risk, centred @ whitener, ridge=unit / 4)
    return whitener @ fit.coefs, unit * whitener @ np.linalg.solve(fit.information, whitener.T)


def fit_index(risk: RiskSets, covariates: Floats, score: Floats) -> tuple[Floats, float]:
    """Cox's coefficients of some covariates, and of a score that is meant as a log hazard ratio.

    The score's slope has a gamma prior with mode 1. That matters only when the rows say little,
    and then it stops chance from reversing the ranking.
    """
    coefs, cov = cox_with_prior(risk, np.column_stack([covariates, score]))
    estimate, variance = coefs[-1], cov[-1, -1]
    if variance <= 0:
        return coefs[:-1], 1.0
    # This maximises  log(slope) - slope - (slope - estimate)^2 / (2 variance).
    half = (estimate - variance) / 2
    slope = half + np.sqrt(half**2 + variance)
    return coefs[:-1] + cov[:-1, -1] / variance * (slope - estimate), float(slope)


def calibration_slope(risk: RiskSets, centred: Floats, is_proportional: bool) -> Estimate:
    """The coefficient of some predictions in Cox's model, or else in the additive one.

    It is 1 if they are the true log hazard ratios, or the true differences in hazard.
    """
    spread = float(np.sqrt(risk.shares @ centred**2))
    if not (spread > 0 and risk.event_weights.any()):
        return Estimate.unknown(len(centred))
    values: Floats = centred / spread
    residuals: Floats
    if is_proportional:
        fit = fit_cox(risk, values[:, None])
        coef, information = fit.coefs.item(), fit.information.item() * fit.converged
        tilted = risk.tilted(relative_hazards(values * coef))
        residuals = risk.event_weights * (values - tilted.means(values)[risk.last])
        residuals -= apply_h(tilted, values, tilted.hazard)
    else:
        d, D, _ = equations(risk, values[:, None])
        coef, information = float(divide(d, D).item()), D.item()
        residuals = score_residuals(risk, values[:, None], coef * values)[:, 0]
    if information <= 0:
        return Estimate.unknown(len(centred))
    return Estimate(coef, residuals / information) * (1 / spread)


def fit_link(risk: RiskSets, index: Floats) -> Link:
    """The link for a centred index: the identity, unless bends pay their price under BIC."""
    links = [Link(np.empty(0), np.ones(1))]
    for quantiles in _BENDS:
        knots = np.unique(np.quantile(index[risk.active], quantiles))
        slopes, cov = cox_with_prior(risk, _segments(index, knots))
        if (np.diag(cov) > 0).all():
            links.append(Link(knots, np.maximum(slopes, _LEAST_SLOPE)))
    price = dispersion(risk) * np.log(np.count_nonzero(risk.event_weights) + 1) / 2
    return max(
        links, key=lambda link: log_likelihood(risk, link(index))[0] - price * len(link.knots)
    )
