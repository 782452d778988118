"""The screening statistics of every feature, from one read of each block."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..kernels import walk as w
from ..numerics.arrays import Bools, Floats, Ints, divide
from ..numerics.linalg import COLLINEAR
from ..significance import NullModel, saddlepoint
from ..storage.blocks import Block
from ..storage.source import FeatureSource
from ..survival.adjustment import Adjustment
from ..survival.cox import marginal_coefficients
from ..survival.martingales import apply_g, apply_h
from ..survival.risksets import RiskSets
from ..survival.scan import check_finite, is_constant
from ..survival.steps import plan_walk

STATISTICS = ("fast", "z", "coef", "loss", "logrank", "cox")


class Marginals(NamedTuple):
    """For each feature, with d, D and B adjusted for the covariates.

    `score` is zero where `D` is, which marks a feature that is constant or that the covariates
    determine. `calibrated` is the normal quantile of the p-value. `unbounded` is 1 where Cox's
    likelihood has no maximum.
    """

    variance: Floats
    score: Floats
    D: Floats
    d: Floats
    B: Floats
    calibrated: Floats
    mean: Floats
    unbounded: Floats


class Scorer:
    """A block task that gives the rows of `Marginals`.

    Parameters
    ----------
    risk : RiskSets
    statistic : str
    standardize : bool
    covariates : ndarray, shape (n, k)
        What to adjust for; k may be zero.
    null : NullModel, optional
        For p-values, which "logrank" needs. B is then given too.
    """

    def __init__(
        self,
        risk: RiskSets,
        statistic: str,
        standardize: bool,
        covariates: Floats,
        null: NullModel | None = None,
    ) -> None:
        self.risk, self.statistic, self.standardize, self.null = risk, statistic, standardize, null
        self.with_b = null is not None or statistic == "z"
        self.person_time, self.walk, self.adjustment = risk.person_time, plan_walk(risk), None
        if covariates.shape[1]:
            forms = {"B": partial(apply_g, risk)} if self.with_b else {}
            self.adjustment = Adjustment.of(risk, covariates, partial(apply_h, risk), **forms)

    def run(
        self, source: FeatureSource, wanted: Sequence[str], sums: Floats | None = None
    ) -> Marginals:
        """Score all features, reusing their unadjusted sums if those are at hand.

        Only the variance and the `wanted` fields are filled, to spare memory and its traffic.
        """
        known, names = () if sums is None else (sums,), ("variance", *wanted)
        depth = 0 if self.adjustment is None else self.adjustment.vectors.shape[1]
        depth += 0 if self.null is None else self.null.depth
        rows = source.collect(partial(self, names=names), len(names), *known, depth=depth)
        empty = dict.fromkeys(Marginals._fields, np.empty(0))
        marginals = Marginals(**empty | dict(zip(names, rows, strict=True)))
        check_finite(source, marginals.variance, self.risk)
        return marginals

    def __call__(
        self, block: Block, sums: Floats | None = None, names: Sequence[str] = Marginals._fields
    ) -> Floats:
        """Score one block, giving a row for each name."""
        sums = block.scan(self.walk) if sums is None else sums
        rows, height = np.zeros((len(Marginals._fields), sums.shape[1])), len(names)
        out = Marginals(**dict(zip(dict.fromkeys([*names, *Marginals._fields]), rows, strict=True)))
        out.mean[:], out.variance[:] = sums[w.MEAN], sums[w.VARIANCE]
        if not np.isfinite(out.variance).all():
            return rows[:height]  # `run` says which features are to blame.

        d, D, B = sums[w.SCORE], sums[w.D_DIAGONAL], sums[w.B_DIAGONAL]
        varies = ~is_constant(D, out.variance, self.person_time)
        if self.adjustment is not None:
            changes = self.adjustment.changes(block, out.mean, out.variance)
            d, D = d + changes.d, D + changes.metric
            varies &= D > COLLINEAR * sums[w.D_DIAGONAL]
            if self.with_b:
                B = B + changes.forms["B"]
                B[B <= COLLINEAR * sums[w.B_DIAGONAL]] = 0.0
        np.multiply(d, varies, out=out.d)
        np.multiply(D, varies, out=out.D)
        # Where every event equals its risk set's mean, d and B are both rounding dust.
        np.multiply(B, varies & (B > 1e-20 * out.variance), out=out.B)
        if self.null is not None:
            np.multiply(self.null.test(block, sums).z, varies, out=out.calibrated)
        out.score[:] += self._score(block, out)  # Adding turns -0 into 0.
        return rows[:height]

    def _score(self, block: Block, out: Marginals) -> Floats:
        if self.statistic == "z":
            return divide(out.d, np.sqrt(out.B))
        if self.statistic == "loss":
            return divide(out.d, np.sqrt(self.risk.total_weight * out.D))
        if self.statistic == "logrank":
            return out.calibrated
        spread = np.sqrt(np.maximum(out.variance, 0.0))
        unit = spread if self.standardize else 1.0
        if self.statistic == "fast":
            return divide(out.d, self.risk.total_weight * unit)
        if self.statistic == "coef":
            return divide(out.d * unit, out.D)
        coefs = np.zeros(len(spread))
        for at, columns in block.centred_tiles(np.flatnonzero(out.D), out.mean):
            scores = out.d[at] / spread[at]
            coefs[at], out.unbounded[at] = marginal_coefficients(
                columns.T / spread[at, None], scores, self.walk, self.risk
            )
        return divide(coefs * unit, spread)


def estimate_columns(d: Floats, D: Floats, B: Floats, calibrated: Floats) -> dict[str, Floats]:
    """Each feature's estimate in its own model, as columns of a table."""
    root = np.sqrt(B)
    estimates = {"coef": divide(d, D), "std err": divide(root, D), "z": divide(d, root)}
    return {**estimates, "pvalue": saddlepoint.two_sided(calibrated)}


def best(scores: Floats, eligible: Bools, k: int) -> Ints:
    """The positions of the k eligible features with the largest absolute score, best first.

    Of equal scores the earlier feature comes first.
    """
    sizes = np.where(eligible, np.abs(scores), -1.0)
    k = min(k, int(np.count_nonzero(eligible)))
    if k <= 0:
        return np.empty(0, np.intp)
    # The k-th largest of many runs' maxima is a floor that few scores reach.
    maxima = np.maximum.reduceat(sizes, np.arange(0, len(sizes), max(len(sizes) // (20 * k), 1)))
    contenders = np.flatnonzero(sizes >= np.partition(maxima, -k)[-k])
    return contenders[np.argsort(-sizes[contenders], kind="stable")[:k]]
