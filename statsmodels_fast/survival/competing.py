"""From the hazards of competing causes to survival, incidence and mean time, with derivatives.

Time is cut into *steps*, which alternate: a drift up to a time of the grid, and a jump at it. In a
drift the hazards are taken as constant. In each step the causes share those who fail in proportion
to their hazards, so the incidences and survival always add up to one.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..numerics.arrays import Floats, Ints, divide


class Slopes(NamedTuple):
    """How a prediction at the end of step J moves with cause k's hazard in an earlier step j.

    The derivative is ``own[k, :, j] - values[:, J] * harm[:, j]``, for each row.
    """

    values: Floats
    own: list[Floats | None]
    harm: Floats


class Course:
    """What becomes of some rows, step by step.

    Parameters
    ----------
    increments : ndarray, shape (causes, rows, steps)
        Of the cumulative hazards.
    widths : ndarray, shape (steps,)
        The time that each step counts for; zero for a jump.
    jumps_are_shares : bool
        Whether a jump of q leaves ``1 - q``, as for Aalen and Johansen, and not ``exp(-q)``.
    is_bounded : bool
        Whether at most everyone can fail in a jump.

    Attributes
    ----------
    survival : ndarray, shape (rows, steps)
        At the end of each step.
    """

    def __init__(
        self, increments: Floats, widths: Floats, jumps_are_shares: bool, is_bounded: bool
    ) -> None:
        self._increments, self._widths = increments, widths
        total = self._total = increments.sum(axis=0)
        self._smooth = slice(0, None, 2 if jumps_are_shares else 1)
        # The share that fails in a step is its hazard times this.
        factors = 1 / np.maximum(total, 1.0) if is_bounded else np.ones_like(total)
        factors[:, self._smooth] = special.exprel(-total[:, self._smooth])
        self._spared = 1 - total * factors
        self.survival = np.cumprod(self._spared, axis=1)
        factors[:, 1:] *= self.survival[:, :-1]
        self._exposed = factors  # the mean survival during each step

    @cached_property
    def _harm(self) -> Floats:
        """By what share later survival falls, for each unit of hazard in a step."""
        harm = divide(1.0 * (self._spared > 1e-9), self._spared)
        harm[:, self._smooth] = 1.0
        return harm

    def _gains(self, which: str, cause: int) -> Floats:
        return self._exposed * (self._widths if which == "rmst" else self._increments[cause])

    def values(self, which: str, cause: int) -> Floats:
        """The "survival", the "rmst" or a cause's "incidence", at the end of each step."""
        return self.survival if which == "survival" else np.cumsum(self._gains(which, cause), 1)

    def slopes(self, which: str, cause: int) -> Slopes:
        """The derivatives of `values`."""
        values, n_causes = self.values(which, cause), len(self._increments)
        if which == "survival":
            return Slopes(values, [None] * n_causes, self._harm)
        # More hazard of any cause costs a share of all that comes later, and of half of a drift.
        shared = values * self._harm
        shared[:, self._smooth] -= self._gains(which, cause)[:, self._smooth] / 2
        own: list[Floats | None] = [shared] * n_causes
        if which == "incidence":
            own[cause] = shared + self._exposed
        return Slopes(values, own, self._harm)

    def quantiles(self, levels: Floats, grid: Floats) -> Floats:
        """When survival first falls to each level, shape (rows, levels); NaN if it never does."""
        lowest, rows = np.minimum.accumulate(self.survival, axis=1), np.arange(len(self.survival))
        times = np.full((len(rows), len(levels)), np.nan)
        for column, level in enumerate(levels):
            is_reached = lowest <= level * (1 + 1e-12)
            steps: Ints = is_reached.argmax(axis=1)
            # Within a drift, survival falls exponentially.
            passed = np.log(level / np.maximum(lowest[rows, steps], 1e-300))
            early = divide(passed, self._total[rows, steps]) * self._widths[steps]
            times[:, column] = np.where(is_reached.any(axis=1), grid[steps // 2] - early, np.nan)
        return times
