"""One read of the feature source, and the wide products that build on it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from ..kernels import walk as w
from ..messages import count, some, warn
from ..numerics.arrays import Bools, Floats, Ints
from ..storage.blocks import Block
from ..storage.source import FeatureSource
from .risksets import RiskSets
from .steps import plan_walk, walk_within_strata

# A feature is constant in the risk sets when D holds less than this share of its variance.
CONSTANT = 1e-14


class Scan:
    """The marginal sums of every feature, for one sample.

    Attributes
    ----------
    source : FeatureSource
    risk : RiskSets
    sums : ndarray, shape (SUMS, p)
        The rows are named in `kernels.walk`. The attributes below are views of them.
    mean, variance : ndarray, shape (p,)
        Weighted, with divisor W.
    within : ndarray, shape (p,)
        The variance within strata. A stratum's baseline absorbs its mean, so this is the one to
        standardise by.
    d, d_diagonal : ndarray, shape (p,)
    constant : ndarray of bool, shape (p,)
        The features that do not vary within any risk set.
    """

    def __init__(self, source: FeatureSource, risk: RiskSets) -> None:
        self.source, self.risk = source, risk
        walks = [plan_walk(risk), *([walk_within_strata(risk)] if risk.has_strata else [])]
        found = source.collect(partial(_scan_along, walks), w.SUMS + risk.has_strata)
        self.sums, self.within = found[: w.SUMS], found[w.SUMS if risk.has_strata else w.VARIANCE]
        self.mean, self.variance = self.sums[w.MEAN], self.sums[w.VARIANCE]
        self.d, self.d_diagonal = self.sums[w.SCORE], self.sums[w.D_DIAGONAL]
        check_finite(source, self.variance, risk)
        self.constant = is_constant(self.d_diagonal, self.variance, risk.person_time)

    @cached_property
    def spread(self) -> Floats:
        """Standard deviations within strata; 1 for constant features, so that dividing is safe."""
        return np.sqrt(np.where(self.constant, 1.0, self.within))

    def columns(self, positions: Ints) -> Floats:
        """Some columns for all rows; with imputation, this sample's means fill the gaps."""
        return filled(self.source.columns(positions), self.mean[positions], self.source.impute)

    def reduce_products(
        self, vectors: Floats, reduce: Callable[..., Floats], height: int, *per_feature: np.ndarray
    ) -> Floats:
        """Multiply every feature by some vectors, keeping a summary of each block's products.

        Parameters
        ----------
        vectors : ndarray, shape (n, q)
            Each sums to zero, and is zero in rows of weight zero.
        reduce : callable
            Takes a block's products, of shape (q, width), and its part of each of
            `per_feature`. Returns `height` numbers per feature. It must pickle.
        height : int
        *per_feature : ndarray

        Returns
        -------
        ndarray, shape (height, p)
        """
        rows = np.flatnonzero(self.risk.active)
        task = partial(_reduced_products, vectors[rows], rows, reduce)
        return self.source.collect(
            task, height, self.mean, self.variance, *per_feature, depth=vectors.shape[1]
        )


def _scan_along(walks: list[w.Walk], block: Block) -> Floats:
    sums, *further = map(block.scan, walks)
    return np.vstack([sums, further[0][w.D_DIAGONAL]]) if further else sums


def variance_within_strata(risk: RiskSets, block: Block, sums: Floats) -> Floats:
    """`Scan.within` for one block, given its scan."""
    return (
        block.scan(walk_within_strata(risk))[w.D_DIAGONAL] if risk.has_strata else sums[w.VARIANCE]
    )


def _reduced_products(
    vectors: Floats,
    rows: Ints,
    reduce: Callable[..., Any],
    block: Block,
    mean: Floats,
    variance: Floats,
    *per_feature: np.ndarray,
) -> Any:
    return reduce(block.products(vectors, rows, mean, variance), *per_feature)


def filled(values: Floats, means: Any, impute: bool) -> Floats:
    """Columns with the means in their gaps, if values are imputed."""
    return np.where(np.isnan(values), means, values) if impute else values


def check_finite(source: FeatureSource, variance: Floats, risk: RiskSets) -> None:
    """A missing or infinite value shows in its feature's variance, so it needs no pass."""
    if not np.isfinite(variance).all():
        refuse_not_finite(source, np.flatnonzero(~np.isfinite(variance)), risk.active)


def is_constant(d_diagonal: Floats, variance: Floats, person_time: float) -> Bools:
    """Which features do not vary within any risk set, but for rounding."""
    return d_diagonal <= (CONSTANT * person_time) * variance


def report_constant(
    labels: Any, constant: Bools, why: str = "constant among those at risk"
) -> None:
    """Say once which features are left out."""
    positions = np.flatnonzero(constant)
    if len(positions):
        warn(
            f"{count(len(positions), 'feature')} cannot be selected, being {why}: "
            f"{some(labels[positions[:5]], len(positions))}."
        )


def refuse_not_finite(source: FeatureSource, positions: Ints, active: Bools) -> NoReturn:
    """Explain why some features have no finite variance."""
    values = source.columns(positions[:1])[active, 0]
    names = (
        f"{count(len(positions), 'feature')}: {some(source.labels[positions[:5]], len(positions))}"
    )
    if np.isnan(values).any() and not source.impute:
        codes = {f"{part.store.marker:g}" for part in source.parts} - {"nan"}
        names += f" (a genotype of {' or '.join(sorted(codes))} is missing)" if codes else ""
        raise ValueError(
            f'Missing values in {names}. Pass impute="mean" to fill each NaN with its feature\'s '
            "mean, or drop those features or rows first."
        )
    raise ValueError(
        f"Infinite or enormous values in {names}. Replace them, or rescale or drop those features. "
        "(The logarithm of zero, -inf, is a common cause.)"
    )
