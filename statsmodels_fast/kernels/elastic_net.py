"""The compiled solver for a sequence of weighted elastic nets on one Gram matrix.

Coordinate descent finds which coefficients are nonzero, and a Cholesky solve on those then gives
their exact values. The solver stops when the optimality conditions hold.
"""

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.linalg import COLLINEAR
from .jit import kernel, summing_kernel

FINISHED, TOO_MANY, UNBOUNDED, NOT_CONVERGED = range(4)


class Solver:
    """Minimises ``b'(gram + alpha diag(ridge))b / 2 - b'score + sum(thresholds * |b|)``.

    It keeps its Cholesky factor from one problem to the next, since their solutions are alike.

    Parameters
    ----------
    gram, score, ridge : ndarray, shapes (m, m), (m,) and (m,)
    tolerance : float
        The largest violation of the optimality conditions that is accepted.
    max_rounds : int
    """

    def __init__(
        self, gram: Floats, score: Floats, ridge: Floats, tolerance: float, max_rounds: int
    ) -> None:
        m = len(score)
        self._problem = gram, score, ridge, tolerance, max_rounds
        self._factor = np.empty((m, m)), np.empty(m, np.intp), np.zeros(m, np.bool_)

    def solve(
        self, coefs: Floats, alphas: Floats, thresholds: Floats, most_nonzero: Ints
    ) -> tuple[Floats, int]:
        """Solve some problems, the *stages*, in turn.

        Parameters
        ----------
        coefs : ndarray, shape (m,)
            Where to start; overwritten by the last solution.
        alphas, thresholds : ndarray, shapes (stages,) and (stages, m)
        most_nonzero : ndarray of int, shape (stages,)
            Stop after a stage that has more nonzero coefficients than this.

        Returns
        -------
        solutions : ndarray, shape (stages solved, m)
        status : int
        """
        out, stages = np.empty(thresholds.shape), (alphas, thresholds, most_nonzero)
        solved, status = _solve(*self._problem, *self._factor, coefs, *stages, out)
        return out[:solved], status


