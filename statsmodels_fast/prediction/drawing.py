"""The plots of a fitted hazard's curves."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..inputs import options
from ..report import curve_plots, plots
from .hazard import FittedHazard, Subjects
from .reader import Reader
from .request import Request, report_lumping

_MOST_PANELS = 12


class DrawingMixin:
    """The plots that every fitted result offers."""

    _hazard: FittedHazard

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
        alpha: float | None = 0.05,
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
        alpha : float or None
            One minus the coverage of pointwise bands. Only the unstacked curves of an unpenalised
            fit have any, and only while it has its rows.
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
            bands = self._bands(request, alpha) if self._hazard.study.has_rows else None
            axes = [curve_plots.curves(times, table, bands, labels, ax)]
        elif len(request.subjects.values) > (_MOST_PANELS if ax is None else 1):
            raise ValueError(
                f"Stacked incidences take a panel for each row: at most {_MOST_PANELS}, or one "
                "with ax. Pass fewer rows."
            )
        else:
            layers = [replace(request, cause=place).values() for place in range(len(names))]
            axes = curve_plots.stacks(times, np.array(layers), names, index, time_label, ax)
        return self._with_numbers(axes, request, at_risk)

    def _bands(self, request: Request, alpha: float | None) -> Any:
        """Some times with the curves' limits there, for a result that has intervals."""
        return None

    def _drawn(self, exog: Any, which: str, strata: Any, cause: Any = None) -> Request:
        """The request for curves up to the end of follow-up."""
        request = Request.read(self._hazard, Reader(exog, strata), which, None, cause=cause)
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
