"""A fitted additive hazard: its baseline, residuals and predictions, however it was estimated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..formula.newdata import NewData
from ..inputs import options
from ..inputs.columns import as_floats, as_series
from ..inputs.study import MOST_DENSE_ELEMENTS, Study
from ..inputs.surv import TIE_TOLERANCE, in_days
from ..messages import warn
from ..numerics.arrays import Floats, Ints
from ..numerics.linalg import Cholesky
from ..saving import Saved
from ..storage.source import FeatureSource
from ..survival import martingales
from ..survival.curves import Curve, cumulative_hazards, hazard_curve
from ..survival.equations import equations
from ..survival.scan import filled


@dataclass(frozen=True)
class Subjects:
    """Rows to predict for: their columns, their labels (if any) and their strata."""

    values: Floats
    index: pd.Index | None
    strata: Ints | None


class FittedHazard(Saved, kind="hazard"):
    """Coefficients with the study of just their columns.

    Parameters
    ----------
    study : Study
        Its features are one small, complete array.
    params : ndarray
    """

    def __init__(self, study: Study, params: Floats) -> None:
        self.study, self.params = study, params

    def _saved_state(self) -> dict[str, Any]:
        # Without the rows, the curves could not be worked out again.
        curves = {} if self.study.has_rows else {"curve": self.curve, "centres": self.centres}
        return super()._saved_state() | curves

    def without_data(self) -> Self:
        """A copy that still predicts for new rows."""
        bare = object.__new__(type(self))
        vars(bare).update(self._saved_state(), study=self.study.without_data())
        vars(bare).update(curve=self.curve, centres=self.centres)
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

    @cached_property
    def curve(self) -> Curve:
        """The cumulative hazard at each stratum's mean, and its slope in the linear predictor."""
        return hazard_curve(self.study.sample.risk, self.linear)

    def score_residuals(self) -> Floats:
        """A row for each observation and a column for each coefficient."""
        return martingales.score_residuals(self.study.sample.risk, self.centred, self.linear)

    def martingale_residuals(self) -> Floats:
        """Observed minus expected events."""
        risk, linear = self.study.sample.risk, self.linear
        if not risk.active.all():  # Rows of weight zero have a residual too.
            linear = (self.study.features.to_array() - self.centres[risk.strata]) @ self.params
            residuals = martingales.martingale_residuals(risk, np.nan_to_num(linear))
            return np.where(np.isnan(linear), np.nan, residuals)
        return martingales.martingale_residuals(risk, linear)

    def subjects(
        self, exog: Any, strata: Any, need_strata: bool, transform: bool = True
    ) -> Subjects:
        """Read the rows to predict for; by default, those that were fitted."""
        study = self.study
        if exog is None:
            if strata is not None:
                raise ValueError("strata= describes the rows of exog. Pass exog too.")
            index = study.sample.rows.index if study.facts.labelled else None
            return Subjects(study.features.to_array(), index, study.sample.risk.strata)
        new = NewData(study.design, exog, options.flag(transform, "transform"))
        codes = new.strata(study.facts, strata) if need_strata else None
        labelled = new.rows.has_ids or isinstance(exog, dict | pd.DataFrame)
        return Subjects(self.values_in(new), new.rows.index if labelled else None, codes)

    def values_in(self, new: NewData) -> Floats:
        """What `params` multiply, for new rows."""
        return new.values

    def values_from(self, source: FeatureSource) -> Floats:
        """The same for other rows of the source that the model's columns were picked from."""
        design = self.study.design
        return filled(source.columns(design.positions), design.fills, source.impute)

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
        return snapped, pd.Index(asked, name="time")

    def cumulative_hazards(self, subjects: Subjects, times: Floats, monotone: bool) -> Floats:
        """A row for each subject and a column for each time."""
        assert subjects.strata is not None
        if len(subjects.values) * len(times) > MOST_DENSE_ELEMENTS:
            raise ValueError(
                f"{len(subjects.values):,} rows at {len(times):,} times is more than the limit of "
                f"{MOST_DENSE_ELEMENTS:,} values. Pass fewer times=, or predict in parts."
            )
        hazards = np.full((len(subjects.values), len(times)), np.nan)
        for stratum, rows, centred in self.by_stratum(subjects):
            hazards[rows] = self._in_stratum(stratum, centred, times, monotone)
        return hazards

    def _in_stratum(self, stratum: int, centred: Floats, times: Floats, monotone: bool) -> Floats:
        return cumulative_hazards(self.curve, stratum, centred @ self.params, times, monotone)

    def by_stratum(self, subjects: Subjects) -> list[tuple[int, Ints, Floats]]:
        """Each stratum's subjects, with their columns centred like the stratum's."""
        places = pd.Series(subjects.strata).groupby(subjects.strata).indices
        return [
            (s, at, subjects.values[at] - self.centres[s]) for s, at in places.items() if s >= 0
        ]

    def drawing_times(self) -> Floats:
        """Each knot and a time just before it, so that jumps are drawn upright."""
        knots = np.unique(self.curve.knots)
        if len(knots) > 2000:
            return np.r_[0.0, knots[np.linspace(0, len(knots) - 1, 2000).astype(int)]]
        return np.unique(np.r_[0.0, knots * (1 - 1e-8), knots])


def clinical_hazard(analysis: Analysis) -> FittedHazard | None:
    """The model of the kept covariates alone, against which validation measures the features."""
    if not len(analysis.kept):
        return None
    narrow = analysis.study.gathered(analysis.kept)
    d, D, _ = equations(narrow.sample.risk, narrow.features.to_array())
    return FittedHazard(narrow, Cholesky(D).solve(d))  # Collinear columns get zeros.


def warn_beyond(end: float, where: str = "") -> None:
    """Warn that some times lie past the end of follow-up."""
    warn(
        f"Follow-up ends at time {end:g}{where}, and the data say nothing about later times. "
        "Results there are NaN."
    )


def read_times(times: Any, unit: str | None, knots: Floats) -> tuple[Floats, Floats]:
    """Times as numbers: those to compute with, and those that were asked for."""
    column = as_series(times if pd.api.types.is_list_like(times) else [times], "times")
    if column.dtype.kind == "m" and unit is None:
        raise ValueError("times are timedeltas, but the model's were numbers. Pass numbers.")
    asked = as_floats(in_days(column), "times")
    if not len(asked) or not (asked >= 0).all():
        raise ValueError("times must be one or more numbers, none negative or missing.")
    # A time that is a knot but for rounding counts as that knot, as in the outcome.
    nearest = knots[np.minimum(np.searchsorted(knots, asked * (1 - TIE_TOLERANCE)), len(knots) - 1)]
    snapped = np.where(np.abs(asked - nearest) <= TIE_TOLERANCE * nearest, nearest, asked)
    return snapped, asked
