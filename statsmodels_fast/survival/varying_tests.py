"""Simultaneous bands for cumulative effects, and tests that an effect is zero or constant.

All three need the largest value of a normal process. Its covariance is estimated at some event
times, and paths are drawn from that.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from ..numerics.arrays import Floats, Ints, divide
from ..saving import Saved
from .varying_errors import Errors

_MOST_TIMES, _DRAWS = 128, 5000
# A Brownian path's peak exceeds its largest value on a grid by this many steps' deviations.
_OVERSHOOT = 0.5826


@dataclass(frozen=True)
class EffectTests(Saved, kind="effect tests"):
    """What is known of the cumulative effects without the rows.

    Attributes
    ----------
    times : ndarray, shape (m,)
        Event times, with about equally many events between them.
    errors : ndarray, shape (m, q)
        The pointwise standard errors there.
    peaks : ndarray, shape (draws, q)
        Of the drawn paths, relative to the band's shape.
    statistics, pvalues : ndarray, shape (2, q)
        Of no effect, and of a constant one.
    """

    times: Floats
    errors: Floats
    peaks: Floats
    statistics: Floats
    pvalues: Floats

    def reach(self, errors: Floats, alpha: float) -> Floats:
        """Half the width of the simultaneous band, where the standard errors are these."""
        return self.least_quantiles(alpha) / 2 * _band_shape(errors, self.errors)

    def least_quantiles(self, alpha: float) -> Floats:
        """That half width in standard errors, where it is least."""
        return 2 * np.quantile(self.peaks.astype(float), 1 - alpha, axis=0)


def _band_shape(errors: Floats, on_grid: Floats) -> Floats:
    """Hall and Wellner's shape, which is narrowest, in standard errors, at the median event.

    It is wide at both ends, where a few events decide the estimate and it is far from normal.
    """
    middle = on_grid[len(on_grid) // 2]
    middle = np.where(middle > 0, middle, on_grid.max(axis=0))
    return divide(errors**2 + middle**2, middle)


@cache
def _noise() -> Floats:
    """The seed is fixed, so that a report can be repeated."""
    return np.random.default_rng(0).standard_normal((_MOST_TIMES, _DRAWS), np.float32)


def _sizes(root: Floats) -> Floats:
    """The absolute values of paths with covariance ``root' root``, shape (times, draws)."""
    return np.abs(root.T.astype(np.float32) @ _noise()[: len(root)])


def _grid(failing: Floats) -> Ints:
    events = np.flatnonzero(failing)
    if len(events) <= _MOST_TIMES:
        return events
    shares = np.cumsum(failing[events]) / failing.sum()
    return events[
        np.unique(np.searchsorted(shares, np.arange(1, _MOST_TIMES + 1) / _MOST_TIMES - 1e-9))
    ]


def examine_effects(errors: Errors) -> EffectTests:
    """Find the bands and test each effect."""
    fit, line = errors.fit, errors.fit.line
    failing = line.at_ends(fit.risk.failing)
    steps, q = _grid(failing), fit.x.shape[1]
    times, between = line.times[steps], np.searchsorted(steps, np.flatnonzero(failing))
    pointwise = np.sqrt(errors.variances(times))
    passed_over = 1 - 1 / np.sqrt(np.bincount(between))
    peaks, statistics, pvalues = np.empty((_DRAWS, q)), np.empty((2, q)), np.empty((2, q))
    for j, cov in enumerate(errors.covariances(times)):
        sizes, vectors = np.linalg.eigh(cov)
        root = (vectors * np.sqrt(np.maximum(sizes, 0.0))) @ vectors.T
        overshoot = (
            _OVERSHOOT * passed_over * np.linalg.norm(np.diff(root, axis=1, prepend=0.0), axis=0)
        )
        per_width = divide(1.0, _band_shape(pointwise, pointwise)[:, j])
        peaks[:, j] = (
            _sizes(root * per_width) + (overshoot * per_width).astype(np.float32)[:, None]
        ).max(axis=0)

        # Each increment weighs as its precision, so that the unsteady end does not decide.
        weights = np.bincount(between) / np.bincount(between, fit.inverse[failing > 0, j, j])
        paths = np.vstack([fit.effects.totals[steps, j], root])
        statistics[:, j], pvalues[:, j] = _tests(
            np.diff(paths, axis=1, prepend=0.0), weights, line.clock()[steps]
        )
    return EffectTests(
        times, pointwise, np.sort(peaks, axis=0).astype(np.float32), statistics, pvalues
    )


def _tests(increments: Floats, weights: Floats, clock: Floats) -> Floats:
    """Both statistics and both p-values. The first row is the estimate, and the rest its root."""
    periods = np.diff(clock, prepend=0.0)
    # Events at time 0 stand for a period of unknown length, so they say nothing of constancy.
    usable = weights * (periods > 0)
    slopes = divide(increments @ usable, periods @ usable)
    processes = increments * weights, (increments - np.outer(slopes, periods)) * usable
    unit, out = np.linalg.norm(increments[1:] @ weights), np.full((2, 2), np.nan)
    for which, process in enumerate(
        processes[: 1 + (np.count_nonzero(usable) > 1)] if unit else ()
    ):
        observed, root = np.split(np.cumsum(process, axis=1) / unit, [1])
        statistic, spreads = np.abs(observed).max(), np.linalg.norm(root, axis=0)
        resampled = (1 + np.sum(_sizes(root).max(axis=0) >= statistic)) / (1 + _DRAWS)
        # The truth lies between these limits, and Bonferroni's goes below what draws can resolve.
        alone = 2 * special.ndtr(-statistic / np.maximum(spreads, 1e-12))
        out[:, which] = statistic, np.clip(resampled, alone.max(), alone.sum())
    return out
