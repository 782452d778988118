"""A table of coefficients with a covariance: what plain and debiased fits share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

from ..inputs import options
from ..inputs.matrix import find_labels
from ..inputs.study import Study
from ..numerics.arrays import Floats
from ..numerics.linalg import QuadraticForm
from ..report import plots, tables
from ..report.headings import (
    NOTHING_SELECTED,
    covariance_notes,
    rate_unit,
    small_strata_notes,
    study_heading,
    study_notes,
)
from . import small_sample
from .hypotheses import HypothesisTests


class CoefficientResults(HypothesisTests, LikelihoodModelResults):
    """Estimates with their tests, summaries and plot. `model` has just their columns."""

    model: Any
    _TITLE: ClassVar[str]

    def __init__(
        self,
        model: Any,
        params: Floats,
        cov: Floats,
        wald: QuadraticForm,
        cov_type: str,
        n_groups: int | None,
    ) -> None:
        super().__init__(model, params, normalized_cov_params=cov)
        self._labels: pd.Index = model._labels
        self._cache: dict[str, Any] = {}
        facts = self._study.facts
        self.nobs, self.n_events, self.n_dropped = facts.nobs, facts.n_events, facts.n_dropped
        self.cov_type, self.n_groups = cov_type, n_groups
        self.df_model, self.df_resid = len(params), self.nobs - len(params)
        self.wald_statistic, estimable = wald.value, 0 < wald.rank == self.df_model
        self.wald_pvalue = float(stats.chi2.sf(*wald)) if estimable else np.nan

    @property
    def _study(self) -> Study:
        return self.model._study

    def _remarks(self) -> list[str]:
        """The last notes of a summary."""
        raise NotImplementedError

    def _further_tables(self, alpha: float) -> list[tuple[pd.DataFrame, Any]]:
        """What a summary shows after the coefficients, with the formats of its columns."""
        return []

    @property
    def _df(self) -> Floats:
        """The degrees of freedom of each coefficient's t; infinite if it is a z."""
        usual = np.full(len(self.params), self.df_resid if self.use_t else np.inf)
        return usual if self._small is None else np.minimum(self._small.df, usual)

    @property
    def tvalues(self) -> Floats:
        """The statistic of each coefficient's test."""
        if self._small is None:
            return super().tvalues
        return small_sample.statistics(self.params, self.bse, self._small.slopes)

    @property
    def pvalues(self) -> Floats:
        """The two-sided p-value of each coefficient."""
        if self._small is None:
            return super().pvalues
        return 2 * stats.t.sf(np.abs(self.tvalues), self._df)

    @property
    def llf(self) -> float:
        """Not available: the estimate solves estimating equations, and has no likelihood."""
        raise AttributeError("The Lin-Ying model has no likelihood. Compare models by wald_test.")

    def _names(self, xname: Any) -> Any:
        if isinstance(xname, Mapping):
            places = find_labels(self._labels, list(xname), "xname")
            renamed = dict(zip(places, xname.values(), strict=True))
            return [renamed.get(place, label) for place, label in enumerate(self._labels)]
        if xname is not None and len(xname) != len(self.params):
            raise ValueError(f"xname needs {len(self.params)} names; got {len(xname)}.")
        return self._labels if xname is None else list(xname)

    def _report(
        self, yname: str | None, xname: Any, alpha: float, per: float
    ) -> tuple[Any, Any, Any, Any]:
        """The two sides of the heading, the table of estimates, and the notes."""
        facts, per = self._study.facts, options.number(per, "per", 0)
        right: list[tuple[str, Any]] = [("Covariance Type", self.cov_type)]
        right += [("No. Clusters", self.n_groups)] if self.n_groups else []
        right.append(("Df Model", self.df_model))
        if np.isfinite(self.wald_pvalue):
            right.append(("Wald chi2", self.wald_statistic))
            right.append(("Prob (Wald)", tables.probability(self.wald_pvalue)))
        notes = study_notes(facts, yname, per=per)
        if self.df_model and not np.isfinite(self.wald_pvalue):
            notes.append("The covariance is singular, so there is no overall Wald test.")
        notes += covariance_notes(facts, self.cov_type)
        if self.cov_type != "nonrobust":
            notes += small_strata_notes(facts, self.n_groups or self.nobs)
        if not (self.df_model or self._further_tables(alpha)):
            notes = [NOTHING_SELECTED]
        if self._small is not None:
            notes.append(_small_sample_note(self._df))
        notes += self._remarks()
        if per != 1 and any(note.startswith("Failed check") for note in notes):
            notes.append(f"The effects in these notes are in {rate_unit(facts)}.")
        frame = tables.estimate_frame(
            self._names(xname),
            (per * self.params, per * self.bse, self.tvalues, self.pvalues),
            per * self.conf_int(alpha),
            alpha,
            "t" if self.use_t or np.isfinite(self._df).any() else "z",
        )
        return study_heading(facts, yname), right, frame, notes

    def summary(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        per: float = 1,
    ) -> tables.Summary:
        """Summarise the fit.

        Parameters
        ----------
        yname : str, optional
            Another name for the outcome.
        xname : list or dict, optional
            Other names for the coefficients. A list is in the order of `params`, where factors come
            first, so a dict from the old names to the new is safer.
        title : str, optional
        alpha : float
            One minus the coverage of the intervals.
        per : float
            Show the effects as events per this much person-time, such as 1,000 years.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``.
        """
        left, right, frame, notes = self._report(yname, xname, alpha, per)
        body = [tables.estimate_table(frame)] if len(frame) else []
        body += [tables.frame_table(*further) for further in self._further_tables(alpha)]
        return tables.Summary(title or self._TITLE, left, right, body, notes)

    def summary2(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4g",
        *,
        per: float = 1,
    ) -> tables.Summary2:
        """Summarise the fit in statsmodels' second form, whose tables are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha, per
            As for `summary`.
        float_format : str

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        left, right, frame, notes = self._report(yname, xname, alpha, per)
        report = tables.Summary2()
        report.add_title(title or self._TITLE)
        heading = {f"{key}:": tables.text(value) for key, value in [*left, *right]}
        report.add_dict(heading)
        report.settings[0]["float_format"] = float_format  # statsmodels uses the first table's
        if len(frame):
            frame = frame.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
            report.add_df(frame, float_format=float_format)
        for further, _ in self._further_tables(alpha):
            report.add_df(further, float_format=float_format)
        for note in notes:
            report.add_text(note)
        return report

    def plot(
        self, *, alpha: float = 0.05, per: float = 1, xname: Any = None, ax: Any = None
    ) -> Any:
        """Plot the coefficients with their confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        per, xname
            As for `summary`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        unit = rate_unit(self._study.facts, options.number(per, "per", 0))
        label = f"Difference in {unit}, with {100 * (1 - alpha):g}% interval"
        return plots.estimates(
            pd.Series(per * self.params, self._names(xname)), per * self.conf_int(alpha), label, ax
        )

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        alpha = options.number(alpha, "alpha", 0, 1)
        if self._small is None:
            return super().conf_int(alpha).reshape(-1, 2)
        quantiles = stats.t.isf(alpha / 2, self._df)
        return self.params[:, None] + small_sample.reaches(self.bse, self._small.slopes, quantiles)


def _small_sample_note(df: Floats) -> str:
    note = (
        "Tests and intervals are corrected for a small sample. So an interval can be lopsided, and "
        "a statistic need not be coef / std err."
    )
    if not np.isfinite(df).any():
        return note
    sizes = " to ".join(dict.fromkeys(f"{size:,.0f}" for size in (df.min(), df.max())))
    return f"{note} Each t has {sizes} degrees of freedom."
