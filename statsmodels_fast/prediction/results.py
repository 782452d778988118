"""What every fitted result predicts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..inputs import options
from ..report import curve_plots, plots
from .hazard import FittedHazard, Subjects
from .request import Request, report_lumping

_MOST_PANELS = 12


class PredictionMixin:
    """What every fitted result offers. Subclasses set ``_hazard``, and maybe ``_clinical``."""

    _ROWS: ClassVar[tuple[str, ...]] = ("_hazard", "_clinical")
    _hazard: FittedHazard
    _clinical: FittedHazard | None = None

    def predict(
        self,
        exog: Any = None,
        which: str = "linear",
        times: Any = None,
        *,
        strata: Any = None,
        monotone: bool = True,
        transform: bool = True,
        cause: Any = None,
        given: float | None = None,
    ) -> Any:
        """Predict a risk score, a curve, or a typical time.

        Parameters
        ----------
        exog : DataFrame, mapping or matrix, optional
            New rows, in the form that the model was given. Columns are matched by name if they
            have names. By default, the rows that were fitted.
        which : {"linear", "cumhaz", "survival", "incidence", "rmst", "median"}
            "linear" is the linear predictor: a row's hazard minus the baseline's. The others
            are for a subject who keeps the row's covariates from time 0. "survival" is the chance
            of no event of any cause, and "incidence" that of an event of one. "rmst" is the mean
            time without an event up to each of `times`, and "median" the time at which survival
            falls to a half. With tied events survival is below ``exp(-cumhaz)``.
        times : array_like, optional
            By default, all entry and exit times. Past the end of follow-up the result is NaN,
            with a warning.
        strata : array_like or scalar, optional
            The stratum of each new row, if it is not a column of `exog`.
        monotone : bool
            An additive hazard can be negative. By default the cumulative hazard is replaced by
            its running maximum, so that survival stays in [0, 1] and never rises. False gives
            the raw curves.
        transform : bool
            If false, `exog` already holds the model's columns, and no formula is applied to it.
        cause : optional
            One of the outcome's causes; by default its event.
        given : float, optional
            A time that the subjects have already survived. `times` and the median are still
            counted from 0, but "rmst" is the time after this.

        Returns
        -------
        Series, ndarray or DataFrame
            For "linear" and "median" one value a row; otherwise a DataFrame of rows by times. A
            row with a missing value gives NaN, and so does a median beyond follow-up.

        Warns
        -----
        DataWarning
            If at least 5% of the rows have a clearly negative hazard, which `monotone` hides, or if
            competing causes may have been taken for censoring.
        """
        arguments = exog, which, times, strata, monotone, transform, cause, given
        request = Request.read(self._hazard, *arguments)
        values, index = request.values(), request.subjects.index
        request.report_doubts()
        if request.labels is not None:
            return pd.DataFrame(values, index, request.labels)
        return values if index is None else pd.Series(values, index)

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
        hazard, names = self._hazard, self._hazard.study.facts.strata
        strata = np.arange(1 if names is None else len(names))
        at, labels = hazard.times(times, strata)
        zeros = Subjects(np.zeros((len(strata), len(hazard.params))), None, strata)
        hazards = hazard.cumulative_hazards(zeros, at, monotone=False)
        if names is None:
            return pd.Series(hazards[0], labels, name="cumhaz")
        return pd.DataFrame(hazards.T, labels, names)

    @property
    def martingale_residuals(self) -> Any:
        """Each row's observed minus expected events. Their weighted sum is zero."""
        study, residuals = self._hazard.study, self._hazard.martingale_residuals()
        return pd.Series(residuals, study.sample.rows.index) if study.facts.labelled else residuals

    @property
    def score_residuals(self) -> Any:
        """Each row's weighted contribution to ``d - D @ params``: rows by coefficients."""
        study, residuals = self._hazard.study, self._hazard.score_residuals()
        if not study.facts.labelled:
            return residuals
        constant = study.design.labels.delete(list(study.design.varying))
        return pd.DataFrame(residuals, study.sample.rows.index, constant)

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
        hazard, names = self._hazard, self._hazard.study.facts.strata
        strata, times = np.arange(len(hazard.centres)), hazard.drawing_times()
        zeros = Subjects(np.zeros_like(hazard.centres), None, strata)
        values = pd.DataFrame(hazard.cumulative_hazards(zeros, times, False), names)
        labels = plots.time_label(hazard.study.facts.unit), "Baseline cumulative hazard"
        title = getattr(names, "name", None)
        return curve_plots.curves(times, values, None, labels, ax, title).figure

    def plot_survival(
        self, exog: Any, *, strata: Any = None, at_risk: bool = True, ax: Any = None
    ) -> Any:
        """Plot the predicted survival of some rows, named by their index.

        Parameters
        ----------
        exog, strata
            As for `predict`.
        at_risk : bool
            Show how many of the fitted rows are at risk, unless they have been removed.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._plot_survival(self._drawn(exog, "survival", strata), None, at_risk, ax)

    def plot_incidence(
        self,
        exog: Any,
        *,
        cause: Any = None,
        stacked: bool = False,
        strata: Any = None,
        at_risk: bool = True,
        ax: Any = None,
    ) -> Any:
        """Plot the predicted incidence of some rows, named by their index.

        Parameters
        ----------
        exog, cause, strata
            As for `predict`.
        stacked : bool
            Stack the incidences of all causes, in a panel for each row.
        at_risk : bool
            As for `plot_survival`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        request, facts = self._drawn(exog, "incidence", strata, cause), self._hazard.study.facts
        names, time_label = facts.causes or ("event",), plots.time_label(facts.unit)
        times, index = request.times, request.subjects.index
        if not options.flag(stacked, "stacked"):
            table = pd.DataFrame(request.values(), index)
            labels = time_label, f"Incidence of {plots.plain(names[request.cause])}"
            axes = [curve_plots.curves(times, table, None, labels, ax)]
        elif len(request.subjects.values) > (_MOST_PANELS if ax is None else 1):
            raise ValueError(
                f"Stacked incidences take a panel for each row: at most {_MOST_PANELS}, or one "
                "with ax. Pass fewer rows."
            )
        else:
            layers = [replace(request, cause=place).values() for place in range(len(names))]
            axes = curve_plots.stacks(times, np.array(layers), names, index, time_label, ax)
        return self._with_numbers(axes, request, at_risk)

    def _drawn(self, exog: Any, which: str, strata: Any, cause: Any = None) -> Request:
        """The request for curves up to the end of follow-up."""
        request = Request.read(self._hazard, exog, which, None, strata, cause=cause)
        report_lumping(self._hazard)
        return replace(request, times=self._hazard.drawing_times())

    def _plot_survival(self, request: Request, bands: Any, at_risk: bool, ax: Any) -> Any:
        table = pd.DataFrame(request.values(), request.subjects.index)
        labels = plots.time_label(self._hazard.study.facts.unit), "Survival"
        ax = curve_plots.curves(request.times, table, bands, labels, ax)
        return self._with_numbers([ax], request, at_risk)

    def _with_numbers(self, axes: list[Any], request: Request, at_risk: bool) -> Any:
        """Start the time axis at the first entry, and count the rows of the subjects' strata."""
        study, curve = self._hazard.study, self._hazard.curve
        start = curve.knots.min() if study.facts.has_entry else 0.0
        for ax in axes:
            ax.set_xlim(start, curve.knots.max())
        if options.flag(at_risk, "at_risk") and study.has_rows:
            surv, risk = study.sample.surv, study.sample.risk
            own = surv[risk.active & np.isin(risk.strata, np.asarray(request.subjects.strata))]
            for ax in axes:
                curve_plots.numbers_at_risk(ax, {"": (own.entry, own.time)})
        return axes[0].figure
