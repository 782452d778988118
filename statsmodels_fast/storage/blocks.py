"""A block of columns in memory, dense or sparse, and what wide code does with one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..kernels import walk as w
from ..numerics.arrays import Bools, Floats, Ints, as_slice, divide

# A product with an uncentred feature loses this ratio of mean to spread in accuracy.
_NEAR_ORIGIN = 1e3
_TILE_ELEMENTS = 1 << 17
_MULTIPLIED = 1024  # Columns at a time, so that adding up the n x n results costs little.
_CACHE_LINE = 16  # Fewer columns of a row cost as much to read as these.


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


def _readable(values: Any) -> np.ndarray:
    """The values as they are if the kernels can read them, or else a copy that they can."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(np.float64), np.nan)
    values = np.asarray(values)
    if values.dtype == bool:
        values = values.view(np.uint8)
    native = values.dtype.isnative and (values.dtype.kind in "iu" or values.dtype.char in "fd")
    if not native:
        return values.astype(np.float64)
    if any(stride < 0 or stride % values.itemsize for stride in values.strides):
        return np.array(values)
    return values


class Block:
    """Some columns of the feature matrix."""

    def __init__(self, values: Any, reading: Reading) -> None:
        self.values = values
        self.reading = reading

    def scan(self, walk: w.Walk) -> Floats:
        """The marginal sums of each column, in the rows that `walk` names: shape (SUMS, width)."""
        raise NotImplementedError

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

    def centred_tiles(
        self, columns: Ints, mean: Floats, at_least: int = 1
    ) -> Iterator[tuple[Ints, Floats]]:
        """Some columns minus their means, a few at a time, with zeros where they are imputed."""
        step = max(_TILE_ELEMENTS // self.height, at_least)
        for start in range(0, len(columns), step):
            at = columns[start : start + step]
            with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
                centred = self.to_array(as_slice(at)) - mean[at]
            if self.reading.impute:
                centred[np.isnan(centred)] = 0.0
            yield at, centred

    def combine(self, coefs: Floats, mean: Floats) -> Floats:
        """``(columns - mean) @ coefs``. A column whose coefficient is zero is not read."""
        total = np.zeros(self.height)
        for at, centred in self.centred_tiles(np.flatnonzero(coefs), mean, _CACHE_LINE):
            with np.errstate(invalid="ignore"):  # A row of weight zero may be infinite.
                total += centred @ coefs[at]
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
        absent = self._absent()
        if self.reading.rows is not None:
            absent = absent[self.reading.rows]
        return np.asarray(absent.sum(axis=1)) > 0, np.asarray(absent.sum(axis=0))

    def _absent(self) -> Any:
        return np.isnan(self.values) | (self.values == self.reading.marker)


class DenseBlock(Block):
    """A NumPy array of any layout and numeric type, read where it lies."""

    def scan(self, walk: w.Walk) -> Floats:  # noqa: D102
        from ..kernels import scan_dense

        rows, how = self.reading.stored(walk.rows), self.reading
        return scan_dense.scan(self.values, rows, walk.coefficients, how.marker, how.impute)

    def products(self, vectors: Floats, rows: Ints, mean: Floats, variance: Floats) -> Floats:  # noqa: D102
        from ..kernels import scan_dense

        if not vectors.shape[1]:
            return np.empty((0, len(mean)))
        rows, how = self.reading.stored(rows), self.reading
        return scan_dense.products(self.values, rows, vectors, mean, how.marker, how.impute)


class SparseBlock(Block):
    """A compressed sparse column array."""

    def scan(self, walk: w.Walk) -> Floats:  # noqa: D102
        from ..kernels import scan_sparse

        rows, values = self.reading.stored(walk.rows), self.values
        if self.reading.impute and np.isnan(values.data).any():
            shares = np.bincount(rows, walk.coefficients[:, w.TO_TOTAL], values.shape[0])
            values = self._filled(self._observed_means(shares))
        return scan_sparse.scan(values, rows, walk)

    def products(self, vectors: Floats, rows: Ints, mean: Floats, variance: Floats) -> Floats:  # noqa: D102
        out = (self._filled(mean).T @ self._spread_over_stored(vectors, rows)).T
        far = (mean**2 > _NEAR_ORIGIN**2 * variance) & (variance > 0)
        # Rows outside the sample may be infinite, which shows as NaN.
        redo = np.flatnonzero(far | np.isnan(out[:1]).any(axis=0))
        if len(redo):
            dense = DenseBlock(self.values[:, redo].toarray(), self.reading)
            out[:, redo] = dense.products(vectors, rows, mean[redo], variance[redo])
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

    def _observed_means(self, shares: np.ndarray) -> Floats:
        data, used = self.values.data.astype(np.float64), shares[self.values.indices] > 0
        observed = self._with_data(np.where(used & ~np.isnan(data), data, 0.0))
        means = divide(shares @ observed, 1.0 - shares @ self._absent())
        # Where no zero is observed the feature may be constant, and then the mean must be exact.
        full = self._with_data(used).sum(axis=0) == np.count_nonzero(shares)
        for column in np.flatnonzero(full):
            span = slice(*self.values.indptr[column : column + 2])
            seen = data[span][used[span] & ~np.isnan(data[span])]
            if len(seen) and seen.min() == seen.max():
                means[column] = seen[0]
        return means
