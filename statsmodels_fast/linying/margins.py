"""Standardised risks: the mean prediction if every row had one treatment, and then another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..inputs import options
from ..messages import quote
from ..numerics.arrays import Floats, scale_rows
from ..prediction.hazard import FittedHazard, read_times, rounded_quartiles
from ..prediction.outlook import OutlookErrors
from ..prediction.request import Request
from ..report import plots, tables
from ..report.results import Results
from ..survival.units import Units
from .counterfactuals import Settings

_ROUNDING = 1e-12


def usual_times(hazard: FittedHazard, given: Any) -> Floats:
    """The quartiles of the event times, rounded. With `given`, those of the later events."""
    risk = hazard.fitted_risk
    events = risk.knots[risk.last[risk.event_weights > 0]]
    unit = hazard.study.facts.unit
    start = 0.0 if given is None else read_times(given, unit, np.unique(events), "given")[0][0]
    events = np.append(events[events >= start], [] if start <= events.max() else start)
    return rounded_quartiles(events, events.max())


def standardise(
    request: Request, units: Units, variable: Any, settings: Settings, notes: list[str]
) -> MargeffResults:
    """Average the request's predictions over the fitted rows, for each setting."""
    assert request.outlook is not None
    risk, doubt = request.hazard.study.sample.risk, OutlookErrors(request.hazard, units)
    rows, means, influences = np.flatnonzero(risk.active), [], []
    for columns in settings.values():
        values = [columns()[rows]] * len(request.outlook.hazards)
        outlook = replace(request.outlook, values=values, strata=risk.strata[rows])
        arguments = risk.shares[rows], request.which, request.cause, request.times
        predicted, through_fit = doubt.linearise(outlook, *arguments)
        means.append(risk.shares[rows] @ predicted)
        through_mean = np.zeros_like(through_fit)
        through_mean[rows] = scale_rows(risk.shares[rows], predicted - means[-1])
        influences.append(np.array([through_fit, through_mean]))

    def errors(influence: Floats) -> Floats:
        # Under the model the two parts are uncorrelated.
        parts = [influence.sum(axis=0)] if units.is_robust else influence
        return np.sqrt(sum(units.variances(part) for part in parts))

    index = pd.MultiIndex.from_product([list(settings), request.labels], names=[variable, "time"])
    levels = {"mean": np.ravel(means), "std err": np.ravel([errors(own) for own in influences])}
    contrasts = np.ravel([errors(own - influences[0]) for own in influences[1:]])
    return MargeffResults(request, units, pd.DataFrame(levels, index), contrasts, notes)


class MargeffResults(Results, kind="marginal effects"):
    """A treatment's standardised differences, as `LinYingResults.get_margeff` returns them.

    Attributes
    ----------
    margeff, margeff_se, pvalues : Series
        By the treatment's value and by time: the difference from the reference value.
    means : DataFrame
        The standardised ``mean`` under each value, with its ``std err``.
    cov_type : str
    """

    def __init__(
        self, request: Request, units: Units, means: pd.DataFrame, errors: Floats, notes: list[str]
    ) -> None:
        assert request.outlook is not None
        self._facts, self._notes = request.hazard.study.facts, notes
        self.means, self.cov_type, width = means, units.cov_type, len(request.times)
        self._df = np.inf if units.n_clusters is None else units.n_clusters - 1
        self._references = np.resize(means["mean"].to_numpy()[:width], len(errors))
        self.margeff = (means["mean"].iloc[width:] - self._references).rename("difference")
        self.margeff_se = pd.Series(errors, self.margeff.index, name="std err")
        # Before any event both are zero but for rounding.
        z = self.margeff / self.margeff_se.where(self.margeff_se > _ROUNDING)
        pvalues = 2 * stats.t.sf(z.abs(), self._df)
        self.pvalues = pd.Series(pvalues, self.margeff.index, name="pvalue")
        cause = quote(self._facts.causes[request.cause]) if self._facts.causes else "an event"
        self._what = {
            "incidence": f"risk of {cause}",
            "survival": "chance of no event",
            "rmst": "mean time without an event",
        }[request.which]
        if request.outlook.given is not None:
            self._what += f" after time {request.outlook.given:g}"

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the differences.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        reach = stats.t.isf(options.number(alpha, "alpha", 0, 1) / 2, self._df) * self.margeff_se
        return pd.DataFrame({0: self.margeff - reach, 1: self.margeff + reach})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Both means, their difference and its test, in one table.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
        """
        limits = self.conf_int(alpha).set_axis(["lower", "upper"], axis=1)
        table = pd.concat([self.margeff, self.margeff_se, limits, self.pvalues], axis=1)
        table.insert(0, "mean", self._references + self.margeff.to_numpy())
        table.insert(0, "reference", self._references)
        return table

    @property
    def _row_labels(self) -> list[str]:
        reference = self.means.index[0][0]
        return [f"{value} vs {reference} at {time:g}" for value, time in self.margeff.index]

    def summary(self, alpha: float = 0.05) -> tables.Summary:
        """Summarise the differences, with any checks that the fit has failed.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        Summary
        """
        names = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]", "pvalue": "P>|z|"}
        table = self.summary_frame(alpha).rename(columns=names).drop(columns="std err")
        body = [tables.frame_table(table.set_axis(self._row_labels), {"P>|z|": tables.probability})]
        variable = self.means.index.names[0]
        right = [("Treatment", tables.Name(str(variable))), ("Covariance Type", self.cov_type)]
        meaning = (
            f"A mean is the {self._what}, if every fitted row had that value of {quote(variable)}. "
            "A difference is causal only if the model holds, and has all confounders."
        )
        return self._summary("Standardised Differences", right, body, [meaning, *self._notes])

    def plot(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the differences with their confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        label = f"Difference in the {plots.plain(self._what)}, with {100 * (1 - alpha):g}% interval"
        differences = self.margeff.set_axis(self._row_labels)
        return plots.estimates(differences, self.conf_int(alpha).to_numpy(), label, ax)
