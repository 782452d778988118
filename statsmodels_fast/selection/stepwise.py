"""Stepwise selection by score tests: the default way for iterated screening to choose features.

The scores are those of the null model of the kept covariates. Features are adjusted for each other
by Cox's information, which is D on the time scale of the cumulative hazard. On the real scale a few
long survivors dominate D, and when strong effects are not additive they make the adjusted scores of
irrelevant features far too variable.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..inputs import options
from ..kernels import walk as w
from ..numerics.arrays import Floats, Ints, divide, panels
from ..numerics.linalg import COLLINEAR, Cholesky
from ..screening.marginal import BlockScorer, Marginals
from ..significance import NullModel
from ..significance.gaps import Filler
from ..significance.saddlepoint import blended
from ..storage.blocks import Block, Reading
from ..storage.source import FeatureSource
from ..survival.adjustment import Adjustment
from ..survival.grams import OperatorGrams
from ..survival.martingales import apply_g, apply_h
from ..survival.risksets import RiskSets
from ..survival.scan import Scan


class Recruits(OperatorGrams):
    """The features to choose among, with their information and the covariance of their scores.

    Attributes
    ----------
    spreads : ndarray
        What each score's standard error is yet to be multiplied by, for its gaps.
    """

    def __init__(self, scan: Scan, null: NullModel, filler: Filler | None) -> None:
        super().__init__(scan, null.apply_moments, 2)
        self._null, self._filler = null, filler
        self.spreads: Floats = np.empty(0)

    def add(self, positions: Ints) -> None:
        """Append features. Only those whose gaps must be refilled are copied."""
        for own, tile in self._refilled(positions):
            assert tile.gaps is not None
            self._append(own, FeatureSource.of(tile.values), np.arange(len(own)))
            factors = blended(self._null.observed_excess(tile.gaps), np.ones(len(own)))
            self.spreads = np.r_[self.spreads, np.sqrt(factors)]
        super().add(rest := np.setdiff1d(positions, self.positions))
        self.spreads = np.r_[self.spreads, np.ones(len(rest))]

    def _refilled(self, positions: Ints) -> Iterator[tuple[Ints, Block]]:
        if (filler := self._filler) is not None:
            for panel in panels(self.scan.source.nobs, len(positions)):
                block = Reading().block(self.scan.source.columns(positions[panel]))
                for at, tile in filler.tiles(block, filler.needed(block)):
                    yield positions[panel][at], tile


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
        self, null: NullModel, recruits: Recruits, most: int, n_features: int
    ) -> tuple[list[int], list[int]]:
        """The chosen recruits, and those that entered on the way."""
        working, workers = null.working, recruits.scan.source.workers
        rows = np.flatnonzero(working.risk.active)
        (d,) = recruits.columns.products(working.residuals[:, None], rows, workers)
        V, M = recruits.matrices
        M = M * np.outer(recruits.spreads, recruits.spreads)
        sizes = np.arange(most + 2)
        limits = -special.ndtri(np.minimum(self.level * sizes / max(n_features, 1), 1.0) / 2)
        entered = _forward(null, d, V, M, limits[: most + 1])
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
    d, information, variance = d.copy(), np.diag(V).copy(), np.diag(M).copy()
    floor = COLLINEAR * information
    # Each step takes a product of two vectors from V, and two from M. Only the rows of entering
    # features are ever needed, so the vectors are kept and the matrices are left as they are.
    loadings, of_v, of_m = np.empty((3, min(len(limits), len(d)), len(d)))

    def adjust_for(j: int, step: int) -> None:
        of_v[step] = V[j] - loadings[:step, j] @ of_v[:step]
        loadings[step] = own = of_v[step] / of_v[step, j]
        row = M[j] - loadings[:step, j] @ of_m[:step] - of_m[:step, j] @ loadings[:step]
        of_m[step] = row - row[j] / 2 * own
        d[:] -= own * d[j]
        information[:] -= own * of_v[step]
        variance[:] -= 2 * own * of_m[step]

    entered: list[int] = []
    failed = False
    for limit in limits[1:]:
        z = divide(
            np.abs(d), np.sqrt(np.abs(variance)), where=(information > floor) & (variance != 0)
        )
        # One weak step is allowed, since features can mask each other.
        passes = null.cautious(z.max(initial=0)) >= limit
        if not z.any() or (failed and not passes):
            break
        # Of duplicates the first enters, whichever rounding favours.
        best = int(np.argmax(z >= z.max() * (1 - 1e-10)))
        adjust_for(best, len(entered))
        entered.append(best)
        failed = not passes
    return entered


class NextStep(BlockScorer):
    """Every feature's z as the next step after some covariates; zero if they determine it.

    It serves only to recruit, so it takes rows as independent and Cox's model as right.
    """

    def __init__(self, risk: RiskSets, covariates: Floats) -> None:
        self.risk, self._tie_factor = risk, risk.mean_tie_factor
        self._adjustment = Adjustment.of(
            risk, covariates, partial(_apply_v, risk), variance=partial(_apply_m, risk)
        )
        self.depth = self._adjustment.vectors.shape[1]

    def score(self, block: Block, sums: Floats) -> Marginals:  # noqa: D102
        changes = self._adjustment.changes(block, sums[w.MEAN], sums[w.VARIANCE])
        d = sums[w.SCORE] + changes.d
        alone = blended(sums[w.LOGRANK], self._tie_factor * sums[w.B_DIAGONAL])
        variance = alone + changes.forms["variance"]
        varies = sums[w.LOGRANK] + changes.metric > COLLINEAR * np.abs(sums[w.LOGRANK])
        z = divide(d, np.sqrt(np.abs(variance)), where=varies & (variance > 0))
        return Marginals(sums[w.VARIANCE], z)
