"""Filling a feature's gaps from the covariates, so that the gaps say nothing about the outcome.

Say a protein rises with age, and was not measured in a wave of older and sicker patients. The
overall mean is too low for them. Adjusted for age, low protein then seems to predict death. A gap
that takes its fitted value from the covariates has no residual, and adds nothing to the score.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..numerics.arrays import Floats, Ints, divide, panels, scale_rows, sum_by_group
from ..storage.blocks import Block, Reading
from .working_model import WorkingModel

# Fewer gaps keep the mean, unless their rows' outcomes stand out. That spares most genotypes.
_MANY, _TELLING_Z = 0.02, 2.0
_RIDGE = 1e-3  # in case the observed rows cannot determine some term


class Filler:
    """Least squares of a feature on a working model's terms, in the rows where it is observed."""

    def __init__(self, working: WorkingModel) -> None:
        self._working, copies = working, working.units.copies
        variances = working.expected * divide(working.squares.sum(), working.expected.sum())
        self._vectors = np.column_stack([copies / copies.sum(), working.residuals, variances])

    def needed(self, block: Block) -> Ints:
        """The columns whose gaps could matter."""
        shares, residuals, variances = block.sums_over_gaps(self._vectors)
        matter = (shares > _MANY + 1e-9) | (residuals**2 > _TELLING_Z**2 * variances + 1e-12)
        return np.flatnonzero(matter & (shares < 1 - 1e-9))

    def tiles(self, block: Block, columns: Ints) -> Iterator[tuple[Ints, Block]]:
        """Some of a block's columns, a few at a time, with their gaps filled."""
        for panel in panels(block.height, len(columns)):
            values = block.to_array(columns[panel])
            tile = Reading().block(self._filled(values))
            tile.gaps = np.isnan(values)
            yield columns[panel], tile

    def refill(self, completed: Floats, with_gaps: Floats) -> Block:
        """Columns whose gaps hold their means, with fitted values there instead where needed."""
        block, out = Reading().block(with_gaps), Reading().block(np.array(completed))
        out.gaps = np.zeros(with_gaps.shape, bool)
        for at, tile in self.tiles(block, self.needed(block)):
            out.values[:, at], out.gaps[:, at] = tile.values, tile.gaps
        return out

    def _filled(self, values: Floats) -> Floats:
        working, risk = self._working, self._working.risk
        basis, weights, strata = working.basis, working.expected, risk.strata
        gaps = np.isnan(values)
        seen = ~gaps & risk.active[:, None]
        # Distances from an observed value keep a constant column exact.
        origins = values[seen.argmax(axis=0), np.arange(values.shape[1])]
        with np.errstate(invalid="ignore"):  # A row of weight zero may be infinite.
            distances = np.where(seen, values - origins, 0.0)
        weighted = scale_rows(weights, distances)
        totals, observed = (
            sum_by_group(strata, weighted),
            sum_by_group(strata, weights[:, None] * seen),
        )
        # A stratum in which the feature was never observed gets the overall mean.
        overall = divide(risk.weights @ distances, risk.weights @ seen)
        levels = np.where(observed > 0, divide(totals, observed), overall)
        products, out = basis.T @ weighted, np.array(values)
        for j, level in enumerate(levels.T):
            rows = np.flatnonzero(gaps[:, j])
            own, weighed = basis[rows], scale_rows(weights[rows], basis[rows])
            # The basis is orthonormal and centred over all rows. So its sums over the observed
            # rows follow from those over the gaps, which are usually fewer.
            sums = -sum_by_group(strata[rows], weighed, len(level))
            means = scale_rows(divide(1.0, observed[:, j]), sums)
            gram = (1 + _RIDGE) * np.eye(basis.shape[1]) - own.T @ weighed - sums.T @ means
            coefs = np.linalg.solve(gram, products[:, j] - means.T @ totals[:, j])
            out[rows, j] = origins[j] + (level - means @ coefs)[strata[rows]] + own @ coefs
        return out
