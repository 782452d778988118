"""Recognising a feature matrix, and finding its store, column labels and row IDs."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..messages import count, quote, some
from ..numerics.arrays import Floats, Ints, as_slice
from ..storage.source import FeatureSource, Part, Store
from ..storage.stores import DaskStore, DiskStore, FrameStore, PlinkStore, SparseStore
from .columns import as_series, holds_numbers, is_numeric, refuse_text
from .containers import comes_from, to_pandas, unpack
from .ids import row_ids
from .variants import match_variants

_SAMPLED = 1 << 18


@dataclass(frozen=True)
class Matrix:
    """A store with its column labels and row IDs; either may be None. See `Unpacked` too."""

    store: Store
    labels: pd.Index | None = None
    index: pd.Index | None = None
    other_ids: tuple[pd.Index, ...] = ()
    variants: pd.DataFrame | None = None
    flipped: Ints | None = None  # the variants to count by their other allele

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.store.shape

    def __len__(self) -> int:
        return self.shape[0]

    def columns(self, rows: Ints | None, positions: Ints | None = None) -> Floats:
        """Some rows and columns, as float64."""
        source = FeatureSource((Part(self.store, rows),), None, len(self if rows is None else rows))
        if positions is None:
            return source.to_array()
        values = source.columns(positions)
        if self.flipped is None:
            return values
        return np.where(np.isin(positions, self.flipped), 2 - values, values)

    def counted_like(
        self, variants: pd.DataFrame, wanted: Ints, may_lack: bool
    ) -> tuple[Matrix, Ints]:
        """These genotypes by the alleles of some other variants, and where those are."""
        positions, flipped = match_variants(self.variants, variants, wanted, may_lack)
        return replace(self, flipped=positions[flipped]), positions


def is_matrix(value: Any) -> bool:
    """Whether a value stands for several columns."""
    shape = getattr(value, "shape", None)
    return isinstance(shape, tuple) and len(shape) == 2


def length_of(value: Any) -> int:
    """The number of rows. Sparse matrices and genotype files have a shape but no length."""
    return value.shape[0] if is_matrix(value) else len(value)


def as_matrix(value: Any, name: str) -> Matrix:
    """Wrap any accepted matrix, without copying it."""
    value = to_pandas(value)
    if isinstance(value, pd.Series) and value.name is not None:
        value = value.to_frame()
    if isinstance(value, Matrix):
        return value
    if isinstance(value, pd.DataFrame):
        matrix = frame_matrix(value, np.arange(value.shape[1]))
    else:
        values, labels, ids, other_ids, variants, males = unpack(value)
        matrix = _unlabelled(values, name)
        labels = matrix.labels if labels is None else labels
        matrix = Matrix(_with_marker(matrix.store), labels, ids, other_ids, variants)
        if males is not None:
            matrix.store.males = males
    if matrix.shape[1] == 0:
        raise ValueError(f"{name} has no columns. Give at least one feature.")
    return matrix


def _unlabelled(values: Any, name: str) -> Matrix:
    if isinstance(values, Store):
        return Matrix(values)
    if comes_from(values, "anndata") and hasattr(values, "to_memory"):  # sparse, on disk
        values = values.to_memory()
    if sparse.issparse(values):
        return Matrix(SparseStore(_checked(values, name)))
    if comes_from(values, "bed_reader"):
        return Matrix(PlinkStore(values))
    if comes_from(values, "dask") and hasattr(values, "numblocks"):
        return Matrix(DaskStore(_checked(values, name)))
    if (comes_from(values, "zarr") or comes_from(values, "h5py")) and hasattr(values, "dtype"):
        return Matrix(DiskStore(_checked(values, name)))
    return _array_matrix(values, name)


def _with_marker(store: Store) -> Store:
    """Take -127 or -9 for a missing genotype, if a sample has only that and the counts 0 to 2."""
    height, width = store.shape
    is_byte = getattr(store.values, "dtype", None) == np.int8
    if not (height and width and np.isnan(store.marker) and (store.in_memory or is_byte)):
        return store
    for size in (1, min(max(_SAMPLED // height, 1), width)):  # One column settles most matrices.
        sample = store.read(slice(0, size))
        sample = sample.data if sparse.issparse(sample) else np.ma.filled(sample, 0)
        others = sample[(sample != 0) & (sample != 1) & (sample != 2) & (sample == sample)]
        if len(others) and not (others[0] in (-127, -9) and (others == others[0]).all()):
            return store
    return store.marking(float(others[0]) if len(others) else -127.0 if is_byte else np.nan)


def _array_matrix(value: Any, name: str) -> Matrix:
    array = value if np.ma.isMaskedArray(value) else np.asarray(value)
    if array.ndim == 0:
        raise TypeError(
            f"{name} must be a matrix with a row for each observation, such as an array or a "
            f"DataFrame; got {type(value).__name__}."
        )
    if array.dtype.names:
        table = frame_matrix(pd.DataFrame(array), np.arange(len(array.dtype.names)))
        return Matrix(table.store, table.labels)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim == 2 and array.dtype.kind in "OUS":
        table = frame_matrix(pd.DataFrame(array, dtype=object), np.arange(array.shape[1]))
        return Matrix(table.store)
    return Matrix(Store(_checked(array, name)))


def _checked(array: Any, name: str) -> Any:
    if len(array.shape) != 2:
        raise ValueError(f"{name} must have two dimensions, rows by features; got {array.shape}.")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds {array.dtype} values. Convert it to real numbers.")
    return array


def frame_matrix(frame: pd.DataFrame, positions: Ints) -> Matrix:
    """Some columns of a DataFrame, as a matrix."""
    span = as_slice(positions)
    labels = frame.columns[span]
    if isinstance(labels, pd.MultiIndex):
        labels = labels.to_flat_index()
    # Only a slice of a frame can be a view.
    view = _numeric_view(frame.iloc[:, span]) if isinstance(span, slice) else None
    if view is not None:
        return Matrix(_with_marker(Store(view)), labels, row_ids(frame))

    dtypes = frame.dtypes.to_numpy()[positions]
    kinds = set(dtypes)
    if kinds and all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
        return Matrix(SparseStore(frame.iloc[:, span].sparse.to_coo()), labels, row_ids(frame))
    doubtful = {kind for kind in kinds if not is_numeric(kind)}
    for position, dtype in zip(positions, dtypes, strict=True) if doubtful else ():
        if dtype in doubtful and not holds_numbers(column := frame.iloc[:, position]):
            _refuse_column(column)
    return Matrix(_with_marker(FrameStore(frame, positions)), labels, row_ids(frame))


def _numeric_view(frame: pd.DataFrame) -> np.ndarray | None:
    """The frame's own array, if it has just one. Two copies would not share memory."""
    top = frame.iloc[:1]
    first = top.to_numpy()
    if first.dtype.kind in "biuf" and np.may_share_memory(first, top.to_numpy()):
        whole = frame.to_numpy()  # A nullable column becomes a copy if it has a gap further down.
        return whole if np.may_share_memory(first, whole) else None
    return None


