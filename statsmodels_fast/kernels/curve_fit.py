"""For each feature, the natural cubic spline of it that goes best with the outcome's residuals.

The knots are a tuple, so that each number of them gets its own machine code, with unrolled loops.
"""

from typing import Any

import numpy as np

from ..numerics.arrays import Floats, Ints
from .jit import inlined, kernel
from .lanes import WIDTH, aligned, load, positive_part, store
from .layout import centred, lay_out, padded

# A spline's column is dropped when the earlier ones leave less than this share of it.
_REDUNDANT = 1e-9
_ROWS = 8  # are expanded at a time
_WEIGHTS, _RESIDUALS, _COVARIATES = range(3)


def best_curves(
    values: np.ndarray,
    rows: Ints,
    vectors: Floats,
    means: Floats,
    marker: float,
    impute: bool,
    scales: Floats,
    knots: tuple[float, ...],
) -> tuple[Floats, Floats]:
    """Regress ``residuals / weights`` on each feature's spline, by weighted least squares.

    Parameters
    ----------
    values, rows, marker, impute
        As for `scan_dense.scan`, with one of `rows` for each of the n rows of the sample.
    vectors : ndarray, shape (n, 2 + covariates)
        The weights, the residuals, and the weights times orthonormal covariates, which the
        residuals are free of.
    means, scales : ndarray, shape (width,)
        ``(values - means) * scales`` is standardised.
    knots : tuple of df + 1 floats

    Returns
    -------
    curves, ranks : ndarray, shapes (n, width) and (width,)
        The fitted splines and their degrees of freedom.
    """
    width, values, (n, q), df = values.shape[1], padded(values), vectors.shape, len(knots) - 1
    # The last piece is made up with rows that count for nothing.
    spare, wide = -n % _ROWS, values.shape[1]
    layout = lay_out(values, np.append(rows, np.full(spare, rows[-1])))
    pieces = np.vstack([vectors, np.zeros((spare, q))]).reshape(-1, _ROWS, q)
    reading = *layout[:4], np.array(padded(means)), impute, marker, padded(scales)
    sums, curves = aligned((wide // WIDTH, df, q + df, WIDTH)), aligned((n + spare, wide))
    _sum_products(*reading, pieces, knots, aligned((df, _ROWS, WIDTH)), sums, curves)
    coefs, ranks = np.empty((df, wide)), np.empty(wide)
    _regress(sums, vectors[:, _WEIGHTS].sum(), coefs, ranks)
    _evaluate(knots, coefs, curves)
    return curves[:n, :width], ranks[:width]


@inlined
def _cube(x: Any, knot: float) -> Any:
    excess = positive_part(-knot + x)
    return excess * excess * excess


@inlined
def _column(x: Any, knots: tuple[float, ...], k: int) -> Any:
    """A spline's column after the first, which is x: a truncated cube that ends straight."""
    knot, before_last, last = knots[k - 1], knots[-2], knots[-1]
    # Beyond the last knot the cubes cancel, and only a line is left of them.
    beyond = positive_part(-last + x)
    inside = x - beyond
    share, slope = (last - knot) / (last - before_last), 3 * (before_last - knot) * (last - knot)
    return _cube(inside, knot) - share * _cube(inside, before_last) + slope * beyond


@inlined
def _add_products(factors: Floats, df: int, basis: Floats, sums: Floats, place: int) -> None:
    """Each column's products with the vectors, then its weighted ones with the columns so far."""
    q = factors.shape[1]
    for k in range(df):
        own, at = k * _ROWS * WIDTH, place + k * (q + df) * WIDTH
        for v in range(q):
            total = load(sums, at + v * WIDTH)
            for i in range(_ROWS):
                total = total + factors[i, v] * load(basis, own + i * WIDTH)
            store(sums, at + v * WIDTH, total)
        for m in range(k + 1):
            total = load(sums, at + (q + m) * WIDTH)
            for i in range(_ROWS):
                weighted = factors[i, _WEIGHTS] * load(basis, own + i * WIDTH)
                total = total + weighted * load(basis, (m * _ROWS + i) * WIDTH)
            store(sums, at + (q + m) * WIDTH, total)


@kernel
def _sum_products(
    flat: np.ndarray,
    offsets: Ints,
    ahead: Ints,
    stride: int,
    means: Floats,
    impute: bool,
    marker: float,
    scales: Floats,
    pieces: Floats,
    knots: tuple[float, ...],
    basis: Floats,
    sums: Floats,
    standardized: Floats,
) -> None:
    df, width = len(knots) - 1, standardized.shape[1]
    at_once = width if stride == 1 else WIDTH  # Follow the order in memory.
    for left in range(0, width, at_once):
        for piece in range(len(pieces)):
            top, factors = piece * _ROWS, pieces[piece]
            at, to = offsets[top:], ahead[top:]
            for j in range(left, left + at_once, WIDTH):
                c, mean, scale = j * stride, load(means, j), load(scales, j)
                for i in range(_ROWS):
                    x = scale * centred(flat, c + at[i], c + to[i], stride, mean, impute, marker)
                    store(standardized, (top + i) * width + j, x)
                    store(basis, i * WIDTH, x)
                    for k in range(1, df):
                        store(basis, (k * _ROWS + i) * WIDTH, _column(x, knots, k))
                _add_products(factors, df, basis, sums, j * df * sums.shape[2])


@inlined
def _solve(gram: Floats, loadings: Floats, values: Floats, floors: Floats) -> int:
    """Turn scores into coefficients, from the Gram matrix's lower triangle; return its rank."""
    rank = 0
    for k in range(len(gram)):
        for m in range(k + 1):
            for c in range(loadings.shape[1]):
                gram[k, m] -= loadings[k, c] * loadings[m, c]
            for c in range(m):
                gram[k, m] -= gram[k, c] * gram[m, c]
            if m < k:
                gram[k, m] /= gram[m, m]
                values[k] -= gram[k, m] * values[m]
        rank += gram[k, k] > floors[k]
        gram[k, k] = np.sqrt(gram[k, k]) if gram[k, k] > floors[k] else np.inf
        values[k] /= gram[k, k]
    for k in range(len(gram) - 1, -1, -1):
        values[k] /= gram[k, k]
        for m in range(k):
            values[m] -= gram[k, m] * values[k]
    return rank


@kernel
def _regress(sums: Floats, total_weight: float, coefs: Floats, ranks: Floats) -> None:
    df, q = len(coefs), sums.shape[2] - len(coefs)
    gram, values, floors = np.empty((df, df)), np.empty(df), np.empty(df)
    for j in range(len(ranks)):
        own = sums[j // WIDTH, :, :, j % WIDTH]
        for k in range(df):
            values[k], floors[k] = own[k, _RESIDUALS], _REDUNDANT * own[k, q + k]
            mean = own[k, _WEIGHTS] / total_weight
            for m in range(k + 1):
                gram[k, m] = own[k, q + m] - mean * own[m, _WEIGHTS]
        ranks[j] = _solve(gram, own[:, _COVARIATES:q], values, floors)
        # If no curve fits at all, take the line: a constant one would be reported as such.
        if not np.count_nonzero(values):
            values[0] = 1.0
        for k in range(df):
            coefs[k, j] = values[k]


@kernel
def _evaluate(knots: tuple[float, ...], coefs: Floats, curves: Floats) -> None:
    """Turn the standardised features into their curves, in place."""
    n, width = curves.shape
    for i in range(n):
        for j in range(0, width, WIDTH):
            x = load(curves, i * width + j)
            curve = load(coefs, j) * x
            for k in range(1, len(knots) - 1):
                curve = curve + load(coefs, k * width + j) * _column(x, knots, k)
            store(curves, i * width + j, curve)
