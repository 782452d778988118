"""The saddlepoint of a rare feature's score, at a cost that follows its carriers.

When few rows differ from the common value, the risk sets' means barely move. Each carrier's
events are then Poisson, and ``K(t) = sum of expected * (exp(t x) - 1 - t x)`` over the carriers.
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
def solve(
    pointers: Ints,
    x: Floats,
    expected: Floats,
    scores: Floats,
    roots: Floats,
    rates: Floats,
    curvatures: Floats,
) -> None:
    """Give what `partial_likelihood.solve` gives, from carriers in compressed columns."""
    for j in range(len(scores)):
        start, stop, largest = pointers[j], pointers[j + 1], 0.0
        for i in range(start, stop):
            largest = max(largest, abs(x[i]))
        t, low, high = 0.0, -np.inf, np.inf
        for _ in range(_MAX_STEPS):
            rate, gap, curvature = t * scores[j], scores[j], 0.0
            for i in range(start, stop):
                excess = np.expm1(t * x[i])
                rate -= expected[i] * (excess - t * x[i])
                gap -= expected[i] * x[i] * excess
                curvature += expected[i] * x[i] ** 2 * (excess + 1)
            roots[j], rates[j], curvatures[j] = t, rate, curvature
            low, high = (t, high) if gap > 0 else (low, t)
            reach = abs(t) + 2 / largest
            move = min(max(gap / curvature, -reach), reach)
            if not low <= t + move <= high:
                move = (low + high) / 2 - t
            if abs(move) <= 1e-11 * abs(t) or abs(t) * largest > 100:
                break
            t += move
