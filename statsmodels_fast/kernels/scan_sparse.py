"""The scan of a sparse block, at a cost that follows its nonzeros."""

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Ints, divide
from . import walk as w
from .jit import kernel

# From SCORE on, each sum is one coefficient times one power of the distance from the mean.
_COEFFICIENT = [w.TO_SCORE, w.TO_D, w.TO_B, w.TO_LOGRANK]
_POWER = np.array([1, 2, 2, 2])


def scan(values: sparse.csc_array, rows: Ints, walk: w.Walk) -> Floats:
    """Give what `scan_dense.scan` gives, visiting only the steps where a feature is nonzero.

    Between two such steps the risk set's sum s of the feature stays put, and each row lies
    ``s / weight at risk`` below the mean. So the skipped steps add a power of s times a sum of
    coefficients, which is the difference of two running totals.
    """
    by_step = values.tocsr()[rows].tocsc()
    per_weight = divide(1.0, walk.before)
    own = np.ascontiguousarray(walk.coefficients[:, _COEFFICIENT])
    # Totals run from the end, where risk sets are large and the terms small.
    remaining = np.zeros((len(rows) + 1, len(_POWER)))
    remaining[:-1] = np.cumsum((own * (-per_weight[:, None]) ** _POWER)[::-1], axis=0)[::-1]
    starts = np.r_[np.flatnonzero(walk.before == 0), len(rows)]
    out = np.zeros((values.shape[1], w.SUMS))
    _walk(
        by_step.indptr.astype(np.intp),
        by_step.indices.astype(np.intp),
        by_step.data.astype(np.float64),
        own,
        remaining,
        np.ascontiguousarray(walk.coefficients[:, w.TO_TOTAL]),
        walk.change,
        per_weight,
        np.repeat(starts[1:], np.diff(starts)),
        out,
    )
    return out.T


@kernel
def _powers(x: float) -> tuple[float, ...]:
    square = x * x
    return x, square, square, square


@kernel
def _walk(
    pointers: Ints,
    steps: Ints,
    data: Floats,
    own: Floats,
    remaining: Floats,
    shares: Floats,
    change: Floats,
    per_weight: Floats,
    run_ends: Ints,
    out: Floats,
) -> None:
    for column in range(len(out)):
        start, stop, sums = pointers[column], pointers[column + 1], out[column]
        # A column without zeros may lie far from the origin; any other spans its own mean.
        origin = data[start] if stop - start == len(change) else 0.0
        total = first = second = 0.0
        for entry in range(start, stop):
            step, x = steps[entry], data[entry] - origin
            distances = _powers(x - total * per_weight[step])
            total += change[step] * x
            totals = _powers(total)
            following = steps[entry + 1] if entry + 1 < stop else len(change)
            until = min(following, run_ends[step])
            for i in range(len(totals)):
                skipped = remaining[step + 1, i] - remaining[until, i]
                sums[w.SCORE + i] += own[step, i] * distances[i] + skipped * totals[i]
            first += shares[step] * x
            second += shares[step] * x * x
            if following >= run_ends[step]:
                total = 0.0
        sums[w.MEAN], sums[w.VARIANCE] = origin + first, second - first**2
