"""The order and the coefficients with which the compiled scans visit the rows."""

from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints, divide
from .risksets import RiskSets

# The columns of `Walk.coefficients`. A step multiplies the row's distance from the running mean
# by the first two, its square by the next three, and counts the row itself by the last.
TO_MEAN, TO_SCORE, TO_D, TO_B, TO_LOGRANK, TO_TOTAL = range(6)
# The rows of a scan's output.
SUMS = 6
MEAN, VARIANCE, SCORE, D_DIAGONAL, B_DIAGONAL, LOGRANK = range(SUMS)

_LEAVES, _JOINS, _JOINS_AND_FAILS, _FAILS = range(4)


class Walk(NamedTuple):
    """Steps from the latest time to the earliest, with Welford's running mean.

    Going back in time, a row joins the risk set at its exit and leaves it at its entry. Each
    such step changes the risk set's sum of squares by a known multiple of the row's squared
    distance from the mean, and the change lasts until time 0. So diag D is a weighted sum of
    those squares, and so is the log-rank variance. An event is measured once all rows tied
    with it have joined. Everything that does not depend on the feature is worked out here.

    Attributes
    ----------
    rows : ndarray of int, shape (steps,)
        The row that each step reads.
    coefficients : ndarray, shape (steps, 6)
        See the ``TO_`` constants.
    change : ndarray, shape (steps,)
        The weight that each step adds to the risk set.
    before : ndarray, shape (steps,)
        The weight at risk before each step; exactly zero where a new risk set begins.
    failing : ndarray, shape (steps,)
        The weight of the event that is measured after each step, or zero.
    """

    rows: Ints
    coefficients: Floats
    change: Floats
    before: Floats
    failing: Floats


def plan_walk(risk: RiskSets) -> Walk:
    """The steps for one sample."""
    if "walk" not in risk.derived:
        risk.derived["walk"] = _plan(risk)
    return risk.derived["walk"]


def _plan(risk: RiskSets) -> Walk:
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
    table[:, TO_SCORE] = failing * remaining
    table[:, TO_B] = table[:, TO_SCORE] * remaining
    table[:, TO_D] = increment * risk.accumulate(risk.shared_length)[slots]
    table[:, TO_LOGRANK] = increment * risk.accumulate(risk.hazard)[slots]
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
