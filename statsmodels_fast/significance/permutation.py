"""Family-wise error by permutation: the largest FAST statistic under shuffled outcomes."""

from functools import partial
from typing import Any

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints, divide
from ..storage.blocks import Block
from ..storage.source import FeatureSource
from ..survival.martingales import null_residuals
from ..survival.risksets import RiskSets

_VECTORS_AT_ONCE = 250


def fwer_pvalues(
    source: FeatureSource,
    risk: RiskSets,
    d: Floats,
    mean: Floats,
    variance: Floats,
    varies: Bools,
    n_permutations: int,
    rng: Any,
) -> Floats:
    """For each feature, the chance that the best feature under a shuffle does as well."""
    generator = np.random.default_rng(rng)
    rows = np.flatnonzero(risk.active)
    residuals, strata = null_residuals(risk)[rows], risk.strata[rows]
    shuffled = np.empty((len(rows), n_permutations))
    for members in np.split(np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata))[:-1]):
        copies = np.repeat(residuals[members, None], n_permutations, axis=1)
        shuffled[members] = generator.permuted(copies, axis=0)

    maxima: list[Floats] = []
    per_spread = divide(1.0, np.sqrt(np.abs(variance)), where=varies)
    source.visit(
        partial(_block_maxima, shuffled, rows),
        lambda span, result: maxima.append(result),
        mean,
        variance,
        per_spread,
        depth=_VECTORS_AT_ONCE,
    )
    null = np.sort(np.max(maxima, axis=0))
    # A shuffle that ties with the observed value, but for rounding, counts against it.
    beaten = np.searchsorted(null, np.abs(d) * per_spread * (1 - 1e-10))
    return (1 + n_permutations - beaten) / (1 + n_permutations)


def _block_maxima(
    vectors: Floats, rows: Ints, block: Block, mean: Floats, variance: Floats, per_spread: Floats
) -> Floats:
    maxima = []
    for start in range(0, vectors.shape[1], _VECTORS_AT_ONCE):
        products = block.products(
            vectors[:, start : start + _VECTORS_AT_ONCE], rows, mean, variance
        )
        products *= per_spread
        maxima.append(np.maximum(products.max(axis=1), -products.min(axis=1)))
    return np.concatenate(maxima)
