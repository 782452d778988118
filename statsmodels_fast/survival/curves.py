"""Cumulative curves in time: the baseline, and a row's cumulative hazard."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from ..numerics.arrays import Floats, Ints, divide, scale_rows
from ..saving import Saved
from .risksets import RiskSets


@dataclass(frozen=True)
class Curve(Saved, kind="curve"):
    """A function of time for each stratum, which drifts linearly between knots and jumps at them.

    Attributes
    ----------
    knots : ndarray, shape (m,)
        By stratum and then by time; a stratum's last knot is the end of its follow-up.
    starts : ndarray of int, shape (strata + 1,)
        Where each stratum's knots begin.
    totals, jumps, rates : ndarray, shape (m, q)
        The value at each knot, the jump there, and the slope just before it.
    """

    knots: Floats
    starts: Ints
    totals: Floats
    jumps: Floats
    rates: Floats

    @classmethod
    def of(cls, risk: RiskSets, jumps: Floats, rates: Floats) -> Curve:
        """Integrate jumps and rates, given per slot, over the time when someone is at risk."""
        rates = scale_rows(risk.count > 0, rates)
        totals = risk.accumulate(jumps + scale_rows(risk.length, rates))
        used = np.zeros(len(risk.knots), bool)  # Rows of weight zero leave no knots.
        used[risk.last[risk.active]] = True
        if risk.has_entry:
            used[risk.first[risk.active] - 1] = True
        starts = np.searchsorted(risk.slot_strata[used], np.arange(len(risk.stratum_start)))
        return cls(risk.knots[used], starts, totals[used], jumps[used], rates[used])

    @classmethod
    def along(cls, knots: Floats, jumps: Floats, rates: Floats) -> Curve:
        """Integrate jumps and rates on a single time axis."""
        totals = np.cumsum(jumps + scale_rows(np.diff(knots, prepend=0.0), rates), axis=0)
        return cls(knots, np.array([0, len(knots)]), totals, jumps, rates)

    def span(self, stratum: int) -> slice:
        """One stratum's knots."""
        return slice(self.starts[stratum], self.starts[stratum + 1])

    def of_stratum(self, stratum: int) -> Curve:
        """One stratum's curve by itself."""
        span = self.span(stratum)
        knots = self.knots[span]
        starts = np.array([0, len(knots)])
        return Curve(knots, starts, self.totals[span], self.jumps[span], self.rates[span])

    def at(self, stratum: int, times: Floats) -> Floats:
        """The values at some times, shape (times, q); NaN after the end of follow-up."""
        span = self.span(stratum)
        following = span.start + np.searchsorted(self.knots[span], times)
        inside = following < span.stop
        slot = np.where(inside, following, 0)
        early = self.knots[slot] - times
        values = self.totals[slot] - scale_rows(early > 0, self.jumps[slot])
        values -= scale_rows(early, self.rates[slot])
        return np.where(inside[:, None], values, np.nan)


def hazard_curve(risk: RiskSets, linear: Floats) -> Curve:
    """Two curves, A and E: a row with centred linear predictor x has the hazard ``A + x E``."""
    jumps = np.column_stack([risk.hazard, np.zeros_like(risk.hazard)])
    return Curve.of(risk, jumps, np.column_stack([-risk.means(linear), np.ones_like(risk.hazard)]))


def cumulative_hazards(
    curve: Curve, stratum: int, linear: Floats, times: Floats, monotone: bool
) -> Floats:
    """Each row's cumulative hazard, shape (rows, times). If `monotone`, its running maximum."""
    level, exposure = curve.at(stratum, times).T
    hazards = level + np.outer(linear, exposure)
    if not monotone:
        return hazards
    # Jumps go up and the drift is linear, so a maximum is at a knot or at the time itself.
    span = curve.span(stratum)
    totals = curve.totals[span]
    reached = np.searchsorted(curve.knots[span], times, side="right")
    highest, passed = np.zeros(len(linear)), 0
    for column in np.argsort(times):
        if reached[column] > passed:
            highest = np.maximum(highest, _upper_envelope(totals[passed : reached[column]], linear))
            passed = reached[column]
        hazards[:, column] = np.maximum(hazards[:, column], highest)
    return hazards


def _upper_envelope(lines: Floats, x: Floats) -> Floats:
    """The largest of ``intercept + slope * x`` over lines whose slopes never fall."""
    if len(lines) <= 16:
        return (lines[:, :1] + lines[:, 1:] * x).max(axis=0)
    # Where the slope stays, nobody was at risk, and the line is the same.
    lines = lines[np.r_[np.diff(lines[:, 1]) > 0, True]]
    rise, run = np.diff(lines, axis=0).T
    if not len(run):
        return lines[0, 0] + lines[0, 1] * x
    # The concave hull of the points (slope, intercept) says from which x each line is the highest.
    crossings = isotonic_regression(-divide(rise, run), weights=np.maximum(run, 1e-300)).x
    best = lines[np.searchsorted(crossings, x)]
    return best[:, 0] + best[:, 1] * x
