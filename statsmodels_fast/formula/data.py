"""The data that a formula refers to: a DataFrame, a two-level DataFrame or a mapping."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.containers import is_anndata, to_pandas, unpack
from ..inputs.ids import row_ids
from ..inputs.matrix import Matrix, as_matrix, frame_matrix, is_matrix
from ..messages import quote, some
from ..numerics.arrays import as_slice

_INDICATOR = re.compile(r"(?:C\((\w+)\)|(.+?))\[T\..+\]")


class FormulaData:
    """Look-up by name in any accepted form of `data`.

    Attributes
    ----------
    data : DataFrame or mapping
    flat : DataFrame or None
        `data`, if it is a DataFrame with one level of columns.
    """

    def __init__(self, data: Any) -> None:
        data = to_pandas(data)
        self._extras: dict[Any, Any] = {}
        if is_anndata(data):
            self._extras = {
                name: partial(_part_of, data, name) for name in [*data.obsm, *data.layers] if name
            }
            data = {**dict(data.obs.items()), "X": data}
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        elif isinstance(data, pd.DataFrame):
            levels = [name for name in data.index.names if name is not None]
            self._extras = {name: partial(_index_level, data.index, name) for name in levels}
        if not isinstance(data, pd.DataFrame | Mapping):
            raise TypeError(
                "data must be a DataFrame, or a mapping from names to columns and matrices; "
                f"got {type(data).__name__}."
            )
        self.data: Any = data
        is_flat = isinstance(data, pd.DataFrame) and data.columns.nlevels == 1
        self.flat: pd.DataFrame | None = data if is_flat else None

    @property
    def names(self) -> list[Any]:
        """Every name, in order."""
        if isinstance(self.data, pd.DataFrame):
            return list(self.data.columns.get_level_values(0).unique())
        return list(self.data)

    def __contains__(self, name: Any) -> bool:
        if self.flat is None and isinstance(self.data, pd.DataFrame):
            return name in self.data.columns.get_level_values(0)
        return name in self.data

    def offers(self, name: Any) -> bool:
        """Whether a name is a column, or else a level of the index or a layer of an AnnData."""
        return name in self or name in self._extras

    def __getitem__(self, name: Any) -> Any:
        if name not in self and name in self._extras:
            return self._extras[name]()
        if name not in self:
            raise ValueError(self.not_found(name))
        if self.flat is None and isinstance(self.data, pd.DataFrame):
            return self._group(name)
        value = to_pandas(self.data[name])
        if self.flat is not None and is_matrix(value):
            raise ValueError(f"data has several columns named {quote(name)}. Rename them.")
        is_objects = isinstance(value, pd.Series) and value.dtype == object and len(value)
        if is_objects and isinstance(value.iloc[0], np.ndarray | list):  # a block in one column
            block = pd.DataFrame(np.stack(value.to_list()), value.index)
            return block.rename(columns=lambda j: f"{name}[{j}]")
        return value

    def _group(self, name: Any) -> Any:
        # Indexing by name would warn about unsorted columns.
        positions = np.flatnonzero(self.data.columns.get_level_values(0) == name)
        group = self.data.iloc[:, as_slice(positions)].droplevel(0, axis=1)
        unnamed = group.shape[1] == 1 and group.columns[0] in ("", name, 0)
        return group.iloc[:, 0].rename(name) if unnamed else group

    def listed_block(self, value: Any, name: str, strict: bool) -> Matrix | None:
        """The block that a list of the data's column names stands for, if `value` is one.

        If `strict`, text that cannot be one value per row must be such a list.
        """
        frame = self.flat
        if frame is None or not isinstance(value, list | tuple | pd.Index | np.ndarray):
            return None
        labels = pd.Index(value)
        frame = with_indicators(frame, labels, must_occur=True)
        textual, known = labels.inferred_type == "string", labels.isin(frame.columns)
        if len(labels) == len(frame) and not (textual and known.all() and labels.is_unique):
            return None
        if strict and not known.all() and textual:
            raise ValueError(f"{name} lists columns that data lacks: {some(labels[~known])}.")
        if strict and not len(labels):
            raise ValueError(
                f"{name} is an empty list. Leave it out of the formula; or, for a screen that "
                "selected nothing, call its refit()."
            )
        if not known.all() or not (textual or strict):
            return None
        return frame_matrix(frame, frame.columns.get_indexer_for(labels.unique()))

    def row_template(self) -> dict[str, Any]:
        """The input that defines the rows, if the table has rows of its own."""
        if not isinstance(self.data, pd.DataFrame):
            return {}
        ids = row_ids(self.data)
        return {"data": np.empty(len(self.data)) if ids is None else pd.Series(0, index=ids)}

    def not_found(self, name: Any) -> str:
        """Word the error for an unknown name."""
        close = difflib.get_close_matches(str(name), [str(known) for known in self.names[:5000]], 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It has {some(self.names)}."
        return f"{quote(name)} is not in the data. {hint}"


def _index_level(index: pd.Index, name: Any) -> pd.Series:
    return pd.Series(index.get_level_values(name), index)


def _part_of(anndata: Any, name: str) -> Matrix:
    """A layer or an embedding, with the row IDs that X has."""
    own, is_layer = unpack(anndata), name in anndata.layers
    matrix = as_matrix((anndata.layers if is_layer else anndata.obsm)[name], name)
    labels = own.labels if is_layer else matrix.labels
    return replace(matrix, labels=labels, index=own.ids, other_ids=own.other_ids)


def indicated_column(label: Any) -> str | None:
    """The column ``stage`` for a label such as ``stage[T.II]``, or else None."""
    match = _INDICATOR.fullmatch(label) if isinstance(label, str) else None
    return (match[1] or match[2]) if match else None


def with_indicators(
    frame: pd.DataFrame, labels: pd.Index, must_occur: bool = False
) -> pd.DataFrame:
    """A frame that also has those labels that name a level of its factors, as ``stage[T.II]`` does.

    That is what a screen calls them, so its selection can go back into a formula.
    """
    indicators = {}
    for label in labels[~labels.isin(frame.columns)]:
        if (name := indicated_column(label)) is not None and name in frame.columns:
            (codes, levels), text = pd.factorize(frame[name]), label[:-1].partition("[T.")[2]
            spellings = (text, f"{text}.0", text.removesuffix(".0"))
            is_level = [str(level) in spellings for level in levels]
            if any(is_level) or not must_occur:
                indicators[label] = np.array([*is_level, np.nan])[codes]
    return frame.assign(**indicators) if indicators else frame
