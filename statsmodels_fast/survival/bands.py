"""The pointwise variance of a predicted cumulative hazard (Lin and Ying 1994).

The error at time t is ``integral of dM / S + G'(b - beta)``, where S is the weight at risk and
G is the integral of the row's distance from the risk sets' means. Its variance is
``own + 2 G' inv(D) cross + G' cov G``.
"""

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Floats, Ints, divide, scale_rows, sum_by_group
from .curves import Curve
from .risksets import RiskSets

_CHUNK_ELEMENTS = 1 << 22


@dataclass(frozen=True)
class HazardVariance:
    """What the variance needs from an unpenalised fit.

    Attributes
    ----------
    values, linear : ndarray, shapes (n, p) and (n,)
        The centred features and linear predictor.
    residuals : ndarray, optional
        Score residuals, for a robust covariance; None for the model-based one.
    groups : ndarray of int, optional
    """

    risk: RiskSets
    values: Floats
    linear: Floats
    inverse_d: Floats
    cov: Floats
    residuals: Floats | None
    groups: Ints | None

    def at(self, stratum: int, rows: Floats, times: Floats) -> Floats:
        """Variances, shape (rows, times), for rows centred like their stratum."""
        risk, means = self.risk, self.risk.means(self.values)
        rates = np.column_stack([np.ones(len(means)), means])
        integrals = Curve.of(risk, np.zeros_like(rates), rates).at(stratum, times)
        exposure, drift = integrals[:, 0], integrals[:, 1:]
        if self.residuals is None:
            own, cross = self._model_based(means, stratum, times)
        else:
            own, cross = self._robust(sum_by_group(self.groups, self.residuals), stratum, times)
        cross = cross @ self.inverse_d
        # With G = exposure * row - drift, expand so that nothing is rows x times x features.
        constant = own + np.einsum("tj,tj->t", drift, drift @ self.cov - 2 * cross)
        linear = 2 * exposure * (rows @ (cross - drift @ self.cov).T)
        quadratic = np.outer(np.einsum("ij,ij->i", rows @ self.cov, rows), exposure**2)
        return np.maximum(constant + linear + quadratic, 0.0)

    def _model_based(self, means: Floats, stratum: int, times: Floats) -> tuple[Floats, Floats]:
        risk = self.risk
        aberrations = risk.sum_exits(scale_rows(risk.event_weights, self.values - means[risk.last]))
        jumps = scale_rows(divide(1.0, risk.at_risk), np.column_stack([risk.hazard, aberrations]))
        totals = Curve.of(risk, jumps, np.zeros_like(jumps)).at(stratum, times)
        return totals[:, 0], totals[:, 1:]

    def _robust(self, residuals: Floats, stratum: int, times: Floats) -> tuple[Floats, Floats]:
        risk = self.risk
        per_weight = divide(risk.slot_strata == stratum, risk.at_risk)[:, None]
        mean_linear, knots = risk.means(self.linear), risk.knots[:, None]
        own, cross = np.empty(len(times)), np.empty((len(times), residuals.shape[1]))
        step = max(_CHUNK_ELEMENTS // len(self.linear), 1)
        for start in range(0, len(times), step):
            part = slice(start, start + step)
            reached = per_weight * (knots <= times[part])
            lived = per_weight * np.maximum(
                risk.length[:, None] - np.maximum(knots - times[part], 0), 0
            )
            baseline = scale_rows(risk.hazard, reached) - scale_rows(mean_linear, lived)
            terms = scale_rows(risk.status, reached[risk.last]) - risk.sum_while_at_risk(baseline)
            terms -= scale_rows(self.linear, risk.sum_while_at_risk(lived))
            influence = sum_by_group(self.groups, scale_rows(risk.weights, terms))
            own[part] = np.einsum("it,it->t", influence, influence)
            cross[part] = influence.T @ residuals
        return own, cross
