"""The results of a penalised path."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.naming import is_wide
from ..inputs import options
from ..inputs.study import Facts, Study
from ..numerics.arrays import Floats, Ints, as_slice
from ..numerics.linalg import Cholesky
from ..penalized.path import Path
from ..penalized.problem import PenalizedProblem
from ..prediction.hazard import FittedHazard, Subjects, clinical_hazard
from ..prediction.index_hazard import IndexHazard
from ..prediction.profile import Cohorts, Profile
from ..prediction.reader import CheckedData, Reader
from ..report import plots
from ..report.tables import Summary, frame_table, largest_coefs
from ..survival.equations import equations
from .regularized import OfWideModel, RegularizedResults

_MOST_DRAWN = 200


class PathResults(OfWideModel, kind="path"):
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

    _ROWS = ("_study", "_clinical")
    _clinical: FittedHazard | None = None
    _profile: Profile | None = None  # kept where the rows cannot give it

    def __init__(self, model: Any, problem: PenalizedProblem, path: Path) -> None:
        self.model, self.penalty = model, str(problem.penalty)
        self._study = problem.analysis.study.narrowed(path.positions, path.values, path.means)
        self._clinical = clinical_hazard(problem.analysis)
        self._penalised_terms = _penalised_terms(problem)
        self._positions = path.positions
        self.alphas, self.stop_reason = path.alphas, path.stop_reason
        index = pd.Index(path.alphas, name="alpha")
        self.params = pd.DataFrame(path.coefs, index, self._study.design.labels, copy=False)
        self.n_features = pd.Series(np.count_nonzero(path.coefs, axis=1), index)

    @property
    def _study_facts(self) -> Facts:
        return self._study.facts

    def _notes_on_terms(self) -> list[str]:
        if not self._penalised_terms:
            return []
        return [
            "The formula's terms outside its blocks are penalised too. To keep them in the model, "
            f"as cross_validate does, add them to keep: keep={self._penalised_terms}."
        ]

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
        return pd.Series(
            self._between(self.params.to_numpy(), alpha), self.params.columns, name=alpha
        )

    def _between(self, rows: Floats, alpha: float) -> Floats:
        """Interpolate an array that has a row for each alpha."""
        alpha, coefs = options.number(alpha, "alpha", 0, closed="left"), self.params.to_numpy()
        above = alpha > self.alphas[0] * (1 + 1e-12) and coefs[0].any()
        if above or alpha < self.alphas[-1] * (1 - 1e-12):
            raise ValueError(
                f"alpha = {alpha:g} is outside the path, which runs from {self.alphas[0]:g} down "
                f"to {self.alphas[-1]:g}. Fit it with fit_regularized(alpha={alpha:g})."
            )
        place = np.interp(-alpha, -self.alphas, np.arange(len(coefs)))
        before, share = int(place), place % 1
        return rows[before] + share * (rows[min(before + 1, len(rows) - 1)] - rows[before])

    def _hazard_at(self, alpha: float, refit: bool) -> FittedHazard:
        coefs = self.params_at(alpha).to_numpy()
        used = np.flatnonzero(coefs)
        return self._narrow_hazard(
            used, _unpenalised(self._study.select(used)) if refit else coefs[used]
        )

    def _narrow_hazard(self, used: Ints, coefs: Floats) -> FittedHazard:
        hazard = FittedHazard(self._study.select(used), coefs)
        if self._profile is not None:
            hazard.profile = self._profile.take(used)
        return hazard

    def remove_data(self) -> None:  # noqa: D102
        if self._study.has_rows:
            self._profile = self._whole_profile()
        super().remove_data()

    def _whole_profile(self) -> Profile | None:
        return FittedHazard(self._study, np.empty(0)).profile

    def _table(self, params: pd.Series) -> tuple[pd.DataFrame, list[str]]:
        """The table of one fit's nonzero coefficients, and any notes on it."""
        return params[params != 0].to_frame("coef"), []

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

    def predict(
        self, exog: Any = None, *, rescale: bool = False, impute: str | None = None
    ) -> pd.DataFrame:
        """The linear predictor at every alpha.

        Parameters
        ----------
        exog : DataFrame, mapping or matrix, optional
            New rows; by default, those that were fitted.
        rescale, impute
            As for `LinYingResults.predict`.

        Returns
        -------
        DataFrame
            Rows by alphas.
        """
        reader = Reader(exog, rescale=rescale, impute=impute)
        linear = self._linear(reader)
        reader.report()
        return pd.DataFrame(linear.values, linear.index, self.params.index, copy=True)

    def _linear(self, reader: Reader) -> Subjects:
        coefs = self.params.to_numpy()
        subjects = reader.subjects(self._narrow_hazard(np.arange(coefs.shape[1]), coefs[-1]))
        return replace(subjects, values=subjects.values @ coefs.T)

    def summary(self) -> Summary:
        """Summarise the path: when each feature enters, or a ridge's largest coefficients.

        Returns
        -------
        Summary
        """
        table, notes = self._path_table()
        right = [
            ("Penalty", self.penalty),
            ("No. Alphas", len(self.alphas)),
            ("Largest Alpha", self.alphas[0]),
            ("Smallest Alpha", self.alphas[-1]),
        ]
        notes += self._notes_on_terms()
        if self.stop_reason:
            notes.append(f"The path ends early, because {self.stop_reason}.")
        body = [frame_table(table, {})] if len(table) else []
        return self._summary("Penalised Lin-Ying Path", right, body, notes, has_coefs=True)

    def _path_table(self) -> tuple[pd.DataFrame, list[str]]:
        coefs = self.params.to_numpy()
        entry = (coefs != 0).argmax(axis=0)
        table = pd.DataFrame(
            {"enters at alpha": self.alphas[entry], "last coef": coefs[-1]}, self.params.columns
        )
        return table.iloc[np.argsort(entry, kind="stable")], []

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
        return self._plot(None, options.choice(xvar, "xvar", ("alpha", "norm")), ax)

    def _plot(self, chosen: float | None, xvar: str, ax: Any) -> Any:
        order = np.argsort((self.params.to_numpy() != 0).argmax(axis=0), kind="stable")
        return plots.path(self.params, order, "First to enter", chosen, xvar, ax)


