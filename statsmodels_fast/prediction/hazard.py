"""A fitted additive hazard: its baseline, residuals and predictions, however it was estimated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..formula.newdata import NewData
from ..inputs.columns import as_floats, as_series
from ..inputs.study import MOST_DENSE_ELEMENTS, Study
from ..inputs.surv import TIE_TOLERANCE, in_days
from ..messages import warn
from ..numerics.arrays import Bools, Floats, Ints, as_slice, divide
from ..numerics.linalg import Cholesky
from ..saving import Saved
from ..storage.source import FeatureSource
from ..survival import martingales
from ..survival.curves import Curve, cumulative_hazards, hazard_curve
from ..survival.equations import equations
from ..survival.risksets import RiskSets
from ..survival.scan import filled
from ..survival.ties import Periods, TiedEvents
from . import time_scale
from .profile import Cohorts, Profile

_CLEARLY_NEGATIVE = 0.1  # of the cumulative hazard at the stratum's mean
_EVENTS_TO_SELECT = 20


@dataclass(frozen=True)
class Subjects:
    """Rows to predict for: their columns, their labels (if any) and their strata."""

    values: Floats
    index: pd.Index | None
    strata: Ints | None
    are_centred: bool = False


class FittedHazard(Saved, kind="hazard"):
    """Coefficients with the study of just their columns.

    Parameters
    ----------
    study : Study
        Its features are one small, complete array.
    params : ndarray
    """

    _allows_for_ties = True  # False in results from older files, which predict as they did
    own_rivals: list[FittedHazard] | None = None  # competing causes that were fitted separately

    def __init__(self, study: Study, params: Floats) -> None:
        self.study, self.params = study, params

    def _saved_state(self) -> dict[str, Any]:
        # Without the rows, the curves could not be worked out again.
        return super()._saved_state() | ({} if self.study.has_rows else self._from_rows())

    def _from_rows(self) -> dict[str, Any]:
        rivals = [rival.without_data() for rival in self.causes[1:]]
        parts = {"curve": self.curve, "centres": self.centres, "periods": self.periods}
        return parts | {"profile": self.profile, "own_rivals": rivals}

    @property
    def causes(self) -> list[FittedHazard]:
        """The event's hazard, which is this one, and then that of each competing cause."""
        return [self, *(self._alike_rivals if self.own_rivals is None else self.own_rivals)]

    @cached_property
    def _alike_rivals(self) -> list[FittedHazard]:
        return [self._of_cause(place) for place in range(1, len(self.study.facts.causes))]

    def _of_cause(self, place: int) -> Self:
        """Another cause's hazard in the same columns, without a penalty."""
        rival = object.__new__(type(self))
        vars(rival).update(self._saved_state(), study=self.study.of_cause(place))
        vars(rival).update(centred=self.centred, centres=self.centres)
        residuals = martingales.null_residuals(rival.study.sample.risk)
        rival.params = self._factor_of_d.solve(residuals @ self.centred)
        return rival

    @cached_property
    def _factor_of_d(self) -> Cholesky:
        return Cholesky(equations(self.study.sample.risk, self.centred).D)

    def without_data(self) -> Self:
        """A copy that still predicts for new rows."""
        bare = object.__new__(type(self))
        vars(bare).update(self._saved_state(), study=self.study.without_data())
        vars(bare).update(self._from_rows())
        return bare

    @cached_property
    def centred(self) -> Floats:
        """The columns, centred within strata."""
        return self.study.sample.risk.centre(self.study.features.to_array())

    @cached_property
    def linear(self) -> Floats:
        """The linear predictor of the centred columns."""
        return self.centred @ self.params

    @cached_property
    def centres(self) -> Floats:
        """Each stratum's column means."""
        return self.study.sample.risk.stratum_means(self.study.features.to_array())

    @property
    def column_coefs(self) -> Floats:
        """A coefficient for each column of the design."""
        return self.params

    @cached_property
    def profile(self) -> Profile | None:
        """Where the columns lay; None if an older file has lost that."""
        study = self.study
        if not study.has_rows:
            return None
        values, cohorts = study.features.to_array(), Cohorts.of(study.sample.risk)
        if study.design.fills is not None:
            values = np.where(values == study.design.fills, np.nan, values)
        return Profile.stacked(cohorts, cohorts.describe(values))

    @cached_property
    def curve(self) -> Curve:
        """The cumulative hazard at each stratum's mean, and its slope in the linear predictor."""
        return hazard_curve(self.study.sample.risk, self.linear)

    @property
    def _people(self) -> Floats:
        """How many people each row is. A weight that counts several is a tie by itself."""
        facts, risk = self.study.facts, self.study.sample.risk
        are_counts = not (facts.fractional_weights or facts.sampled_weights)
        return risk.weights if are_counts else 1.0 * risk.active

    @property
    def ties(self) -> TiedEvents:
        """The tied events."""
        return TiedEvents(self.fitted_risk, self._people * self.fitted_risk.active)

    @cached_property
    def periods(self) -> Periods | None:
        """What survival needs if events are tied."""
        ties = self.ties
        return self._periods(ties) if len(ties.slots) and self._allows_for_ties else None

    def _periods(self, ties: TiedEvents) -> Periods:
        lengths = ties.totals(self.study.sample.risk.length)
        return ties.additive(self.linear[:, None], lengths[:, None])

    def score_residuals(self) -> Floats:
        """A row for each observation and a column for each coefficient."""
        return martingales.score_residuals(self.study.sample.risk, self.centred, self.linear)

    @property
    def fitted_risk(self) -> RiskSets:
        """The risk sets of the stretch of time that was fitted."""
        return self.study.sample.risk

    @cached_property
    def residuals(self) -> Floats:
        """The martingale residuals, with zeros where there are none."""
        return np.nan_to_num(self.martingale_residuals())

    def martingale_residuals(self) -> Floats:
        """Observed minus expected events."""
        risk, linear = self.study.sample.risk, self.linear
        if not risk.active.all():  # Rows of weight zero have a residual too.
            linear = (self.study.features.to_array() - self.centres[risk.strata]) @ self.params
            residuals = martingales.martingale_residuals(risk, np.nan_to_num(linear))
            return np.where(np.isnan(linear), np.nan, residuals)
        return martingales.martingale_residuals(risk, linear)

    def effects_of(self, centred: Floats) -> Floats:
        """What centred linear predictors mean: differences in hazard, or log hazard ratios."""
        return centred

    def values_in(self, new: NewData) -> Floats:
        """What `params` multiply, for new rows."""
        return new.values

    def values_from(self, source: FeatureSource) -> Floats:
        """The same for other rows of the source that the model's columns were picked from."""
        design = self.study.design
        return filled(source.columns(design.positions), design.fills, source.impute)

    def values_by_cause(
        self, values: Floats, read: Callable[[FittedHazard], Floats]
    ) -> list[Floats]:
        """Some rows' values for each of `causes`. Those with other columns `read` their own."""
        return [values if c.study.design is self.study.design else read(c) for c in self.causes]

    def end_of_follow_up(self, stratum: int) -> float:
        """The last time that a stratum has a baseline for."""
        return float(self.curve.knots[self.curve.span(stratum)].max(initial=0))

    def times(self, times: Any, strata: Any) -> tuple[Floats, pd.Index]:
        """Read the times to predict at, and warn of any beyond the follow-up of these strata."""
        knots = np.unique(self.curve.knots)
        if times is None:
            return knots, pd.Index(knots, name="time")
        snapped, asked = read_times(times, self.study.facts.unit, knots)
        ends = [self.end_of_follow_up(stratum) for stratum in np.unique(strata) if stratum >= 0]
        if ends and snapped.max() > min(ends):
            warn_beyond(min(ends), " in one stratum" if self.study.facts.strata is not None else "")
        elif message := time_scale.of_the_times(self.curve, snapped):
            warn(message)
        return snapped, pd.Index(asked, name="time")

    def survival(self, subjects: Subjects, times: Floats) -> Floats:
        """A row for each subject and a column for each time."""
        return np.exp(-self.cumulative_hazards(subjects, times, monotone=True, for_survival=True))

    def cumulative_hazards(
        self, subjects: Subjects, times: Floats, monotone: bool, for_survival: bool = False
    ) -> Floats:
        """A row for each subject and a column for each time.

        `for_survival` gives minus the log of survival, which differs only if events are tied.
        """
        assert subjects.strata is not None
        check_table(len(subjects.values), len(times))
        hazards = np.full((len(subjects.values), len(times)), np.nan)
        for stratum, rows, centred in self.by_stratum(subjects):
            if (curve := self.curve_in(stratum, for_survival)) is not None:
                hazards[rows] = self.along(curve, centred, times, monotone)
        return hazards

    def curve_in(self, stratum: int, for_survival: bool) -> Curve | None:
        """One stratum's curves, which `along` combines for each row; None if it has no rows."""
        if not len(self.curve.knots[self.curve.span(stratum)]):
            return None
        curve = self._stratum_curve(stratum)
        return self.periods.applied_to(curve, stratum) if for_survival and self.periods else curve

    def stretch(self, stratum: int, times: Floats) -> Floats:
        """By how much ties have multiplied the differences between rows, on average so far."""
        plain, stretched = (self.curve_in(stratum, for_survival) for for_survival in (False, True))
        if plain is None or stretched is None:
            return np.ones(len(times))
        return np.fmax(divide(stretched.at(0, times)[:, 1], plain.at(0, times)[:, 1]), 1.0)

    def _stratum_curve(self, stratum: int) -> Curve:
        return self.curve.of_stratum(stratum)

    def along(self, curve: Curve, centred: Floats, times: Floats, monotone: bool) -> Floats:
        """The cumulative hazards of some centred rows, from their stratum's curves."""
        return cumulative_hazards(curve, 0, centred @ self.params, times, monotone)

    def negative_rows(self, subjects: Subjects, earliest: float = 0.0) -> tuple[Bools, float]:
        """The rows whose cumulative hazard is clearly negative at some time, and that time.

        It is no earlier than the median event time. Before a few events are in, chance alone takes
        the curves of many rows below zero.
        """
        events = self.curve.knots[self.curve.jumps[:, 0] > 0]
        time = max(float(np.median(events)) if len(events) else 0.0, earliest)
        negative = np.zeros(len(subjects.values), bool)
        for stratum, rows, centred in self.by_stratum(subjects):
            if (curve := self.curve_in(stratum, False)) is not None:
                at = np.array([min(time, curve.knots[-1])])
                floor = -_CLEARLY_NEGATIVE * abs(curve.at(0, at)[0, 0])
                # A stratum that has had no events says nothing.
                has_events = curve.jumps[curve.knots <= time, 0].any()
                negative[rows] = has_events & (self.along(curve, centred, at, False)[:, 0] < floor)
        return negative, time

    def by_stratum(self, subjects: Subjects) -> list[tuple[int, Ints, Floats]]:
        """Each stratum's subjects, with their columns centred like the stratum's."""
        places = pd.Series(subjects.strata).groupby(subjects.strata).indices
        parts = [(s, at, subjects.values[as_slice(at)]) for s, at in places.items() if s >= 0]
        if subjects.are_centred:
            return parts
        return [(s, at, values - self.centres[s]) for s, at, values in parts]

    def drawing_times(self) -> Floats:
        """Each knot and a time just before it, so that jumps are drawn upright."""
        knots = np.unique(self.curve.knots)
        if len(knots) > 2000:
            return np.r_[0.0, knots[np.linspace(0, len(knots) - 1, 2000).astype(int)]]
        return np.unique(np.r_[0.0, knots * (1 - 1e-8), knots])


