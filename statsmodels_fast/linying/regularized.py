"""The results of penalised fits: a whole path, and the fit at one alpha."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from ..inputs import options
from ..inputs.study import Study
from ..messages import count
from ..numerics.arrays import Floats
from ..numerics.linalg import Cholesky
from ..penalized.path import Path
from ..penalized.tuning import Folds, Tuned
from ..report import plots
from ..report.headings import NOTHING_SELECTED, SHRUNK, study_heading, study_notes
from ..report.tables import Summary, frame_table
from ..saving import SaveableResults
from ..survival.equations import equations
from .hazard import FittedHazard
from .prediction import PredictionMixin


class _OfWideModel(SaveableResults):
    """A result that refers to its model, but needs only a few of its columns."""

    model: Any

    def _saved_state(self) -> dict[str, Any]:
        return super()._saved_state() | {"model": self._bare_model()}

    def _bare_model(self) -> Any:
        return self.model._from_study(self.model._study.without_data())


class PathResults(_OfWideModel, kind="path"):
    """Penalised coefficients along a grid of alphas, as `LinYingHazards.fit_path` returns them.

    Attributes
    ----------
    alphas : ndarray
        In descending order.
    params : DataFrame
        Alphas by the features that ever enter, on the features' own scale.
    n_features : Series
        The number of nonzero coefficients at each alpha.
    stop_reason : str or None
        Why the path ends before its grid does.
    penalty : str
    model : LinYingHazards
    """

    def __init__(self, model: Any, study: Study, path: Path, penalty: str) -> None:
        self.model, self.penalty = model, penalty
        self._study = study.narrowed(path.positions, path.values, path.means)
        self._positions = path.positions
        self.alphas, self.stop_reason = path.alphas, path.stop_reason
        index = pd.Index(path.alphas, name="alpha")
        self.params = pd.DataFrame(path.coefs, index, self._study.design.labels)
        self.n_features = pd.Series(np.count_nonzero(path.coefs, axis=1), index)

    def remove_data(self) -> None:
        """Forget the rows. The coefficients and `predict` for new data remain."""
        self.model, self._study = self._bare_model(), self._study.without_data()

    def params_at(self, alpha: float) -> pd.Series:
        """The coefficients at any alpha within the path, interpolated linearly.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        Series
            For the features that ever enter. ``fit_regularized(alpha=alpha)`` is exact.
        """
        alpha, coefs = options.number(alpha, "alpha", 0, closed="left"), self.params.to_numpy()
        above = alpha > self.alphas[0] * (1 + 1e-12) and coefs[0].any()
        if above or alpha < self.alphas[-1] * (1 - 1e-12):
            raise ValueError(
                f"alpha = {alpha:g} is outside the path, which runs from {self.alphas[0]:g} down "
                f"to {self.alphas[-1]:g}. Fit it with fit_regularized(alpha={alpha:g})."
            )
        place = np.interp(-alpha, -self.alphas, np.arange(len(coefs)))
        before, share = int(place), place % 1
        values = coefs[before] + share * (coefs[min(before + 1, len(coefs) - 1)] - coefs[before])
        return pd.Series(values, self.params.columns, name=alpha)

    def at(self, alpha: float) -> RegularizedResults:
        """The fit at one alpha, with its baseline, residuals and curves.

        Parameters
        ----------
        alpha : float
            As for `params_at`.

        Returns
        -------
        RegularizedResults
        """
        return RegularizedResults(self, alpha)

    def predict(self, exog: Any = None) -> pd.DataFrame:
        """The linear predictor at every alpha.

        Parameters
        ----------
        exog : DataFrame, mapping or matrix, optional
            New rows; by default, those that were fitted.

        Returns
        -------
        DataFrame
            Rows by alphas.
        """
        subjects = FittedHazard(self._study, np.empty(0)).subjects(exog, None, False)
        linear = subjects.values @ self.params.to_numpy().T
        return pd.DataFrame(linear, subjects.index, self.params.index)

    def summary(self) -> Summary:
        """Summarise the path: when each feature enters, and its last coefficient.

        Returns
        -------
        Summary
        """
        coefs, facts = self.params.to_numpy(), self._study.facts
        entry = (coefs != 0).argmax(axis=0)
        table = pd.DataFrame(
            {"enters at alpha": self.alphas[entry], "last coef": coefs[-1]}, self.params.columns
        ).iloc[np.argsort(entry, kind="stable")]
        right = [
            ("Penalty", self.penalty),
            ("No. Alphas", len(self.alphas)),
            ("Largest Alpha", self.alphas[0]),
            ("Smallest Alpha", self.alphas[-1]),
        ]
        notes = study_notes(facts)
        if self.stop_reason:
            notes.append(f"The path ends early, because {self.stop_reason}.")
        body = [frame_table(table, {})] if len(table) else []
        return Summary("Penalised Lin-Ying Path", study_heading(facts), right, body, notes)

    def plot(self, *, xvar: str = "alpha", ax: Any = None) -> Any:
        """Plot the coefficients along the path.

        Parameters
        ----------
        xvar : {"alpha", "norm"}
            Against alpha on a log scale, or against the coefficients' L1 norm.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.path(self.params, None, options.choice(xvar, "xvar", ("alpha", "norm")), ax)


