"""Family-wise error: how large the best of all null features' z would be.

Each calibrated z is standard normal under the null, so only their correlation is unknown. That is
the correlation of the scores, which the null model's normal draws reproduce.
"""

from functools import partial
from typing import Any

import numpy as np

from ..kernels import walk as w
from ..numerics.arrays import Bools, Floats, Ints, divide
from ..storage.blocks import Block
from ..storage.source import FeatureSource
from ..survival.steps import plan_walk
from .null_model import NullModel
from .saddlepoint import two_sided

_BATCH_ELEMENTS = 1 << 20  # the draws held at once; the matrix is read once for each batch
_FEWEST_IN_BATCH = 32
_VECTORS_AT_ONCE = 250


def familywise_pvalues(
    source: FeatureSource, null: NullModel, z: Floats, tested: Bools, n_draws: int, rng: Any
) -> Floats:
    """For each feature, the chance that the best of the `tested` would do as well by luck."""
    generator, rows = np.random.default_rng(rng), np.flatnonzero(null.working.risk.active)
    mean, variance, scale = source.collect(partial(_moments, null), 3, tested, depth=null.depth)
    batch, maxima = max(_BATCH_ELEMENTS // source.nobs, _FEWEST_IN_BATCH), []
    for start in range(0, n_draws, batch):
        draws = null.draw(generator, min(batch, n_draws - start))[rows]
        by_block: list[Floats] = []
        source.visit(
            partial(_block_maxima, draws, rows),
            lambda span, result, found=by_block: found.append(result),  # type: ignore[misc]
            mean,
            variance,
            scale,
            depth=min(draws.shape[1], _VECTORS_AT_ONCE),
        )
        maxima.append(np.max(by_block, axis=0))
    beaten = np.searchsorted(np.sort(np.concatenate(maxima)), np.abs(z))
    resampled, alone = (1 + n_draws - beaten) / (1 + n_draws), two_sided(z)
    # The truth lies between these limits, and Bonferroni's goes below what the draws can resolve.
    return np.clip(resampled, alone, np.maximum(alone * np.count_nonzero(tested), alone))


def _moments(null: NullModel, block: Block, tested: Bools) -> Floats:
    sums = block.scan(plan_walk(null.working.risk))
    scale = divide(1.0, np.sqrt(np.abs(null.variances(block, sums))))
    return np.array([sums[w.MEAN], sums[w.VARIANCE], np.where(tested, scale, 0.0)])


def _block_maxima(
    draws: Floats, rows: Ints, block: Block, mean: Floats, variance: Floats, scale: Floats
) -> Floats:
    maxima = []
    for start in range(0, draws.shape[1], _VECTORS_AT_ONCE):
        products = block.products(draws[:, start : start + _VECTORS_AT_ONCE], rows, mean, variance)
        products *= scale
        products[:, scale == 0] = 0.0  # A feature that was filtered out may have gaps.
        maxima.append(np.maximum(products.max(axis=1), -products.min(axis=1)))
    return np.concatenate(maxima)
