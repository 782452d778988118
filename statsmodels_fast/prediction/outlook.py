"""Predictions that take whole curves: incidence, mean and median time, conditional survival."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.study import Facts
from ..messages import quote, some
from ..numerics.arrays import Floats, Ints, divide, scale_rows
from ..survival.competing import Course
from ..survival.influence import Gradient, Influence
from ..survival.units import Units
from ..survival.varying import VaryingFit
from .hazard import FittedHazard, Subjects, check_table
from .reader import Reader
from .varying_hazard import VaryingHazard

# With more knots the cost would be rows times rows. Then each third of a coarser grid is spread
# over the knots, over time, and over the largest jumps.
_MOST_KNOTS, _THIRD_OF_A_GRID, _LARGE_JUMP = 2000, 64, 0.002
_CHUNK_ELEMENTS = 1 << 17


def place_of(facts: Facts, cause: Any) -> int:
    """Which of the outcome's causes is meant; by default the event."""
    if cause is not None and cause not in facts.causes:
        known = f"Use one of {some(facts.causes, limit=10)}."
        unnamed = "Leave it out, or fit to Surv(..., event=, censored=)."
        raise ValueError(f"There is no cause {quote(cause)}. {known if facts.causes else unnamed}")
    return 0 if cause is None else facts.causes.index(cause)