Fitted = tuple[FittedHazard, FittedHazard | None]  # a model, and that of its kept covariates


def clinical_hazard(analysis: Analysis) -> FittedHazard | None:
    """The model of the kept covariates alone, against which validation measures the features."""
    if not len(analysis.kept):
        return None
    narrow = analysis.study.gathered(analysis.kept)
    d, D, _ = equations(narrow.sample.risk, narrow.features.to_array())
    return FittedHazard(narrow, Cholesky(D).solve(d))  # Collinear columns get zeros.


def with_rivals(analysis: Analysis, fit: Callable[[Analysis], Fitted], fitted: Fitted) -> Fitted:
    """Give a model, and its clinical one, competing causes that the same method has fitted.

    Other features may predict those. A cause with too few events gets just the kept covariates.
    """
    rivals: list[Fitted] = []
    for place in range(1, len(analysis.study.facts.causes)):
        other = analysis.of_cause(place)
        if other.study.facts.n_events >= _EVENTS_TO_SELECT:
            rivals.append(fit(other))
        else:
            clinical = clinical_hazard(other)
            bare = FittedHazard(other.study.gathered(np.empty(0, np.intp)), np.empty(0))
            rivals.append((clinical or bare, clinical))
    for hazard, own in zip(fitted, zip(*rivals, strict=True), strict=False):
        if hazard is not None:
            hazard.own_rivals = list(own)
    return fitted


