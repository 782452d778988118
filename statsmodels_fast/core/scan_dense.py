"""The fused scan of a dense block: every marginal statistic from one read."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from . import walk as w
from .arrays import Floats, Ints
from .jit import kernel
from .lanes import WIDTH, gather, if_present, load, prefetch, store

# In C order, this many rows are streamed side by side before the running sums go back to memory.
_ROWS_TOGETHER = 8
_PREFETCH_BYTES = 512
_STATE = w.SUMS + 1  # the sums, and the running mean


class _Layout(NamedTuple):
    """A block as the kernels see it. A flat view needs one compiled version per element type."""

    flat: np.ndarray
    offsets: Ints  # where each step's row begins
    ahead: Ints  # what to prefetch at each step
    stride: int  # between features
    together: int  # steps taken before moving to the next features


def _lay_out(values: np.ndarray, rows: Ints) -> _Layout:
    size, (height, width) = values.itemsize, values.shape
    row_stride, stride = values.strides[0] // size, values.strides[1] // size
    extent = (height - 1) * row_stride + (width - 1) * stride + 1
    flat = as_strided(values, (extent,), (size,), writeable=False)
    offsets = rows * row_stride
    if row_stride >= stride:
        return _Layout(flat, offsets, offsets + _PREFETCH_BYTES // size, stride, _ROWS_TOGETHER)
    # Steps jump about within a column, so fetch the next columns line by line meanwhile.
    column, row = np.divmod(np.arange(len(rows)) * (WIDTH * height) // len(rows), height)
    return _Layout(flat, offsets, (WIDTH + column) * stride + row * row_stride, stride, len(rows))


def _padded(values: np.ndarray) -> np.ndarray:
    """The block itself if its width is a multiple of the vector width, or else a padded copy."""
    width = values.shape[-1]
    if width % WIDTH == 0:
        return values
    padded = np.zeros((*values.shape[:-1], width - width % WIDTH + WIDTH), values.dtype)
    padded[..., :width] = values
    return padded


def scan(values: np.ndarray, rows: Ints, table: Floats, marker: float, impute: bool) -> Floats:
    """Walk the rows of a block, in place, whatever its layout.

    Parameters
    ----------
    values : ndarray, shape (stored rows, width)
        Floats or integers, with non-negative strides.
    rows, table : ndarray
        The `Walk`'s rows, pointing into `values`, and its coefficients.
    marker : float
        A value that means "missing", besides NaN.
    impute : bool
        Whether a missing value stands for the mean. If not, it makes the statistics NaN.

    Returns
    -------
    ndarray, shape (SUMS, width)
        The rows are named in `walk`.
    """
    width, values = values.shape[1], _padded(values)
    layout, groups = _lay_out(values, rows), values.shape[1] // WIDTH
    if impute:
        origin = fill = _observed_means(layout, table, marker, groups)
    else:
        origin, fill = values[rows[0]].astype(np.float64), np.full(values.shape[1], np.nan)
    state, out = np.zeros((groups, _STATE, WIDTH)), np.empty((w.SUMS, values.shape[1]))
    _walk(*layout, table, origin, fill, impute or not np.isnan(marker), marker, state)
    _collect(state, origin, out)
    return out[:, :width]


def centred(values: np.ndarray, rows: Ints, means: Floats, marker: float) -> Floats:
    """Some rows of a block as float64, minus the means, with zero for what is missing."""
    width, values = values.shape[1], _padded(values)
    out = np.empty((len(rows), values.shape[1]))
    _centre(*_lay_out(values, rows), np.array(_padded(means)), marker, out)
    return out[:, :width]


def _observed_means(layout: _Layout, table: Floats, marker: float, groups: int) -> Floats:
    state = np.zeros((groups, 3, WIDTH))
    state[:, 0] = np.nan
    _sum_observed(*layout, table, marker, state)
    example, total, weight = (state[:, part].ravel() for part in range(3))
    with np.errstate(invalid="ignore"):
        return np.where(weight > 0, example + total / weight, 0.0)


@kernel
def _centre(
    flat: np.ndarray,
    offsets: Ints,
    ahead: Ints,
    stride: int,
    together: int,
    means: Floats,
    marker: float,
    out: Floats,
) -> None:
    width = out.shape[1]
    for start in range(0, len(offsets), together):
        stop = min(start + together, len(offsets))
        for column in range(0, width, WIDTH):
            corner, mean = column * stride, load(means, column)
            for step in range(start, stop):
                prefetch(flat, corner + ahead[step])
                offset = corner + offsets[step]
                x = load(flat, offset) if stride == 1 else gather(flat, offset, stride)
                store(out, step * width + column, if_present(x, marker, x - mean, 0.0))


@kernel
def _sum_observed(
    flat: np.ndarray,
    offsets: Ints,
    ahead: Ints,
    stride: int,
    together: int,
    coefficients: Floats,
    marker: float,
    state: Floats,
) -> None:
    # Summing distances from an observed value keeps the mean of a constant column exact.
    for start in range(0, len(offsets), together):
        for group in range(len(state)):
            corner, at = group * WIDTH * stride, group * 3 * WIDTH
            example, total = load(state, at), load(state, at + WIDTH)
            weight = load(state, at + 2 * WIDTH)
            for step in range(start, min(start + together, len(offsets))):
                prefetch(flat, corner + ahead[step])
                offset = corner + offsets[step]
                x = load(flat, offset) if stride == 1 else gather(flat, offset, stride)
                share = coefficients[step, w.TO_TOTAL]
                example = if_present(example, marker, example, x)
                total = total + if_present(x, marker, share * (x - example), 0.0)
                weight = weight + if_present(x, marker, share, 0.0)
            store(state, at, example)
            store(state, at + WIDTH, total)
            store(state, at + 2 * WIDTH, weight)


@kernel
def _walk(
    flat: np.ndarray,
    offsets: Ints,
    ahead: Ints,
    stride: int,
    together: int,
    coefficients: Floats,
    origins: Floats,
    fills: Floats,
    screen: bool,
    marker: float,
    state: Floats,
) -> None:
    for start in range(0, len(offsets), together):
        stop = min(start + together, len(offsets))
        for group in range(len(state)):
            corner, at = group * WIDTH * stride, group * _STATE * WIDTH
            origin, fill = load(origins, group * WIDTH), load(fills, group * WIDTH)
            first, second = load(state, at), load(state, at + WIDTH)
            score, d_diagonal = load(state, at + 2 * WIDTH), load(state, at + 3 * WIDTH)
            b_diagonal, logrank = load(state, at + 4 * WIDTH), load(state, at + 5 * WIDTH)
            mean = load(state, at + 6 * WIDTH)
            # Unsigned steps spare Numba's check for negative indices.
            for step in range(np.uintp(start), np.uintp(stop)):
                prefetch(flat, corner + ahead[step])
                offset = corner + offsets[step]
                x = load(flat, offset) if stride == 1 else gather(flat, offset, stride)
                if screen:
                    x = if_present(x, marker, x, fill)
                # Measuring from one of the feature's own values keeps all digits near 1e9.
                x = x - origin
                distance = x - mean
                square = distance * distance
                mean = mean + coefficients[step, w.TO_MEAN] * distance
                score = score + coefficients[step, w.TO_SCORE] * distance
                d_diagonal = d_diagonal + coefficients[step, w.TO_D] * square
                b_diagonal = b_diagonal + coefficients[step, w.TO_B] * square
                logrank = logrank + coefficients[step, w.TO_LOGRANK] * square
                share = coefficients[step, w.TO_TOTAL] * x
                first = first + share
                second = second + share * x
            store(state, at, first)
            store(state, at + WIDTH, second)
            store(state, at + 2 * WIDTH, score)
            store(state, at + 3 * WIDTH, d_diagonal)
            store(state, at + 4 * WIDTH, b_diagonal)
            store(state, at + 5 * WIDTH, logrank)
            store(state, at + 6 * WIDTH, mean)


@kernel
def _collect(state: Floats, origins: Floats, out: Floats) -> None:
    width = out.shape[1]
    for group in range(len(state)):
        at, column = group * _STATE * WIDTH, group * WIDTH
        first = load(state, at)
        store(out, w.MEAN * width + column, load(origins, column) + first)
        store(out, w.VARIANCE * width + column, load(state, at + WIDTH) - first * first)
        for row in range(w.SCORE, w.SUMS):
            store(out, row * width + column, load(state, at + row * WIDTH))
