"""A block of columns in memory, dense or sparse, and what wide code does with one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ..kernels import walk as w
from ..numerics.arrays import Bools, Floats, Ints, as_slice, panels, sum_by_group

if TYPE_CHECKING:
    from ..kernels.carriers import Carriers, Tally

# A product with an uncentred feature loses this ratio of mean to spread in accuracy.
_NEAR_ORIGIN = 1e3
_TILE_ELEMENTS = 1 << 17
_MULTIPLIED = 1024  # Columns at a time, so that adding up the n x n results costs little.
_CACHE_LINE = 16  # Fewer columns of a row cost as much to read as these.
_FEWEST_IN_TILE = 8  # With fewer, adjusting tall columns reads the covariates too often.
_ROWS_SAMPLED = 31
_WORTH_CARRIERS = 2048  # rows


@dataclass(frozen=True)
class Reading:
    """How stored values are to be read.

    Attributes
    ----------
    rows : ndarray of int, optional
        The stored row of each row of the sample; None if they are the same.
    marker : float
        A value that means "missing", besides NaN.
    impute : bool
        Whether a missing value stands for its feature's mean.
    """

    rows: Ints | None = None
    marker: float = np.nan
    impute: bool = False

    def stored(self, rows: Ints) -> Ints:
        """Translate rows of the sample into stored rows."""
        return rows if self.rows is None else self.rows[rows]

    def block(self, values: Any) -> Block:
        """Wrap stored values."""
        if sparse.issparse(values):
            return SparseBlock(sparse.csc_array(values), self)
        return DenseBlock(_readable(values), self)


def can_read_in_place(values: Any) -> bool:
    """Whether stored values are an array that the kernels can read as it is."""
    if not isinstance(values, np.ndarray) or np.ma.isMaskedArray(values):
        return False
    native = values.dtype.isnative and (values.dtype.kind in "iu" or values.dtype.char in "fd")
    return native and not any(stride < 0 or stride % values.itemsize for stride in values.strides)


def _readable(values: Any) -> np.ndarray:
    """The values as they are if the kernels can read them, or else a copy that they can."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(np.float64), np.nan)
    values = np.asarray(values)
    if values.dtype == bool:
        values = values.view(np.uint8)
    if can_read_in_place(values):
        return values
    copy = np.array(values)
    return copy if can_read_in_place(copy) else copy.astype(np.float64)


