"""Some hundreds of tall columns, without the memory that a float64 copy of them would take."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Ints, as_slice
from .blocks import Reading, can_read_in_place
from .parallel import Workers, available_cores
from .source import FeatureSource

_COPIED_ELEMENTS = 1 << 20  # Fewer are worth copying, to have them together in the cache.
_CHUNK_ELEMENTS = 1 << 18
_FEWEST_ROWS = 256


class _Piece(NamedTuple):
    """Some `columns` of stored values, and their `places` among all the columns."""

    values: np.ndarray
    reading: Reading
    columns: Ints
    places: Ints


@dataclass(frozen=True)
class Columns:
    """Columns minus their `means`, with zeros where they are missing, read by rows.

    A large array is read where it lies. From any other store they are read once, and kept in the
    type that they have there.
    """

    nobs: int
    means: Floats
    pieces: tuple[_Piece, ...] = ()

    def __len__(self) -> int:
        return len(self.means)

    def extended(self, source: FeatureSource, positions: Ints, means: Floats) -> Columns:
        """These columns, and then some more."""
        pieces = list(self.pieces)
        for store, reading, places, own in source.locate(positions):
            values = store.values
            is_small = self.nobs * (len(self) + len(own)) <= _COPIED_ELEMENTS
            if is_small or not can_read_in_place(values):
                wanted, own = np.unique(own, return_inverse=True)
                values = reading.block(store.read(wanted)).values
                values = values.toarray() if sparse.issparse(values) else values
            places = len(self) + places
            for at, piece in enumerate(pieces):
                if piece.values is values and piece.reading.rows is reading.rows:
                    own, places = np.r_[piece.columns, own], np.r_[piece.places, places]
                    del pieces[at]  # One pass along each row then serves both.
                    break
            order = np.argsort(own)
            pieces.append(_Piece(values, reading, own[order], places[order]))
        return Columns(self.nobs, np.r_[self.means, means], tuple(pieces))

    def select(self, members: Ints) -> Columns:
        """Some distinct columns."""
        new_places, pieces = np.full(len(self), -1), []
        new_places[members] = np.arange(len(members))
        for piece in self.pieces:
            places = new_places[piece.places]
            if (kept := places >= 0).any():
                pieces.append(piece._replace(columns=piece.columns[kept], places=places[kept]))
        return Columns(self.nobs, self.means[members], tuple(pieces))

    def take(self, rows: Ints | None = None) -> Floats:
        """Some rows, or all, as one array."""
        from ..kernels import gather

        rows = np.arange(self.nobs) if rows is None else rows
        out = np.empty((len(rows), len(self)))
        for values, reading, columns, places in self.pieces:
            gather.centred(
                np.asarray(values),
                reading.stored(rows),
                columns,
                reading.marker,
                self.means[places],
                places,
                out,
            )
        return out

    def chunks(self, rows: Ints) -> Iterator[tuple[slice, Floats]]:
        """Some rows, as many at a time as fit in the cache, and which of those rows they are."""
        step = max(_CHUNK_ELEMENTS // max(len(self), 1), _FEWEST_ROWS)
        for top in range(0, len(rows), step):
            yield slice(top, top + step), self.take(rows[top : top + step])

    def stretches(self, rows: Ints) -> list[Ints]:
        """The rows, shared out for threads. That does not depend on n_jobs, so no sum does."""
        number = min(len(rows) * len(self) // (8 * _CHUNK_ELEMENTS) + 1, available_cores())
        return np.array_split(rows, number)

    def products(self, vectors: Floats, rows: Ints, workers: Workers) -> Floats:
        """``vectors[rows].T @ columns[rows]``."""

        def multiply(stretch: Ints) -> Floats:
            total = np.zeros((vectors.shape[1], len(self)))
            for part, chunk in self.chunks(stretch):
                total += vectors[as_slice(stretch[part])].T @ chunk
            return total

        return np.sum(workers.map(multiply, self.stretches(rows), "Multiplying"), axis=0)

    def combine(self, coefs: Floats) -> Floats:
        """``columns @ coefs``, for a matrix of coefficients."""
        used, out = np.flatnonzero(coefs.any(axis=1)), np.empty((self.nobs, coefs.shape[1]))
        with np.errstate(invalid="ignore", over="ignore"):  # A row of weight zero may be infinite.
            for part, chunk in self.select(used).chunks(np.arange(self.nobs)):
                out[part] = chunk @ coefs[used]
        return out
