"""Filling a feature's gaps from the covariates, so that the gaps say nothing about the outcome.

Say a protein rises with age, and was not measured in a wave of older and sicker patients. The
overall mean is too low for them. Adjusted for age, low protein then seems to predict death. A gap
that takes its fitted value from the covariates has no residual, and adds nothing to the score.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..numerics.arrays import Floats, Ints, divide, panels
from ..storage.blocks import Block, Reading
from .working_model import WorkingModel

# Fewer gaps keep the mean, unless their rows' outcomes stand out. That spares most genotypes.
MANY_GAPS, _TELLING_Z = 0.02, 2.0


class Filler:
    """Least squares of a feature on a working model's terms, in the rows where it is observed."""

    def __init__(self, working: WorkingModel) -> None:
        self._regression, copies = working.regression, working.units.copies
        variances = working.expected * divide(working.squares.sum(), working.expected.sum())
        self._vectors = np.column_stack([copies / copies.sum(), working.residuals, variances])

    def needed(self, block: Block) -> Ints:
        """The columns whose gaps could matter."""
        shares, residuals, variances = block.sums_over_gaps(self._vectors)
        matter = (shares > MANY_GAPS + 1e-9) | (residuals**2 > _TELLING_Z**2 * variances + 1e-12)
        return np.flatnonzero(matter & (shares < 1 - 1e-9))

    def tiles(self, block: Block, columns: Ints) -> Iterator[tuple[Ints, Block]]:
        """Some of a block's columns, a few at a time, with their gaps filled."""
        for panel in panels(block.height, len(columns)):
            values = block.to_array(columns[panel])
            tile = Reading().block(self._regression.filled(values))
            tile.gaps = np.isnan(values)
            yield columns[panel], tile

    def refill(self, completed: Floats, with_gaps: Floats) -> Block:
        """Columns whose gaps hold their means, with fitted values there instead where needed."""
        block, out = Reading().block(with_gaps), Reading().block(np.array(completed))
        out.gaps = np.zeros(with_gaps.shape, bool)
        for at, tile in self.tiles(block, self.needed(block)):
            out.values[:, at], out.gaps[:, at] = tile.values, tile.gaps
        return out
