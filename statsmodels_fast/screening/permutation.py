"""Family-wise error by permutation: the largest FAST statistic under shuffled outcomes."""

from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints, divide
from ..core.blocks import Block
from ..core.estimating import null_residuals
from .candidates import Candidates
from .marginal import Marginals

_VECTORS_AT_ONCE = 250


def check_exchangeable(candidates: Candidates) -> None:
    """Refuse a study whose rows cannot be shuffled."""
    sample = candidates.study.sample
    weights, groups = sample.risk.weights[sample.risk.active], sample.groups
    problem = None
    if len(candidates.fixed):
        problem = "adjusting for covariates ties the outcome to its rows (strata are allowed)"
    elif weights.min() < weights.max():
        problem = "rows with different weights are not exchangeable"
    elif groups is not None and groups.duplicated().any():
        problem = "rows of one group are not independent"
    elif groups is None and sample.surv.entry is not None:
        problem = "start/stop rows may share a subject (pass groups= to show that they do not)"
    if problem:
        raise ValueError(f"fwer= shuffles the rows, and {problem}. Use fdr= instead.")


def fwer_pvalues(
    candidates: Candidates, marginals: Marginals, n_permutations: int, rng: Any
) -> Floats:
    """For each feature, the chance that the best feature under a shuffle does as well."""
    risk, generator = candidates.study.sample.risk, np.random.default_rng(rng)
    rows = np.flatnonzero(risk.active)
    residuals, strata = null_residuals(risk)[rows], risk.strata[rows]
    shuffled = np.empty((len(rows), n_permutations))
    for members in np.split(np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata))[:-1]):
        copies = np.repeat(residuals[members, None], n_permutations, axis=1)
        shuffled[members] = generator.permuted(copies, axis=0)

    maxima: list[Floats] = []
    per_spread = divide(1.0, np.sqrt(np.abs(marginals.variance)), where=marginals.D > 0)
    candidates.source.visit(
        partial(_block_maxima, shuffled, rows),
        lambda span, result: maxima.append(result),
        marginals.mean,
        marginals.variance,
        per_spread,
        depth=_VECTORS_AT_ONCE,
    )
    null = np.sort(np.max(maxima, axis=0))
    # A shuffle that ties with the observed value, but for rounding, counts against it.
    beaten = np.searchsorted(null, np.abs(marginals.d) * per_spread * (1 - 1e-10))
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
