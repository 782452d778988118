"""An estimate that knows how each row moves it, so that sums and differences have errors too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Floats


@dataclass(frozen=True)
class Estimate:
    """A value, with its derivative by the log of each row's weight: the infinitesimal jackknife."""

    value: float
    influence: Floats

    @classmethod
    def unknown(cls, n: int) -> Estimate:
        """What the rows cannot estimate."""
        return cls(np.nan, np.full(n, np.nan))

    @classmethod
    def mean(cls, values: Floats, weights: Floats) -> Estimate:
        """A weighted mean."""
        value = float(weights @ values / weights.sum())
        return cls(value, weights * (values - value) / weights.sum())

    def __add__(self, other: Estimate) -> Estimate:
        return Estimate(self.value + other.value, self.influence + other.influence)

    def __sub__(self, other: Estimate) -> Estimate:
        return self + other * -1.0

    def __mul__(self, factor: float) -> Estimate:
        return Estimate(self.value * factor, self.influence * factor)

    def __truediv__(self, other: Estimate) -> Estimate:
        if not other.value:
            return Estimate.unknown(len(self.influence))
        ratio = self.value / other.value
        return Estimate(ratio, (self.influence - ratio * other.influence) / other.value)
