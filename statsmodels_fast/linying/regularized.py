"""The results of a penalised fit at one alpha."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from ..messages import count
from ..penalized.tuning import COUNTED_BY_PBIC, Folds, Tuned
from ..prediction.index_hazard import IndexHazard
from ..prediction.results import PredictionMixin
from ..report import plots
from ..report.headings import NOTHING_SELECTED, SHRUNK
from ..report.results import Results, Selection
from ..report.tables import Summary, frame_table, per_person_time

NO_REFIT = "A ridge selects no features, so there is nothing to refit. Use fit or fit_debiased."


class OfWideModel(Results):
    """A result that refers to its model, but needs only a few of its columns."""

    model: Any

    def _saved_state(self) -> dict[str, Any]:
        return super()._saved_state() | {"model": self._bare_model()}

    def remove_data(self) -> None:  # noqa: D102
        super().remove_data()
        self.model = self._bare_model()

    def _bare_model(self) -> Any:
        return self.model._from_study(self.model._study.without_data())


class RegularizedResults(PredictionMixin, OfWideModel, Selection, kind="penalised fit"):
    """A penalised fit at one alpha, as `LinYingHazards.fit_regularized` returns it.

    Attributes
    ----------
    params : Series
        A coefficient for every feature, on the features' own scale.
    alpha : float
    selected : Index
        The features with a nonzero coefficient, in their own order.
    selected_idx : ndarray of int
        Their positions.
    path : PathResults
    tuning : DataFrame or None
        By alpha: the ``score``, its ``std err`` under cross-validation, and ``n_features``.
    folds : DataFrame or None
        Each row's fold, with a column for each repeat of a cross-validation.
    nobs, n_events : int
    model : LinYingHazards
    """

    _ROWS = (*PredictionMixin._ROWS, "folds")

    def __init__(
        self,
        path: Any,
        alpha: float,
        tuned: Tuned | None = None,
        tuner: str | None = None,
        folds: Folds | None = None,
        refit: bool = False,
    ) -> None:
        self.model, self.path, self.alpha = path.model, path, float(alpha)
        self._tuner, self._refitted = tuner, refit
        self._hazard, self._clinical = path._hazard_at(alpha, refit), path._clinical
        study, coefs = self._hazard.study, path.params_at(alpha).to_numpy()
        used = np.flatnonzero(coefs)
        self.selected, self.selected_idx = study.design.labels, path._positions[used]
        self.nobs, self.n_events = study.facts.nobs, study.facts.n_events

        labels = self.model._study.design.labels
        params = np.zeros(len(labels))
        params[self.selected_idx] = self._hazard.params if refit else coefs[used]
        self.params = pd.Series(params, labels)
        self.tuning = None
        if tuned is not None:
            errors = {} if tuned.std_errors is None else {"std err": tuned.std_errors}
            columns = {"score": tuned.scores, **errors, "n_features": path.n_features}
            self.tuning = pd.DataFrame(columns, path.params.index)
        self.folds = (
            None if folds is None else pd.DataFrame(folds.labels.T, study.sample.rows.index)
        )

    def remove_data(self) -> None:  # noqa: D102
        super().remove_data()
        self.path = copy.copy(self.path)
        self.path.remove_data()

    def _selected_model(self) -> tuple[Any, str]:
        if isinstance(self._hazard, IndexHazard):
            raise ValueError(NO_REFIT)
        return self.model._from_study(self._hazard.study), f"a penalised fit ({self.path.penalty})"

    def summary(self, *, per: float = 1) -> Summary:
        """Summarise the fit, with a row for each selected feature, or for a ridge's largest.

        Parameters
        ----------
        per : float
            Show the effects as events per this much person-time, such as 1,000 years.

        Returns
        -------
        Summary
        """
        right = [
            ("Penalty", self.path.penalty),
            ("Alpha", self.alpha),
            ("Chosen By", self._tuner or "the user"),
            ("Selected", f"{len(self.selected):,} of {count(len(self.params), 'feature')}"),
        ]
        body, notes = [], [NOTHING_SELECTED]
        if len(self.selected):
            table, remarks = self.path._table(self.params)
            body = [frame_table(per_person_time(table, per), {})]
            refitted = "The selected features were refitted without the penalty."
            notes = [refitted if self._refitted else SHRUNK, *remarks]
        if self.path.stop_reason and self._tuner:
            notes.append(f"The path ends early, because {self.path.stop_reason}.")
        notes += self.path._notes_on_terms()
        if (self._tuner or "").startswith("PBIC") and self._study_facts.sampled_weights:
            notes.append(COUNTED_BY_PBIC)
        return self._summary("Penalised Lin-Ying Results", right, body, notes, bool(body), per)

    def plot(self, *, ax: Any = None) -> Any:
        """Plot the tuning curve, or the path up to alpha if alpha was given.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self.tuning is None:
            return self.path._plot(self.alpha, "alpha", ax)
        label = "Held-out loss, with standard error" if "std err" in self.tuning else "PBIC"
        return plots.tuning(self.tuning, self.alpha, label, ax)
