"""The data that a formula refers to: a DataFrame, a two-level DataFrame or a mapping."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.columns import library_of, row_ids, to_pandas
from ..inputs.matrix import Matrix, frame_matrix, is_matrix
from ..messages import quote, some
from ..numerics.arrays import as_slice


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
        if library_of(data) == "anndata":
            data = {**dict(data.obs.items()), "X": data}
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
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

    def __getitem__(self, name: Any) -> Any:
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
        textual, known = labels.inferred_type == "string", labels.isin(frame.columns)
        if len(labels) == len(frame) and not (textual and known.all() and labels.is_unique):
            return None
        if strict and not known.all() and textual:
            raise ValueError(f"{name} lists columns that data lacks: {some(labels[~known])}.")
        if strict and not len(labels):
            raise ValueError(f"{name} is an empty list. Leave it out of the formula.")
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
