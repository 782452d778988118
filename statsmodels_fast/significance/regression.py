"""The regression of a feature on the covariates' terms and the strata."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..numerics.arrays import Floats, Ints, divide, scale_rows, sum_by_group, weighted_gram
from ..numerics.linalg import COLLINEAR
from ..survival.projection import WeightedProjection
from ..survival.risksets import RiskSets
from ..survival.units import Units

_RIDGE = 1e-3  # in case some of the rows cannot determine a term


class FeatureRegression(WeightedProjection):
    """Least squares of features, in which the rows of a study weigh `weights`."""

    def __init__(self, risk: RiskSets, units: Units, terms: Floats, weights: Floats) -> None:
        super().__init__(risk.tilted(divide(weights, risk.weights)), terms, weights)
        self.risk, self.units, self.weights = risk, units, weights

    def residualize(self, columns: Floats) -> Floats:
        """Columns minus their fitted values; exactly zero for those that the terms determine."""
        left, loadings = self.split(columns)
        if len(loadings):
            squares = np.einsum("i,ij,ij->j", self.weights, left, left)
            left[:, squares <= COLLINEAR * (squares + np.sum(loadings**2, axis=0))] = 0.0
        return left

    def orthogonal(self, vectors: Floats) -> Floats:
        """The vectors whose product with a column is that of `vectors` with its residuals."""
        vectors = super().orthogonal(vectors)
        totals = sum_by_group(self.risk.strata, vectors)[self.risk.strata]
        return vectors - scale_rows(self._stratum_shares, totals)

    @cached_property
    def _stratum_shares(self) -> Floats:
        """Each row's share in its stratum's fitted mean."""
        strata = self.risk.strata
        return divide(self.weights, np.bincount(strata, self.weights)[strata])

    @cached_property
    def retained(self) -> Floats:
        """The variance that the terms leave in each row, of pure noise with variance 1.

        With P the hat matrix of the terms, it is the diagonal of ``(I - P)(I - P)'``.
        """
        basis, weight = self.basis, divide(self.weights, self.units.copies)
        spread = leverages = weight * np.einsum("ij,ij->i", basis, basis)
        if np.ptp(weight[self.risk.active]):  # With equal weights P is symmetric.
            gram = weighted_gram(basis, self.weights * weight)
            spread = np.einsum("ij,ij->i", basis @ gram.astype(basis.dtype), basis)
        return np.maximum(1 + spread - 2 * leverages, 0.0)

    @cached_property
    def left_of_rows(self) -> Floats:
        """The variance that centring within strata leaves in each row, of that noise."""
        return self._left_by_strata(divide(self._stratum_shares, self.units.copies))

    @cached_property
    def left_of_clusters(self) -> Floats:
        """The same, of noise that the rows of a cluster share."""
        strata = self.risk.strata
        _, cells = np.unique(self.units.codes * (strata.max() + 1) + strata, return_inverse=True)
        return self._left_by_strata(sum_by_group(cells, self._stratum_shares)[cells])

    def _left_by_strata(self, of_unit: Floats) -> Floats:
        strata = self.risk.strata
        squares = sum_by_group(strata, self._stratum_shares * of_unit)[strata]
        return np.maximum(1 - 2 * of_unit + squares, 0.0)

    @cached_property
    def cluster_leverages(self) -> Floats:
        """The share that the terms take from the variance of a feature that a cluster shares."""
        groups = self.units.codes
        moved = sum_by_group(groups, scale_rows(self.weights, self.basis))
        return divide(np.sum(moved**2, axis=1), np.bincount(groups, self.weights))

    def _fit_without(self, rows: Ints, products: Floats, totals: Floats) -> tuple[Floats, Floats]:
        """The coefficients of the basis, and each stratum's level, in a fit to all other rows.

        It is given the weighted column's `products` with the basis, and its `totals` in the strata.
        """
        strata, own = self.risk.strata, self.basis[rows]
        weighed = scale_rows(self.weights[rows].astype(own.dtype), own)
        present = np.array(self.weights)
        present[rows] = 0.0
        sizes = np.bincount(strata, present, len(totals))
        # The basis is orthonormal and centred over all rows. So its sums over the other rows
        # follow from those over these, which are usually fewer.
        sums = -sum_by_group(strata[rows], weighed, len(totals))
        means = scale_rows(divide(1.0, sizes), sums)
        gram = (1 + _RIDGE) * np.eye(own.shape[1]) - own.T @ weighed - sums.T @ means
        coefs = np.linalg.solve(gram, products - means.T @ totals)
        return coefs, np.where(sizes > 0, divide(totals, sizes) - means @ coefs, np.nan)

    def filled(self, values: Floats) -> Floats:
        """Columns whose gaps hold the fitted values of a regression on their observed rows."""
        risk, gaps = self.risk, np.isnan(values)
        seen = ~gaps & risk.active[:, None]
        # Distances from an observed value keep a constant column exact.
        origins = values[seen.argmax(axis=0), np.arange(values.shape[1])]
        with np.errstate(invalid="ignore"):  # A row of weight zero may be infinite.
            distances = np.where(seen, values - origins, 0.0)
        weighted, out = scale_rows(self.weights, distances), np.array(values)
        products, totals = self._products(weighted), sum_by_group(risk.strata, weighted)
        # A stratum in which the feature was never observed gets the overall mean.
        overall = divide(risk.weights @ distances, risk.weights @ seen)
        for j, origin in enumerate(origins):
            rows = np.flatnonzero(gaps[:, j])
            coefs, levels = self._fit_without(rows, products[:, j], totals[:, j])
            levels = np.where(np.isnan(levels), overall[j], levels)[risk.strata[rows]]
            out[rows, j] = origin + levels + self.basis[rows] @ coefs.astype(self.basis.dtype)
        return out

    def _products(self, vectors: Floats) -> Floats:
        return self.basis.T @ vectors.astype(self.basis.dtype, copy=False)


class SharedRegression(FeatureRegression):
    """One regression for many outcomes, in single precision. No outcome's hazards weigh it."""

    def __init__(self, risk: RiskSets, units: Units, terms: Floats) -> None:
        super().__init__(risk, units, terms, risk.weights)
        self.basis = self.basis.astype(np.float32)

    def trend(self, outcome: RiskSets, residuals: Floats) -> Floats:
        """The fit of an outcome's weighted residuals, in its own rows, and zero in the others."""
        absent = np.flatnonzero(self.risk.active & ~outcome.active)
        totals = sum_by_group(outcome.strata, residuals)
        coefs, levels = self._fit_without(absent, self._products(residuals), totals)
        fitted = self.basis @ coefs.astype(np.float32) + levels[outcome.strata]
        return np.where(outcome.active, fitted, 0.0)