def check_table(n_rows: int, n_times: int) -> None:
    """Refuse a table of curves that is too large."""
    if n_rows * n_times > MOST_DENSE_ELEMENTS:
        raise ValueError(
            f"{n_rows:,} rows at {n_times:,} times is more than the limit of "
            f"{MOST_DENSE_ELEMENTS:,} values. Pass fewer times=, or predict in parts."
        )


def rounded_quartiles(events: Floats, end: float) -> Floats:
    """The usual times to report. Rounding takes none before the first event, or up to `end`."""
    quartiles = np.quantile(events, [0.25, 0.5, 0.75], method="lower")
    rounded = np.array([float(f"{time:.2g}") for time in quartiles])
    return np.unique(np.where((events.min() <= rounded) & (rounded < end), rounded, quartiles))


def warn_beyond(end: float, where: str = "") -> None:
    """Warn that some times lie past the end of follow-up."""
    warn(
        f"Follow-up ends at time {end:g}{where}, and the data say nothing about later times. "
        "Results there are NaN. Check that the times are in the model's unit."
    )


def read_times(
    times: Any, unit: str | None, knots: Floats, name: str = "times"
) -> tuple[Floats, Floats]:
    """Times as numbers: those to compute with, and those that were asked for."""
    column = as_series(times if pd.api.types.is_list_like(times) else [times], name)
    if column.dtype.kind == "m" and unit is None:
        raise ValueError("times are timedeltas, but the model's were numbers. Pass numbers.")
    asked = as_floats(in_days(column), name)
    if not len(asked) or not (asked >= 0).all():
        raise ValueError(f"{name} must be one or more numbers, none negative or missing.")
    # A time that is a knot but for rounding counts as that knot, as in the outcome.
    nearest = knots[np.minimum(np.searchsorted(knots, asked * (1 - TIE_TOLERANCE)), len(knots) - 1)]
    snapped = np.where(np.abs(asked - nearest) <= TIE_TOLERANCE * nearest, nearest, asked)
    return snapped, asked
