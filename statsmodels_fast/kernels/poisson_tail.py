"""The saddlepoint of a score that is a sum of independent jumps.

Unit i has the feature value x[i]. Its residual makes jumps of size ``jumps[i, k]``, as Poisson
counts that have the variance ``variances[i, k]``. With ``y = t x[i] jumps[i, k]``, the score's
cumulant generating function is

    K(t) = sum of variances[i, k] (t x[i])**2 (exp(y) - 1 - y) / y**2.

An event is a jump of size 1, and its variance is the number of events expected.
"""

import numpy as np

from ..numerics.arrays import Floats, Ints
from .jit import kernel

_MAX_STEPS = 100


@kernel
def commonest(columns: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """For each row of `columns`, the value that has most of the weight, and the others' weight.

    If no value has most of it, the one given is arbitrary.
    """
    values, others = np.zeros(len(columns)), np.zeros(len(columns))
    for j in range(len(columns)):
        value = lead = rest = 0.0
        for i in range(len(weights)):
            lead += weights[i] if columns[j, i] == value else -weights[i]
            value, lead = columns[j, i] if lead < 0 else value, abs(lead)
        for i in range(len(weights)):
            rest += weights[i] * (columns[j, i] != value)
        values[j], others[j] = value, rest
    return values, others


@kernel
def _remainder(y: float) -> float:
    """``(exp(y) - 1 - y) / y**2``. Most y are small, where the series is exact and quicker."""
    if abs(y) > 0.125:
        return (np.expm1(y) - y) / (y * y)
    high = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y / 362880))
    return 1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * high)))


@kernel
def _solve(
    x: Floats, units: Ints, variances: Floats, jumps: Floats, lags: Floats, z: float, total: float
) -> tuple[float, float, float]:
    own = lag = largest = 0.0
    for i in range(len(x)):
        for k in range(jumps.shape[1]):
            share = variances[units[i], k] * x[i] ** 2
            own, lag = own + share, lag + share * x[i] * lags[units[i]]
            largest = max(largest, abs(x[i] * jumps[units[i], k]) * (share > 0))
    if largest == 0:
        return z, z * z / 2, 1.0
    normal, score = max(total - own, 0.0), z * np.sqrt(max(total, own))
    if lag * score > 0:
        score -= np.copysign(min(abs(lag) / own, abs(score) / 2), score)

    t, low, high = 0.0, -np.inf, np.inf
    value, slope, curvature = 0.0, 0.0, own + normal
    for _ in range(_MAX_STEPS):
        gap, reach = score - slope, abs(t) + 2 / largest
        low, high = (t, high) if gap > 0 else (low, t)
        move = min(max(gap / curvature, -reach), reach)
        if not low <= t + move <= high:
            move = (low + high) / 2 - t
        if abs(move) <= 1e-10 * abs(t) or abs(t) * largest > 100:
            break
        t += move
        value, slope, curvature = normal / 2, normal, normal
        for i in range(len(x)):
            for k in range(jumps.shape[1]):
                share, y = variances[units[i], k] * x[i] ** 2, t * x[i] * jumps[units[i], k]
                second = _remainder(y) if share > 0 else 0.0
                first = 1 + y * second
                value, slope = value + share * second, slope + share * first
                curvature += share * (1 + y * first)
        value, slope, curvature = value * t * t, slope * t, max(curvature, 1e-16 * own)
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
    roots: Floats,
    rates: Floats,
    curvatures: Floats,
) -> None:
    """For each feature, solve ``K'(t) = score`` by Newton's method within a shrinking bracket.

    Parameters
    ----------
    values, pointers, units : ndarray
        The features, as compressed columns. Dense ones may share one list of all the units.
    variances, jumps : ndarray, shape (units, sizes)
    lags : ndarray, shape (units,)
        By how much of a jump to lower a score in its heavier tail.
    z, totals : ndarray, shape (features,)
        Each score in standard deviations, and its whole variance. What the jumps leave of that
        is normal.
    roots, rates, curvatures : ndarray, shape (features,)
        Receive t, ``t * score - K(t)`` and ``K''(t)``.
    """
    for j in range(len(z)):
        start, stop = pointers[j], pointers[j + 1]
        own = units[start:stop] if len(units) == len(values) else units
        roots[j], rates[j], curvatures[j] = _solve(
            values[start:stop], own, variances, jumps, lags, z[j], totals[j]
        )
