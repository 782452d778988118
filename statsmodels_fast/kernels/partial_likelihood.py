"""Compiled one-dimensional fits of Cox's partial likelihood, with Breslow's handling of ties.

With the risk sets held fixed, each event picks a row at random. The cumulant generating function
of a feature's score is then ``K(t) = sum over events of log mean exp(t (x - mean))``, and Cox's
log-likelihood is ``t * score - K(t)``. So one solver gives both the marginal Cox coefficient and
the saddlepoint of the score.
"""

from typing import Any

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints
from .jit import inlined, kernel
from .lanes import WIDTH, load, positive_part, prefetch, store

_MAX_STEPS = 100
# Sums are rebuilt when rows that left had made them this many times larger.
_CANCELLATION = 1e4
_LARGEST_EXPONENT = 16.0  # that `_exp` is accurate for
_FACTORS = 8  # so many totals can be multiplied without overflow, and then share a logarithm
# The rows of what `_ordinary_cumulants` finds.
_LOG_TOTAL, _MEAN, _VARIANCE, _THIRD, _CANCELLED, _LARGEST_SQUARE, _PRODUCT = range(7)


@kernel
def _cumulants(
    x: Floats,
    t: float,
    rows: Ints,
    change: Floats,
    before: Floats,
    failing: Floats,
    for_tail: bool,
    inside: Floats,
) -> tuple[float, float, float, float]:
    """Sum over events the tilted risk set's log total, mean, variance and third moment.

    This is slow, but safe for any t, and however many rows enter late.
    """
    log_total = mean = variance = third = 0.0
    top = peak = s0 = s1 = s2 = s3 = 0.0
    run_start = 0
    for step in range(len(rows)):
        value, weight = x[rows[step]], change[step]
        if before[step] == 0:
            top, run_start = t * value, step
            peak = s0 = s1 = s2 = s3 = 0.0
        if weight != 0:
            inside[rows[step]] = max(weight, 0.0)
            if t * value > top:  # Exponents are measured from the largest, so none overflows.
                shrink, top = np.exp(top - t * value), t * value
                peak, s0, s1, s2, s3 = (
                    peak * shrink,
                    s0 * shrink,
                    s1 * shrink,
                    s2 * shrink,
                    s3 * shrink,
                )
            term = weight * np.exp(t * value - top) if t != 0 else weight
            s0, s1, s2, s3 = (
                s0 + term,
                s1 + term * value,
                s2 + term * value**2,
                s3 + term * value**3,
            )
            peak = max(peak, s0)
        if failing[step] == 0:
            continue
        if s0 * _CANCELLATION < peak:
            top, s0, s1, s2, s3 = -np.inf, 0.0, 0.0, 0.0, 0.0
            for earlier in range(run_start, step + 1):
                if inside[rows[earlier]] > 0:
                    top = max(top, t * x[rows[earlier]])
            for earlier in range(run_start, step + 1):
                value = x[rows[earlier]]
                if change[earlier] > 0 and inside[rows[earlier]] > 0:
                    term = change[earlier] * np.exp(t * value - top)
                    s0, s1, s2, s3 = (
                        s0 + term,
                        s1 + term * value,
                        s2 + term * value**2,
                        s3 + term * value**3,
                    )
            peak = s0
        inverse = 1 / s0
        m1, m2 = s1 * inverse, s2 * inverse
        mean += failing[step] * m1
        variance += failing[step] * (m2 - m1 * m1)
        third += failing[step] * (s3 * inverse - m1 * (3 * m2 - 2 * m1 * m1))
        if for_tail:
            log_total += failing[step] * (np.log(s0) + top)
    return log_total, mean, variance, third


@inlined
def _exp(y: Any) -> Any:
    """Twelve digits of exp(y): the series of exp(y / 128), squared seven times."""
    r = (1 / 128) * y
    high = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + (1 / 40320) * r))
    power = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * high))))
    for _ in range(7):
        power = power * power
    return power


@kernel
def _add_logs(out: Floats, weight: float) -> None:
    for lane in range(WIDTH):
        out[_LOG_TOTAL, lane] += weight * np.log(out[_PRODUCT, lane])


@kernel
def _ordinary_cumulants(
    columns: Floats,
    left: int,
    scales: Floats,
    ts: Floats,
    rows: Ints,
    change: Floats,
    before: Floats,
    failing: Floats,
    out: Floats,
) -> None:
    """`_cumulants` of eight features at once. It also gives what shows whether they are right."""
    width, is_tilted = columns.shape[1], ts.any()
    scale, t = load(scales, left), load(ts, 0)
    zero = 0.0 * scale
    s0 = s1 = s2 = s3 = gross = mean = variance = third = cancelled = zero
    largest, product = load(out, _LARGEST_SQUARE * WIDTH), 1.0 + zero
    out[_LOG_TOTAL], factors, shared_weight = 0.0, 0, 0.0
    for step in range(len(rows)):
        prefetch(columns, rows[min(step + 16, len(rows) - 1)] * width + left)
        x, weight = scale * load(columns, rows[step] * width + left), change[step]
        if before[step] == 0:
            s0 = s1 = s2 = s3 = gross = zero
        square = x * x
        if is_tilted:
            term = weight * _exp(t * x)
        else:
            term, largest = weight + zero, largest + positive_part(square - largest)
        first = term * x
        s0, s1, s2, s3 = s0 + term, s1 + first, s2 + first * x, s3 + first * square
        if weight < 0:
            gross = gross - term
        events = failing[step]
        if events == 0:
            continue
        inverse = 1.0 / s0
        m1, m2, lost = s1 * inverse, s2 * inverse, gross * inverse
        mean, variance = mean + events * m1, variance + events * (m2 - m1 * m1)
        third = third + events * (s3 * inverse - m1 * (3.0 * m2 - 2.0 * m1 * m1))
        cancelled = cancelled + events * (lost * lost)
        if factors == _FACTORS or events != shared_weight:
            store(out, _PRODUCT * WIDTH, product)
            _add_logs(out, shared_weight)
            product, factors, shared_weight = 1.0 + zero, 0, events
        product, factors = product * s0, factors + 1
    store(out, _PRODUCT * WIDTH, product)
    _add_logs(out, shared_weight)
    store(out, _MEAN * WIDTH, mean)
    store(out, _VARIANCE * WIDTH, variance)
    store(out, _THIRD * WIDTH, third)
    store(out, _CANCELLED * WIDTH, cancelled)
    store(out, _LARGEST_SQUARE * WIDTH, largest)


