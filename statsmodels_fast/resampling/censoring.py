"""Each row's chance of being still followed, by which the measures make up for censoring."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from ..inputs.study import Sample
from ..numerics.arrays import Floats, divide
from ..numerics.linalg import Cholesky
from ..survival import kaplan_meier
from ..survival.calibration import cox_with_prior
from ..survival.cox import relative_hazards
from ..survival.risksets import RiskSets

_CLEAR = 0.003  # the p-value below which censoring is taken to depend on the risk


class Censoring:
    """Kaplan and Meier's curve of the censoring, or Cox's model of it if rows have `ratios`.

    Attributes
    ----------
    risk : RiskSets
        With the events of all causes.
    ratios : ndarray or None
        Each row's relative hazard of being censored.
    """

    def __init__(self, sample: Sample, ratios: Floats | None = None) -> None:
        self.risk, self.ratios = sample.risk.with_status(sample.any_event), ratios
        self.plain = kaplan_meier.still_followed(self.risk)
        self._curve = (
            self.plain if ratios is None else kaplan_meier.still_followed(self.risk, ratios)
        )

    @classmethod
    def given(cls, sample: Sample, scores: Floats, end: float) -> Censoring:
        """The censoring up to a time, modelled by columns of scores if it clearly follows them."""
        risk, time = sample.risk, sample.surv.time
        censored = ~sample.any_event & (time <= end)
        if not censored[risk.active].any():
            return cls(sample)
        # At a tied time the events come first. Ranks keep an extreme score from an extreme weight.
        time = np.where(sample.any_event, np.nextafter(time, -np.inf), time)
        own = RiskSets(time, censored, None, risk.weights, sample.strata_codes)
        normal = np.zeros_like(scores)
        ranks = stats.rankdata(scores[risk.active], axis=0)
        normal[risk.active] = special.ndtri(ranks / (len(ranks) + 1))
        coefs, cov = cox_with_prior(own, normal)
        factor = Cholesky(cov)
        rank = len(coefs) - len(factor.dependent)
        if not rank or special.chdtrc(rank, coefs @ factor.solve(coefs)) > _CLEAR:
            return cls(sample)
        return cls(sample, relative_hazards(own.centre(normal) @ coefs))

    def _weights(self, chances: Floats) -> Floats:
        return divide(1.0, chances if self.ratios is None else chances**self.ratios)

    def weights_at(self, time: float) -> Floats:
        """Of the rows whose state at a time is known: those followed beyond it, or to an event."""
        alive = self.risk.knots[self.risk.last] > time
        chances = np.where(alive, self._curve.at(time), self._curve.before[self.risk.last])
        return self._weights(chances) * (alive | self.risk.status)
