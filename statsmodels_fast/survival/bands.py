"""The pointwise variance of a predicted cumulative hazard (Lin and Ying 1994).

The error at time t is ``integral of dM / S + G'(b - beta)``, where S is the weight at risk and
G is the integral of the row's distance from the risk sets' means. Its variance is
``own + 2 G' inv(D) cross + G' cov G``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.arrays import Floats, divide, scale_rows, sum_by_group
from .curves import Curve
from .martingales import score_residuals
from .risksets import RiskSets
from .units import Units

_CHUNK_ELEMENTS = 1 << 22


@dataclass(frozen=True)
class HazardVariance:
    """What the variance needs from an unpenalised fit.

    Attributes
    ----------
    values, linear : ndarray, shapes (n, p) and (n,)
        The centred features and linear predictor.
    units : Units
    """

    risk: RiskSets
    values: Floats
    linear: Floats
    inverse_d: Floats
    cov: Floats
    units: Units

    @cached_property
    def _means(self) -> Floats:
        return self.risk.means(self.values)

    @cached_property
    def _integrals(self) -> Curve:
        rates = np.column_stack([np.ones(len(self._means)), self._means])
        return Curve.of(self.risk, np.zeros_like(rates), rates)

    def at(self, stratum: int, rows: Floats, times: Floats) -> Floats:
        """Variances, shape (rows, times), for rows centred like their stratum."""
        integrals = self._integrals.at(stratum, times)
        exposure, drift = integrals[:, 0], integrals[:, 1:]
        if self.units.is_robust:
            own, cross = self._robust(stratum, times)
        else:
            totals = self._model_based.at(stratum, times)
            own, cross = totals[:, 0], totals[:, 1:]
        cross = cross @ self.inverse_d
        # With G = exposure * row - drift, expand so that nothing is rows x times x features.
        constant = own + np.einsum("tj,tj->t", drift, drift @ self.cov - 2 * cross)
        linear = 2 * exposure * (rows @ (cross - drift @ self.cov).T)
        quadratic = np.outer(np.einsum("ij,ij->i", rows @ self.cov, rows), exposure**2)
        return np.maximum(constant + linear + quadratic, 0.0)

    @cached_property
    def _model_based(self) -> Curve:
        risk = self.risk
        distances = self.values - self._means[risk.last]
        aberrations = risk.sum_exits(scale_rows(risk.event_weights, distances))
        jumps = scale_rows(divide(1.0, risk.at_risk), np.column_stack([risk.hazard, aberrations]))
        return Curve.of(risk, jumps, np.zeros_like(jumps))

    @cached_property
    def _per_weight(self) -> Curve:
        """The integrals of 1 / S against the baseline, and against time."""
        risk, per_weight = self.risk, divide(1.0, self.risk.at_risk)
        jumps = np.column_stack([risk.hazard, np.zeros_like(per_weight)])
        rates = np.column_stack([-risk.means(self.linear), np.ones_like(per_weight)])
        return Curve.of(risk, scale_rows(per_weight, jumps), scale_rows(per_weight, rates))

    @cached_property
    def _unit_residuals(self) -> Floats:
        return self.units.independent(score_residuals(self.risk, self.values, self.linear))

    def _robust(self, stratum: int, times: Floats) -> tuple[Floats, Floats]:
        """Only the stratum's own rows move its baseline, so the cost follows their number."""
        risk, rows = self.risk, self.risk.rows_of(stratum)
        units, codes = np.unique(self.units.codes[rows], return_inverse=True)
        exits, linear = risk.knots[risk.last[rows]], self.linear[rows]
        factors = np.column_stack([np.ones(len(rows)), linear])

        def expected(until: Floats) -> Floats:
            return np.einsum("ij,ij->i", factors, self._per_weight.at(stratum, until))

        at_exit = expected(exits)
        at_entry = (
            expected(risk.knots[risk.first[rows] - 1]) if risk.has_entry else np.zeros(len(rows))
        )
        own, cross = np.empty(len(times)), np.empty((len(times), self.values.shape[1]))
        step = max(_CHUNK_ELEMENTS // max(len(rows), 1), 1)
        for start in range(0, len(times), step):
            part = slice(start, start + step)
            so_far = factors @ self._per_weight.at(stratum, times[part]).T
            ended = risk.status[rows] / risk.at_risk[risk.last[rows]] - at_exit
            terms = (
                np.where(exits[:, None] <= times[part], ended[:, None], -so_far) + at_entry[:, None]
            )
            if risk.has_entry:
                terms *= risk.knots[risk.first[rows] - 1, None] < times[part]
            influence = sum_by_group(codes, scale_rows(risk.weights[rows], terms), len(units))
            own[part] = np.einsum("it,it->t", influence, influence)
            cross[part] = influence.T @ self._unit_residuals[units]
        return own, cross
