"""The score and the variances of each adjusted feature, without forming the adjusted feature.

Let F be the strata and the covariates' terms, orthonormal when rows weigh their expected events E.
The adjusted feature is ``x - F a``, with ``a = F'E x``. So under any operator V its form is
``x'V x + a'(F'V F a - 2 F'V x)``. That takes one sum of squares, and two products for each term.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels import walk as w
from ..numerics.arrays import Floats, Ints, divide, scale_rows
from ..storage.blocks import Block
from ..survival.projection import Operator
from .working_model import WorkingModel

_MOST_STRATA = 16  # With more, forming the adjusted features is quicker than their products.
_CANCELLED = 1e-4  # A feature that keeps less of its variance is formed too, to keep its digits.


class Squares(NamedTuple):
    """The form ``sum(of_rows x**2) + sum(of_means m**2)``, where m is a cluster's mean of x."""

    of_rows: Floats
    clusters: Ints | None = None
    shares: Floats | None = None
    of_means: Floats | None = None


class AdjustedMoments:
    """Prepares for a modelled variance, which is given both as an operator and as squares."""

    def __init__(self, working: WorkingModel, apply_v: Operator, form: Squares) -> None:
        self._working, self._apply_v = working, apply_v
        risk, expected = working.risk, working.expected
        rows, table = np.flatnonzero(risk.active), np.zeros((len(expected), 5))
        table[:, 0], table[:, 1], self._rows, self._order = form.of_rows, expected, rows, rows
        if form.clusters is not None and form.of_means is not None:
            self._order = rows[np.argsort(form.clusters[rows], kind="stable")]
            last = self._order[np.diff(form.clusters[self._order], append=-1) != 0]
            table[:, 2], table[last, 4] = form.shares, 1.0
            table[last, 3] = form.of_means[form.clusters[last]]
        self._table, self._vectors = table[self._order], None
        if len(strata := np.unique(risk.strata[rows])) > _MOST_STRATA:
            return
        members = (risk.strata[:, None] == strata) & risk.active[:, None]
        terms = np.hstack([divide(members, np.sqrt(expected @ members)), working.basis])
        projectors, applied = scale_rows(expected, terms), apply_v(terms)
        brackets = projectors @ (terms.T @ applied) - 2 * applied
        vectors = np.column_stack([working.orthogonal(working.residuals), projectors, brackets])
        # Products want vectors that sum to zero. This changes none with a centred feature.
        self._vectors = (vectors - np.outer(risk.shares, vectors.sum(axis=0)))[rows]

    def of(self, block: Block, sums: Floats) -> Floats:
        """Each feature's score, its modelled variance, and Cox's information: (3, width)."""
        working, mean = self._working, sums[w.MEAN]
        out, inexact = np.zeros((3, len(mean))), np.arange(len(mean))
        if self._vectors is not None:
            products = block.products(self._vectors, self._rows, mean, sums[w.VARIANCE])
            (loadings, brackets), out[0] = np.split(products[1:], 2), products[0]
            whole = block.squares(self._order, self._table, mean)
            out[1] = whole[0] + np.einsum("kj,kj->j", loadings, brackets)
            out[2] = whole[1] - np.einsum("kj,kj->j", loadings, loadings)
            size = whole[1] * divide(self._table[:, [0, 3]].sum(), working.expected.sum())
            least = _CANCELLED * np.array([np.maximum(whole[0], size), whole[1]])
            inexact = np.flatnonzero((out[1:] < least).any(axis=0))
        for at, columns in block.centred_tiles(inexact, mean):
            adjusted = working.residualize(columns)
            out[0, at], out[2, at] = working.residuals @ adjusted, working.expected @ adjusted**2
            out[1, at] = np.maximum(np.einsum("ij,ij->j", adjusted, self._apply_v(adjusted)), 0.0)
        return out
