"""Lining up the rows of several inputs: by ID where they have one, or else by position."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..messages import count, quote, some, warn
from ..numerics.arrays import Bools, Ints
from ..saving import Saved
from .columns import as_series
from .containers import comes_from, to_pandas
from .ids import comparable, counts_rows, row_ids


@dataclass(frozen=True)
class Rows(Saved, kind="rows"):
    """The rows as they were given, and which of them are in use.

    Attributes
    ----------
    given : Index
        The labels of all rows; their numbers if `has_ids` is false.
    has_ids : bool
    owner : str
        The input that the rows come from, for messages.
    kept : ndarray of int, optional
        The positions in use; None for all.
    """

    given: pd.Index
    has_ids: bool
    owner: str
    kept: Ints | None = None

    @classmethod
    def of(cls, inputs: dict[str, Any]) -> Rows:
        """The first input's rows, after checking that every other can be lined up with them."""
        (first_name, first), *_ = inputs.items()
        n = len(first)
        if n == 0:
            raise ValueError(f"{first_name} has no rows. Check the filter or merge that made it.")
        labelled = {
            name: ids
            for name, value in inputs.items()
            if (ids := row_ids(value)) is not None and len(ids) == n
        }
        if labelled:
            owner = next(iter(labelled))
            rows = cls(labelled[owner], True, owner)
        else:
            rows = cls(pd.RangeIndex(n), False, first_name)
        moved = [name for name, value in inputs.items() if rows.locate(value, name) is not None]
        shuffled = [name for name in moved if name in labelled]
        bare = [name for name, value in inputs.items() if row_ids(value) is None]
        if shuffled and bare:
            raise ValueError(
                f"{shuffled[0]} and {rows.owner} have their row IDs in different orders, and "
                f"{bare[0]} has no IDs, so its order is unknown. Pass {bare[0]} with a pandas "
                "index, or put all inputs in one order."
            )
        return rows

    def __len__(self) -> int:
        return len(self.given if self.kept is None else self.kept)

    @property
    def index(self) -> pd.Index:
        """The labels of the rows in use."""
        return self.given if self.kept is None else self.given[self.kept]

    def template(self) -> Any:
        """An input that has just these rows."""
        return pd.Series(0, self.index) if self.has_ids else np.empty(len(self))

    def keep(self, mask: Bools) -> Rows:
        """Go on with some of the rows in use."""
        if mask.all():
            return self
        return replace(self, kept=np.flatnonzero(mask) if self.kept is None else self.kept[mask])

    def subset(self, subset: Any) -> Rows:
        """Apply ``subset=``: a mask, or the labels of the rows to use."""
        if subset is None:
            return self
        if isinstance(subset, slice):
            subset = self.given[self.given.slice_indexer(subset.start, subset.stop, subset.step)]
        listed = list(subset) if isinstance(subset, set | frozenset) else subset
        values = pd.Series(listed) if isinstance(listed, list) else as_series(listed, "subset")
        if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
            mask = self.column(subset, "subset").astype("boolean").to_numpy(bool, na_value=False)
        else:
            unknown = values[~values.isin(self.given)]
            if len(unknown):
                raise ValueError(
                    f"subset names rows that {self.owner} does not have: {some(unknown)}. "
                    "Give row labels, or a boolean mask."
                )
            if values.duplicated().any() and self.given.is_unique:
                raise ValueError(
                    f"subset names the row {quote(values[values.duplicated()].iloc[0])} twice. "
                    "For a mask use booleans; to repeat rows use weights."
                )
            mask = self.given.isin(values)
        if not mask.any():
            raise ValueError("subset selects no rows. Check its condition.")
        return self.keep(mask)

    def column(self, values: Any, name: str) -> pd.Series:
        """A per-row input, for the rows in use and labelled like them."""
        values = to_pandas(values)
        series, ids = as_series(values, name), row_ids(values)
        if len(series) == len(self) and (ids is None or ids.equals(self.index)):
            return series.set_axis(self.index)
        positions = self.locate(series if ids is not None else series.array, name)
        return (series if positions is None else series.iloc[positions]).set_axis(self.index)

    def locate(self, value: Any, name: str) -> Ints | None:
        """Where the rows in use are in an input; None if it holds just those, in order."""
        given, ids = self._in_one_form(value, name)
        if ids is None or ids.equals(given):
            if len(value) != len(self.given):
                self._refuse_length(value, name)
            return self.kept
        if not ids.is_unique:
            raise ValueError(
                f"{name} cannot be lined up with {self.owner}: their indexes differ, and "
                f"{name} repeats the ID {quote(ids[ids.duplicated()][0])}. Give them the same "
                "index, or pass arrays to match rows by position."
            )
        found = ids.get_indexer(given) if ids.nlevels == given.nlevels else np.full(len(given), -1)
        # Row numbers that restart after a filter are not IDs, though all of them may be found.
        numbered = self.given.name is None and self.given.equals(pd.RangeIndex(len(found)))
        if numbered and len(ids) != len(self.given):
            self._refuse_length(value, name)
        positions = found if self.kept is None else found[self.kept]
        if (positions < 0).any():
            self._refuse_ids(value, name, ids, found)
        return positions

    def _in_one_form(self, value: Any, name: str) -> tuple[pd.Index, pd.Index | None]:
        """These rows' IDs, and those of an input's that can be compared with them, if any."""
        own = row_ids(value) if self.has_ids else None
        is_genotypes = self.has_ids and getattr(value, "variants", None) is not None
        if is_genotypes and (own is None or own.nlevels != self.given.nlevels):
            shared = self._shared_ids(value.other_ids)
            own = own if shared is None else shared
        if own is not None and own.equals(self.given) and own.names == self.given.names:
            return self.given, own
        for other in getattr(value, "other_ids", ()) if self.has_ids else ():
            given, ids = comparable(self.given, other)
            if ids.nlevels != given.nlevels or not _has_all(ids, given):
                continue
            if ids.equals(given) or (ids.is_unique and (own is not None or given is self.given)):
                return given, ids
            if own is None:
                warn(
                    f"{name} has only row numbers, so it is matched by position, though the index "
                    f"of {self.owner} is in another order. To match them, give both the same IDs."
                )
        return (self.given, None) if own is None else comparable(self.given, own)

    def _shared_ids(self, spellings: tuple[pd.Index, ...]) -> pd.Index | None:
        """The spelling of some genotypes' IDs that names any of these rows."""
        for ids in () if counts_rows(self.given) else spellings:
            given, comparable_ids = comparable(self.given, ids)
            if given.nlevels == comparable_ids.nlevels and given.isin(comparable_ids).any():
                return ids
        return None

    def _refuse_length(self, value: Any, name: str) -> NoReturn:
        self._refuse_transposed(value, name)
        ids = row_ids(value)
        remedy = "Give both one row for each observation, or index both by sample ID."
        if ids is not None and ids.inferred_type == "string":
            remedy = (
                f"The rows of {name} are labelled {some(ids[:2])} and so on. If those are sample "
                f"IDs, index {self.owner} by the same IDs with set_index; if they are features, "
                f"also transpose {name} with .T."
            )
        raise ValueError(
            f"{name} has {count(len(value), 'row')} and {self.owner} has {len(self.given):,}. "
            + remedy
        )

    def _refuse_ids(self, value: Any, name: str, ids: pd.Index, found: Ints) -> NoReturn:
        shared = int((found >= 0).sum())
        if not shared:
            self._refuse_transposed(value, name)
        others = np.setdiff1d(np.arange(len(ids)), found)
        examples = f"{quote(self.given[found < 0][0])} is only in {self.owner}"
        if len(others):
            examples += f", and {quote(ids[others[0]])} is only in {name}"
        remedy = (
            "Keep the shared rows: ids = a.index.intersection(b.index), then a.loc[ids] and "
            "b.loc[ids]."
            if shared
            else "Index both by the same IDs (with set_index, index.astype(str) for numbers, or by "
            "trimming a suffix with index.str), or pass arrays to match rows by position."
        )
        if shared and getattr(value, "variants", None) is not None:
            remedy = "Keep the samples that have genotypes: data = data[genotypes.has(data)]."
            if comes_from(value.store.values, "bed_reader"):
                remedy = "Keep the samples that have genotypes: data[data.index.isin(bed.iid)]."
        raise ValueError(
            f"The row IDs differ: only {shared:,} of the {len(self.given):,} in {self.owner} are "
            f"among the {len(ids):,} in {name}. For example, {examples}. {remedy}"
        )

    def _refuse_transposed(self, value: Any, name: str) -> None:
        if len(getattr(value, "shape", ())) != 2:
            return
        height, width = value.shape
        labels = getattr(value, "labels", None)
        samples_in_columns = False
        if self.has_ids and labels is not None and isinstance(self.given[0], str):
            starts = tuple(map(str, self.given[:1000]))
            samples_in_columns = any(str(label).startswith(starts) for label in labels[:1000])
        if samples_in_columns or (width == len(self.given) and height != width):
            raise ValueError(
                f"{name} seems to have features in rows and samples in columns: its shape is "
                f"{height:,} x {width:,}, and {self.owner} has {count(len(self.given), 'row')}. "
                "Transpose it with .T."
            )


def _has_all(ids: pd.Index, wanted: pd.Index) -> bool:
    """Like ``isin``, which is slow for many strings."""
    return ids.equals(wanted) or bool((ids.unique().get_indexer(wanted) >= 0).all())
