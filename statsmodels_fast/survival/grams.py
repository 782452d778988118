"""Quadratic forms of a set of features that grows, without holding its columns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..numerics.arrays import Floats, Ints, panels
from ..storage.columns import Columns
from ..storage.source import FeatureSource
from .scan import Scan

# The members are read once for each batch of vectors.
_VECTOR_ELEMENTS, _FEWEST_VECTORS = 1 << 23, 64


class Grams:
    """``Z' Q Z`` for some symmetric operators Q, where Z are the members' columns.

    Parameters
    ----------
    scan : Scan
    operators : callable
        Takes some columns, and gives each Q times them. The results sum to zero.
    number : int
        How many operators there are.

    Attributes
    ----------
    positions : ndarray of int, shape (m,)
    columns : Columns
    matrices : ndarray, shape (number, m, m)
    """

    def __init__(
        self, scan: Scan, operators: Callable[[Floats], list[Floats]], number: int
    ) -> None:
        self.scan, self._operators = scan, operators
        self.positions: Ints = np.empty(0, np.intp)
        self.columns = Columns(scan.source.nobs, np.empty(0))
        self.matrices: Floats = np.empty((number, 0, 0))

    def __len__(self) -> int:
        return len(self.positions)

    def add(self, positions: Ints) -> None:
        """Append features. Only the new rows of the matrices are worked out."""
        self._append(positions, self.scan.source, positions)

    def _append(self, positions: Ints, source: FeatureSource, places: Ints) -> None:
        """Append features whose values lie at these places of a source."""
        scan, old, number = self.scan, len(self), len(self.matrices)
        self.positions = np.concatenate([self.positions, positions])
        self.columns = self.columns.extended(source, places, scan.mean[positions])
        matrices, workers = np.empty((number, len(self), len(self))), scan.source.workers
        matrices[:, :old, :old] = self.matrices
        step = max(_VECTOR_ELEMENTS // (number * scan.source.nobs), _FEWEST_VECTORS // number)
        for start in range(old, len(self), step):
            stop = min(start + step, len(self))
            vectors = self._applied(self.columns.select(np.arange(start, stop)))
            products = self.columns.select(np.arange(stop)).products(
                vectors, np.flatnonzero(scan.risk.active), workers
            )
            del vectors
            matrices[:, start:stop, :stop] = products.reshape(number, stop - start, stop)
            matrices[:, :stop, start:stop] = matrices[:, start:stop, :stop].swapaxes(1, 2)
        self.matrices = matrices

    def _applied(self, columns: Columns) -> Floats:
        """The operators times some columns, side by side."""
        out = np.empty((columns.nobs, len(self.matrices), len(columns)))

        def apply(panel: slice) -> None:
            for which, vectors in enumerate(self._operators(columns.select(np.r_[panel]).take())):
                out[:, which, panel] = vectors

        self.scan.source.workers.map(apply, panels(columns.nobs, len(columns)), "Adjusting")
        return out.reshape(len(out), -1)

    def retain(self, members: Ints) -> None:
        """Go on with some members."""
        if len(members) < len(self):
            self.positions, self.columns = self.positions[members], self.columns.select(members)
            self.matrices = self.matrices[:, members[:, None], members]
