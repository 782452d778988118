"""The screening statistics of every feature, from one read of each block."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..kernels import walk as w
from ..numerics.arrays import Bools, Floats, Ints, divide
from ..numerics.linalg import COLLINEAR
from ..significance import NullModel, saddlepoint
from ..significance.gaps import Filler
from ..significance.hazard_ratios import log_hazard_ratios
from ..storage.blocks import Block
from ..storage.source import FeatureSource
from ..survival.adjustment import Adjustment
from ..survival.cox import marginal_coefficients
from ..survival.martingales import apply_g, apply_h
from ..survival.risksets import RiskSets
from ..survival.scan import check_finite, is_constant, variance_within_strata
from ..survival.steps import plan_walk

STATISTICS = ("fast", "z", "coef", "loss", "logrank", "cox")
_NONE = np.empty(0)


class Marginals(NamedTuple):
    """For each feature, with d, D and B adjusted for the covariates.

    `score` is zero where `D` is, which marks a feature that is constant or that the covariates
    determine. `calibrated` is the normal quantile of the p-value. The fields after it are given
    only by the screens that need them.

    Attributes
    ----------
    unbounded : ndarray
        1 where Cox's likelihood has no maximum.
    log_ratio, log_ratio_error : ndarray
        The log hazard ratio, and the standard error that agrees with the p-value.
    observed, frequency, verdict : ndarray
        As `variant_filter` explains.
    choice : ndarray
        Which time weight gave the most evidence, or a spline's degrees of freedom.
    """

    variance: Floats
    score: Floats = _NONE
    D: Floats = _NONE
    d: Floats = _NONE
    B: Floats = _NONE
    calibrated: Floats = _NONE
    unbounded: Floats = _NONE
    log_ratio: Floats = _NONE
    log_ratio_error: Floats = _NONE
    observed: Floats = _NONE
    frequency: Floats = _NONE
    verdict: Floats = _NONE
    choice: Any = _NONE


class BlockScorer(ABC):
    """A way to score the features, one block at a time.

    Attributes
    ----------
    risk : RiskSets
    depth : int
        How many products it holds for each feature of a block.
    extras : tuple of str
        The further fields of `Marginals` that it fills.
    """

    risk: RiskSets
    depth = 0
    extras: tuple[str, ...] = ()

    @abstractmethod
    def score(self, block: Block, sums: Floats) -> Marginals:
        """Score a block of finite features, given its scan."""

    def read(self, block: Block, sums: Floats | None = None) -> Marginals:
        """Score any block. If a feature is not finite, there are only the variances."""
        sums = block.scan(plan_walk(self.risk)) if sums is None else sums
        is_finite = np.isfinite(sums[w.VARIANCE]).all()
        return self.score(block, sums) if is_finite else Marginals(sums[w.VARIANCE])

    def _rows(self, names: Sequence[str], *arguments: Any) -> list[Any]:
        found = self.read(*arguments)
        return [values if len(values := getattr(found, name)) else 0.0 for name in names]

    def run(
        self, source: FeatureSource, wanted: Sequence[str], sums: np.ndarray | None = None
    ) -> Marginals:
        """Score all features. `read` gets its part of `sums`, which spares it the scan.

        Only the variance, the `wanted` fields and the extras are kept, to spare memory.
        """
        known, names = () if sums is None else (sums,), ("variance", *wanted, *self.extras)
        rows = source.collect(partial(self._rows, names), len(names), *known, depth=self.depth)
        marginals = Marginals(**dict(zip(names, rows, strict=True)))
        check_finite(source, marginals.variance, self.risk)
        return marginals


class Scorer(BlockScorer):
    """Each feature's own effect.

    Parameters
    ----------
    risk : RiskSets
    statistic : str
    standardize : bool
    covariates : ndarray, shape (n, k)
        What to adjust for; k may be zero.
    null : NullModel, optional
        For p-values, which "logrank" needs. B is then given too.
    with_ratios : bool
        Whether to give hazard ratios, which need `null`.
    """

    def __init__(
        self,
        risk: RiskSets,
        statistic: str,
        standardize: bool,
        covariates: Floats,
        null: NullModel | None = None,
        with_ratios: bool = False,
    ) -> None:
        self.risk, self.statistic, self.standardize, self.null = risk, statistic, standardize, null
        self.with_b, self.with_ratios = null is not None or statistic == "z", with_ratios
        self.person_time, self.walk, self.adjustment = risk.person_time, plan_walk(risk), None
        self.depth = 0 if null is None else null.depth
        self.extras = ("unbounded",) if statistic == "cox" else ()
        if with_ratios:
            self.extras += ("log_ratio", "log_ratio_error")
        if covariates.shape[1]:
            forms = {"B": partial(apply_g, risk)} if self.with_b else {}
            self.adjustment = Adjustment.of(risk, covariates, partial(apply_h, risk), **forms)
            self.depth += self.adjustment.vectors.shape[1]

    def score(
        self, block: Block, sums: Floats, centre: Floats | float = saddlepoint.CENTRE
    ) -> Marginals:
        """Score a block of finite features. `centre` is as for `NullModel.test`."""
        mean, variance = sums[w.MEAN], sums[w.VARIANCE]
        d, D, B = sums[w.SCORE], sums[w.D_DIAGONAL], sums[w.B_DIAGONAL]
        varies = ~is_constant(D, variance, self.person_time)
        if self.adjustment is not None:
            changes = self.adjustment.changes(block, mean, variance)
            d, D = d + changes.d, D + changes.metric
            varies &= D > COLLINEAR * sums[w.D_DIAGONAL]
            if self.with_b:
                B = B + changes.forms["B"]
                B[B <= COLLINEAR * sums[w.B_DIAGONAL]] = 0.0
        # Where every event equals its risk set's mean, d and B are both rounding dust.
        out = Marginals(
            variance_within_strata(self.risk, block, sums),
            d=d * varies,
            D=D * varies,
            B=B * (varies & (B > 1e-20 * variance)),
        )
        if self.null is not None:
            tests = self.null.test(block, sums, centre)
            out = out._replace(calibrated=tests.z * varies)
            if self.with_ratios:
                ratios, errors = log_hazard_ratios(self.null.working, block, mean, tests)
                out = out._replace(log_ratio=ratios, log_ratio_error=errors)
        if self.statistic == "cox":
            return self._with_cox_scores(block, mean, out)
        return with_scores(out, self.statistic, self.standardize, self.risk.total_weight)

    def _with_cox_scores(self, block: Block, mean: Floats, out: Marginals) -> Marginals:
        spread = np.sqrt(np.maximum(out.variance, 0.0))
        coefs, unbounded = np.zeros((2, len(spread)))
        for at, columns in block.centred_tiles(np.flatnonzero(out.D), mean):
            coefs[at], unbounded[at] = marginal_coefficients(
                columns, spread[at], out.d[at], self.risk
            )
        return out._replace(
            score=coefs * spread if self.standardize else coefs, unbounded=unbounded
        )


class _Refilled(BlockScorer):
    """Another scorer, which sees gaps as a `Filler` fills them."""

    def __init__(self, inner: BlockScorer, filler: Filler) -> None:
        self._inner, self._filler = inner, filler
        self.risk, self.depth, self.extras = inner.risk, inner.depth, inner.extras

    def score(self, block: Block, sums: Floats) -> Marginals:
        found, needed = self._inner.score(block, sums), self._filler.needed(block)
        if len(needed):
            found = Marginals(*map(np.array, found))  # Some fields are views of the sums.
        for at, tile in self._filler.tiles(block, needed):
            for field, own in zip(found, self._inner.read(tile), strict=True):
                if len(own):
                    field[at] = own
        return found


def refilled(scorer: BlockScorer, filler: Filler | None) -> BlockScorer:
    """A scorer that fills gaps from the covariates, if the analysis has a filler."""
    return scorer if filler is None else _Refilled(scorer, filler)


def with_scores(
    sums: Marginals, statistic: str, standardize: bool, total_weight: float
) -> Marginals:
    """Add the score, for any statistic but "cox"."""
    unit = np.sqrt(np.maximum(sums.variance, 0.0)) if standardize else 1.0
    scores = {
        "fast": lambda: divide(sums.d, total_weight * unit),
        "z": lambda: divide(sums.d, np.sqrt(sums.B)),
        "coef": lambda: divide(sums.d * unit, sums.D),
        "loss": lambda: divide(sums.d, np.sqrt(total_weight * sums.D)),
        "logrank": lambda: sums.calibrated,
    }
    return sums._replace(score=scores[statistic]() + 0.0)  # Adding turns -0 into 0.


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
