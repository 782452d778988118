"""The saddlepoint of a score that is a sum of independent jumps.

Unit i has the feature value x[i]. Its residual makes jumps of size ``jumps[i, k]``, as Poisson
counts that have the variance ``variances[i, k]``. With ``y = t x[i] jumps[i, k]``, the score's
cumulant generating function is

    K(t) = sum of variances[i, k] (t x[i])**2 (exp(y) - 1 - y) / y**2.

An event is a jump of size 1, and its variance is the number of events expected.

Most y are small. Their part of K is a power series in t, whose coefficients take one pass over the
units. Only the few others are visited again for each t.
"""

import numpy as np

from ..numerics.arrays import Floats, Ints
from .jit import kernel, summing_kernel

_MAX_STEPS = 100
# Up to this y, 16 terms give eleven digits. In single precision 8 terms give three, and six for
# most units, which are far smaller.
_SMALL, _TERMS_PER_BYTE = 2.0, 2
_CHUNK = 512  # units, whose powers stay in the first cache


@kernel
def commonest(columns: Floats, weights: Floats, others: float) -> Floats:
    """Each column's commonest value, or NaN if its other values weigh more than `others`."""
    # Of two rows that differ, one is not the commonest. That soon settles a continuous column.
    least = np.zeros(columns.shape[1])
    for i in range(0, len(weights) - 1, 2):
        lighter = min(weights[i], weights[i + 1])
        for j in range(len(least)):
            least[j] += lighter * (columns[i, j] != columns[i + 1, j])
        if i % 256 == 0 and least.min() > others:
            break
    values = np.full(len(least), np.nan)
    for j in range(len(least)):
        if least[j] > others:
            continue
        value = lead = rest = 0.0
        for i in range(len(weights)):  # This is Boyer and Moore's majority vote.
            lead += weights[i] if columns[i, j] == value else -weights[i]
            value, lead = columns[i, j] if lead < 0 else value, abs(lead)
        for i in range(len(weights)):
            rest += weights[i] * (columns[i, j] != value)
        values[j] = value if rest <= others else np.nan
    return values


@summing_kernel
def _totals(
    x: Floats, variances: Floats, jumps: Floats, lags: Floats
) -> tuple[float, float, float]:
    """The score's variance, the same times its lag, and its largest jump."""
    number = variances.dtype.type
    own = lag = zero = number(0)
    largest = np.int64(0)
    for k in range(len(jumps)):
        of_size, sizes = variances[k], jumps[k]
        for i in range(len(x)):
            value = number(x[i])
            share, jump = of_size[i] * value * value, abs(value * sizes[i])
            own, lag = own + share, lag + share * value * number(lags[i])
            # Positive numbers are in the order of their bits, whose maximum vectorises.
            largest = max(largest, np.float64(jump if share > zero else zero).view(np.int64))
    return np.float64(own), np.float64(lag), np.int64(largest).view(np.float64)


@summing_kernel
def _condense(
    x: Floats, variances: Floats, jumps: Floats, reach: float, moments: Floats, large: Floats
) -> int:
    """Sum the powers of the jumps that are small for any t within reach, and list the others."""
    number, count = variances.dtype.type, 0
    powers, scaled = np.empty(_CHUNK, number), np.empty(_CHUNK, number)
    zero, small, factor = number(0), number(_SMALL), number(reach)
    moments[:] = 0.0
    for k in range(len(jumps)):
        for top in range(0, len(x), _CHUNK):
            values, of_size, sizes = x[top : top + _CHUNK], variances[k, top:], jumps[k, top:]
            any_large = False
            for i in range(len(values)):
                value = number(values[i])
                y = factor * value * sizes[i]
                is_small = abs(y) <= small
                powers[i] = of_size[i] * value * value if is_small else zero
                scaled[i], any_large = y, any_large | (not is_small)
            for i in range(len(values) if any_large else 0):
                if abs(scaled[i]) > _SMALL and of_size[i] > 0:
                    large[0, count] = of_size[i] * np.float64(values[i]) ** 2
                    large[1, count], count = scaled[i] / reach, count + 1
            for j in range(0, len(moments), 4):
                m0 = m1 = m2 = m3 = zero
                for i in range(len(values)):
                    y, p0 = scaled[i], powers[i]
                    p1 = p0 * y
                    p2 = p1 * y
                    p3 = p2 * y
                    m0, m1, m2, m3, powers[i] = m0 + p0, m1 + p1, m2 + p2, m3 + p3, p3 * y
                for step, total in enumerate((m0, m1, m2, m3)):
                    moments[j + step] += total
    return count


