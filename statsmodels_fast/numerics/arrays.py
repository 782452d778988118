"""Array aliases and helpers that every layer uses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

_RUN = 16
_PANEL_ELEMENTS, _NARROWEST_PANEL = 1 << 20, 16
_CACHED_ELEMENTS = 1 << 15


def divide(numerator: Any, denominator: Any, where: Any = None) -> Floats:
    """Divide finite numbers, giving zero outside `where` (by default, positive denominators)."""
    # Dividing by infinity is several times faster than a masked division.
    return numerator / np.where(denominator > 0 if where is None else where, denominator, np.inf)


def scale_rows(factors: NDArray[Any], values: Floats) -> Floats:
    """Multiply each row of a vector or matrix by its factor."""
    return factors.reshape(-1, *[1] * (values.ndim - 1)) * values


def as_slice(positions: Ints) -> slice | Ints:
    """A slice for consecutive positions, since that selects without copying."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def panels(height: int, width: int) -> list[slice]:
    """Runs of columns that are few enough for work on them to need little memory."""
    step = max(_PANEL_ELEMENTS // height, _NARROWEST_PANEL)
    return [slice(left, min(left + step, width)) for left in range(0, width, step)]


def weighted_gram(values: Floats, weights: NDArray[Any]) -> Floats:
    """``values' diag(weights) values``, for weights that are not negative."""
    total = np.zeros((values.shape[1],) * 2)
    step = max(_CACHED_ELEMENTS // max(values.shape[1], 1), 512)
    for top in range(0, len(values), step):
        rooted = scale_rows(np.sqrt(weights[top : top + step]), values[top : top + step])
        total += rooted.T @ rooted
    return total


def summing_matrix(labels: Ints, size: int, weights: Floats | None = None) -> sparse.csc_array:
    """The matrix that adds up rows by their labels, 0 to ``size - 1``, each times its weight."""
    n = len(labels)
    entries = np.ones(n) if weights is None else weights
    return sparse.csc_array((entries, labels, np.arange(n + 1)), shape=(size, n))


def sum_by_group(groups: Ints | None, values: Floats, size: int | None = None) -> Floats:
    """Add the rows of each group; without groups, each row is its own."""
    if groups is None:
        return values
    return summing_matrix(groups, int(groups.max()) + 1 if size is None else size) @ values


def running_sum(values: Floats) -> Floats:
    """Replace the rows of an array by their cumulative sums.

    NumPy's cumsum goes down one column at a time. Adding whole rows within short runs, and then
    each run's offset, is several times faster.
    """
    if values.ndim != 2 or values.shape[1] < 8 or values.size < 1 << 14 or len(values) < 4 * _RUN:
        return np.cumsum(values, axis=0, out=values)
    whole = len(values) - len(values) % _RUN
    runs = values[:whole].reshape(-1, _RUN, values.shape[1])
    for row in range(1, _RUN):
        runs[:, row] += runs[:, row - 1]
    runs[1:] += running_sum(runs[:-1, -1].copy())[:, None]
    np.cumsum(values[whole - 1 :], axis=0, out=values[whole - 1 :])
    return values


def with_quiet_nans(values: Floats) -> Floats:
    """R stores NA as a signalling NaN, on which NumPy's arithmetic warns. This has plain NaN."""
    gaps = np.isnan(values)
    return np.where(gaps, np.nan, values) if gaps.any() else values