def _refuse_column(column: pd.Series) -> None:
    name = f"The feature {quote(column.name)}"
    advice = "use a formula with C(...) for a factor, and move an ID to the index with set_index."
    if isinstance(column.dtype, pd.CategoricalDtype):
        raise ValueError(f"{name} is categorical, and a matrix must be numeric: {advice}")
    refuse_text(column, name, f" If it is not meant to be numeric, {advice}")


def _printed_as(available: pd.Index, text: Any) -> Any:
    """The label that a summary prints as some text, or else the text itself."""
    if not isinstance(text, str) or available.inferred_type == "string":
        return text
    # As in statsmodels, a fit calls the columns of a plain array x1, x2 and on.
    if isinstance(available, pd.RangeIndex) and (number := re.fullmatch(r"x([1-9]\d*)", text)):
        return int(number[1]) - 1 if int(number[1]) - 1 in available else text
    alike = [label for label in available if text in (str(label), f"column {label}")]
    return alike[0] if len(alike) == 1 else text


def find_labels(available: pd.Index, wanted: Any, name: str, hint: str = "") -> Ints:
    """The positions of the features that an option such as `keep` names."""
    labels = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    if any(isinstance(label, bool | np.bool_) for label in labels):
        raise ValueError(f"{name} takes labels, not a mask. Pass columns[mask] instead.")
    found = []
    for label in labels:
        label = label if label in available else _printed_as(available, label)
        if label not in available:
            raise ValueError(
                f"{name} names {quote(label)}, which is not a feature. The features are "
                f"{some(available, len(available))}.{hint}"
            )
        position = available.get_loc(label)
        if not isinstance(position, int | np.integer):
            raise ValueError(f"{name} names {quote(label)}, and several features have that name.")
        found.append(position)
    return np.array(list(dict.fromkeys(found)), dtype=np.intp)


def match_labels(
    available: pd.Index, labels: pd.Index, wanted: Ints, name: str, hint: str = ""
) -> Ints:
    """Where ``labels[wanted]`` are in `available`. Repeated names are matched in their order."""
    if available.equals(labels):
        return wanted
    absent = labels[wanted][~labels[wanted].isin(available)]
    if len(absent):
        raise ValueError(
            f"{name} lacks {count(len(absent), 'feature')}: {some(absent, len(absent))}. "
            f"Features are matched by name, so add or rename them.{hint}"
        )
    if available.is_unique and labels.is_unique:
        return available.get_indexer(labels[wanted])
    positions = []
    for position in wanted:
        label = labels[position : position + 1]
        ours, theirs = np.flatnonzero(labels.isin(label)), np.flatnonzero(available.isin(label))
        if len(ours) != len(theirs):
            raise ValueError(
                f"{name} has {count(len(theirs), 'column')} named {quote(label[0])} and the model "
                f"has {len(ours)}, so they cannot be matched. Give them distinct names."
            )
        positions.append(theirs[np.searchsorted(ours, position)])
    return np.array(positions, dtype=np.intp)


def per_feature(values: Any, labels: pd.Index, name: str) -> Floats:
    """One number for each feature. A Series or dict is matched by label, an array by position."""
    if isinstance(values, dict):
        values = pd.Series(values)
    numbers = as_series(values, name).to_numpy(dtype=np.float64, na_value=np.nan)
    if isinstance(values, pd.Series) and not values.index.equals(pd.RangeIndex(len(labels))):
        numbers = numbers[match_labels(values.index, labels, np.arange(len(labels)), name)]
    if len(numbers) != len(labels) or np.isnan(numbers).any():
        raise ValueError(
            f"{name} needs a number for each of the {len(labels):,} features; got "
            f"{count(len(numbers), 'value')}, {np.isnan(numbers).sum()} of them missing."
        )
    return numbers
