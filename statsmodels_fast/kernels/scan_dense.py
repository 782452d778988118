"""Kernels for a dense block: every marginal statistic, or a few products, from one read."""

import numpy as np

from ..numerics.arrays import Floats, Ints
from . import walk as w
from .jit import kernel
from .lanes import WIDTH, aligned, gather, if_present, load, prefetch, store
from .layout import Layout, centred, lay_out, padded

_FIRST_CACHE_BYTES = 1 << 15
_TILE_COLUMNS = 8192  # their running sums stay in the second-level cache
_PRODUCT_ELEMENTS = 1 << 15  # the products being summed stay in the second-level cache
_STATE = w.SUMS + 1  # the sums, and the running mean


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
    width, values = values.shape[1], padded(values)
    layout, groups = lay_out(values, rows), values.shape[1] // WIDTH
    if impute:
        origin = fill = _observed_means(layout, table, marker, groups)
    else:
        origin, fill = values[rows[0]].astype(np.float64), np.full(values.shape[1], np.nan)
    state = aligned(
        (min(groups, _TILE_COLUMNS // WIDTH) if layout.stride == 1 else 1, _STATE, WIDTH)
    )
    out = np.empty((w.SUMS, values.shape[1]))
    # Jumping about in tall columns would fetch each cache line eight times, so turn them first.
    tall = layout.stride > 1 and len(values) * values.itemsize * WIDTH > _FIRST_CACHE_BYTES
    turned = aligned((len(values) if tall and values.strides[0] == values.itemsize else 0, WIDTH))
    screen = impute or not np.isnan(marker)
    _walk(*layout, table, origin, fill, screen, marker, turned, state, out)
    return out[:, :width]


def products(
    values: np.ndarray, rows: Ints, vectors: Floats, means: Floats, marker: float, impute: bool
) -> Floats:
    """``vectors' @ (values[rows] - means)``, reading the block in place.

    With few vectors this beats BLAS, which first copies the block into panels.
    """
    width, values, (n, q) = values.shape[1], padded(values), vectors.shape
    # The rows go eight at a time, and the last few are made up with rows that count for nothing.
    spare = -n % 8
    layout = lay_out(values, np.append(rows, np.full(spare, rows[-1])))
    whole, last = np.ascontiguousarray(vectors[: n - n % 8]).reshape(-1, 8, q), np.zeros((8, q))
    last[: n % 8] = vectors[n - n % 8 :]
    groups = values.shape[1] // WIDTH
    # Columns go eight at a time, unless the vectors are too large to stay in the cache meanwhile.
    side_by_side = layout.stride == 1 or vectors.size > 8 * _PRODUCT_ELEMENTS
    at_once = max(_PRODUCT_ELEMENTS // (q * WIDTH), 1) if side_by_side else 1
    state, out = aligned((min(at_once, groups), q, WIDTH)), np.empty((q, values.shape[1]))
    _multiply(*layout[:4], whole, last, np.array(padded(means)), impute, marker, state, out)
    return out[:, :width]


def squares(
    values: np.ndarray, rows: Ints, table: Floats, means: Floats, marker: float, impute: bool
) -> Floats:
    """Two weighted sums of the squares of ``values[rows] - means``: shape (2, width).

    The rows come cluster by cluster, and the first sum also has the squares of the clusters' means.
    The `table` has five numbers for each: its weights in the two sums; its share in its cluster's
    mean; and in the cluster's last row the weight of that mean's square, and 1 to say so.
    """
    width, values = values.shape[1], padded(values)
    layout, groups = lay_out(values, rows), values.shape[1] // WIDTH
    state = aligned((groups, 3, WIDTH))
    at_once = _TILE_COLUMNS // WIDTH if layout.stride == 1 else 1
    _square(*layout, table, np.array(padded(means)), impute, marker, at_once, state)
    return state[:, :2].swapaxes(0, 1).reshape(2, -1)[:, :width]


def _observed_means(layout: Layout, table: Floats, marker: float, groups: int) -> Floats:
    state = np.zeros((groups, 3, WIDTH))
    state[:, 0] = np.nan
    _sum_observed(*layout, table, marker, state)
    example, total, weight = (state[:, part].ravel() for part in range(3))
    with np.errstate(invalid="ignore"):
        return np.where(weight > 0, example + total / weight, 0.0)


@kernel
def _multiply(
    flat: np.ndarray,
    offsets: Ints,
    ahead: Ints,
    stride: int,
    factors: Floats,
    last_factors: Floats,
    means: Floats,
    impute: bool,
    marker: float,
    state: Floats,
    out: Floats,
) -> None:
    q, width = out.shape
    for left in range(0, width, len(state) * WIDTH):
        groups = min(len(state), (width - left) // WIDTH)
        state[:] = 0.0
        for piece in range(len(offsets) // 8):
            f = factors[piece] if piece < len(factors) else last_factors
            at, to = offsets[8 * piece :], ahead[8 * piece :]
            for group in range(groups):
                c, mean = (left + group * WIDTH) * stride, load(means, left + group * WIDTH)
                x0 = centred(flat, c + at[0], c + to[0], stride, mean, impute, marker)
                x1 = centred(flat, c + at[1], c + to[1], stride, mean, impute, marker)
                x2 = centred(flat, c + at[2], c + to[2], stride, mean, impute, marker)
                x3 = centred(flat, c + at[3], c + to[3], stride, mean, impute, marker)
                x4 = centred(flat, c + at[4], c + to[4], stride, mean, impute, marker)
                x5 = centred(flat, c + at[5], c + to[5], stride, mean, impute, marker)
                x6 = centred(flat, c + at[6], c + to[6], stride, mean, impute, marker)
                x7 = centred(flat, c + at[7], c + to[7], stride, mean, impute, marker)
                for v in range(q):
                    place = (group * q + v) * WIDTH
                    total = load(state, place) + f[0, v] * x0 + f[1, v] * x1 + f[2, v] * x2
                    total = total + f[3, v] * x3 + f[4, v] * x4 + f[5, v] * x5
                    store(state, place, total + f[6, v] * x6 + f[7, v] * x7)
        for v in range(q):
            for group in range(groups):
                store(out, v * width + left + group * WIDTH, load(state, (group * q + v) * WIDTH))


@kernel
def _square(
    flat: np.ndarray,
    offsets: Ints,
    ahead: Ints,
    stride: int,
    together: int,
    table: Floats,
    means: Floats,
    impute: bool,
    marker: float,
    at_once: int,
    state: Floats,
) -> None:
    for left in range(0, len(state), at_once):
        for start in range(0, len(offsets), together):
            for group in range(left, min(left + at_once, len(state))):
                c, at, mean = group * WIDTH * stride, group * 3 * WIDTH, load(means, group * WIDTH)
                first, second = load(state, at), load(state, at + WIDTH)
                level = load(state, at + 2 * WIDTH)
                for i in range(np.uintp(start), np.uintp(min(start + together, len(offsets)))):
                    x = centred(flat, c + offsets[i], c + ahead[i], stride, mean, impute, marker)
                    square, level = x * x, level + table[i, 2] * x
                    first = first + (table[i, 0] * square + table[i, 3] * (level * level))
                    second, level = second + table[i, 1] * square, (1 - table[i, 4]) * level
                store(state, at, first)
                store(state, at + WIDTH, second)
                store(state, at + 2 * WIDTH, level)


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
    turned: Floats,
    state: Floats,
    out: Floats,
) -> None:
    width = out.shape[1]
    for left in range(0, width, len(state) * WIDTH):
        groups = min(len(state), (width - left) // WIDTH)
        state[:] = 0.0
        for row in range(len(turned)):
            store(turned, row * WIDTH, gather(flat, left * stride + row, stride))
        for start in range(0, len(offsets), together):
            stop = min(start + together, len(offsets))
            for group in range(groups):
                column, at = left + group * WIDTH, group * _STATE * WIDTH
                corner, origin, fill = column * stride, load(origins, column), load(fills, column)
                first, second = load(state, at), load(state, at + WIDTH)
                score, d_diagonal = load(state, at + 2 * WIDTH), load(state, at + 3 * WIDTH)
                b_diagonal, logrank = load(state, at + 4 * WIDTH), load(state, at + 5 * WIDTH)
                mean = load(state, at + 6 * WIDTH)
                # Unsigned steps spare Numba's check for negative indices.
                for step in range(np.uintp(start), np.uintp(stop)):
                    prefetch(flat, corner + ahead[step])
                    if stride == 1:
                        x = load(flat, corner + offsets[step])
                    elif len(turned):
                        x = load(turned, offsets[step] * WIDTH)
                    else:
                        x = gather(flat, corner + offsets[step], stride)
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

        for group in range(groups):
            column, at = left + group * WIDTH, group * _STATE * WIDTH
            first = load(state, at)
            store(out, w.MEAN * width + column, load(origins, column) + first)
            store(out, w.VARIANCE * width + column, load(state, at + WIDTH) - first * first)
            for row in range(w.SCORE, w.SUMS):
                store(out, row * width + column, load(state, at + row * WIDTH))