@kernel
def _next_move(
    t: float, gap: float, variance: float, third: float, bracket: Floats, firth: bool
) -> float:
    """Halley's step, within a bracket that it narrows."""
    bracket[0 if gap > 0 else 1] = t
    newton, reach = gap / variance, 2 * abs(t) + 1
    bend = 0.0 if firth else newton * third / (2 * variance)
    move = min(max(newton / (1 + min(max(bend, -0.5), 1.0)), -reach), reach)
    return move if bracket[0] <= t + move <= bracket[1] else (bracket[0] + bracket[1]) / 2 - t


@kernel
def solve(
    columns: Floats,
    scales: Floats,
    scores: Floats,
    firth: Bools,
    rows: Ints,
    change: Floats,
    before: Floats,
    failing: Floats,
    for_tail: bool,
    roots: Floats,
    rates: Floats,
    curvatures: Floats,
) -> None:
    """For each feature, solve ``K'(t) = score`` by Halley's method within a shrinking bracket.

    Parameters
    ----------
    columns, scales : ndarray, shapes (n, width) and (width,)
        Centred features, and what brings each to about unit size. The width is padded to eights.
    scores : ndarray, shape (features,)
        Of the scaled features.
    firth : ndarray of bool, shape (features,)
        Where true, add Firth's correction to the score, which makes the root finite.
    rows, change, before, failing : ndarray
        From the `Walk`.
    for_tail : bool
        Whether `rates` and `curvatures` are wanted. The scores are then in standard deviations.
    roots, rates, curvatures : ndarray, shape (features,)
        Receive t, ``t * score - K(t)`` and ``K''(t)``.
    """
    inside, steps = np.empty(len(columns)), (rows, change, before, failing)
    # The step that is not checked leaves an error of about its cube.
    tolerance, tolerated_loss = 2e-2 if for_tail else 1e-4, _CANCELLATION**2 * failing.sum()
    for left in range(0, len(scores), WIDTH):
        ts, found, start = np.zeros(WIDTH), np.zeros((7, WIDTH)), np.zeros((3, WIDTH))
        brackets, is_open = np.empty((WIDTH, 2)), left + np.arange(WIDTH) < len(scores)
        brackets[:, 0], brackets[:, 1] = -np.inf, np.inf
        for done in range(_MAX_STEPS + 1):
            if not is_open.any():
                break
            is_moderate = is_open & (ts * ts * found[_LARGEST_SQUARE] <= _LARGEST_EXPONENT**2)
            if is_moderate.any():
                _ordinary_cumulants(columns, left, scales, ts, *steps, found)
            for lane in np.flatnonzero(is_open):
                j, t = left + lane, ts[lane]
                log_total, mean, variance, third, cancelled = found[:_LARGEST_SQUARE, lane]
                is_exact = cancelled <= tolerated_loss and np.isfinite(log_total)
                if not (is_moderate[lane] and is_exact):
                    x = columns[:, j] * scales[j]
                    log_total, mean, variance, third = _cumulants(x, t, *steps, for_tail, inside)
                if not done:
                    start[0, lane], start[1, lane], start[2, lane] = log_total, mean, variance
                log_start, centre, first_variance = start[:, lane]
                score = scores[j] * np.sqrt(first_variance) if for_tail else scores[j]
                # Without any variance left, the score is as large as it can be.
                is_at_end = done > 0 and variance <= 1e-13 * first_variance
                if is_at_end and firth[j]:
                    variance, third = 1e-13 * first_variance, -np.copysign(first_variance, t)
                gap, move = score - (mean - centre), 0.0
                if firth[j] or not is_at_end:
                    gap += third / (2 * variance) if firth[j] else 0.0
                    move = _next_move(t, gap, variance, third, brackets[lane], firth[j])
                # The last small step is taken along the Taylor series, which spares a pass.
                rate = t * (score + centre) - (log_total - log_start)
                rates[j] = rate + move * (gap - move * (variance / 2 + move * third / 6))
                roots[j], curvatures[j], ts[lane] = t + move, variance + move * third, t + move
                is_open[lane] = abs(move) > (1e-9 if firth[j] else tolerance) * max(abs(t), 1e-2)


@kernel
def has_no_maximum(
    columns: Floats, scores: Floats, first: Ints, last: Ints, events: Ints, active: Ints
) -> Bools:
    """Whether each event has the most extreme value of its risk set, on the side of the score."""
    out = np.ones(len(scores), np.bool_)
    for j in range(len(scores)):
        x = columns[:, j]
        for event in events:
            for row in active:
                if (x[row] - x[event]) * scores[j] > 0 and first[row] <= last[event] <= last[row]:
                    out[j] = False
                    break
            if not out[j]:
                break
    return out
