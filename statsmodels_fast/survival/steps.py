"""Turning risk sets into the steps of a `Walk`.

When a row of weight w joins a risk set of weight S, the weighted sum of squares about the mean
grows by ``w S / (S + w)`` times the row's squared distance from the old mean. That is Welford's
update, and a row that leaves has a negative w. Going back in time, the change lasts until time 0.
So it adds to D in proportion to the time that remains, and to the log-rank variance in proportion
to the Nelson-Aalen estimate.
"""

import numpy as np

from ..kernels.walk import TO_B, TO_D, TO_LOGRANK, TO_MEAN, TO_SCORE, TO_TOTAL, Walk
from ..numerics.arrays import Floats, Ints, divide
from .risksets import RiskSets

_LEAVES, _JOINS, _JOINS_AND_FAILS, _FAILS = range(4)


def plan_walk(risk: RiskSets, measure: Floats | None = None) -> Walk:
    """The steps for one sample. A `measure` replaces the hazard in the log-rank variance."""
    if measure is not None:
        return _plan(risk, measure)
    if "walk" not in risk.derived:
        risk.derived["walk"] = _plan(risk, risk.tied_hazard)
    return risk.derived["walk"]


def walk_within_strata(risk: RiskSets) -> Walk:
    """The same rows in the same order, for a scan whose D is the variance within strata.

    Each row joins once, and none leaves or fails. So the squares about each stratum's mean add up.
    """
    if "within" not in risk.derived:
        usual = plan_walk(risk)
        change, table = usual.coefficients[:, TO_TOTAL].copy(), np.zeros_like(usual.coefficients)
        before = _sum_since(np.diff(risk.strata[usual.rows], prepend=-1) != 0, change)
        table[:, TO_MEAN], table[:, TO_TOTAL] = divide(change, before + change), change
        table[:, TO_D] = before * table[:, TO_MEAN]
        risk.derived["within"] = Walk(usual.rows, table, change, before, np.zeros(len(change)))
    return risk.derived["within"]


def _plan(risk: RiskSets, measure: Floats) -> Walk:
    rows, slots, kinds = _steps(risk)
    weights = risk.weights[rows]
    direction = np.array([-1, 1, 1, 0])[kinds]
    change = direction * weights

    strata = risk.slot_strata[slots]
    count_before = _sum_since(np.diff(strata, prepend=-1) != 0, direction)
    before = _sum_since(count_before == 0, change)
    after = np.where(count_before + direction > 0, before + change, 0.0)

    table = np.empty((len(rows), 6))
    table[:, TO_MEAN] = divide(change, after)
    remaining = divide(before, after)
    increment = change * remaining
    # The last event to join at a time is measured in the same step; the mean has moved toward it.
    measured = (kinds >= _JOINS_AND_FAILS) & ~_tied_with_next(slots, kinds)
    failing = np.where(measured, risk.event_weights[rows], 0.0)
    table[:, TO_SCORE] = failing * remaining * risk.emphasis[slots]
    table[:, TO_B] = table[:, TO_SCORE] * remaining * risk.emphasis[slots]
    table[:, TO_D] = increment * risk.accumulate(risk.shared_length)[slots]
    table[:, TO_LOGRANK] = increment * risk.accumulate(measure)[slots]
    table[:, TO_TOTAL] = risk.shares[rows] * (direction > 0)
    return Walk(rows, table, change, before, failing)


def _steps(risk: RiskSets) -> tuple[Ints, Ints, Ints]:
    """The row, slot and kind of each step, in order."""
    rows = risk.by_exit[risk.active[risk.by_exit]][::-1]
    slots, kinds = risk.last[rows], _JOINS + risk.status[rows].astype(np.intp)
    if risk.has_entry:
        # Leaving at a stratum's first knot changes nothing that is still to be summed.
        late = rows[risk.first[rows] - 1 > risk.stratum_start[risk.strata[rows]]]
        rows, slots = np.r_[rows, late], np.r_[slots, risk.first[late] - 1]
        kinds = np.r_[kinds, np.full(len(late), _LEAVES)]
    order = np.argsort(kinds - 4 * slots, kind="stable")
    rows, slots, kinds = rows[order], slots[order], kinds[order]
    again = _tied_with_next(slots, kinds)
    if again.any():
        rows, slots = np.r_[rows, rows[again]], np.r_[slots, slots[again]]
        kinds = np.r_[kinds, np.full(again.sum(), _FAILS)]
        order = np.argsort(kinds - 4 * slots, kind="stable")
        rows, slots, kinds = rows[order], slots[order], kinds[order]
    return rows, slots, kinds


def _tied_with_next(slots: Ints, kinds: Ints) -> np.ndarray:
    joins = kinds == _JOINS_AND_FAILS
    return np.append(joins[:-1] & joins[1:] & (slots[:-1] == slots[1:]), False)


def _sum_since(restarts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of the values before each position, back to the latest restart."""
    totals = np.cumsum(values) - values
    if not restarts[1:].any():
        return totals
    return totals - totals[restarts][np.cumsum(restarts) - 1]