@kernel
def _solve(
    gram: Floats,
    score: Floats,
    ridge: Floats,
    tolerance: float,
    max_rounds: int,
    factor: Floats,
    order: Ints,
    member: Bools,
    coefs: Floats,
    alphas: Floats,
    stage_thresholds: Floats,
    most_nonzero: Ints,
    out: Floats,
) -> tuple[int, int]:
    m, size = len(score), 0
    diagonal, gradient = np.zeros(m), np.empty(m)
    for j in range(m):
        size += member[j]
    _refresh(gram, score, coefs, gradient)

    for stage in range(len(alphas)):
        thresholds, has_ridge = stage_thresholds[stage], False
        for j in range(m):
            diagonal[j] = alphas[stage] * ridge[j]
            has_ridge |= ridge[j] > 0
        if has_ridge:  # The ridge term changes the matrix, so the factor is stale.
            size = 0
            member[:] = False

        for attempt in range(max_rounds + 1):
            if attempt == max_rounds:
                return stage, NOT_CONVERGED
            if attempt or has_ridge:
                # Sweep for about as long as bringing the factor up to date would take.
                nonzero = _count_nonzero(coefs)
                for _ in range(1 + max(nonzero**3 - size**3, 0) // (3 * m * max(nonzero, 1))):
                    _sweep(gram, diagonal, thresholds, coefs, gradient, tolerance)
                    if _violation(diagonal, thresholds, coefs, gradient) <= tolerance:
                        break
                if has_ridge and _violation(diagonal, thresholds, coefs, gradient) <= tolerance:
                    break
            size = _polish(
                gram, diagonal, thresholds, coefs, gradient, factor, order, member, size, tolerance
            )
            if size < 0:
                return stage, UNBOUNDED
            _refresh(gram, score, coefs, gradient)
            if _violation(diagonal, thresholds, coefs, gradient) <= tolerance:
                break

        for j in range(m):
            out[stage, j] = coefs[j]
        if _count_nonzero(coefs) > most_nonzero[stage]:
            return stage + 1, TOO_MANY
    return len(alphas), FINISHED


@summing_kernel
def _dot(left: Floats, right: Floats, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += left[i] * right[i]
    return total


@kernel
def _count_nonzero(coefs: Floats) -> int:
    total = 0
    for j in range(len(coefs)):
        total += coefs[j] != 0
    return total


@kernel
def _move(gram: Floats, coefs: Floats, gradient: Floats, j: int, value: float) -> None:
    change, row = value - coefs[j], gram[j]
    coefs[j] = value
    for i in range(len(gradient)):
        gradient[i] -= change * row[i]


@kernel
def _refresh(gram: Floats, score: Floats, coefs: Floats, gradient: Floats) -> None:
    for j in range(len(score)):
        gradient[j] = score[j]
    for j in range(len(score)):
        if coefs[j] != 0:
            value, coefs[j] = coefs[j], 0.0
            _move(gram, coefs, gradient, j, value)


@kernel
def _slope(diagonal: Floats, thresholds: Floats, coefs: Floats, gradient: Floats, j: int) -> float:
    """How fast the objective falls as a nonzero coefficient rises."""
    return gradient[j] - diagonal[j] * coefs[j] - np.copysign(thresholds[j], coefs[j])


@kernel
def _violation(diagonal: Floats, thresholds: Floats, coefs: Floats, gradient: Floats) -> float:
    worst = 0.0
    for j in range(len(coefs)):
        if coefs[j] == 0:
            worst = max(worst, abs(gradient[j]) - thresholds[j])
        else:
            worst = max(worst, abs(_slope(diagonal, thresholds, coefs, gradient, j)))
    return worst


@kernel
def _sweep(
    gram: Floats,
    diagonal: Floats,
    thresholds: Floats,
    coefs: Floats,
    gradient: Floats,
    tolerance: float,
) -> None:
    for j in range(len(coefs)):
        # A duplicate of a selected feature sits on its threshold; rounding must not let it in.
        if coefs[j] != 0 or abs(gradient[j]) > thresholds[j] + tolerance:
            pull = gradient[j] + gram[j, j] * coefs[j]
            size = max(abs(pull) - thresholds[j], 0.0) / (gram[j, j] + diagonal[j])
            _move(gram, coefs, gradient, j, np.copysign(size, pull))


@kernel
def _polish(
    gram: Floats,
    diagonal: Floats,
    thresholds: Floats,
    coefs: Floats,
    gradient: Floats,
    factor: Floats,
    order: Ints,
    member: Bools,
    size: int,
    tolerance: float,
) -> int:
    """Minimise over the nonzero coefficients, which end up linearly independent.

    `factor` is the Cholesky factor for ``order[:size]``. Returns its new size, or -1 if the
    objective has no minimum. The gradient is left stale: a trade between collinear features
    does not change the slopes, and a Newton step shrinks them all alike.
    """
    direction, slopes = np.empty(len(coefs)), np.empty(len(coefs))
    for j in range(len(coefs)):
        slopes[j] = _slope(diagonal, thresholds, coefs, gradient, j)
    size = _drop_zeros(coefs, factor, order, member, size)
    for j in range(len(coefs)):
        while coefs[j] != 0 and not member[j]:
            row, order[size] = factor[size], j
            for i in range(size):
                row[i] = gram[j, order[i]]
            _forward(factor, row, size)
            pivot = gram[j, j] + diagonal[j] - _dot(row, row, size)
            if pivot > COLLINEAR * gram[j, j]:
                row[size], member[j] = np.sqrt(pivot), True
                size += 1
                continue
            # Feature j is a combination of the others. Trading it against them leaves the loss
            # linear, so go downhill until a coefficient reaches zero.
            for i in range(size):
                direction[i] = -row[i]
            _backward(factor, direction, size)
            direction[size], slope, reach = 1.0, 0.0, 0.0
            for i in range(size + 1):
                slope += direction[i] * slopes[order[i]]
                reach += abs(direction[i])
            level = abs(slope) <= tolerance * reach
            sign = np.copysign(1.0, -coefs[j] if level else slope)
            for i in range(size + 1):
                direction[i] *= sign
            limit = abs(coefs[j]) if level else np.inf
            if _advance(thresholds, coefs, order, direction, size + 1, limit) == np.inf:
                return -1
            size = _drop_zeros(coefs, factor, order, member, size)

    while size:
        for i in range(size):
            direction[i] = slopes[order[i]]
        _forward(factor, direction, size)
        _backward(factor, direction, size)
        step = _advance(thresholds, coefs, order, direction, size, 1.0)
        size = _drop_zeros(coefs, factor, order, member, size)
        if step == 1.0:
            break
        for i in range(size):
            slopes[order[i]] *= 1 - step
    return size


@kernel
def _advance(
    thresholds: Floats,
    coefs: Floats,
    order: Ints,
    direction: Floats,
    size: int,
    limit: float,
) -> float:
    """Step along a direction until `limit`, or until a penalised coefficient reaches zero."""
    step, blocker = limit, -1
    for i in range(size):
        j = order[i]
        if thresholds[j] > 0 and coefs[j] * direction[i] < 0 and -coefs[j] / direction[i] < step:
            step, blocker = -coefs[j] / direction[i], i
    if step < np.inf:
        for i in range(size):
            j = order[i]
            coefs[j] = 0.0 if i == blocker else coefs[j] + step * direction[i]
    return step


@kernel
def _forward(factor: Floats, vector: Floats, size: int) -> None:
    for i in range(size):
        vector[i] = (vector[i] - _dot(factor[i], vector, i)) / factor[i, i]


@kernel
def _backward(factor: Floats, vector: Floats, size: int) -> None:
    for i in range(size - 1, -1, -1):
        row = factor[i]
        vector[i] = value = vector[i] / row[i]
        for k in range(i):
            vector[k] -= value * row[k]


@kernel
def _drop_zeros(coefs: Floats, factor: Floats, order: Ints, member: Bools, size: int) -> int:
    """Take the features whose coefficient is zero out of the factor, by Givens rotations."""
    for gone in range(size - 1, -1, -1):
        if coefs[order[gone]] != 0:
            continue
        member[order[gone]] = False
        size -= 1
        for i in range(gone, size):
            order[i] = order[i + 1]
            for k in range(i + 2):
                factor[i, k] = factor[i + 1, k]
        for i in range(gone, size):
            radius = np.sqrt(factor[i, i] ** 2 + factor[i, i + 1] ** 2)
            cosine, sine = factor[i, i] / radius, factor[i, i + 1] / radius
            for k in range(i, size):
                left, right = factor[k, i], factor[k, i + 1]
                factor[k, i] = cosine * left + sine * right
                factor[k, i + 1] = cosine * right - sine * left
    return size