@kernel
def _remainder(y: float) -> float:
    """``(exp(y) - 1 - y) / y**2``. Near zero only its series keeps all digits."""
    if abs(y) > 0.125:
        return (np.expm1(y) - y) / (y * y)
    high = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y / 362880))
    return 1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * high)))


@kernel
def _evaluate(
    t: float, reach: float, moments: Floats, large: Floats, normal: float
) -> tuple[float, float, float]:
    """K and its first two derivatives, with a `normal` part of that variance."""
    value, slope, curvature, term = normal / 2, normal, normal, 1.0
    for j in range(len(moments)):
        part = moments[j] * term
        value, slope = value + part / ((j + 1) * (j + 2)), slope + part / (j + 1)
        curvature, term = curvature + part, term * t / (reach * (j + 1))
    for i in range(large.shape[1]):
        share, y = large[0, i], t * large[1, i]
        second = _remainder(y)
        first = 1 + y * second
        value, slope = value + share * second, slope + share * first
        curvature += share * (1 + y * first)
    return value * t * t, slope * t, curvature


@kernel
def _solve(
    x: Floats,
    variances: Floats,
    jumps: Floats,
    lags: Floats,
    z: float,
    total: float,
    n_events: float,
    large: Floats,
) -> tuple[float, float, float]:
    own, lag, largest = _totals(x, variances, jumps, lags)
    if largest == 0:
        return z, z * z / 2, 1.0
    normal, score = max(total - own, 0.0), z if n_events else z * np.sqrt(max(total, own))
    if lag * score > 0:
        score -= np.copysign(min(abs(lag) / own, abs(score) / 2), score)
    t, low, high = 0.0, -np.inf, np.inf
    value, slope, curvature = 0.0, 0.0, own + normal
    moments, covered, count = np.empty(_TERMS_PER_BYTE * variances.itemsize), 0.0, 0
    for _ in range(_MAX_STEPS):
        gap, reach = score - slope, abs(t) + 2 / largest
        low, high = (t, high) if gap > 0 else (low, t)
        move = min(max(gap / curvature, -reach), reach)
        if not low <= t + move <= high:
            move = (low + high) / 2 - t
        if abs(move) <= 1e-10 * abs(t) or abs(t) * largest > 100:
            break
        t += move
        if abs(t) > covered:
            covered = max(1.25 * abs(score) / (own + normal), abs(t) * (2.0 if covered else 1.0))
            count = _condense(x, variances, jumps, covered, moments, large)
        value, slope, curvature = _evaluate(t, covered, moments, large[:, :count], normal)
        if n_events:
            growth = 1 + value / n_events
            value, slope = n_events * np.log(growth), slope / growth
            curvature = curvature / growth - slope * slope / n_events
        curvature = max(curvature, 1e-16 * own)
    return t, t * score - value, curvature


@kernel
def solve(
    values: Floats,
    pointers: Ints,
    units: Ints,
    variances: Floats,
    jumps: Floats,
    lags: Floats,
    z: Floats,
    totals: Floats,
    n_events: float,
    out: Floats,
) -> None:
    """For each feature, solve ``K'(t) = score`` by Newton's method within a shrinking bracket.

    Parameters
    ----------
    values, pointers, units : ndarray
        The features, as compressed columns. If `units` is empty, each has a value for every unit.
    variances, jumps : ndarray, shape (sizes, units)
    lags : ndarray, shape (units,)
        By how much of a jump to lower a score in its heavier tail.
    z, totals : ndarray, shape (features,)
        Each score in standard deviations, and its whole variance. What the jumps leave of that
        is normal.
    n_events : float
        If it is not zero, K is that of centred features given this number of events in all, and
        `z` holds the scores themselves.
    out : ndarray, shape (3, features)
        Receives t, ``t * score - K(t)`` and ``K''(t)``.
    """
    large = np.empty((2, jumps.size))
    for j in range(len(z)):
        x, model = values[pointers[j] : pointers[j + 1]], (variances, jumps, lags)
        if len(units):
            own = units[pointers[j] : pointers[j + 1]]
            model = _of_units(variances, own), _of_units(jumps, own), lags[own]
        out[0, j], out[1, j], out[2, j] = _solve(x, *model, z[j], totals[j], n_events, large)


@kernel
def _of_units(table: Floats, units: Ints) -> Floats:
    out = np.empty((len(table), len(units)), table.dtype)
    for k in range(len(table)):
        for i in range(len(units)):
            out[k, i] = table[k, units[i]]
    return out
