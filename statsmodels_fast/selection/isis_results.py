"""The results of an iterated screen."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..linying.model import LinYingHazards
from ..numerics.arrays import Ints
from ..prediction.hazard import FittedHazard, clinical_hazard
from ..prediction.results import PredictionMixin
from ..report import plots
from ..report.headings import NOTHING_SELECTED, SHRUNK
from ..report.results import Selection
from ..report.tables import Summary, frame_table, per_person_time
from .iteration import ISISRule, Run, Step, TunedPenalty


class ISISResults(PredictionMixin, Selection, kind="iterated screen"):
    """The model that iterated screening chose, as `fast_isis` returns it.

    Attributes
    ----------
    selected : Index
        The features in the model, in their own order, with those named in ``keep``.
    selected_idx : ndarray of int
        Their positions.
    params : Series
        Coefficients on the features' own scale, after those of any covariates from outside the
        screened matrix. Stepwise selection does not shrink them.
    alpha : float
        The last fit's; NaN under stepwise selection.
    history : DataFrame
        A row for each iteration: the labels ``recruited`` and ``selected``, their ``params``,
        and ``alpha``.
    table : DataFrame
        For each of `params`: its ``coef``, and the iteration ``since`` which it has been in the
        model, which is 0 if it was kept.
    n_iter, k : int
    stop_reason, statistic, cov_type : str
    nobs, n_events : int
    """

    def __init__(self, analysis: Analysis, rule: ISISRule, run: Run) -> None:
        steps, study, selector = run.steps, run.study, rule.selector()
        labels, width, last = analysis.study.features.labels, len(analysis.labels), steps[-1]
        self._width, self._penalised = width, isinstance(selector, TunedPenalty)
        self.cov_type = analysis.units.cov_type
        self._settings = [("Selection", str(selector)), ("Covariance Type", self.cov_type)]
        if isinstance(selector, TunedPenalty):
            self._settings = [("Penalty", str(selector.penalty)), ("Tuning", str(selector.tuner))]

        def in_order(step: Step) -> Ints:
            return np.lexsort((step.model, step.model < width))

        def params(step: Step) -> pd.Series:
            return pd.Series(step.coefs[in_order(step)], labels[step.model[in_order(step)]])

        def features(step: Step) -> Ints:
            return np.sort(step.model[step.model < width])

        order = in_order(last)
        self._hazard = FittedHazard(study.select(order), last.coefs[order])
        self._clinical = clinical_hazard(analysis)
        self.params, self.alpha = params(last), last.alpha
        self.selected_idx = features(last)
        self.selected = analysis.labels[self.selected_idx]
        self.n_iter, self.k = len(steps), run.k
        self.stop_reason, self.statistic = run.stop_reason, rule.statistic
        self.nobs, self.n_events = study.facts.nobs, study.facts.n_events

        iterations = pd.RangeIndex(1, len(steps) + 1, name="iteration")
        history = {
            "recruited": [analysis.labels[step.recruited].tolist() for step in steps],
            "selected": [analysis.labels[features(step)].tolist() for step in steps],
            "params": [step.coefs[in_order(step)] for step in steps],
            "alpha": [step.alpha for step in steps],
        }
        self.history = pd.DataFrame(history, iterations)

        absent = np.array([~np.isin(last.model[order], step.model) for step in steps])
        since = np.where(absent.any(axis=0), len(steps) - absent[::-1].argmax(axis=0), 0) + 1
        since[np.isin(last.model[order], analysis.kept)] = 0
        self.table = pd.DataFrame({"coef": last.coefs[order], "since": since}, self.params.index)

        ever = pd.unique(np.concatenate([step.model for step in steps]))
        ever = ever[~np.isin(ever, analysis.kept)]

        def membership(sets: list[Ints]) -> pd.DataFrame:
            inside = np.array([np.isin(ever, members) for members in sets])
            return pd.DataFrame(inside.T, labels[ever], iterations)

        self._recruited = membership([step.recruited for step in steps])
        self._chosen = membership([step.model for step in steps])

    def _selected_model(self) -> tuple[Any, str]:
        return LinYingHazards._from_study(self._hazard.study), "iterated screening"

    def summary(self, *, per: float = 1) -> Summary:
        """Summarise the chosen model.

        Parameters
        ----------
        per : float
            Show the effects as events per this much person-time, such as 1,000 years.

        Returns
        -------
        Summary
        """
        right = [
            ("Statistic", self.statistic),
            *self._settings,
            ("Selected", f"{len(self.selected):,} of {self._width:,}"),
            ("Iterations", self.n_iter),
            ("Stopped", self.stop_reason),
        ]
        body, notes = [], [NOTHING_SELECTED]
        if len(self.params):
            table = per_person_time(self.table, per).rename(columns={"since": "since iteration"})
            body = [frame_table(table, {"since iteration": lambda since: str(since or "kept")})]
            unpenalised = "The coefficients are not shrunk, so selection has made them too large."
            notes = [SHRUNK if self._penalised else unpenalised]
        return self._summary("Iterated FAST Screening Results", right, body, notes, bool(body), per)

    def plot(self, *, ax: Any = None) -> Any:
        """Plot the history of each feature that was ever selected.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.history(self._recruited, self._chosen, ax)
