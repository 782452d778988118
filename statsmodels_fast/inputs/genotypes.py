"""Genotypes that know their samples and variants: whole files, and slices of them."""

from __future__ import annotations

import uuid
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..extras import require
from ..messages import count, some
from ..numerics.arrays import Bools, Ints
from ..saving import Saved
from ..storage.source import Store
from ..storage.stores import DaskStore
from .ids import comparable, row_ids

_CHUNK_ELEMENTS = 1 << 25
_MOST_READ_AT_ONCE = 1 << 27  # A larger slice stays on disk until its values are needed.


class _Identified:
    """What knows who its rows are."""

    samples: pd.MultiIndex

    def has(self, rows: Any) -> Bools:
        """Which rows of a table have genotypes, as in ``data = data[genotypes.has(data)]``.

        Parameters
        ----------
        rows : DataFrame, Series, Surv or Index
            With the IID as its index, or with the FID and the IID.

        Returns
        -------
        ndarray of bool
        """
        ids = row_ids(rows)
        ids = pd.Index(rows) if ids is None else ids
        own = self.samples if ids.nlevels > 1 else self.samples.get_level_values("IID")
        ids, own = comparable(ids, own)
        return np.asarray(ids.astype(str).isin(own) if ids.nlevels == 1 else ids.isin(own))


def _positions(key: Any, shape: tuple[int, int], variants: pd.DataFrame) -> tuple[Any, Any]:
    """The rows and the columns that an index means. Variants can also be named."""
    rows, columns = key if isinstance(key, tuple) else (key, slice(None))
    if not isinstance(columns, slice) and np.asarray(columns).dtype.kind in "OUT":
        names = np.asarray(columns, object)
        columns = variants.index.get_indexer_for(names.ravel())
        if len(columns) != names.size or (columns < 0).any():
            odd = [name for name in names.ravel() if np.sum(variants.index == name) != 1]
            raise KeyError(f"No single variant is called {some(odd)}. Select by a mask instead.")
        columns = columns.reshape(names.shape)
    rows, columns = (
        np.arange(*index.indices(size)) if isinstance(index, slice) else np.arange(size)[index]
        for index, size in zip((rows, columns), shape, strict=True)
    )
    return rows, columns


class GenotypeArray(_Identified, np.ndarray):
    """A slice in memory. Indexing and copying keep its identity, and arithmetic drops it."""

    samples: Any = None
    variants: Any = None
    _males: Any = None

    def _of(self, whole: Any, rows: Any = slice(None), columns: Any = slice(None)) -> GenotypeArray:
        if whole.samples is not None:
            self.samples, self.variants = whole.samples[rows], whole.variants.iloc[columns]
            self._males = None if whole._males is None else whole._males[rows]
        return self

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key, slice(None))
        is_plain = len(parts) == 2 and all(isinstance(k, slice) or np.ndim(k) == 1 for k in parts)
        # Two lists pick single values, as in any array.
        if self.samples is None or not (is_plain and any(isinstance(k, slice) for k in parts)):
            return np.asarray(self)[key]
        rows, columns = _positions(key, self.shape, self.variants)
        key = key if isinstance(parts[1], slice) else (parts[0], columns)
        return super().__getitem__(key)._of(self, rows, columns)

    def __array_wrap__(self, array: Any, *context: Any) -> Any:
        return array if array is self else np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _restored_array, (np.asarray(self), vars(self))

    def copy(self, *args: Any, **options: Any) -> Any:
        """As for any array, with the same `args` and `options`."""
        return super().copy(*args, **options)._of(self)

    def astype(self, *args: Any, **options: Any) -> Any:
        """As for any array, with the same `args` and `options`."""
        array: Any = super().astype(*args, **options)
        return array._of(self) if isinstance(array, GenotypeArray) else array


def _restored_array(values: np.ndarray, identity: dict[str, Any]) -> GenotypeArray:
    array = values.view(GenotypeArray)
    vars(array).update(identity)
    return array


