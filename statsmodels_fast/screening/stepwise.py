"""Stepwise selection by score tests: the default way for iterated screening to choose features.

Two things separate it from a penalised fit.

Features are adjusted for each other on the time scale of the Nelson-Aalen estimate, where D
becomes the log-rank variance V. On the real scale a few long survivors dominate D, and when strong
effects are not additive they make the adjusted scores of irrelevant features far too variable.

A score's variance is ``(2 V + B) / 3``, which removes the first-order effect of skewness on the
tail. With third cumulant K3, a score d has the tail of a normal deviate whose square is
``d**2 / (V + K3 d / 3V)``. Given d, the variance seen at the events is about ``B = V + K3 d / V``.
So that denominator is V plus a third of ``B - V``. It errs on the safe side for rare features,
where either variance alone fails.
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
from ..storage.blocks import Block
from ..survival.adjustment import Adjustment
from ..survival.martingales import apply_g, apply_h, null_residuals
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
        self, risk: RiskSets, values: Floats, n_kept: int, most: int, n_features: int
    ) -> tuple[list[int], list[int]]:
        """The chosen columns after the kept ones, and those that entered on the way."""
        centred = risk.centre(values)
        d = null_residuals(risk) @ centred
        V, M = (centred.T @ form(risk, centred) for form in (_apply_v, _apply_m))
        sizes = np.arange(most + 2)
        limits = -special.ndtri(np.minimum(self.level * sizes / max(n_features, 1), 1.0) / 2)
        entered = _forward(d.copy(), V.copy(), M.copy(), n_kept, limits[: most + 1])
        chosen = list(entered)
        while chosen:
            members = [*range(n_kept), *chosen]
            both = np.ix_(members, members)
            inverse = Cholesky(V[both]).solve(np.eye(len(members)))[n_kept:]
            variance = np.einsum("ij,ij->i", inverse @ M[both], inverse)
            z = divide(np.abs(inverse @ d[members]), np.sqrt(np.abs(variance)))
            if z.min() >= limits[len(chosen)]:
                break
            chosen.pop(int(z.argmin()))
        return chosen, entered


def _apply_v(risk: RiskSets, values: Floats) -> Floats:
    return apply_h(risk, values, risk.hazard)


def _apply_m(risk: RiskSets, values: Floats) -> Floats:
    return (2 * _apply_v(risk, values) + apply_g(risk, values)) / 3


def _forward(d: Floats, V: Floats, M: Floats, n_kept: int, limits: Floats) -> list[int]:
    floor = COLLINEAR * np.diag(V)

    def adjust_for(j: int) -> None:
        loadings = V[j] / V[j, j]
        d[:] -= loadings * d[j]
        V[:] -= np.outer(loadings, V[j])
        cross = np.outer(loadings, M[j] - M[j, j] / 2 * loadings)
        M[:] -= cross + cross.T

    for j in range(n_kept):
        if V[j, j] > floor[j]:
            adjust_for(j)
    entered: list[int] = []
    failed = False
    for limit in limits[1:]:
        z = divide(np.abs(d), np.sqrt(np.abs(np.diag(M))), where=np.diag(V) > floor)
        # One weak step is allowed, since features can mask each other.
        if z.max(initial=0) == 0 or (failed and z.max() < limit):
            break
        # Of duplicates the first enters, whichever rounding favours.
        best = int(np.argmax(z >= z.max() * (1 - 1e-10)))
        entered.append(best)
        failed = z[best] < limit
        adjust_for(best)
    return entered


def stepwise_scores(scan: Scan, covariates: Floats) -> Floats:
    """Every feature's z as the next step after these covariates; zero if they determine it."""
    risk = scan.risk
    adjustment = Adjustment.of(
        risk, covariates, partial(_apply_v, risk), variance=partial(_apply_m, risk)
    )
    task, depth = partial(_block_scores, adjustment), adjustment.vectors.shape[1]
    return scan.source.collect(task, 1, scan.sums, depth=depth)[0]


def _block_scores(adjustment: Adjustment, block: Block, sums: Floats) -> Floats:
    changes = adjustment.changes(block, sums[w.MEAN], sums[w.VARIANCE])
    d = sums[w.SCORE] + changes.d
    variance = (2 * sums[w.LOGRANK] + sums[w.B_DIAGONAL]) / 3 + changes.forms["variance"]
    varies = sums[w.LOGRANK] + changes.metric > COLLINEAR * np.abs(sums[w.LOGRANK])
    return divide(d, np.sqrt(np.abs(variance)), where=varies & (variance > 0))
