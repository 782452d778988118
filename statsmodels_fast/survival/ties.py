"""From a cumulative hazard to survival, when times are rounded and many events share one.

If the share q of those at risk fails at one time, the cumulative hazard jumps by q, and the share
``1 - q`` survives. But ``exp(-q)`` is more than that. So for survival the jump is Efron's, which
lets the tied rows fail one after another. An event that is not tied keeps its jump.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..numerics.arrays import Floats, Ints, divide, scale_rows
from ..saving import Saved
from .curves import Curve
from .risksets import RiskSets

_MOST_STRETCH = 4.0  # Where nearly all fail, survival is near zero whatever the covariates.


@dataclass(frozen=True)
class Periods(Saved, kind="periods"):
    """The stretches of time that end in tied events, each from the stratum's previous event.

    Attributes
    ----------
    strata, begins, ends : ndarray, shape (periods,)
    stretches : ndarray
        What all increments of the cumulative hazard are multiplied by during the period.
    extras : ndarray
        What is then added to its jump.
    """

    strata: Ints
    begins: Floats
    ends: Floats
    stretches: Floats
    extras: Floats

    def applied_to(self, curve: Curve, stratum: int) -> Curve:
        """Minus the log of survival, from one stratum's curves. The first curve is the level."""
        own = slice(*np.searchsorted(self.strata, [stratum, stratum + 1]))
        period = np.searchsorted(self.ends[own], curve.knots)
        begins, ends, stretches, extras = (
            np.append(values[own], after)[period]
            for values, after in (
                (self.begins, np.inf),
                (self.ends, np.inf),
                (self.stretches, 1.0),
                (self.extras, 0.0),
            )
        )
        stretches = np.where(curve.knots > begins, stretches, 1.0)
        jumps = scale_rows(stretches, curve.jumps)
        jumps[:, 0] += extras * (curve.knots == ends)
        return Curve.along(curve.knots, jumps, scale_rows(stretches, curve.rates))


class TiedEvents:
    """The slots in which several people fail.

    Parameters
    ----------
    risk : RiskSets
    people : ndarray, shape (n,)
        How many people each row is.

    Attributes
    ----------
    slots : ndarray of int
    numbers : ndarray
        How many fail in each.
    """

    def __init__(self, risk: RiskSets, people: Floats) -> None:
        numbers = np.bincount(risk.last, people * risk.status, len(risk.knots))
        self._risk, self.slots = risk, np.flatnonzero(numbers > 1)
        self.numbers = numbers[self.slots]
        with_events = np.r_[-1, np.flatnonzero(numbers)]
        previous = with_events[np.searchsorted(with_events, self.slots) - 1]
        self._strata = risk.slot_strata[self.slots]
        self._first = np.maximum(previous + 1, risk.stratum_start[self._strata])
        is_first = self._first == risk.stratum_start[self._strata]
        self.begins = np.where(is_first, -1.0, risk.knots[previous])

    def totals(self, per_slot: Floats) -> Floats:
        """Sums over the slots of each period."""
        running = np.cumsum(np.concatenate([np.zeros_like(per_slot[:1]), per_slot]), axis=0)
        return running[self.slots + 1] - running[self._first]

    @property
    def spared(self) -> Floats:
        """The share that outlives each tie, of those who were at risk beside any one who failed."""
        failing, at_risk = self._risk.failing[self.slots], self._risk.at_risk[self.slots]
        return np.maximum(divide(at_risk - failing, at_risk - failing / self.numbers), 0.0)

    def _efron(self, tilted: RiskSets) -> Floats:
        """Each failure in turn takes an average failing row out of the risk set."""
        step = tilted.sum_exits(tilted.weights * tilted.status)[self.slots] / self.numbers
        size = np.maximum(tilted.at_risk[self.slots] / step, self.numbers)
        harmonic = special.digamma(size + 1) - special.digamma(size - self.numbers + 1)
        return tilted.failing[self.slots] / self.numbers / step * harmonic

    def _periods(self, stretches: Floats, extras: Floats) -> Periods:
        return Periods(self._strata, self.begins, self._risk.knots[self.slots], stretches, extras)

    def proportional(self, tilted: RiskSets) -> Periods:
        """For Cox's model, whose relative hazards have tilted the risk sets."""
        extras = self._efron(tilted) - tilted.hazard[self.slots]
        return self._periods(np.ones(len(extras)), extras)

    def additive(self, columns: Floats, increments: Floats) -> Periods:
        """For an additive model, in which a period adds ``columns @ increments`` to a row's hazard.

        With rounded times the model is one of the chance q of failing in each period. A difference
        in q is a difference in ``-log(1 - q)`` that is ``1 / (1 - q)`` times as large. The curve at
        the mean is then lowered a little, so that the mean of the rows' curves is right.
        """
        risk, some = self._risk, self._risk.only(self.slots)
        stretches, means = 1 / np.maximum(self.spared, 1 / _MOST_STRETCH), some.means(columns)
        variances = -(np.einsum("sa,sa->s", means, increments) ** 2)
        for column, own in zip(columns.T, increments.T, strict=True):
            products = some.means(scale_rows(column, columns))
            variances += own * np.einsum("sa,sa->s", products, increments)
        convexity = np.log1p(stretches**2 * np.maximum(variances, 0.0) / 2) * (1 - 1 / self.numbers)
        extras = self._efron(risk) + convexity - stretches * risk.hazard[self.slots]
        return self._periods(stretches, extras)