class Block:
    """Some columns of the feature matrix. `gaps` marks any values that were fitted."""

    gaps: Bools | None = None

    def __init__(self, values: Any, reading: Reading) -> None:
        self.values = values
        self.reading = reading
        self._found: tuple[Ints, Carriers] | None = None
        self._tallied: tuple[Floats, Tally] | None = None

    def select(self, columns: Ints) -> Block:
        """Some of the columns."""
        return self.reading.block(self.values[:, as_slice(columns)])

    def _find_carriers(self, stored: Ints) -> Carriers:
        """The carriers among some stored rows."""
        raise NotImplementedError

    def _carriers(self, rows: Ints) -> tuple[Carriers, Ints]:
        """Carriers that cover some distinct rows, and which of those each of their rows is, or -1.

        They are found once for all sums. A scan finds them in its own order, so it should go first.
        """
        if self._found is not None:
            first = np.full(self.height, -1)
            first[self._found[0]] = np.arange(len(self._found[0]))
            if np.count_nonzero(first >= 0) == len(rows) and first[rows].min() >= 0:
                places = np.full(len(self._found[0]), -1)
                places[first[rows]] = np.arange(len(rows))
                return self._found[1], places
        return self._in_order(rows), np.arange(len(rows))

    def _in_order(self, rows: Ints) -> Carriers:
        if self._found is None or not np.array_equal(self._found[0], rows):
            self._found = rows, self._find_carriers(self.reading.stored(rows))
        return self._found[1]

    def tally(self, shares: Floats, walk: w.Walk) -> Tally:
        """Describe each column's values and gaps, given each row's share of the walk's sample."""
        if self._tallied is None or not np.array_equal(self._tallied[0], shares):
            self._in_order(walk.rows)
            carriers, places = self._carriers(rows := np.flatnonzero(shares))
            self._tallied = shares, carriers.tally(shares[rows][places] * (places >= 0))
        return self._tallied[1]

    def scan(self, walk: w.Walk) -> Floats:
        """The marginal sums of each column, in the rows that `walk` names: shape (SUMS, width)."""
        carriers, fills = self._in_order(walk.rows), np.full(self.values.shape[1], np.nan)
        if self.reading.impute:
            shares: Any = np.bincount(walk.rows, walk.coefficients[:, w.TO_TOTAL], self.height)
            fills = self.tally(shares, walk).mean
        sums, is_inexact = carriers.scan(walk, fills)
        inexact = np.flatnonzero(is_inexact)
        for panel in panels(self.values.shape[0], len(inexact)):
            sums[:, inexact[panel]] = self.dense(inexact[panel]).scan_all_rows(walk)
        return sums

    def dense(self, columns: Ints) -> DenseBlock:
        """Some of the columns as an array, which is a view where it can be."""
        values = self.values[:, as_slice(columns)]
        return DenseBlock(values.toarray() if sparse.issparse(values) else values, self.reading)

    def products(self, vectors: Floats, rows: Ints, mean: Floats, variance: Floats) -> Floats:
        """``vectors' @ columns`` over some rows, for vectors that sum to zero.

        Parameters
        ----------
        vectors : ndarray, shape (len(rows), q)
        rows : ndarray of int
            Rows of the sample.
        mean, variance : ndarray, shape (width,)
            From the scan.

        Returns
        -------
        ndarray, shape (q, width)
        """
        raise NotImplementedError

    def to_array(self, columns: Any = slice(None)) -> Floats:
        """Columns as float64, a row for each row of the sample, with NaN where missing."""
        values = self.values[:, columns]
        values = values.toarray() if sparse.issparse(values) else values
        if self.reading.rows is not None:
            values = values[self.reading.rows]
        values = values.astype(np.float64, copy=False)
        if np.isnan(self.reading.marker):
            return values
        return np.where(values == self.reading.marker, np.nan, values)

    @property
    def height(self) -> int:
        """The rows of the sample."""
        return self.values.shape[0] if self.reading.rows is None else len(self.reading.rows)

    def squares(self, rows: Ints, table: Floats, mean: Floats) -> Floats:
        """Two weighted sums of each centred column's squares, as `scan_dense.squares` explains."""
        parts = [
            self.dense(np.r_[panel]).squares(rows, table, mean[panel])
            for panel in panels(*self.values.shape)
        ]
        return np.hstack(parts)

    def _tiles(self, columns: Ints, at_least: int) -> Iterator[Ints]:
        step = max(_TILE_ELEMENTS // self.height // _FEWEST_IN_TILE * _FEWEST_IN_TILE, at_least)
        return (columns[start : start + step] for start in range(0, len(columns), step))

    def _centred(self, columns: Ints, mean: Floats) -> Floats:
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
            centred = self.to_array(as_slice(columns)) - mean[columns]
        if self.reading.impute:
            centred[np.isnan(centred)] = 0.0
        return centred

    def centred_tiles(
        self, columns: Ints, mean: Floats, at_least: int = _FEWEST_IN_TILE
    ) -> Iterator[tuple[Ints, Floats]]:
        """Some scanned columns minus their means, a few at a time, with zeros in their gaps."""
        return ((at, self._centred(at, mean)) for at in self._tiles(columns, at_least))

    def combine(self, coefs: Floats, mean: Floats) -> Floats:
        """``(columns - mean) @ coefs``. A column whose coefficient is zero is not read."""
        total = np.zeros(self.height)
        for at in self._tiles(np.flatnonzero(coefs), _CACHE_LINE):
            with np.errstate(invalid="ignore"):  # A row of weight zero may be infinite.
                total += self._centred(at, mean) @ coefs[at]
        return total

    def row_products(self, scale: Floats, mean: Floats) -> Floats:
        """``Z @ Z.T`` for ``Z = (columns - mean) * scale``."""
        total = np.zeros((self.height, self.height))
        for at, centred in self.centred_tiles(np.flatnonzero(scale), mean, _MULTIPLIED):
            with np.errstate(invalid="ignore", over="ignore"):
                centred *= scale[at]
                total += centred @ centred.T
        return total

    def missing(self) -> tuple[Bools, Ints]:
        """Which rows of the sample have a missing value, and how many each column has."""
        absent = self.gap_mask()
        return np.asarray(absent.sum(axis=1)) > 0, np.asarray(absent.sum(axis=0))

    def sums_over_gaps(self, vectors: Floats) -> Floats:
        """Each vector's sum over the rows in which each column is missing: shape (q, width)."""
        height, width = self.values.shape
        stored = vectors
        if self.reading.rows is not None:
            stored = sum_by_group(self.reading.rows, vectors, height)
        out = np.empty((vectors.shape[1], width))
        for panel in panels(height, width):
            absent = self.reading.block(self.values[:, panel])._absent()
            if sparse.issparse(absent):
                out[:, panel] = (absent.T @ stored).T
            else:
                columns, rows = np.divmod(np.flatnonzero(absent.T), height)
                out[:, panel] = sum_by_group(columns, stored[rows], absent.shape[1]).T
        return out

    def gap_mask(self) -> Bools:
        """Where values are missing, with a row for each row of the sample."""
        absent = self._absent()
        return absent if self.reading.rows is None else absent[self.reading.rows]

    def _absent(self) -> Any:
        if self.values.dtype.kind in "iu" and not np.isnan(self.reading.marker):
            return self.values == int(self.reading.marker)  # This spares a conversion to floats.
        return np.isnan(self.values) | (self.values == self.reading.marker)


class DenseBlock(Block):
    """A NumPy array of any layout and numeric type, read where it lies."""

    def _sample(self, stored: Ints) -> tuple[np.ndarray, np.ndarray]:
        """A few of these rows, and the value that most of them have, if any: it is their median."""
        few = self.values[stored[np.linspace(0, len(stored) - 1, _ROWS_SAMPLED).astype(np.intp)]]
        median = np.sort(few, axis=0)[_ROWS_SAMPLED // 2]
        median[~np.isfinite(median) | (median == self.reading.marker)] = 0
        return few, median

    @cached_property
    def _has_few_carriers(self) -> bool:
        if self.height < _WORTH_CARRIERS or self.values.strides[0] > self.values.itemsize:
            return False
        few, common = self._sample(self.reading.stored(np.arange(self.height)))
        return bool(np.mean(few != common) < 0.5)

    def _find_carriers(self, stored: Ints) -> Carriers:
        from ..kernels.carriers import Carriers

        return Carriers.of(self.values, stored, self._sample(stored)[1], self.reading.marker)

    def scan(self, walk: w.Walk) -> Floats:  # noqa: D102
        return super().scan(walk) if self._has_few_carriers else self.scan_all_rows(walk)

    def scan_all_rows(self, walk: w.Walk) -> Floats:
        """The scan that visits every row, and keeps all digits."""
        from ..kernels import scan_dense

        rows, how = self.reading.stored(walk.rows), self.reading
        return scan_dense.scan(self.values, rows, walk.coefficients, how.marker, how.impute)

    def products(self, vectors: Floats, rows: Ints, mean: Floats, variance: Floats) -> Floats:  # noqa: D102
        from ..kernels import scan_dense

        if not vectors.shape[1]:
            return np.empty((0, len(mean)))
        if self._has_few_carriers:
            carriers, places = self._carriers(rows)
            return carriers.products(vectors, places, mean)
        rows, how = self.reading.stored(rows), self.reading
        return scan_dense.products(self.values, rows, vectors, mean, how.marker, how.impute)

    def squares(self, rows: Ints, table: Floats, mean: Floats) -> Floats:  # noqa: D102
        from ..kernels import scan_dense

        rows, how = self.reading.stored(rows), self.reading
        return scan_dense.squares(self.values, rows, table, mean, how.marker, how.impute)

    def centred_tiles(  # noqa: D102
        self, columns: Ints, mean: Floats, at_least: int = _FEWEST_IN_TILE
    ) -> Iterator[tuple[Ints, Floats]]:
        from ..kernels import gather

        rows, marker = self.reading.stored(np.arange(self.height)), self.reading.marker
        for at in self._tiles(columns, at_least):
            out = np.empty((self.height, len(at)))
            gather.centred(self.values, rows, at, marker, mean[at], np.arange(len(at)), out)
            yield at, out


class SparseBlock(Block):
    """A compressed sparse column array."""

    def _find_carriers(self, stored: Ints) -> Carriers:
        from ..kernels.carriers import Carriers

        values = self.values.tocsr()[stored].tocsc()
        found = (
            values.indptr.astype(np.intp),
            values.indices.astype(np.uint32),
            values.data.astype(np.float64),
        )
        return Carriers(np.zeros(values.shape[1]), *found, np.nan)

    def products(self, vectors: Floats, rows: Ints, mean: Floats, variance: Floats) -> Floats:  # noqa: D102
        out = (self._filled(mean).T @ self._spread_over_stored(vectors, rows)).T
        far = (mean**2 > _NEAR_ORIGIN**2 * variance) & (variance > 0)
        # Rows outside the sample may be infinite, which shows as NaN.
        redo = np.flatnonzero(far | np.isnan(out[:1]).any(axis=0))
        if len(redo):
            out[:, redo] = self.dense(redo).products(vectors, rows, mean[redo], variance[redo])
        return out

    def combine(self, coefs: Floats, mean: Floats) -> Floats:  # noqa: D102
        used = np.flatnonzero(coefs)
        return self.to_sparse(used, mean) @ coefs[used] - mean[used] @ coefs[used]

    def to_sparse(self, columns: Ints, mean: Floats) -> sparse.csc_array:
        """Some columns, with a row for each row of the sample and the means in their gaps."""
        values = self._filled(mean)[:, columns]
        return values if self.reading.rows is None else values.tocsr()[self.reading.rows].tocsc()

    def _spread_over_stored(self, vectors: Floats, rows: Ints) -> Floats:
        if self.reading.rows is None and len(rows) == self.values.shape[0]:
            return vectors
        spread = np.zeros((self.values.shape[0], vectors.shape[1]))
        np.add.at(spread, self.reading.stored(rows), vectors)
        return spread

    def _with_data(self, data: np.ndarray) -> sparse.csc_array:
        return sparse.csc_array((data, self.values.indices, self.values.indptr), self.values.shape)

    def _absent(self) -> Any:
        return self._with_data(np.isnan(self.values.data))

    def _filled(self, means: Floats) -> sparse.csc_array:
        absent = np.isnan(self.values.data)
        if not absent.any():
            return self.values
        fills = np.repeat(means, np.diff(self.values.indptr))
        return self._with_data(np.where(absent, fills, self.values.data))
