"""Quadratic forms of a set of features that grows, without holding its columns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..kernels import walk as w
from ..numerics.arrays import Floats, Ints, panels, scale_rows
from ..storage.columns import Columns
from ..storage.source import FeatureSource
from .scan import Scan
from .steps import plan_walk

# The members are read once for each batch of vectors.
_VECTOR_ELEMENTS, _FEWEST_VECTORS = 1 << 23, 64


class Grams(ABC):
    """``Z' Q Z`` for a `number` of symmetric operators Q, where Z are the members' columns.

    Attributes
    ----------
    scan : Scan
    positions : ndarray of int, shape (m,)
    columns : Columns
    matrices : ndarray, shape (number, m, m)
    """

    def __init__(self, scan: Scan, number: int) -> None:
        self.scan = scan
        self.positions: Ints = np.empty(0, np.intp)
        self.columns = Columns(scan.source.nobs, np.empty(0))
        self.matrices: Floats = np.empty((number, 0, 0))

    def __len__(self) -> int:
        return len(self.positions)

    @abstractmethod
    def _fill(self, matrices: Floats, old: int) -> None:
        """Work out the rows after the `old` members', as far as the diagonal."""

    def add(self, positions: Ints) -> None:
        """Append features. Only the new rows of the matrices are worked out."""
        self._append(positions, self.scan.source, positions)

    def _append(self, positions: Ints, source: FeatureSource, places: Ints) -> None:
        """Append features whose values lie at these places of a source."""
        if not len(positions):
            return
        old, self.positions = len(self), np.concatenate([self.positions, positions])
        self.columns = self.columns.extended(source, places, self.scan.mean[positions])
        matrices = np.zeros((len(self.matrices), len(self), len(self)))
        matrices[:, :old, :old] = self.matrices
        self._fill(matrices, old)
        for row in range(old, len(self)):
            matrices[:, :row, row] = matrices[:, row, :row]
        self.matrices = matrices

    def retain(self, members: Ints) -> None:
        """Go on with some members."""
        if len(members) < len(self):
            self.positions, self.columns = self.positions[members], self.columns.select(members)
            self.matrices = self.matrices[:, members[:, None], members]


class OperatorGrams(Grams):
    """For any `operators`: a function that gives each Q times some columns, summing to zero."""

    def __init__(
        self, scan: Scan, operators: Callable[[Floats], list[Floats]], number: int
    ) -> None:
        super().__init__(scan, number)
        self._operators = operators

    def _fill(self, matrices: Floats, old: int) -> None:
        source, number = self.scan.source, len(matrices)
        step = max(_VECTOR_ELEMENTS // (number * source.nobs), _FEWEST_VECTORS // number)
        for start in range(old, len(self), step):
            stop = min(start + step, len(self))
            vectors = self._applied(self.columns.select(np.arange(start, stop)))
            products = self.columns.select(np.arange(stop)).products(
                vectors, np.flatnonzero(self.scan.risk.active), source.workers
            )
            del vectors
            matrices[:, start:stop, :stop] = products.reshape(number, stop - start, stop)

    def _applied(self, columns: Columns) -> Floats:
        """The operators times some columns, side by side."""
        out = np.empty((columns.nobs, len(self.matrices), len(columns)))

        def apply(panel: slice) -> None:
            for which, vectors in enumerate(self._operators(columns.select(np.r_[panel]).take())):
                out[:, which, panel] = vectors

        self.scan.source.workers.map(apply, panels(columns.nobs, len(columns)), "Adjusting")
        return out.reshape(len(out), -1)


class GramOfD(Grams):
    """D alone, from one pass over the rows.

    Each step of the `Walk` adds to D a multiple of the outer product of its row's distance from the
    running mean. So D is a matrix product of those distances, which need never be held all at once.
    """

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan, 1)

    def _fill(self, matrices: Floats, old: int) -> None:
        from ..kernels import gather

        walk, columns = plan_walk(self.scan.risk), self.columns
        to_mean, to_d = np.ascontiguousarray(walk.coefficients[:, [w.TO_MEAN, w.TO_D]].T)
        roots, signs = np.sqrt(np.abs(to_d)), np.sign(to_d)

        def multiply(steps: Ints) -> tuple[Floats, ...]:
            """A stretch's sums from a guess at its first mean, and what an error in that does."""
            (guess,) = columns.take(walk.rows[steps[:1]])
            mean, total = guess.copy(), np.zeros((len(self) - old, len(self)))
            lasting = np.cumprod(np.r_[1.0, 1 - to_mean[steps]])  # the share of that error
            errors, cross = roots[steps] * lasting[:-1], np.zeros(len(self))
            for part, chunk in columns.chunks(walk.rows[steps]):
                at = steps[part]
                gather.to_distances(chunk, to_mean[at], roots[at], mean)
                new = chunk[:, old:]
                signed = new if signs[at].min() >= 0 else scale_rows(signs[at], new)
                total[:, :old] += signed.T @ chunk[:, :old]
                total[:, old:] += signed.T @ new
                cross += (signs[at] * errors[part]) @ chunk
            return total, guess, mean, cross, signs[steps] @ errors**2, lasting[-1]

        stretches, workers = columns.stretches(np.arange(len(to_d))), self.scan.source.workers
        reached = np.zeros(len(self))
        for total, guess, mean, cross, square, lasting in workers.map(
            multiply, stretches, "Multiplying"
        ):
            error = reached - guess
            matrices[0, old:] += total
            if square:
                cross = cross - square / 2 * error
                matrices[0, old:] -= np.outer(error[old:], cross) + np.outer(cross[old:], error)
            reached = mean + lasting * error
