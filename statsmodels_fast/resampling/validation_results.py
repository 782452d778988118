"""The report of a validation, out of fold or on another cohort."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..inputs import options
from ..inputs.study import Sample
from ..messages import some
from ..numerics.arrays import Bools, Floats, Ints
from ..report import plots, tables, validation_plots
from ..report.results import Results
from ..survival import kaplan_meier
from ..survival.risksets import RiskSets
from ..survival.units import Units
from . import measures as m
from .schedule import Schedule

_ORDER = (m.HARRELL, m.UNO, m.AUC, m.BRIER, m.INTEGRATED_BRIER, m.SKILL, m.INTEGRATED_SKILL)
_NOT_SHARES = (m.SKILL, m.INTEGRATED_SKILL)
_FEWEST_EVENTS = 5
_NO_BASELINE = (
    "The Brier score and the calibration plot are left out: some rows have no baseline, since "
    "their strata were not given or are new to the model."
)


class ValidationResults(Results, kind="validation"):
    """How well a model predicts, as `cross_validate` and `validate` return it.

    Intervals are 95%. With `repeats`, measures are averages, and the values for each row and the
    plots of groups are those of the first.

    Attributes
    ----------
    metrics : DataFrame
        The ``estimate``, ``std err``, ``lower`` and ``upper`` limit of Harrell's and Uno's C, and
        of the AUC, the Brier score and its skill at each of `times`. Skill is the share of
        Kaplan-Meier's Brier score that the model removes. The summary says why any is left out.
    added_value : DataFrame or None
        With kept covariates: each measure for the ``clinical`` model of those alone, and the
        ``difference`` that the features make, with its ``std err``, limits and ``pvalue``.
    times : ndarray
        Uno's C and the integrals end at the last.
    curves : DataFrame
        By time, on a finer grid: the AUC, the Brier score and its skill, with their limits.
    concordance : float
        Harrell's C of the risk scores, within strata. Guessing gives 0.5.
    risk_scores : Series
        Each row's predicted risk. Out of fold it is a percentile (0 to 1) among the training rows,
        which puts the folds' models on one scale. On another cohort it is the linear predictor.
    linear_predictors : Series
        As differences from the mean of the training rows, or of the other cohort. With strata,
        the features are first centred within each, and that goes for `risk_scores` too.
    loss : float
        What the held-out rows add to the loss ``b'Db - 2b'd``, per unit of weight. An empty model
        gives 0, and lower is better. It is NaN for a signature, which is not additive.
    hazard_ratio, hazard_ratio_pvalue : float
        From Cox's model for one standard deviation of the risk score; NaN if that is constant.
    folds : Series or None
        Each row's fold.
    n_selected : Series or None
        The size of each fold's model, without kept covariates.
    frequencies : Series or None
        The share of folds that selected each feature, for those that any did.
    cov_type : str
        What the intervals take as independent.
    """

    _ROWS = ("risk_scores", "linear_predictors", "folds", "_sample", "_survival")

    def __init__(
        self,
        analysis: Analysis,
        schedule: Schedule,
        full: list[m.Predictions],
        clinical: list[m.Predictions],
        linear: Floats,
        loss: float,
        method: str | None,
    ) -> None:
        study, self.cov_type = analysis.study, analysis.units.cov_type
        sample, risk, index = study.sample, study.sample.risk, study.sample.rows.index
        self._facts, self._method, self._repeats = study.facts, method, len(full)
        self._sample: Sample | None = sample
        self._left_out, self.times, self.loss = schedule.note, schedule.reported, loss
        self.risk_scores = pd.Series(full[0].scores, index, name="risk score")
        self.linear_predictors = pd.Series(linear, index)
        self.folds = self.n_selected = self.frequencies = None
        self._survival = full[0].survival[:, np.isin(schedule.grid, self.times)]
        if np.isnan(self._survival[risk.active]).any():
            self._left_out = _NO_BASELINE

        found = m.average([m.measure(sample, schedule.grid, predicted) for predicted in full])
        # Until a few events are in, their own spread says nothing about the error.
        events = np.sort(sample.surv.time[risk.event_weights > 0])
        for name, time in found:
            if np.searchsorted(events, np.inf if time is None else time, "right") < _FEWEST_EVENTS:
                found[name, time] = replace(
                    found[name, time], influence=np.full(len(index), np.nan)
                )
        doubt, log_ratio = (
            m.Uncertainty(analysis.units, method is not None),
            found[m.LOG_RATIO, None],
        )
        self.concordance = found[m.HARRELL, None].value
        self.hazard_ratio = float(np.exp(log_ratio.value))
        self.hazard_ratio_pvalue = doubt.pvalue(log_ratio)
        self._ratio_limits = np.exp(
            [doubt.row(log_ratio, False)[end] for end in ("lower", "upper")]
        )

        rows = {key: doubt.row(found[key], key[0] not in _NOT_SHARES) for key in found}
        keys = {
            name if time is None else f"{name} at {time:g}": (name, time)
            for name in _ORDER
            for time in (None, *self.times)
            if (name, time) in found
        }
        self.metrics = _frame({label: rows[key] for label, key in keys.items()})
        self.curves = _curves(rows, schedule.grid)
        self.added_value = None
        if clinical:
            alone = m.average(
                [m.measure(sample, schedule.grid, predicted) for predicted in clinical]
            )
            compared = {label: key for label, key in keys.items() if key[0] not in _NOT_SHARES}
            self.added_value = _frame(
                {label: _gain(found[key], alone[key], doubt) for label, key in compared.items()}
            )

    def _record_folds(self, labels: Ints, selected: Sequence[Ints], features: pd.Index) -> None:
        self.folds = pd.Series(labels[0], self.risk_scores.index, name="fold")
        index = pd.Index(np.unique(labels), name="fold")
        if len(labels) > 1:
            index = pd.MultiIndex.from_product([pd.RangeIndex(len(labels), name="repeat"), index])
        self.n_selected = pd.Series(map(len, selected), index)
        positions, counts = np.unique(np.concatenate(selected), return_counts=True)
        shares = pd.Series(counts / len(selected), features[positions], name="frequency")
        self.frequencies = shares.sort_values(ascending=False, kind="stable")

    def summary(self) -> tables.Summary:
        """Summarise the measures, and what the features add to any kept covariates.

        Returns
        -------
        Summary
        """
        shown, limits = self.metrics.copy(), {"lower": "[0.025", "upper": "0.975]"}
        notes = []
        right: list[tuple[str, Any]] = []
        if self.n_selected is not None:
            sizes = self.n_selected
            right = [
                ("Method", self._method),
                ("Folds", len(sizes) // self._repeats),
                *([("Repeats", self._repeats)] if self._repeats > 1 else []),
                ("Median Model Size", f"{sizes.median():,.10g}"),
                ("Range of Sizes", f"{sizes.min():,} to {sizes.max():,}"),
            ]
            notes.append("Screening and tuning were repeated in every fold.")
        right += [("Held-Out Loss", self.loss)] if np.isfinite(self.loss) else []
        if np.isfinite(self.hazard_ratio):
            shown.loc["Hazard ratio per SD"] = [self.hazard_ratio, np.nan, *self._ratio_limits]
        if np.isfinite(self.hazard_ratio_pvalue):
            right.append(("Prob (Hazard Ratio)", tables.probability(self.hazard_ratio_pvalue)))
        body = [_table(shown.rename(columns=limits))]
        if self.added_value is not None:
            body.append(_table(self.added_value.rename(columns=limits | {"pvalue": "P>|z|"})))
            notes.append("The second table has what the features add to the kept covariates alone.")
        if len(self.times):
            notes.append(f"Uno's C and any integrals end at time {self.times[-1]:g}.")
        if self.metrics.index.str.startswith(m.SKILL).any():
            plain = "Aalen-Johansen" if self._facts.competes else "Kaplan-Meier"
            notes.append(f"Skill is the share of {plain}'s Brier score that the model removes.")
        if self._facts.competes:
            notes.append(
                "The AUC and the Brier score judge the predicted incidence. Harrell's and Uno's C "
                "and the hazard ratio judge the event's own hazard."
            )
        if self.metrics["lower"].isna().any() and len(self.times):
            notes.append(
                f"An interval needs {_FEWEST_EVENTS} events, and an estimate short of 0 or 1."
            )
        if self._facts.strata is not None:
            notes.append("Rows are compared within strata.")
        notes += [self._left_out] if self._left_out else []
        title = "Cross-Validation Results" if self._method else "External Validation Results"
        return self._summary(title, right, body, notes)

    def _rows(self) -> tuple[Sample, RiskSets]:
        """The sample, and its risk sets without strata, with the events of all causes."""
        if self._sample is None:
            raise ValueError("This needs the rows, which the result no longer has. Validate again.")
        sample, surv = self._sample, self._sample.surv
        return sample, RiskSets(surv.time, sample.any_event, surv.entry, sample.weights)

    def calibration(self, time: float | None = None, *, n_groups: int = 5) -> pd.DataFrame:
        """Predicted and observed risk, in groups of about equal size by the predicted risk.

        Parameters
        ----------
        time : float, optional
            One of `times`; by default the last.
        n_groups : int

        Returns
        -------
        DataFrame
            For each group: its ``rows``, the mean ``predicted`` chance of an event by that time,
            and the ``observed`` one, with its ``lower`` and ``upper`` limit. That is Kaplan and
            Meier's, or with competing causes Aalen and Johansen's.
        """
        sample, risk = self._rows()
        if self._left_out:
            raise ValueError(f"{self._left_out} Use plot_risk_groups.")
        time = self.times[-1] if time is None else options.number(time, "time", 0, closed="left")
        if not (at := np.isclose(self.times, time, atol=0)).any():
            raise ValueError(
                f"The times are {some(self.times)}. Pass others as times= to validate."
            )
        predicted = 1 - self._survival[:, at.argmax()]
        doubt = m.Uncertainty(Units.of(risk.weights, sample.group_codes, self.cov_type), False)
        table = []
        for rows in _groups(predicted, risk, n_groups):
            own, events = risk.restrict(rows), sample.surv.status == 1
            chance = kaplan_meier.failure_chance(own, events, self.times[at.argmax()])
            observed, _, lower, upper = doubt.row(chance, True).values()
            mean = np.average(predicted[rows], weights=risk.weights[rows])
            table.append((rows.sum(), mean, observed, lower, upper))
        index = pd.RangeIndex(1, len(table) + 1, name="group")
        return pd.DataFrame(table, index, ["rows", "predicted", "observed", "lower", "upper"])

    def plot_calibration(
        self, time: float | None = None, *, n_groups: int = 5, ax: Any = None
    ) -> Any:
        """Plot observed against predicted risk. A calibrated model follows the diagonal.

        Parameters
        ----------
        time, n_groups
            As for `calibration`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.calibration(time, n_groups=n_groups)
        return validation_plots.calibration(table, self.times[-1] if time is None else time, ax)

    def plot_risk_groups(self, *, n_groups: int = 3, ax: Any = None) -> Any:
        """Plot survival by risk score, or incidence if causes compete, with the numbers at risk.

        Parameters
        ----------
        n_groups : int
            The groups are of about equal size. Equal scores stay together.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        (sample, risk), competes = self._rows(), self._facts.competes
        curves, spans = [], []
        for rows in _groups(self.risk_scores.to_numpy(), risk, n_groups):
            own, surv = risk.restrict(rows), sample.surv[rows]
            risks = np.r_[0, kaplan_meier.incidence(own, sample.surv.status == 1)]
            censored = np.r_[0, own.sum_exits(1.0 * (rows & ~own.status)) * (not own.has_entry)]
            columns = {"value": risks if competes else 1 - risks, "censored": censored}
            curves.append(
                pd.DataFrame(columns, np.r_[0, own.knots]).iloc[: own.last[rows].max() + 2]
            )
            spans.append((surv.entry, surv.time))
        labels = plots.time_label(self._facts.unit), "Incidence" if competes else "Survival"
        return validation_plots.risk_groups(curves, spans, labels, ax)

    plot = plot_risk_groups

    def plot_auc(self, *, ax: Any = None) -> Any:
        """Plot the AUC against time, with pointwise intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not len(self.curves):
            raise ValueError(f"{self._left_out} Use plot_risk_groups.")
        return validation_plots.auc(self.curves[m.AUC], self._facts.unit, ax)


