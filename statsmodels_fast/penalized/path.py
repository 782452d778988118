"""A grid of alphas, and a penalised fit's solutions along it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Grid:
    """Which alphas to solve for.

    Attributes
    ----------
    alphas : ndarray, optional
        In descending order. By default `size` values, evenly spaced on a log scale, from just
        above the alpha at which the first feature enters to `ratio` times that.
    end : float, optional
        End the default grid at exactly this alpha.
    """

    alphas: Floats | None = None
    size: int = 100
    ratio: float | None = None
    end: float | None = None

    @property
    def is_open(self) -> bool:
        """Whether the user has not said where it ends."""
        return self.alphas is None and self.ratio is None and self.end is None

    def values(self, top: float, default_ratio: float) -> Floats:
        """The alphas, given where the default grid would begin and its usual ratio."""
        if self.alphas is not None:
            return self.alphas
        alphas = top * (self.ratio or default_ratio) ** (np.arange(self.size) / (self.size - 1))
        return alphas if self.end is None else np.r_[alphas[alphas > self.end], self.end]


@dataclass(frozen=True)
class Path:
    """Solutions along a grid.

    Attributes
    ----------
    alphas : ndarray, shape (a,)
    positions : ndarray of int, shape (k,)
        The features that ever enter, in their own order.
    coefs : ndarray, shape (a, k)
        On the features' own scale.
    values, means : ndarray, shapes (n, k) and (k,)
        Those features' columns and weighted means.
    stop_reason : str or None
        Why the path ends before the grid does.
    """

    alphas: Floats
    positions: Ints
    coefs: Floats
    values: Floats
    means: Floats
    stop_reason: str | None

    def head(self, length: int, reason: str | None) -> Path:
        """The first solutions, with only the features that enter in them."""
        used = np.flatnonzero(self.coefs[:length].any(axis=0))
        used = used[np.argsort(self.positions[used])]
        return replace(
            self,
            alphas=self.alphas[:length],
            positions=self.positions[used],
            coefs=self.coefs[:length, used],
            values=self.values[:, used],
            means=self.means[used],
            stop_reason=reason,
        )
