"""Every feature's statistics in a model that also has some covariates.

By the block-inverse identity, feature z counts only through its residual ``z - Z a``, where Z are
the covariates and ``a = inv(D_ZZ) D_Zz``. With Z whitened so that ``D_ZZ`` is the identity, a is
one matrix product, and each further quadratic form of the residual is one more.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.estimating import null_residuals
from ..core.linalg import Cholesky
from ..core.risksets import RiskSets

Operator = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Adjustment:
    """The vectors to multiply the features by, and how to use the products.

    Attributes
    ----------
    basis : ndarray, shape (n, k)
        The centred, whitened covariates; collinear ones are left out.
    d : ndarray, shape (k,)
        Their scores.
    rows : ndarray of int
        The rows of positive weight.
    vectors : ndarray, shape (len(rows), k * (1 + forms))
    """

    basis: Floats
    d: Floats
    rows: Ints
    vectors: Floats

    @classmethod
    def of(
        cls, risk: RiskSets, covariates: Floats, metric: Operator, *forms: Operator
    ) -> Adjustment:
        """Prepare to adjust in a metric, usually H, and to follow some other quadratic forms."""
        centred = risk.centre(covariates)
        weighed = metric(centred)
        whitener = Cholesky(centred.T @ weighed).whitener()
        basis, projectors = centred @ whitener, weighed @ whitener
        vectors = [projectors]
        for form in forms:
            # (z - Z a)' Q (z - Z a) = z'Qz + a'(Z'QZ a - 2 Z'Q z), and the bracket is linear in z.
            applied = form(basis)
            vectors.append(projectors @ (basis.T @ applied) - 2 * applied)
        rows = np.flatnonzero(risk.active)
        return cls(basis, null_residuals(risk) @ basis, rows, np.hstack(vectors)[rows])

    def loadings(self, products: Floats) -> Floats:
        """Each feature's a, shape (k, width)."""
        return products[: len(self.d)]

    def change(self, products: Floats, form: int) -> Floats:
        """What adjusting adds to a quadratic form; number 0 is the metric itself."""
        k = len(self.d)
        inner = np.einsum("kj,kj->j", products[:k], products[form * k : (form + 1) * k])
        return inner if form else -inner
