"""The few features that the solver works on, out of a wide matrix."""

import numpy as np

from ..numerics.arrays import Floats, Ints
from ..survival.grams import GramOfD
from ..survival.martingales import apply_h
from ..survival.scan import Scan


class WorkingSet(GramOfD):
    """Some features with their block of D.

    Attributes
    ----------
    gram : ndarray, shape (m, m)
        D / W of the standardised features.
    """

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._standardise()

    def _standardise(self) -> None:
        scale = self.scan.spread[self.positions] * np.sqrt(self.scan.risk.total_weight)
        self.gram: Floats = self.matrices[0] / np.outer(scale, scale)

    def add(self, positions: Ints) -> None:  # noqa: D102
        super().add(positions)
        self._standardise()

    def retain(self, members: Ints) -> None:  # noqa: D102
        super().retain(members)
        self._standardise()

    def linear(self, solutions: Floats) -> Floats:
        """The linear predictor of each row of standardised coefficients, shape (n, solutions)."""
        return self.columns.combine((solutions / self.scan.spread[self.positions]).T)

    def fitted(self, linear: Floats) -> Floats:
        """H / W times those. Its product with a feature is what a solution takes from its score."""
        risk = self.scan.risk
        return apply_h(risk, risk.centre(linear)) / risk.total_weight
