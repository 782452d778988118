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
from ..numerics.arrays import Floats, Ints
from ..report import plots, tables, validation_plots
from ..report.results import Results
from ..survival.units import Units
from . import measures as m
from . import risk_groups, scorecard
from .censoring import Censoring
from .schedule import Schedule

_MOST_STRATA_SHOWN = 20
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
    calibration_measures : DataFrame
        The same columns for the calibration slope, and for the ratio of observed to expected events
        by each of `times`. Both are 1 for a calibrated model. A slope below 1 means that the
        predictions are too far apart, and a ratio above 1 that the risks are too low.
    calibration_slope : float
        The predictions' coefficient in Cox's model, or for an additive model in Lin and Ying's.
    added_value : DataFrame or None
        Each measure for the ``clinical`` model of the kept covariates alone, or for the model given
        as ``against``. Then this model's ``difference`` from it, with its ``std err``, limits and
        ``pvalue``.
    by_stratum : DataFrame or None
        With up to 50 strata: each one's ``rows``, ``events`` and measures. A measure has four
        columns, as in ``by_stratum["Harrell's C"]``.
    risk_groups : DataFrame or None
        With ``cuts``: each group's size, observed risks, and hazard ratio to the lowest group.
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

    _ROWS = ("risk_scores", "linear_predictors", "folds", "_sample", "_survival", "_groups")

    def __init__(
        self,
        analysis: Analysis,
        schedule: Schedule,
        full: list[m.Predictions],
        other: list[m.Predictions],
        linear: Floats,
        loss: float,
        *,
        notes: list[str],
        method: str | None = None,
        strata_left_out: bool = False,
        other_name: str = "clinical",
        cuts: tuple[Floats, Any] | None = None,
        no_curves: str | None = None,
    ) -> None:
        study, self.cov_type, grid = analysis.study, analysis.units.cov_type, schedule.grid
        sample, risk, index = study.sample, study.sample.risk, study.sample.rows.index
        self._facts, self._method, self._repeats = study.facts, method, len(full)
        self._sample: Sample | None = sample
        self._left_out, self.times, self.loss = schedule.note, schedule.reported, loss
        self.risk_scores = pd.Series(full[0].scores, index, name="risk score")
        self.linear_predictors = pd.Series(linear, index)
        self.folds = self.n_selected = self.frequencies = None
        reported = [own.at(np.isin(grid, self.times)) for own in full]
        self._survival, self._notes = reported[0].survival, notes
        if np.isnan(self._survival[risk.active]).any():
            self._left_out = no_curves or _NO_BASELINE

        censoring = Censoring(sample)
        if len(grid):
            scores = np.column_stack([own[0].scores for own in (full, other) if own])
            censoring = Censoring.given(sample, scores, grid[-1])
        if censoring.ratios is not None:
            self._notes = [*notes, self._of_censoring(sample)]
        doubt = m.Uncertainty(analysis.units, method is not None)
        card = scorecard.Scorecard(sample, censoring, grid, full, doubt)
        self.metrics, self.curves = card.table(scorecard.METRICS, self.times), card.curves()
        self.calibration_measures = card.table(scorecard.CALIBRATION, self.times)
        self.concordance = card.found[m.HARRELL, None].value
        self.calibration_slope = card.found[m.SLOPE, None].value
        self.hazard_ratio, _, *limits = card.row((m.RATIO, None)).values()
        self.hazard_ratio_pvalue = doubt.pvalue(card.found[m.RATIO, None])
        self._ratio_limits, self.added_value = np.array(limits), None
        if other:
            beside = scorecard.Scorecard(sample, censoring, grid, other, doubt)
            self.added_value = card.lead_over(beside, other_name, self.times)
        # None of a cohort's rows trains the model that it is left out of.
        within = replace(doubt, out_of_fold=False) if strata_left_out else doubt
        self.by_stratum = scorecard.by_stratum(
            sample, censoring.ratios, self.times, reported, within
        )
        self._groups = self.risk_groups = None
        if cuts is not None:
            self._groups = risk_groups.groups_at(cuts[0], risk, cuts[1])
            self.risk_groups = risk_groups.outcomes(sample, self._groups, self.times, doubt)

    def _of_censoring(self, sample: Sample) -> str:
        note = (
            "Censoring depends on the risk score, so the measures at a time weigh the rows by a "
            "Cox model of it. Harrell's and Uno's C do not, and may be biased."
        )
        if self._left_out:
            return note
        states = m.states_at(sample, Censoring(sample), self.times[-1])
        plain = m.brier(sample.risk, *states, self._survival[:, -1]).value
        return (
            f"{note} Kaplan-Meier weights give a Brier score of {plain:.4f} at {self.times[-1]:g}."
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
            shown.loc[m.RATIO] = [self.hazard_ratio, np.nan, *self._ratio_limits]
        for label, row in self.calibration_measures.dropna(how="all").iterrows():
            shown.loc[label] = row
        if np.isfinite(self.hazard_ratio_pvalue):
            right.append(("Prob (Hazard Ratio)", tables.probability(self.hazard_ratio_pvalue)))
        body = [_table(shown.rename(columns=limits))]
        if self.added_value is not None:
            body.append(_table(self.added_value.rename(columns=limits | {"pvalue": "P>|z|"})))
            notes.append(
                "The second table has what the features add to the kept covariates alone."
                if "clinical" in self.added_value
                else "The second table has this model's difference from the one given as against."
            )
        if self.risk_groups is not None:
            body.append(_table(self.risk_groups.rename(columns=limits)))
        if self.by_stratum is not None and len(self.by_stratum) <= _MOST_STRATA_SHOWN:
            own = self.by_stratum[m.HARRELL].rename(columns=limits | {"estimate": m.HARRELL})
            sizes = pd.DataFrame({name: self.by_stratum[name] for name in ("rows", "events")})
            body.append(_table(pd.concat([sizes, own], axis=1)))
        if len(self.times):
            notes.append(f"Uno's C and any integrals end at time {self.times[-1]:g}.")
        if self.metrics.index.str.startswith(m.SKILL).any():
            plain = "Aalen-Johansen" if self._facts.competes else "Kaplan-Meier"
            notes.append(f"Skill is the share of {plain}'s Brier score that the model removes.")
        if self._facts.competes:
            notes.append(
                "The AUC, the Brier score and observed/expected judge the predicted incidence. "
                "Harrell's and Uno's C, the hazard ratio and the slope judge the event's hazard."
            )
        if self.metrics["lower"].isna().any() and len(self.times):
            notes.append(
                f"An interval needs {scorecard.FEWEST_EVENTS} events, and an estimate short of "
                "0 or 1."
            )
        if self._facts.strata is not None:
            notes.append("Rows are compared within strata.")
        notes += [*([self._left_out] if self._left_out else []), *self._notes]
        title = "Cross-Validation Results" if self._method else "External Validation Results"
        return self._summary(title, right, body, notes)

    def _rows(self) -> Sample:
        if self._sample is None:
            raise ValueError("This needs the rows, which the result no longer has. Validate again.")
        return self._sample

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
        sample = self._rows()
        if self._left_out:
            raise ValueError(f"{self._left_out} Use plot_risk_groups.")
        time = self.times[-1] if time is None else options.number(time, "time", 0, closed="left")
        if not (at := np.isclose(self.times, time, atol=0)).any():
            raise ValueError(
                f"The times are {some(self.times)}. Pass others as times= to validate."
            )
        risk, predicted = sample.risk, 1 - self._survival[:, at.argmax()]
        doubt = m.Uncertainty(Units.of(risk.weights, sample.group_codes, self.cov_type), False)
        table = []
        for rows in risk_groups.equal_groups(predicted, risk, n_groups).values():
            observed = risk_groups.observed_risk(sample, rows, self.times[at.argmax()], doubt)
            mean = np.average(predicted[rows], weights=risk.weights[rows])
            table.append((rows.sum(), mean, *observed))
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

    def plot_risk_groups(self, *, n_groups: int | None = None, ax: Any = None) -> Any:
        """Plot survival by risk score, or incidence if causes compete, with the numbers at risk.

        Parameters
        ----------
        n_groups : int, optional
            Groups of about equal size, in which equal scores stay together. By default the groups
            are those of ``cuts``, or else three.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        sample, competes, groups = self._rows(), self._facts.competes, self._groups
        if groups is None or n_groups is not None:
            number = 3 if n_groups is None else n_groups
            groups = risk_groups.equal_groups(self.risk_scores.to_numpy(), sample.risk, number)
        groups = {name: rows for name, rows in groups.items() if rows.any()}
        curves = [risk_groups.curve_of(sample, rows, competes) for rows in groups.values()]
        outcomes = {name: sample.surv[rows] for name, rows in groups.items()}
        spans = {name: (own.entry, own.time) for name, own in outcomes.items()}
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

    def plot_by_stratum(self, measure: str = m.HARRELL, *, ax: Any = None) -> Any:
        """Plot one measure in each stratum, and in all together, as a forest plot.

        Parameters
        ----------
        measure : str
            One of those in `by_stratum`, such as "Calibration slope".
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        if (table := self.by_stratum) is None:
            raise ValueError("This needs up to 50 strata. Pass the cohorts as strata=.")
        options.choice(measure, "measure", tuple(table.columns.unique(0)[2:]))
        overall = pd.concat([self.metrics, self.calibration_measures])
        overall.loc[m.RATIO] = [self.hazard_ratio, np.nan, *self._ratio_limits]
        sizes = zip(table.index, table["events"], table["rows"], strict=True)
        labels = [f"{name} ({events:,} events in {rows:,})" for name, events, rows in sizes]
        whole = overall.reindex([measure]).set_axis(["All strata"])
        rows = pd.concat([table[measure].set_axis(labels), whole])
        usual = 0.5 if measure.startswith((m.HARRELL, m.AUC)) else 1.0
        return validation_plots.forest(rows, measure, None if m.BRIER in measure else usual, ax)


def _table(frame: pd.DataFrame) -> tables.SummaryTable:
    def cell(value: float) -> str:
        return "" if np.isnan(value) else f"{value:.4f}"

    def pvalue(value: float) -> str:
        return "" if np.isnan(value) else tables.probability(value)

    counts = dict.fromkeys(("rows", "events"), "{:,}".format)
    return tables.frame_table(frame, dict.fromkeys(frame, cell) | counts | {"P>|z|": pvalue})
