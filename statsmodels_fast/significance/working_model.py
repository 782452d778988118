"""The two regressions behind a p-value: of the outcome, and of a feature, on the covariates.

A feature's score is the sum of its residuals times the outcome's. That has mean zero if *either*
regression is right (the generalised covariance measure of Shah and Peters). The outcome's is Cox's
model. Its score equations make the martingale residuals orthogonal to every term, so with
flexible terms they are centred whether or not the hazards are proportional.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np
from scipy import special

from ..numerics.arrays import Floats, divide, weighted_gram
from ..numerics.linalg import Cholesky, quadratic_form
from ..survival.cox import fit_cox, relative_hazards
from ..survival.martingales import apply_h, null_residuals
from ..survival.risksets import RiskSets
from ..survival.units import Units
from .regression import FeatureRegression, SharedRegression

EVENTS_PER_COLUMN = 10


class WorkingModel:
    """Cox's model of some columns, and least squares on the same columns.

    Parameters
    ----------
    risk : RiskSets
    units : Units
    columns : ndarray, shape (n, k)
        k may be zero.
    start : ndarray, shape (n,), optional
        The `linear` of a smaller model, to begin the fit from.
    is_rough : bool
        Stop the fit early. The residuals are made orthogonal to the columns all the same.

    Attributes
    ----------
    n_events : float
        Each row's event counts once for each independent copy of the row.
    tilted : RiskSets
        Each row weighs its fitted hazard.
    hazards, linear : ndarray, shape (n,)
        That hazard, relative to the mean's, and its log.
    cumulative, expected : ndarray, shape (n,)
        Each row's fitted cumulative hazard, and that times its weight.
    basis : ndarray, shape (n, rank)
        The columns, centred within strata and orthonormal, when rows weigh `expected`.
    residuals : ndarray, shape (n,)
        Weighted martingale residuals. Their product with a feature is its score.
    """

    def __init__(
        self,
        risk: RiskSets,
        units: Units,
        columns: Floats,
        start: Floats | None = None,
        is_rough: bool = False,
    ) -> None:
        self.risk, self.units, self.columns = risk, units, columns
        self.n_events = float(units.copies @ risk.status)
        self.linear: Floats = np.zeros(len(columns))
        if columns.shape[1]:
            centred = risk.centre(columns)
            centred = centred @ Cholesky(weighted_gram(centred, risk.shares)).whitener()
            # A standard normal prior keeps the fit finite when some group has no events.
            ridge = risk.event_weights.sum() / self.n_events
            coefs = None if start is None else (risk.shares * start) @ centred
            self.linear = (
                centred @ fit_cox(risk, centred, ridge, coefs, 0.2 if is_rough else 1e-8).coefs
            )
        self.hazards = relative_hazards(self.linear)
        self.tilted = risk.tilted(self.hazards) if columns.shape[1] else risk
        self.cumulative = (
            np.maximum(self.hazards * self.tilted.sum_while_at_risk(self.tilted.hazard), 0.0)
            * risk.active
        )
        self._regress(centred if columns.shape[1] else columns)

    def _regress(self, terms: Floats) -> None:
        tilted = self.tilted
        expected = tilted.weights * tilted.sum_while_at_risk(tilted.hazard * tilted.emphasis**2)
        self.expected, self.residuals = np.maximum(expected, 0.0), null_residuals(tilted)
        self.basis = terms
        if terms.shape[1]:
            self.regression = FeatureRegression(self.risk, self.units, terms, self.expected)
            self.basis = self.regression.basis
            self.residuals = self.orthogonal(self.residuals)  # This undoes the prior's pull.

    def _copied(self) -> WorkingModel:
        other = copy.copy(self)
        for name, value in vars(WorkingModel).items():
            if isinstance(value, cached_property):
                vars(other).pop(name, None)
        return other

    def sharing(self, regression: SharedRegression, trend: Floats) -> WorkingModel:
        """The same fit, for features that many outcomes share the regression of.

        The residuals lose their `trend` along its terms, just as if those were in Cox's model.
        """
        other = self._copied()
        other.regression, other.residuals = regression, self.residuals - self.risk.weights * trend
        return other

    @property
    def is_shared(self) -> bool:
        """Whether the features' regression is that of many outcomes."""
        return isinstance(vars(self).get("regression"), SharedRegression)

    def emphasised(self, emphasis: Floats) -> WorkingModel:
        """The same fit, for scores that weigh each slot so. `expected` has the weights' squares."""
        other = self._copied()
        other.risk, other.tilted = self.risk.emphasised(emphasis), self.tilted.emphasised(emphasis)
        other._regress(self.basis)
        return other

    def score_tests(self, terms: Sequence[Floats]) -> list[float]:
        """A rough p-value for each of some further terms, of one or more columns."""
        new = self.residualize(np.vstack([term.T for term in terms]).T)
        gram, scores = weighted_gram(new, self.expected), self.residuals @ new
        scale, pvalues = divide(self.expected.sum(), self.squares.sum()), []
        for own in starmap(slice, pairwise(np.cumsum([0, *(term.shape[1] for term in terms)]))):
            chi2, df = quadratic_form(gram[own, own], scores[own])
            pvalues.append(special.chdtrc(df, chi2 * scale) if df else 1.0)
        return pvalues

    @cached_property
    def regression(self) -> FeatureRegression:
        """The features' regression. Without terms it only centres, and a plain screen skips it."""
        return FeatureRegression(self.risk, self.units, self.basis, self.expected)

    @cached_property
    def squares(self) -> Floats:
        """What each row adds to the variance of the score of a feature with unit variance."""
        return divide(self.residuals**2, self.units.copies)

    def residualize(self, columns: Floats) -> Floats:
        """Columns minus their fitted values."""
        return self.regression.residualize(columns)

    def apply_information(self, columns: Floats) -> Floats:
        """Multiply centred columns by the operator whose form is Cox's information."""
        return apply_h(self.tilted, columns, self.tilted.tied_hazard)

    def orthogonal(self, vectors: Floats) -> Floats:
        """The vectors whose product with a column is that of `vectors` with its residuals."""
        return self.regression.orthogonal(vectors)

    @cached_property
    def variance_terms(self) -> Floats:
        """The columns along which the residuals' variance may change: all, if events allow."""
        if self.basis.shape[1] <= self.n_events / EVENTS_PER_COLUMN:
            return self.basis
        return self.linear[:, None][:, : int(self.n_events >= EVENTS_PER_COLUMN)]
