"""Compiled one-dimensional fits of Cox's partial likelihood, with Breslow's handling of ties.

With the risk sets held fixed, each event picks a row at random. The cumulant generating function
of a feature's score is then ``K(t) = sum over events of log mean exp(t (x - mean))``, and Cox's
log-likelihood is ``t * score - K(t)``. So one solver gives both the marginal Cox coefficient and
the saddlepoint of the score.
"""

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints
from .jit import kernel

_MAX_STEPS = 100
# Sums are rebuilt when rows that left had made them this many times larger.
_CANCELLATION = 1e4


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
    """Sum over events the tilted risk set's log total, mean, variance and third moment."""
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


@kernel
def solve(
    columns: Floats,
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
    columns : ndarray, shape (features, n)
        Centred and scaled to about unit size.
    scores : ndarray, shape (features,)
    firth : ndarray of bool, shape (features,)
        Where true, add Firth's correction to the score, which makes the root finite.
    rows, change, before, failing : ndarray
        From the `Walk`.
    for_tail : bool
        Whether `rates` and `curvatures` are wanted. The scores are then in standard deviations.
    roots, rates, curvatures : ndarray, shape (features,)
        Receive t, ``t * score - K(t)`` and ``K''(t)``.
    """
    inside = np.empty(columns.shape[1])
    # The step that is not checked leaves an error of about its cube.
    tolerance = 2e-2 if for_tail else 1e-4
    for j in range(len(columns)):
        x, t, low, high = columns[j], 0.0, -np.inf, np.inf
        log_start, centre, variance, third = _cumulants(
            x, t, rows, change, before, failing, for_tail, inside
        )
        log_total, mean, first_variance = log_start, centre, variance
        score = scores[j] * np.sqrt(variance) if for_tail else scores[j]
        for _ in range(_MAX_STEPS):
            gap = score - (mean - centre) + (third / (2 * variance) if firth[j] else 0.0)
            low, high = (t, high) if gap > 0 else (low, t)
            newton, reach = gap / variance, 2 * abs(t) + 1
            bend = 0.0 if firth[j] else newton * third / (2 * variance)  # Halley's correction
            move = min(max(newton / (1 + min(max(bend, -0.5), 1.0)), -reach), reach)
            if not low <= t + move <= high:
                move = (low + high) / 2 - t
            if abs(move) <= (1e-9 if firth[j] else tolerance) * max(abs(t), 1e-2):
                break
            t += move
            log_total, mean, variance, third = _cumulants(
                x, t, rows, change, before, failing, for_tail, inside
            )
            if variance <= 1e-13 * first_variance:  # The score is as large as it can be.
                move = 0.0
                if not firth[j]:
                    break
                variance, third = 1e-13 * first_variance, -np.copysign(first_variance, t)
        # The last small step is taken along the Taylor series, which spares a pass.
        rate = t * (score + centre) - (log_total - log_start)
        rates[j] = rate + move * (gap - move * (variance / 2 + move * third / 6))
        roots[j], curvatures[j] = t + move, variance + move * third


@kernel
def has_no_maximum(
    columns: Floats, scores: Floats, first: Ints, last: Ints, events: Ints, active: Ints
) -> Bools:
    """Whether each event has the most extreme value of its risk set, on the side of the score."""
    out = np.ones(len(columns), np.bool_)
    for j in range(len(columns)):
        x = columns[j]
        for event in events:
            for row in active:
                if (x[row] - x[event]) * scores[j] > 0 and first[row] <= last[event] <= last[row]:
                    out[j] = False
                    break
            if not out[j]:
                break
    return out
