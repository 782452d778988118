"""For each feature, the natural cubic spline of it that goes best with the outcome's residuals."""

import numpy as np

from ..numerics.arrays import Floats
from .jit import inlined, kernel, summing_kernel

# A spline's column is dropped when the earlier ones leave less than this share of it.
_REDUNDANT = 1e-9
_ROWS_TOGETHER = 16


@inlined
def _expand(columns: Floats, j: int, scale: float, knots: Floats, basis: Floats) -> None:
    """The first column is x. The others are truncated cubes that are straight beyond the knots."""
    last, before_last = knots[-1], knots[-2]
    for i in range(len(columns)):
        basis[0, i] = columns[i, j] * scale
    for k in range(1, len(basis)):
        knot = knots[k - 1]
        own, other, slope = 1 / (last - knot), 1 / (last - before_last), 3 * (before_last - knot)
        for i in range(len(columns)):
            # Beyond the last knot the cubes cancel, and only a line is left of them.
            inside = min(basis[0, i], last)
            a, b = max(inside - knot, 0.0), max(inside - before_last, 0.0)
            basis[k, i] = own * a * a * a - other * b * b * b + slope * (basis[0, i] - inside)


@kernel
def expand(columns: Floats, scales: Floats, knots: Floats, out: Floats) -> None:
    """The splines' columns, shape (features, df, n)."""
    for j in range(len(out)):
        _expand(columns, j, scales[j], knots, out[j])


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


@summing_kernel
def best_curves(
    columns: Floats,
    scales: Floats,
    knots: Floats,
    weights: Floats,
    residuals: Floats,
    loadings: Floats,
    curves: Floats,
    ranks: Floats,
) -> None:
    """Regress ``residuals / weights`` on each feature's spline, by weighted least squares.

    Parameters
    ----------
    columns, scales : ndarray, shapes (n, features) and (features,)
        Their products are standardised.
    knots : ndarray, shape (df + 1,)
    weights, residuals : ndarray, shape (n,)
    loadings : ndarray, shape (features, df, covariates)
        The splines' weighted products with orthonormal covariates, which the residuals are free of.
    curves, ranks : ndarray, shapes (features, n) and (features,)
        Receive the fitted splines and their degrees of freedom.
    """
    n, df, size = len(columns), len(knots) - 1, weights.sum()
    # Rows that count for nothing make up whole vectors, which spares the loops their slow ends.
    padding = np.zeros(-n % _ROWS_TOGETHER)
    weights, residuals = np.concatenate((weights, padding)), np.concatenate((residuals, padding))
    basis, weighted = np.zeros((df, len(weights))), np.empty(len(weights))
    gram, coefs, means, floors = np.empty((df, df)), np.empty(df), np.empty(df), np.empty(df)
    for j in range(len(curves)):
        _expand(columns, j, scales[j], knots, basis)
        for k in range(df):
            mean = score = square = 0.0
            for i in range(len(weights)):
                weighted[i] = product = weights[i] * basis[k, i]
                mean, square = mean + product, square + product * basis[k, i]
                score += residuals[i] * basis[k, i]
            coefs[k], means[k], floors[k] = score, mean / size, _REDUNDANT * square
            gram[k, k] = square - mean * means[k]
            for m in range(k):
                total = 0.0
                for i in range(len(weights)):
                    total += weighted[i] * basis[m, i]
                gram[k, m] = total - mean * means[m]
        ranks[j] = _solve(gram, loadings[j], coefs, floors)
        # If no curve fits at all, take the line: a constant one would be reported as such.
        slope = coefs[0] if np.count_nonzero(coefs) else 1.0
        for i in range(n):
            curves[j, i] = slope * basis[0, i]
        for k in range(1, df):
            coef = coefs[k]
            for i in range(n):
                curves[j, i] += coef * basis[k, i]
