"""Row IDs: finding them, and comparing those of two inputs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

NO_IDS = "statsmodels_fast.no_row_ids"  # marks a frame whose index was made up on the way


def row_ids(value: Any) -> pd.Index | None:
    """The row labels that came with a value, if any did."""
    if isinstance(value, pd.Series | pd.DataFrame) and value.attrs.get(NO_IDS):
        return None
    index = getattr(value, "index", None)
    return index if isinstance(index, pd.Index) else None


def counts_rows(index: pd.Index) -> bool:
    """Whether an index is just row numbers, which may start again as they do after `concat`."""
    if index.name is not None or index.dtype.kind not in "iu" or not len(index):
        return False
    numbers = index.to_numpy()
    return bool(((numbers == 0) | (numbers == np.r_[-1, numbers[:-1]] + 1)).all())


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
