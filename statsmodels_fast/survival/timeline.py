"""One time axis for all strata, on which effects that they share can change."""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Floats, divide, running_sum, scale_rows, sum_by_group
from .curves import Curve
from .risksets import RiskSets


class Timeline:
    """The knots of all strata. Step k runs from the time before it up to ``times[k]``.

    Attributes
    ----------
    times, widths : ndarray, shape (steps,)
    begins, ends : ndarray of int, shape (slots,)
        The first and the last step of each slot.
    """

    def __init__(self, risk: RiskSets) -> None:
        self._risk = risk
        self.times, self.ends = np.unique(risk.knots, return_inverse=True)
        slots = np.arange(len(self.ends))
        self.begins = np.where(
            slots == risk.stratum_start[risk.slot_strata], 0, self.ends[slots - 1] + 1
        )
        self.widths = np.diff(self.times, prepend=0.0)

    def at_ends(self, per_slot: Floats) -> Floats:
        """Add what happens at the slots' ends: (slots, ...) to (steps, ...)."""
        flat = sum_by_group(self.ends, per_slot.reshape(len(per_slot), -1), len(self.times))
        return flat.reshape(-1, *per_slot.shape[1:])

    def during(self, per_slot: Floats) -> Floats:
        """Add what holds throughout the slots: (slots, columns) to (steps, columns)."""
        size, held = len(self.times) + 1, scale_rows(self._risk.count > 0, per_slot)
        changes = sum_by_group(self.ends + 1, held, size) - sum_by_group(self.begins, held, size)
        # From the end, where the risk sets are small, so that those keep their digits.
        return running_sum(changes[:0:-1].copy())[::-1]

    def scatter(self, left: Floats, right: Floats) -> Floats:
        """Weighted cross-products about the risk sets' means, shape (steps, left, right)."""
        risk, out = self._risk, np.empty((len(self.times), left.shape[1], right.shape[1]))
        means = risk.means(right)
        for j, column in enumerate(left.T):
            weighted = risk.weights * column
            products = risk.sum_at_risk(scale_rows(weighted, right))
            products -= scale_rows(risk.sum_at_risk(weighted), means)
            out[:, j] = self.during(scale_rows(risk.count > 1, products))
        return out

    def curve(self, jumps: Floats, rates: Floats) -> Curve:
        """Integrate jumps and rates, both of shape (steps, ...), as the columns of one curve."""
        return Curve.along(self.times, *(x.reshape(len(x), -1) for x in (jumps, rates)))

    def clock(self) -> Floats:
        """The time by which a constant effect grows, if ties come from rounding.

        `RiskSets.grouped` explains why a period counts for less when many fail in it.
        """
        failing = self.at_ends(self._risk.failing)
        factors = divide(self.at_ends(self._risk.failing * self._risk.tie_factor), failing)
        events = np.flatnonzero(failing)
        period_ends = events[
            np.minimum(np.searchsorted(events, np.arange(len(failing))), len(events) - 1)
        ]
        is_observed = self.during(np.ones((len(self.ends), 1)))[:, 0] > 0
        return np.cumsum(self.widths * factors[period_ends] * is_observed)
