"""The few features that the solver works on, out of a wide matrix."""

from functools import partial

import numpy as np

from ..numerics.arrays import Floats, Ints
from ..survival.grams import Grams
from ..survival.martingales import apply_h
from ..survival.risksets import RiskSets
from ..survival.scan import Scan


def _apply_h(risk: RiskSets, columns: Floats) -> list[Floats]:
    return [apply_h(risk, risk.centre(columns))]


class WorkingSet(Grams):
    """Some features with their block of D.

    Attributes
    ----------
    gram : ndarray, shape (m, m)
        D / W of the standardised features.
    """

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan, partial(_apply_h, scan.risk), 1)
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

    def fitted(self, solutions: Floats) -> Floats:
        """H / W times that. Its product with a feature is what a solution takes from its score."""
        risk = self.scan.risk
        return _apply_h(risk, self.linear(solutions))[0] / risk.total_weight
