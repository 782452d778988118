"""What some columns leave of others: least squares, under a metric.

A metric M is a symmetric operator on the rows. The fit of a column z is the combination f of the
given columns that makes ``(z - f)' M (z - f)`` least. Under H, that adjusts a feature for
covariates exactly as the additive model of both would.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..numerics.arrays import Floats, scale_rows, weighted_gram
from ..numerics.linalg import Cholesky
from .martingales import apply_h
from .risksets import RiskSets

Operator = Callable[[Floats], Floats]


class Projection:
    """Least squares on a few columns and the strata. Collinear columns are left out.

    Parameters
    ----------
    risk : RiskSets
        It centres all columns within strata.
    columns : ndarray, shape (n, k)
    metric : callable, optional
        Multiplies centred columns by M; by default, by H.

    Attributes
    ----------
    whitener : ndarray, shape (k, rank)
    basis : ndarray, shape (n, rank)
        The centred columns times the whitener, which makes them orthonormal under M.
    """

    def __init__(self, risk: RiskSets, columns: Floats, metric: Operator | None = None) -> None:
        self._risk, self.basis = risk, risk.centre(columns)
        applied = (metric or partial(apply_h, risk))(self.basis)
        self.whitener = Cholesky(self.basis.T @ applied).whitener()
        self.basis = self.basis @ self.whitener
        self._projectors = applied @ self.whitener

    @property
    def projectors(self) -> Floats:
        """M times the basis."""
        return self._projectors

    def loadings(self, centred: Floats) -> Floats:
        """The coefficients of centred columns on the basis, shape (rank, columns)."""
        return self.projectors.T @ centred

    def split(self, columns: Floats) -> tuple[Floats, Floats]:
        """What is left of some columns, and their loadings."""
        left = self._risk.centre(columns)
        if not self.basis.shape[1]:
            return left, left[:0]
        loadings = self.loadings(left)
        left -= self.basis @ loadings
        return left, loadings

    def orthogonal(self, vectors: Floats) -> Floats:
        """The vectors whose product with a centred column is that of these with what is left of it.

        For the outcome's residuals, that product is the column's adjusted score.
        """
        return vectors - self._applied(self.basis.T @ vectors)

    def _applied(self, coefs: Floats) -> Floats:
        return self.projectors @ coefs


class WeightedProjection(Projection):
    """Ordinary weighted least squares. M is diagonal, so the projectors need no memory."""

    def __init__(self, risk: RiskSets, columns: Floats, weights: Floats) -> None:
        self._risk, self._weights, centred = risk, weights, risk.centre(columns)
        self.whitener = Cholesky(weighted_gram(centred, weights)).whitener()
        self.basis = centred @ self.whitener

    @property
    def projectors(self) -> Floats:  # noqa: D102
        return scale_rows(self._weights, self.basis)

    def loadings(self, centred: Floats) -> Floats:  # noqa: D102
        return self.basis.T @ scale_rows(self._weights, centred)

    def _applied(self, coefs: Floats) -> Floats:
        return scale_rows(self._weights, self.basis @ coefs)
