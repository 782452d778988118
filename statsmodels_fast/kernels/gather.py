"""Copying scattered rows and columns, several times faster than NumPy's indexing."""

import numpy as np

from ..numerics.arrays import Floats, Ints
from .jit import inlined, kernel
from .lanes import prefetch

_ROWS_TOGETHER = 128
_AHEAD = 256  # values that are asked for before they are needed


@inlined
def filled(stored: float, marker: float, fill: float) -> float:
    """A stored value as float64, or `fill` if it is missing."""
    value = np.float64(stored)
    return fill if (value != value) | (value == marker) else value


@kernel
def centred(
    values: np.ndarray,
    rows: Ints,
    columns: Ints,
    marker: float,
    means: Floats,
    places: Ints,
    out: Floats,
) -> None:
    """Put ``values[rows, columns] - means`` into `places` of `out`, with zeros where missing."""
    columns, places = columns.astype(np.uintp), places.astype(np.uintp)
    # Each loop reads along the direction in which the values are stored.
    if values.strides[0] > values.strides[1]:
        stride, lead = values.strides[1] // values.itemsize, _AHEAD // max(len(columns), 1) + 1
        for i in range(len(rows)):
            row, into, later = values[rows[i]], out[i], values[rows[min(i + lead, len(rows) - 1)]]
            for j in range(len(columns)):
                prefetch(later, np.intp(columns[j]) * stride)
                into[places[j]] = filled(row[columns[j]], marker, means[j]) - means[j]
        return
    for top in range(0, len(rows), _ROWS_TOGETHER):
        for j in range(len(columns)):
            column, place, mean = values[:, columns[j]], places[j], means[j]
            for i in range(top, min(top + _ROWS_TOGETHER, len(rows))):
                out[i, place] = filled(column[rows[i]], marker, mean) - mean


@kernel
def to_distances(values: Floats, to_mean: Floats, factors: Floats, mean: Floats) -> None:
    """Replace each row by its factor times its distance from the running mean, and update that."""
    for i in range(len(values)):
        row, share, factor = values[i], to_mean[i], factors[i]
        for j in range(len(row)):
            distance = row[j] - mean[j]
            mean[j] += share * distance
            row[j] = factor * distance
