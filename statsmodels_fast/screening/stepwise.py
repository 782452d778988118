"""Stepwise selection by score tests: the default way for iterated screening to choose features.

The scores are those of the null model of the kept covariates. Features are adjusted for each other
by Cox's information, which is D on the time scale of the cumulative hazard. On the real scale a few
long survivors dominate D, and when strong effects are not additive they make the adjusted scores of
irrelevant features far too variable.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..inputs import options
from ..kernels import walk as w
from ..numerics.arrays import Floats, divide
from ..numerics.linalg import COLLINEAR, Cholesky
from ..significance import NullModel
from ..significance.saddlepoint import blended
from ..storage.blocks import Block
from ..survival.adjustment import Adjustment
from ..survival.martingales import apply_g, apply_h
from ..survival.risksets import RiskSets
from ..survival.scan import Scan


@dataclass(frozen=True)
class Stepwise:
    """Choose features by forward and then backward steps, with no penalty.

    Starting from none, the recruited feature with the largest adjusted score enters, until two
    in a row fail their test. Then the weakest leaves until all pass. In a model of m features out
    of p, a feature passes if its p-value is below ``level * m / p``.

    Parameters
    ----------
    level : float
        About the share of false features to expect, and the chance of selecting any from pure
        noise. It is a guide and not a guarantee.
    """

    level: float = 0.15

    def __post_init__(self) -> None:
        options.number(self.level, "level", 0, 1)

    def __str__(self) -> str:
        return f"stepwise, level {self.level:g}"

    def _choose(
        self, null: NullModel, values: Floats, most: int, n_features: int
    ) -> tuple[list[int], list[int]]:
        """The chosen columns, and those that entered on the way."""
        d, V, M = null.moments(values)
        sizes = np.arange(most + 2)
        limits = -special.ndtri(np.minimum(self.level * sizes / max(n_features, 1), 1.0) / 2)
        entered = _forward(null, d.copy(), V.copy(), M.copy(), limits[: most + 1])
        chosen = list(entered)
        while chosen:
            both = np.ix_(chosen, chosen)
            inverse = Cholesky(V[both]).solve(np.eye(len(chosen)))
            variance = np.einsum("ij,ij->i", inverse @ M[both], inverse)
            z = divide(np.abs(inverse @ d[chosen]), np.sqrt(np.abs(variance)))
            if null.cautious(z.min()) >= limits[len(chosen)]:
                break
            chosen.pop(int(z.argmin()))
        return chosen, entered


def _apply_v(risk: RiskSets, values: Floats) -> Floats:
    return apply_h(risk, values, risk.tied_hazard)


def _apply_m(risk: RiskSets, values: Floats) -> Floats:
    return blended(_apply_v(risk, values), risk.mean_tie_factor * apply_g(risk, values))


def _forward(null: NullModel, d: Floats, V: Floats, M: Floats, limits: Floats) -> list[int]:
    """Forward steps, given the scores d, their information V and their covariance M."""
    floor = COLLINEAR * np.diag(V)

    def adjust_for(j: int) -> None:
        loadings = V[j] / V[j, j]
        d[:] -= loadings * d[j]
        V[:] -= np.outer(loadings, V[j])
        cross = np.outer(loadings, M[j] - M[j, j] / 2 * loadings)
        M[:] -= cross + cross.T

    entered: list[int] = []
    failed = False
    for limit in limits[1:]:
        z = divide(np.abs(d), np.sqrt(np.abs(np.diag(M))), where=np.diag(V) > floor)
        # One weak step is allowed, since features can mask each other.
        passes = null.cautious(z.max(initial=0)) >= limit
        if not z.any() or (failed and not passes):
            break
        # Of duplicates the first enters, whichever rounding favours.
        best = int(np.argmax(z >= z.max() * (1 - 1e-10)))
        entered.append(best)
        failed = not passes
        adjust_for(best)
    return entered


def stepwise_scores(scan: Scan, covariates: Floats) -> Floats:
    """Every feature's z as the next step after these covariates; zero if they determine it.

    It serves only to recruit, so it takes rows as independent and Cox's model as right.
    """
    risk = scan.risk
    adjustment = Adjustment.of(
        risk, covariates, partial(_apply_v, risk), variance=partial(_apply_m, risk)
    )
    task = partial(_block_scores, adjustment, risk.mean_tie_factor)
    depth = adjustment.vectors.shape[1]
    return scan.source.collect(task, 1, scan.sums, depth=depth)[0]


def _block_scores(adjustment: Adjustment, tie_factor: float, block: Block, sums: Floats) -> Floats:
    changes = adjustment.changes(block, sums[w.MEAN], sums[w.VARIANCE])
    d = sums[w.SCORE] + changes.d
    alone = blended(sums[w.LOGRANK], tie_factor * sums[w.B_DIAGONAL])
    variance = alone + changes.forms["variance"]
    varies = sums[w.LOGRANK] + changes.metric > COLLINEAR * np.abs(sums[w.LOGRANK])
    return divide(d, np.sqrt(np.abs(variance)), where=varies & (variance > 0))
