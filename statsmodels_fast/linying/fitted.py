"""A fitted additive hazard: its baseline, residuals and predictions, however it was estimated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core import estimating
from ..core.arrays import Floats, Ints, divide
from ..core.bands import sum_by_group
from ..core.curves import Curve, cumulative_hazards, hazard_curve
from ..inputs import options
from ..inputs.columns import as_floats, as_series
from ..inputs.newdata import NewData
from ..inputs.study import MOST_DENSE_ELEMENTS, Study
from ..inputs.surv import TIE_TOLERANCE, in_days
from ..messages import warn
from ..report import plots


@dataclass(frozen=True)
class Subjects:
    """Rows to predict for: their columns, their labels (if any) and their strata."""

    values: Floats
    index: pd.Index | None
    strata: Ints | None


class Fitted:
    """Coefficients with the study of just their columns.

    Parameters
    ----------
    study : Study
        Its features are one small, complete array.
    params : ndarray
    """

    def __init__(self, study: Study, params: Floats) -> None:
        self.study, self.params = study, params

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("centred", "linear")}

    def without_data(self) -> Fitted:
        """A copy that still predicts for new rows."""
        bare = Fitted(self.study.without_data(), self.params)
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
        risk, values = self.study.sample.risk, self.study.features.to_array()
        weighted = np.where(risk.active[:, None], values, 0.0) * risk.weights[:, None]
        totals = np.bincount(risk.strata, risk.weights)
        return divide(sum_by_group(risk.strata, weighted), totals[:, None])

    @cached_property
    def curve(self) -> Curve:
        """The cumulative hazard at each stratum's mean, and its slope in the linear predictor."""
        return hazard_curve(self.study.sample.risk, self.linear)

    def score_residuals(self) -> Floats:
        """A row for each observation and a column for each coefficient."""
        return estimating.score_residuals(self.study.sample.risk, self.centred, self.linear)

    def martingale_residuals(self) -> Floats:
        """Observed minus expected events."""
        risk, linear = self.study.sample.risk, self.linear
        if not risk.active.all():  # Rows of weight zero have a residual too.
            linear = (self.study.features.to_array() - self.centres[risk.strata]) @ self.params
            residuals = estimating.martingale_residuals(risk, np.nan_to_num(linear))
            return np.where(np.isnan(linear), np.nan, residuals)
        return estimating.martingale_residuals(risk, linear)

    def subjects(self, exog: Any, strata: Any, need_strata: bool) -> Subjects:
        """Read the rows to predict for; by default, those that were fitted."""
        study = self.study
        if exog is None:
            if strata is not None:
                raise ValueError("strata= describes the rows of exog. Pass exog too.")
            index = study.sample.rows.index if study.facts.labelled else None
            return Subjects(study.features.to_array(), index, study.sample.risk.strata)
        new = NewData(study.design, exog)
        codes = new.strata(study.facts, strata) if need_strata else None
        labelled = new.rows.has_ids or isinstance(exog, dict | pd.DataFrame)
        return Subjects(new.values, new.rows.index if labelled else None, codes)

    def times(self, times: Any, strata: Any) -> tuple[Floats, pd.Index]:
        """Read the times to predict at, and warn of any beyond the follow-up of these strata."""
        knots = np.unique(self.curve.knots)
        if times is None:
            return knots, pd.Index(knots, name="time")
        column = as_series(times if pd.api.types.is_list_like(times) else [times], "times")
        if column.dtype.kind == "m" and self.study.facts.unit is None:
            raise ValueError("times are timedeltas, but the model's were numbers. Pass numbers.")
        asked = as_floats(in_days(column), "times")
        if not len(asked) or not (asked >= 0).all():
            raise ValueError("times must be one or more numbers, none negative or missing.")
        # A time that is a knot but for rounding counts as that knot, as in the outcome.
        nearest = knots[
            np.minimum(np.searchsorted(knots, asked * (1 - TIE_TOLERANCE)), len(knots) - 1)
        ]
        snapped = np.where(np.abs(asked - nearest) <= TIE_TOLERANCE * nearest, nearest, asked)
        ends = [
            self.curve.knots[self.curve.span(s)].max(initial=0) for s in np.unique(strata) if s >= 0
        ]
        if ends and snapped.max() > min(ends):
            where = " in one stratum" if self.study.facts.strata is not None else ""
            warn(
                f"Follow-up ends at time {min(ends):g}{where}, and the data say nothing about "
                "later times. Results there are NaN."
            )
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
            linear = centred @ self.params
            hazards[rows] = cumulative_hazards(self.curve, stratum, linear, times, monotone)
        return hazards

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


def wants_curves(which: str, times: Any) -> bool:
    """Check what a prediction asks for, and say whether that is curves."""
    is_curve = options.choice(which, "which", ("linear", "cumhaz", "survival")) != "linear"
    if times is not None and not is_curve:
        raise ValueError('times goes with which="cumhaz" or which="survival".')
    return is_curve