class RidgePathResults(PathResults, kind="ridge path"):
    """A path with a coefficient for every feature. Its study holds the linear predictors."""

    def __init__(self, model: Any, problem: PenalizedProblem, path: Path) -> None:
        super().__init__(model, problem, path)
        self._spreads = problem.scan.spread
        cohorts = Cohorts.of(problem.scan.risk)
        self._profile = Profile.of_source(problem.scan.source, cohorts, path.positions)

    def _whole_profile(self) -> Profile | None:
        return self._profile

    def _hazard_at(self, alpha: float, refit: bool) -> FittedHazard:
        coefs = self.params_at(alpha).to_numpy()
        used = np.flatnonzero(coefs)
        linear = self._between(self._study.features.to_array().T, alpha)
        return self._index_hazard(self._study.narrowed(used, linear[:, None], None), used, coefs)

    def _index_hazard(self, study: Study, used: Ints, coefs: Floats) -> IndexHazard:
        hazard = IndexHazard(study, coefs[used])
        hazard.profile = self._profile and self._profile.take(used)
        return hazard

    def _table(self, params: pd.Series) -> tuple[pd.DataFrame, list[str]]:
        return largest_coefs(params, self._spreads)

    def _path_table(self) -> tuple[pd.DataFrame, list[str]]:
        table, notes = self._table(self.params.iloc[-1])
        return table.add_prefix("last "), notes

    def _plot(self, chosen: float | None, xvar: str, ax: Any) -> Any:
        sizes = np.abs(self.params.to_numpy()[-1] * self._spreads)
        order = np.argsort(-sizes, kind="stable")[:_MOST_DRAWN]
        return plots.path(self.params, order, "Largest per SD", chosen, xvar, ax)

    def _linear(self, reader: Reader) -> Subjects:
        if reader.exog is None:
            return Subjects(self._study.features.to_array(), self._study.sample.rows.index, None)
        coefs = self.params.to_numpy().T
        used = np.flatnonzero(coefs.any(axis=1))
        bare = self._study.without_data().select(used)
        new = CheckedData(reader, self._index_hazard(bare, used, coefs[:, -1]))
        linear = new.combine(coefs[as_slice(used)])
        new.find_doubts()
        return Subjects(linear, new.rows.index, None)


def _penalised_terms(problem: PenalizedProblem) -> list[Any]:
    """A formula's terms beside its blocks that are penalised, which other tools would keep."""
    analysis, weights = problem.analysis, problem.penalty.weights
    design, formula = analysis.study.design, analysis.study.facts.formula or ""
    spared = np.isin(np.arange(len(design.labels)), analysis.kept)
    terms = design.select(np.arange(len(analysis.labels))).by_term()
    if not any(is_wide(term, design) for term, _, _ in terms):
        return []
    if weights is not None and not callable(weights):
        spared |= np.asarray(weights) == 0
    # A factor that the formula does not name came with its dot, and is one of the features.
    return [
        term.name
        for term, places, _ in terms
        if not (is_wide(term, design) or spared[places].all())
        and all(str(n) in formula for f in getattr(term, "factors", ()) for n in f.variables)
    ]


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
