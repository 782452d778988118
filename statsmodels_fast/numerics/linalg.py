"""Symmetric systems, solved in a way that does not depend on the features' units."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .arrays import Floats, Ints, divide

# A feature is collinear with others when they leave less than this share of its diagonal entry.
COLLINEAR = 1e-11


class Cholesky:
    """A pivoted Cholesky factor of a positive semi-definite matrix.

    Attributes
    ----------
    basis : ndarray of int
        The positions of a largest set of independent columns.
    dependent : ndarray of int
        The other positions.
    """

    def __init__(self, matrix: Floats) -> None:
        self._scale = divide(1.0, np.sqrt(np.maximum(np.diag(matrix), 0.0)))
        self._unit = matrix * np.outer(self._scale, self._scale)
        if self._scale.any():
            factor, pivots, rank, _ = linalg.lapack.dpstrf(self._unit, tol=COLLINEAR, lower=1)
        else:
            factor, pivots, rank = self._unit, np.arange(len(matrix)) + 1, 0
        self.basis: Ints = pivots[:rank] - 1
        self.dependent: Ints = np.sort(pivots[rank:] - 1)
        self._factor = factor[:rank, :rank]

    @cached_property
    def _inverse_factor(self) -> Floats:
        if not len(self._factor):
            return np.empty((0, 0))
        return linalg.lapack.dtrtri(np.tril(self._factor), lower=1)[0]

    def whitener(self) -> Floats:
        """A matrix T, one column per basis member, with ``T' @ matrix @ T`` the identity."""
        transform = np.zeros((len(self._scale), len(self.basis)))
        transform[self.basis] = self._inverse_factor.T * self._scale[self.basis, None]
        return transform

    def solve(self, rhs: Floats) -> Floats:
        """Solve on the basis, with zeros for the dependent columns."""
        transform = self.whitener()
        return transform @ (transform.T @ rhs)

    def partners(self, column: int) -> Ints:
        """The columns that combine to give a dependent one."""
        shares = self._inverse_factor.T @ (self._inverse_factor @ self._unit[self.basis, column])
        return np.sort(self.basis[np.abs(shares) > 1e-5])


class QuadraticForm(NamedTuple):
    """A quadratic form over the independent columns of its matrix, and their number."""

    value: float
    rank: int


def quadratic_form(matrix: Floats, vector: Floats) -> QuadraticForm:
    """``vector' @ inv(matrix) @ vector``, leaving out dependent columns."""
    whitened = Cholesky(matrix).whitener().T @ vector
    return QuadraticForm(float(whitened @ whitened), len(whitened))