class FittedMethods:
    """What every fitted result offers. Subclasses set ``_fitted``."""

    _fitted: Fitted

    def predict(
        self,
        exog: Any = None,
        which: str = "linear",
        times: Any = None,
        *,
        strata: Any = None,
        monotone: bool = True,
    ) -> Any:
        """Predict risk, cumulative hazard or survival.

        Parameters
        ----------
        exog : DataFrame, mapping or matrix, optional
            New rows, in the form that the model was given. Columns are matched by name if they
            have names. By default, the rows that were fitted.
        which : {"linear", "cumhaz", "survival"}
            "linear" is the linear predictor: a row's hazard minus the baseline's. The curves
            are those of a subject who keeps the row's covariates from time 0.
        times : array_like, optional
            By default, all entry and exit times. Past the end of follow-up the result is NaN,
            with a warning.
        strata : array_like or scalar, optional
            The stratum of each new row, if it is not a column of `exog`.
        monotone : bool
            An additive hazard can be negative. By default the cumulative hazard is replaced by
            its running maximum, so that survival stays in [0, 1] and never rises. False gives
            the raw curves.

        Returns
        -------
        Series, ndarray or DataFrame
            For "linear" one value a row; otherwise a DataFrame of rows by times. A row with a
            missing value gives NaN.
        """
        fitted, is_curve = self._fitted, wants_curves(which, times)
        subjects = fitted.subjects(exog, strata, is_curve)
        if not is_curve:
            linear = subjects.values @ fitted.params
            return linear if subjects.index is None else pd.Series(linear, subjects.index)
        at, labels = fitted.times(times, subjects.strata)
        hazards = fitted.cumulative_hazards(subjects, at, options.flag(monotone, "monotone"))
        values = hazards if which == "cumhaz" else np.exp(-hazards)
        return pd.DataFrame(values, subjects.index, labels)

    def baseline_cumhaz(self, times: Any = None) -> pd.Series | pd.DataFrame:
        """The cumulative hazard of a subject whose covariates are all zero.

        It jumps at each event and drifts linearly in between, so it can fall.

        Parameters
        ----------
        times : array_like, optional
            As for `predict`.

        Returns
        -------
        Series or DataFrame
            By time; with strata, a column for each.
        """
        fitted, names = self._fitted, self._fitted.study.facts.strata
        strata = np.arange(1 if names is None else len(names))
        at, labels = fitted.times(times, strata)
        zeros = Subjects(np.zeros((len(strata), len(fitted.params))), None, strata)
        hazards = fitted.cumulative_hazards(zeros, at, monotone=False)
        if names is None:
            return pd.Series(hazards[0], labels, name="cumhaz")
        return pd.DataFrame(hazards.T, labels, names)

    @property
    def martingale_residuals(self) -> Any:
        """Each row's observed minus expected events. Their weighted sum is zero."""
        study, residuals = self._fitted.study, self._fitted.martingale_residuals()
        return pd.Series(residuals, study.sample.rows.index) if study.facts.labelled else residuals

    @property
    def score_residuals(self) -> Any:
        """Each row's weighted contribution to ``d - D @ params``: rows by coefficients."""
        study, residuals = self._fitted.study, self._fitted.score_residuals()
        if not study.facts.labelled:
            return residuals
        return pd.DataFrame(residuals, study.sample.rows.index, study.design.labels)

    @property
    def fittedvalues(self) -> Any:
        """The linear predictor of the rows that were fitted."""
        return self.predict()

    def plot_baseline(self, *, ax: Any = None) -> Any:
        """Plot the baseline cumulative hazard, a curve for each stratum.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        fitted, names = self._fitted, self._fitted.study.facts.strata
        strata, times = np.arange(len(fitted.centres)), fitted.drawing_times()
        zeros = Subjects(np.zeros_like(fitted.centres), None, strata)
        values = pd.DataFrame(fitted.cumulative_hazards(zeros, times, False), names)
        labels = plots.time_label(fitted.study.facts.unit), "Baseline cumulative hazard"
        return plots.curves(times, values, None, labels, ax, getattr(names, "name", None))

    def plot_survival(self, exog: Any, *, strata: Any = None, ax: Any = None) -> Any:
        """Plot the predicted survival of some rows, named by their index.

        Parameters
        ----------
        exog, strata
            As for `predict`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._plot_survival(exog, strata, None, ax)

    def _plot_survival(self, exog: Any, strata: Any, bands: Any, ax: Any) -> Any:
        fitted = self._fitted
        subjects, times = fitted.subjects(exog, strata, True), fitted.drawing_times()
        survival = np.exp(-fitted.cumulative_hazards(subjects, times, True))
        labels = plots.time_label(fitted.study.facts.unit), "Survival"
        limits = None if bands is None else bands(subjects, times)
        return plots.curves(times, pd.DataFrame(survival, subjects.index), limits, labels, ax)
