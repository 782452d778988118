"""The one place that knows other libraries' containers, and finds their row and column identity."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .genotypes import Genotypes
from .variants import variant_table

_NO_IDS = "statsmodels_fast.no_row_ids"
_STORED_INDEX = re.compile(r"__index_level_\d+__")  # how Arrow and Parquet keep an unnamed index


def comes_from(value: Any, library: str) -> bool:
    """Whether a value's type, or a base of it, is a library's. Nothing is imported to find out."""
    return any(cls.__module__.partition(".")[0] == library for cls in type(value).__mro__)


def is_anndata(value: Any) -> bool:
    """Whether a value is an AnnData, as opposed to a view of one of its parts."""
    return comes_from(value, "anndata") and hasattr(type(value), "obs_names")


def to_pandas(value: Any) -> Any:
    """Turn a table or a labelled column into pandas, sharing memory where that is possible."""
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        return value
    if comes_from(value, "polars") and hasattr(value, "collect"):
        value = value.collect()
    if comes_from(value, "polars") and hasattr(value, "get_columns"):
        return _frame(value.columns, value.get_columns(), [])
    if comes_from(value, "pyarrow") and hasattr(value, "column_names"):
        stored = (value.schema.pandas_metadata or {}).get("index_columns", [])
        return _frame(value.column_names, value.columns, stored)
    if hasattr(type(value), "npartitions") and hasattr(type(value), "index"):  # Dask's frames
        computed = value.compute()
        if counts_rows(computed.index) and not computed.index.is_unique:
            computed.attrs[_NO_IDS] = True
        return computed
    if comes_from(value, "xarray") and getattr(value, "ndim", None) == 1:
        return value.to_series() if value.dims[0] in value.indexes else value.to_numpy()
    return value


def _frame(names: list[str], columns: Any, stored_index: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame({i: foreign_column(c) for i, c in enumerate(columns)}, copy=False)
    frame.columns = pd.Index(names)
    levels = [name for name in names if name in stored_index or _STORED_INDEX.fullmatch(name)]
    if not levels:
        frame.attrs[_NO_IDS] = True
        return frame
    frame = frame.set_index(levels)
    frame.index.names = [None if _STORED_INDEX.fullmatch(name) else name for name in levels]
    return frame


def foreign_column(column: Any) -> Any:
    """The values of a polars or pyarrow column."""
    if comes_from(column, "pyarrow"):
        return column.to_pandas().array
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_numpy(), categories=list(column.dtype.categories))
    values = column.to_numpy()
    return values if values.ndim == 1 else np.fromiter(values, object)


def row_ids(value: Any) -> pd.Index | None:
    """The row labels that came with a value, if any did."""
    if isinstance(value, pd.Series | pd.DataFrame) and value.attrs.get(_NO_IDS):
        return None
    index = getattr(value, "index", None)
    return index if isinstance(index, pd.Index) else None


def counts_rows(index: pd.Index) -> bool:
    """Whether an index is just row numbers, which may start again as they do after `concat`."""
    if index.name is not None or index.dtype.kind not in "iu" or not len(index):
        return False
    numbers = index.to_numpy()
    return bool(((numbers == 0) | (numbers == np.r_[-1, numbers[:-1]] + 1)).all())


class Unpacked(NamedTuple):
    """A matrix's values, and what it knows of its columns and rows.

    Attributes
    ----------
    other_ids : tuple of Index
        Further names for the rows, which serve if another input uses them.
    variants : DataFrame, optional
        For genotypes, each column's position and alleles.
    """

    values: Any
    labels: pd.Index | None = None
    ids: pd.Index | None = None
    other_ids: tuple[pd.Index, ...] = ()
    variants: pd.DataFrame | None = None


def unpack(value: Any) -> Unpacked:
    """Take the labels off a matrix that is not a DataFrame."""
    if is_anndata(value):
        # AnnData numbers its rows, as text, when it is given no names.
        if value.obs_names.equals(pd.RangeIndex(value.n_obs).astype(str)):
            return Unpacked(value.X, value.var_names, None, (value.obs_names,))
        return Unpacked(value.X, value.var_names, value.obs_names)
    if comes_from(value, "xarray") and getattr(value, "ndim", None) == 2:
        rows, columns = (value.indexes.get(dimension) for dimension in value.dims)
        return Unpacked(value.data, columns if columns is None else columns.to_flat_index(), rows)
    if comes_from(value, "bed_reader"):
        alleles = (value.allele_1, value.allele_2)[:: 1 if value.count_A1 else -1]
        variants = variant_table(value.sid, value.chromosome, value.bp_position, *alleles)
        samples = pd.MultiIndex.from_arrays([value.fid, value.iid], names=["FID", "IID"])
        return _unpack_genotypes(value, samples, variants)
    if isinstance(value, Genotypes):
        return _unpack_genotypes(value._store, value.samples, value.variants)
    return Unpacked(value, None, row_ids(value))


def _unpack_genotypes(values: Any, samples: pd.MultiIndex, variants: pd.DataFrame) -> Unpacked:
    alone = samples.get_level_values("IID").rename(None)
    ids, other = (alone, samples) if alone.is_unique else (samples, alone)
    return Unpacked(values, variants.index, ids, (other,), variants)


def comparable(ours: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Two sets of row IDs in one form: levels matched by name, and numbers with their text."""
    shared = [name for name in ours.names if name is not None and name in theirs.names]
    fewer, more = sorted([ours.nlevels, theirs.nlevels])
    if more > 1 and len(set(shared)) == len(shared) == fewer:
        ours, theirs = (_levels(index, shared) for index in (ours, theirs))
    if ours.nlevels == theirs.nlevels and _kinds(ours) != _kinds(theirs):
        our_text, their_text = _as_text(ours), _as_text(theirs)
        # Unnamed numbers may be what a filter left of the row numbers, and match only by chance.
        numbers = ours if "integer" in _kinds(ours) else theirs
        if None not in numbers.names or set(our_text) == set(their_text):
            return our_text, their_text
    return ours, theirs


def _levels(index: pd.Index, names: list[Any]) -> pd.Index:
    levels = [index.get_level_values(name) for name in names]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _kinds(index: pd.Index) -> list[str]:
    return [level.inferred_type for level in getattr(index, "levels", [index])]


def _as_text(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.MultiIndex):
        return index.set_levels([_as_text(level) for level in index.levels])
    return index.astype(str) if index.inferred_type == "integer" else index