class Genotypes(_Identified, Saved, kind="genotypes"):
    """Files of genotypes, as `open_genotypes` returns them. They go wherever a matrix does.

    A value is the count of the variant's effect allele, from 0 to 2, or its dosage. Indexing, as
    in ``genotypes[:, mask]`` or ``genotypes[:, ["rs1"]]``, gives an array with NaN where a genotype
    is missing. That keeps its own `samples` and `variants`, and a large one stays on disk.

    Attributes
    ----------
    samples : MultiIndex
        Each row's ``FID`` and ``IID``. Other inputs are lined up by both, or by the IID alone.
    variants : DataFrame
        For each column: ``chromosome``, ``position``, ``effect_allele`` and ``other_allele``.
        The index has its ID, or else a name such as ``"1:752566:G:A"``.
    left_out : DataFrame
        The same for the files' variants that cannot be used, with the ``reason``.
    shape : tuple
    """

    ndim, dtype = 2, np.dtype(np.float32)

    def __init__(
        self, store: Store, samples: pd.MultiIndex, variants: pd.DataFrame, left_out: pd.DataFrame
    ) -> None:
        self._store, self.samples, self.variants, self.left_out = store, samples, variants, left_out
        self.shape = len(samples), len(variants)

    def __repr__(self) -> str:
        return f"<Genotypes: {count(self.shape[0], 'sample')}, {count(self.shape[1], 'variant')}>"

    @property
    def _males(self) -> Bools | None:
        return self._store.males

    @property
    def _files(self) -> Any:
        return getattr(self._store, "local", None) or self._store

    def __getitem__(self, key: Any) -> Any:
        rows, columns = _positions(key, self.shape, self.variants)
        if (np.ndim(rows), np.ndim(columns)) != (1, 1):
            return _Reader(self._files)[rows, columns]
        if len(rows) * len(columns) <= _MOST_READ_AT_ONCE or not hasattr(self._files, "part"):
            return self._read(rows, columns)
        store, tables = (
            self._files.part(rows, columns),
            (self.variants.iloc[columns], self.left_out),
        )
        part = _LargeSlice(store, self.samples[rows], *tables)
        return part.to_dask() if isinstance(self._store, DaskStore) else part

    def _read(self, rows: Ints, columns: Ints) -> GenotypeArray:
        values = np.empty((len(rows), len(columns)), self.dtype, "F")
        step = max(_CHUNK_ELEMENTS // self.shape[0], 1)
        for left in range(0, len(columns), step):
            values[:, left : left + step] = _Reader(self._files)[rows, columns[left : left + step]]
        return values.view(GenotypeArray)._of(self, rows, columns)

    def to_dask(self, chunk_size: int | None = None) -> Genotypes:
        """The same genotypes, read by Dask's workers. They must see the files at the same paths.

        Parameters
        ----------
        chunk_size : int, optional
            The variants in each task; by default, those of about 30 million genotypes.

        Returns
        -------
        Genotypes
        """
        arrays, (height, width) = require("dask.array", "dask"), self.shape
        size = chunk_size or max(_CHUNK_ELEMENTS // height, 1)
        chunks = [np.arange(left, min(left + size, width)) for left in range(0, width, size)]
        name = f"genotypes-{uuid.uuid4().hex}"
        # Each task knows only of its own variants, so its cost does not grow with the file.
        graph = {
            (name, 0, place): (_Reader(self._files.part(None, columns)).whole,)
            for place, columns in enumerate(chunks)
        }
        meta = np.empty((0, 0), self.dtype)
        store = DaskStore(
            arrays.Array(graph, name, ((height,), tuple(map(len, chunks))), meta=meta)
        )
        store.local, store.males = self._files, self._males
        return type(self)(store, self.samples, self.variants, self.left_out)


class _LargeSlice(NDArrayOperatorsMixin, Genotypes, kind="genotype slice"):
    """A slice that stays on disk for a screen, and is read when it is used as an array."""

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self._read(*map(np.arange, self.shape)), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(out is self for out in options.get("out", ())):
            del options["out"]  # As in ``x -= 1``, which then binds x to the array.
        inputs = tuple(np.asarray(x) if isinstance(x, _LargeSlice) else x for x in inputs)
        return getattr(ufunc, method)(*inputs, **options)

    def __getitem__(self, key: Any) -> Any:
        is_mask = not isinstance(key, tuple | slice) and np.ndim(key) == 2
        return np.asarray(self)[key] if is_mask else super().__getitem__(key)

    def __setitem__(self, key: Any, values: Any) -> None:
        if not self._store.in_memory:
            males, self._store = self._males, Store(np.asarray(self))
            self._store.males = males
        self._store.values[key] = values

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"Genotypes have no attribute {name!r}.")
        return getattr(self._read(*map(np.arange, self.shape)), name)


class _Reader:
    """A store as an array, without the tables that a worker has no use for."""

    ndim, dtype = Genotypes.ndim, Genotypes.dtype

    def __init__(self, store: Store) -> None:
        self.store, self.shape = store, store.shape

    def whole(self) -> np.ndarray:
        return self[:, :]

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key
        wanted = (
            np.arange(*columns.indices(self.shape[1])) if isinstance(columns, slice) else columns
        )
        distinct, order = np.unique(wanted, return_inverse=True)
        values = self.store.read(distinct)[rows][..., order.reshape(np.shape(wanted))]
        return np.where(values == self.store.marker, np.nan, values).astype(self.dtype)