@dataclass(frozen=True)
class Outlook:
    """Some rows to predict for, with the hazards of all causes.

    Attributes
    ----------
    hazards : list of FittedHazard
    values : list of ndarray
        The rows' columns, for each hazard.
    strata : ndarray of int
    monotone : bool
        Whether each cause's cumulative hazard is replaced by its running maximum.
    given : float or None
        A time that the rows have survived.
    """

    hazards: list[FittedHazard]
    values: list[Floats]
    strata: Ints
    monotone: bool = True
    given: float | None = None

    def take(self, rows: Any) -> Outlook:
        """Some of the rows."""
        return replace(self, values=[own[rows] for own in self.values], strata=self.strata[rows])

    def _grid(self, stratum: int, times: Floats) -> Floats:
        """The ends of the steps, up to the last of some times; empty if nothing is known."""
        curves = [hazard.curve_in(stratum, False) for hazard in self.hazards]
        if curves[0] is None:
            return np.empty(0)
        knots = curves[0].knots
        wanted = np.r_[times[times <= knots[-1]], [] if self.given is None else self.given]
        if not len(wanted) or wanted.max() > knots[-1]:
            return np.empty(0)
        if len(knots) > _MOST_KNOTS:
            jumps = np.sum([curve.jumps[:, 0] for curve in curves if curve], axis=0)
            largest = np.argsort(-jumps, kind="stable")[:_THIRD_OF_A_GRID]
            shares = np.linspace(0, 1, _THIRD_OF_A_GRID)
            in_time = np.searchsorted(knots, shares * knots[-1])
            in_rank = (shares * (len(knots) - 1)).astype(np.intp)
            knots = knots[np.r_[in_rank, in_time, largest[jumps[largest] > _LARGE_JUMP]]]
        return np.union1d(knots[knots < wanted.max()], wanted)

    def courses(self, times: Floats) -> Iterator[tuple[Ints, int, Floats, Course]]:
        """Some rows at a time, with their stratum and its grid."""
        competes = len(self.hazards) > 1
        for stratum, places in pd.Series(self.strata).groupby(self.strata).indices.items():
            if stratum < 0 or not len(grid := self._grid(stratum, times)):
                continue
            corners = np.column_stack([np.nextafter(grid, -np.inf), grid]).ravel()
            counts = corners > (-1.0 if self.given is None else self.given)
            widths = np.diff(np.repeat(grid, 2), prepend=0.0) * counts
            # One cause keeps the survival that it has by itself, with its allowance for ties.
            curves = [hazard.curve_in(stratum, not competes) for hazard in self.hazards]
            step = max(_CHUNK_ELEMENTS // len(corners), 1)
            for rows in np.split(places, range(step, len(places), step)):
                totals = np.zeros((len(curves), len(rows), len(corners) + 1))
                for out, hazard, curve, values in zip(
                    totals, self.hazards, curves, self.values, strict=True
                ):
                    assert curve is not None
                    centred = values[rows] - hazard.centres[stratum]
                    out[:, 1:] = hazard.along(curve, centred, corners, False)
                if self.monotone:
                    np.maximum.accumulate(totals, axis=2, out=totals)
                increments = np.diff(totals, axis=2) * counts
                yield rows, stratum, grid, Course(increments, widths, competes, self.monotone)

    def predict(self, which: str, cause: int, times: Floats) -> Floats:
        """Rows by times of the "survival", the "rmst" or a cause's "incidence"."""
        check_table(len(self.strata), len(times))
        out = np.full((len(self.strata), len(times)), np.nan)
        for rows, _, grid, course in self.courses(times):
            known = times <= grid[-1]
            ends = 2 * np.searchsorted(grid, times[known]) + 1
            out[np.ix_(rows, known)] = course.values(which, cause)[:, ends]
        return out

    def quantiles(self, levels: Floats) -> Floats:
        """When survival first falls to each level; NaN if it does not during follow-up."""
        out = np.full((len(self.strata), len(levels)), np.nan)
        for stratum in np.unique(self.strata[self.strata >= 0]):
            places = np.flatnonzero(self.strata == stratum)
            end = np.array([self.hazards[0].end_of_follow_up(stratum)])
            for rows, _, grid, course in self.take(places).courses(end):
                out[places[rows]] = course.quantiles(levels, grid)
        return out


class OutlookErrors:
    """The sampling errors of an unpenalised fit's outlooks."""

    def __init__(self, hazard: FittedHazard, units: Units) -> None:
        self._hazard, self.units = hazard, units
        varying = np.array(hazard.study.design.varying, np.intp)
        self._order = np.r_[varying, np.setdiff1d(np.arange(len(hazard.params)), varying)]

    @cached_property
    def _influences(self) -> list[Influence]:
        hazard, causes = self._hazard, self._hazard.causes
        if isinstance(hazard, VaryingHazard):
            first = hazard.fit
        else:
            first = VaryingFit(hazard.fitted_risk, hazard.centred[:, :0], hazard.centred)
        risk = first.risk
        fits = [first, *(first.with_status(rival.fitted_risk.status) for rival in causes[1:])]
        failing = self.units.copies * np.any([fit.risk.event_weights > 0 for fit in fits], axis=0)
        is_tied = np.bincount(risk.last, failing, len(risk.knots)) > 1
        return [
            Influence(fit, own.score_residuals() if self.units.is_robust else None, is_tied)
            for fit, own in zip(fits, causes, strict=True)
        ]

    def linearise(
        self, outlook: Outlook, shares: Floats, which: str, cause: int, times: Floats
    ) -> tuple[Floats, Floats]:
        """The rows' predictions, and each fitted row's influence on their weighted sum."""
        hazard, values = self._hazard, np.full((len(shares), len(times)), np.nan)
        sums: dict[int, tuple[Floats, Floats]] = {}
        for rows, stratum, grid, course in outlook.courses(times):
            slopes, known = course.slopes(which, cause), times <= grid[-1]
            ends = 2 * np.searchsorted(grid, times[known]) + 1
            values[np.ix_(rows, known)] = slopes.values[:, ends]
            centred = (outlook.values[0][rows] - hazard.centres[stratum])[:, self._order]
            columns = scale_rows(shares[rows], np.column_stack([np.ones(len(rows)), centred]))
            if stratum not in sums:
                shape = len(slopes.own), 2 * len(grid), columns.shape[1], len(times)
                sums[stratum] = grid, np.zeros(shape)
            total = sums[stratum][1]
            products = columns[:, :, None] * np.nan_to_num(values[rows])[:, None, :]
            total -= np.tensordot(slopes.harm, products, (0, 0))
            for of_cause, own in zip(total, slopes.own, strict=True):
                of_cause += 0.0 if own is None else (own.T @ columns)[:, :, None]

        influence = np.zeros((len(self.units.weights), len(times)))
        for place, of_cause in enumerate(self._influences if sums else ()):
            influence += of_cause.of(
                [
                    self._gradient(stratum, grid, total[place], times, outlook.given)
                    for stratum, (grid, total) in sums.items()
                ]
            )
        return values, np.where(np.isnan(shares @ values), np.nan, influence)

    def _gradient(
        self, stratum: int, grid: Floats, slopes: Floats, times: Floats, given: float | None
    ) -> Gradient:
        counts = (grid[:, None] <= times) & (grid > (-1.0 if given is None else given))[:, None]
        factors = 1.0 * counts
        if len(self._hazard.causes) == 1:  # Ties have stretched the increments.
            plain, stretched = (self._hazard.curve_in(stratum, own) for own in (False, True))
            assert plain is not None
            assert stretched is not None
            steps = (np.diff(own.at(0, grid)[:, 1], prepend=0.0) for own in (stretched, plain))
            factors = scale_rows(np.maximum(divide(*steps), 1.0), factors)
        return Gradient(stratum, grid, *(slopes[part::2] * factors[:, None] for part in (0, 1)))

    def of_rows(self, outlook: Outlook, which: str, cause: int, times: Floats) -> Floats:
        """The standard error of each row's predictions. Each row has its own `times`."""
        errors, width = np.full(times.shape, np.nan), max(_CHUNK_ELEMENTS * 8 // self.units.size, 8)
        for row, own in enumerate(times):
            one = outlook.take([row])
            for left in range(0, len(own) * bool(np.isfinite(one.values[0]).all()), width):
                part = own[left : left + width]
                influence = self.linearise(one, np.ones(1), which, cause, part)[1]
                errors[row, left : left + width] = np.sqrt(self.units.variances(influence))
        return errors


def outlook_of(hazard: FittedHazard, subjects: Subjects, reader: Reader, **options: Any) -> Outlook:
    """The outlook of some rows that `hazard` has read. Other causes may need other columns."""
    values = hazard.values_by_cause(subjects.values, lambda own: reader.subjects(own).values)
    assert subjects.strata is not None
    return Outlook(hazard.causes, values, subjects.strata, **options)