class RegularizedResults(PredictionMixin, _OfWideModel, kind="penalised fit"):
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

    def __init__(
        self,
        path: PathResults,
        alpha: float,
        tuned: Tuned | None = None,
        tuner: str | None = None,
        folds: Folds | None = None,
        refit: bool = False,
    ) -> None:
        self.model, self.path, self.alpha = path.model, path, float(alpha)
        self._tuner, self._refitted = tuner, refit
        coefs = path.params_at(alpha).to_numpy()
        used = np.flatnonzero(coefs)
        study = path._study.select(used)
        self._hazard = FittedHazard(study, _unpenalised(study) if refit else coefs[used])
        self.selected, self.selected_idx = study.design.labels, path._positions[used]
        self.nobs, self.n_events = study.facts.nobs, study.facts.n_events

        labels = self.model._study.design.labels
        params = np.zeros(len(labels))
        params[self.selected_idx] = self._hazard.params
        self.params = pd.Series(params, labels)
        self.tuning = None
        if tuned is not None:
            errors = {} if tuned.std_errors is None else {"std err": tuned.std_errors}
            columns = {"score": tuned.scores, **errors, "n_features": path.n_features}
            self.tuning = pd.DataFrame(columns, path.params.index)
        self.folds = (
            None if folds is None else pd.DataFrame(folds.labels.T, study.sample.rows.index)
        )

    def remove_data(self) -> None:
        """Forget the rows. Estimates, the summary and predictions for new data remain."""
        self._hazard, self.folds = self._hazard.without_data(), None
        self.path = copy.copy(self.path)
        self.path.remove_data()
        self.model = self.path.model

    def refit(self, *, cov_type: str = "nonrobust", groups: Any = None) -> Any:
        """Fit the selected features without a penalty.

        Parameters
        ----------
        cov_type, groups
            As for `LinYingHazards.fit`.

        Returns
        -------
        LinYingResults
            Its p-values ignore the selection, and its summary says so.
        """
        model = self.model._from_study(self._hazard.study)
        return model._fit(cov_type, groups, f"a penalised fit ({self.path.penalty})")

    def summary(self) -> Summary:
        """Summarise the fit, with a row for each selected feature.

        Returns
        -------
        Summary
        """
        facts = self._hazard.study.facts
        right = [
            ("Penalty", self.path.penalty),
            ("Alpha", self.alpha),
            ("Chosen By", self._tuner or "the user"),
            ("Selected", f"{len(self.selected):,} of {count(len(self.params), 'feature')}"),
        ]
        body, notes = [], [NOTHING_SELECTED]
        if len(self.selected):
            body = [frame_table(pd.DataFrame({"coef": self._hazard.params}, self.selected), {})]
            refitted = "The selected features were refitted without the penalty."
            notes = [*study_notes(facts), refitted if self._refitted else SHRUNK]
        if self.path.stop_reason and self._tuner:
            notes.append(f"The path ends early, because {self.path.stop_reason}.")
        return Summary("Penalised Lin-Ying Results", study_heading(facts), right, body, notes)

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
            return plots.path(self.path.params, self.alpha, "alpha", ax)
        label = "Held-out loss, with standard error" if "std err" in self.tuning else "PBIC"
        return plots.tuning(self.tuning, self.alpha, label, ax)


def _unpenalised(study: Study) -> Floats:
    risk = study.sample.risk
    d, D, _ = equations(risk, study.features.to_array())
    factor = Cholesky(D)
    if len(factor.dependent):
        raise ValueError(
            "The selected features are collinear, or more than the rows can support, so they "
            "cannot be refitted. Use the lasso, a larger alpha, or refit=False."
        )
    return factor.solve(d)
