"""Every feature's statistics in a model that also has some covariates.

By the block-inverse identity, feature z counts only through its residual ``z - Z a``, where Z are
the covariates and ``a = inv(D_ZZ) D_Zz``. With Z whitened so that ``D_ZZ`` is the identity, a is
one matrix product, and each further quadratic form of the residual is one more.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Floats, Ints, as_slice, panels
from ..storage.blocks import Block
from .martingales import null_residuals
from .projection import Operator, Projection
from .risksets import RiskSets


@dataclass(frozen=True)
class Adjustment:
    """The vectors to multiply the features by.

    Attributes
    ----------
    d : ndarray, shape (k,)
        The scores of the whitened covariates. Collinear ones are left out.
    rows : ndarray of int
        The rows of positive weight.
    vectors : ndarray, shape (len(rows), k * (1 + len(forms)))
        k for the loadings, and k for each form.
    forms : tuple of str
    """

    d: Floats
    rows: Ints
    vectors: Floats
    forms: tuple[str, ...]

    @classmethod
    def of(
        cls, risk: RiskSets, covariates: Floats, metric: Operator, **forms: Operator
    ) -> Adjustment:
        """Prepare to adjust in a metric, usually H, and to follow some other quadratic forms."""
        projection, rows = Projection(risk, covariates, metric), np.flatnonzero(risk.active)
        basis = projection.basis
        vectors = np.empty((len(basis), basis.shape[1] * (1 + len(forms))))
        projectors, *brackets = np.split(vectors, 1 + len(forms), axis=1)
        projectors[:] = projection.projectors
        del projection
        for form, bracket in zip(forms.values(), brackets, strict=True):
            # (z - Z a)' Q (z - Z a) = z'Qz + a'(Z'QZ a - 2 Z'Q z), and the bracket is linear in z.
            for panel in panels(*bracket.shape):
                applied = form(np.ascontiguousarray(basis[:, panel]))
                bracket[:, panel] = projectors @ (basis.T @ applied) - 2 * applied
        return cls(null_residuals(risk) @ basis, rows, vectors[as_slice(rows)], tuple(forms))

    def changes(self, block: Block, mean: Floats, variance: Floats) -> Changes:
        """What adjusting adds to the sums of a block's features."""
        products = block.products(self.vectors, self.rows, mean, variance)
        loadings, *brackets = np.split(products, 1 + len(self.forms))
        forms = {
            name: np.einsum("kj,kj->j", loadings, bracket)
            for name, bracket in zip(self.forms, brackets, strict=True)
        }
        metric = -np.einsum("kj,kj->j", loadings, loadings)
        return Changes(loadings, -self.d @ loadings, metric, forms)


class Changes(NamedTuple):
    """Each feature's a, and what adjusting adds to its d, its metric and each named form."""

    loadings: Floats
    d: Floats
    metric: Floats
    forms: dict[str, Floats]
