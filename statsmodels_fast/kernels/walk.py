"""The order and the coefficients with which the compiled scans visit the rows."""

from typing import NamedTuple

from ..numerics.arrays import Floats, Ints

# The columns of `Walk.coefficients`. A step multiplies the row's distance from the running mean
# by the first two, its square by the next three, and counts the row itself by the last.
TO_MEAN, TO_SCORE, TO_D, TO_B, TO_LOGRANK, TO_TOTAL = range(6)
# The rows of a scan's output.
SUMS = 6
MEAN, VARIANCE, SCORE, D_DIAGONAL, B_DIAGONAL, LOGRANK = range(SUMS)


class Walk(NamedTuple):
    """Steps from the latest time to the earliest, with Welford's running mean.

    Going back in time, a row joins the risk set at its exit and leaves it at its entry. Each
    such step changes the risk set's sum of squares by a known multiple of the row's squared
    distance from the mean, and the change lasts until time 0. So diag D is a weighted sum of
    those squares, and so is the log-rank variance. An event is measured once all rows tied
    with it have joined. `survival.steps` works out all that does not depend on the
    feature.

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
