"""The one place that knows other libraries' containers, and finds their row and column identity."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..numerics.arrays import Bools
from .genotypes import GenotypeArray, Genotypes
from .ids import NO_IDS, counts_rows, row_ids
from .variants import variant_table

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
            computed.attrs[NO_IDS] = True
        return computed
    if comes_from(value, "xarray") and getattr(value, "ndim", None) == 1:
        return value.to_series() if value.dims[0] in value.indexes else value.to_numpy()
    return value


def _frame(names: list[str], columns: Any, stored_index: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame({i: foreign_column(c) for i, c in enumerate(columns)}, copy=False)
    frame.columns = pd.Index(names)
    levels = [name for name in names if name in stored_index or _STORED_INDEX.fullmatch(name)]
    if not levels:
        frame.attrs[NO_IDS] = True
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


class Unpacked(NamedTuple):
    """A matrix's values, and what it knows of its columns and rows.

    Attributes
    ----------
    other_ids : tuple of Index
        Further names for the rows, which serve if another input uses them.
    variants : DataFrame, optional
        For genotypes, each column's position and alleles.
    males : ndarray of bool, optional
        For genotypes, the rows that are known to be males'.
    """

    values: Any
    labels: pd.Index | None = None
    ids: pd.Index | None = None
    other_ids: tuple[pd.Index, ...] = ()
    variants: pd.DataFrame | None = None
    males: Bools | None = None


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
        return _unpack_genotypes(value, samples, variants, value.sex == 1)
    if isinstance(value, Genotypes):
        found = _unpack_genotypes(value._store, value.samples, value.variants, value._males)
        return found if type(value) is Genotypes else _as_slice(found)
    if isinstance(value, GenotypeArray) and value.samples is not None:
        found = _unpack_genotypes(np.asarray(value), value.samples, value.variants, value._males)
        return _as_slice(found)
    return Unpacked(value, None, row_ids(value))


def _as_slice(found: Unpacked) -> Unpacked:
    """A slice is an array too, so beside inputs that lack its IDs it goes by position."""
    assert found.ids is not None
    return found._replace(ids=None, other_ids=(found.ids, *found.other_ids))


def _unpack_genotypes(
    values: Any, samples: pd.MultiIndex, variants: pd.DataFrame, males: Bools | None
) -> Unpacked:
    alone = samples.get_level_values("IID").rename(None)
    ids, other = (alone, samples) if alone.is_unique else (samples, alone)
    return Unpacked(values, variants.index, ids, (other,), variants, males)