def _frame(rows: dict[Any, dict[str, float]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index")


def _curves(rows: dict[Any, dict[str, float]], grid: Floats) -> pd.DataFrame:
    if not len(grid):
        return pd.DataFrame()
    names = [name for name in _ORDER if (name, grid[0]) in rows]
    tables = {name: _frame({time: rows[name, time] for time in grid}) for name in names}
    return pd.concat(tables, axis=1).rename_axis("time")


def _gain(full: m.Estimate, clinical: m.Estimate, doubt: m.Uncertainty) -> dict[str, float]:
    row = doubt.row(full - clinical, is_share=False)
    first = {"clinical": clinical.value, "difference": row.pop("estimate")}
    return first | row | {"pvalue": doubt.pvalue(full - clinical)}


def _table(frame: pd.DataFrame) -> tables.SummaryTable:
    def cell(value: float) -> str:
        return "" if np.isnan(value) else f"{value:.4f}"

    def pvalue(value: float) -> str:
        return "" if np.isnan(value) else tables.probability(value)

    return tables.frame_table(frame, dict.fromkeys(frame, cell) | {"P>|z|": pvalue})


def _groups(scores: Floats, risk: RiskSets, number: int) -> list[Bools]:
    """Rows by rising score, cut at weighted quantiles."""
    number, rows = options.whole_number(number, "n_groups"), risk.active
    ranks = np.unique(scores[rows], return_inverse=True)[1]
    shares = np.bincount(ranks, risk.shares[rows])
    labels = np.full(len(scores), -1)
    labels[rows] = ((np.cumsum(shares) - shares / 2) * number).astype(int)[ranks]
    return [labels == label for label in np.unique(labels[rows])]
