"""Many outcomes of one study, each with its own rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..messages import count, quote, some, warn
from ..numerics.arrays import Bools, Ints
from .containers import to_pandas
from .ids import NO_IDS, row_ids
from .matrix import is_matrix
from .rows import Rows
from .status import NoEventsError
from .surv import Surv, as_surv


def are_many(endog: Any, status: Any) -> bool:
    """Whether these arguments are a mapping of outcomes, or tables of times and statuses."""
    is_pair = isinstance(endog, tuple) and len(endog) == 2 and is_matrix(to_pandas(endog[1]))
    has_table = is_matrix(status := to_pandas(status)) and status.shape[1] > 1
    is_mapping = isinstance(endog, Mapping) and not is_matrix(endog)
    return is_mapping or is_pair or has_table or isinstance(status, pd.DataFrame)


@dataclass(frozen=True)
class Outcomes:
    """Some outcomes, and the rows that any of them has.

    Attributes
    ----------
    names : Index
    survs : list of Surv
        A row that an outcome lacks is missing in it, or not there at all.
    ids : Index or None
        The labels of all rows, if the outcomes have any.
    places : ndarray of int or None
        The rows in use; None for all.
    """

    names: pd.Index
    survs: list[Surv]
    ids: pd.Index | None
    places: Ints | None = None

    @classmethod
    def read(cls, endog: Any, status: Any, entry: Any) -> Outcomes:
        """Read a mapping from names to outcomes, or tables with a column for each outcome."""
        if isinstance(endog, Mapping):
            given = [(name, (value, status, entry)) for name, value in endog.items()]
        else:
            endog, status = endog if status is None else (endog, status)
            given = _columns(endog, status, entry)
        if not given:
            raise ValueError("There are no outcomes. Give at least one.")
        names = pd.Index([name for name, _ in given], tupleize_cols=False, name="outcome")
        if not names.is_unique:
            raise ValueError(
                f"Several outcomes are called {some(names[names.duplicated()].unique())}. Give "
                "each its own name."
            )
        survs = [_read_one(name, *parts) for name, parts in given]
        _report_lost_survivors(names, survs)
        return cls(names, survs, _all_ids(names, survs))

    def with_ids(self, others: pd.Index | None) -> Outcomes:
        """The outcomes with some further rows, which none of them has."""
        if self.ids is None or others is None or not others.isin(self.ids).any():
            return self
        return replace(self, ids=self.ids.append(others[~others.isin(self.ids)].unique()))

    def stand_in(self) -> Surv:
        """An outcome by which the other inputs are read. It has a row's status in any outcome."""
        n = len(self.survs[0] if self.ids is None else self.ids)
        has_any, fails = np.zeros((2, n), bool)
        for place in range(len(self.survs)):
            surv, has = self.of(place)
            has_any |= has
            fails |= has & (surv.status == 1)
        surv = Surv(np.where(has_any, 1.0, np.nan), np.where(has_any, fails, np.nan))
        surv.index, surv._outside = self.ids, ~has_any
        return surv

    def in_rows(self, rows: Rows, stand_in: Surv) -> Outcomes:
        """The outcomes of the rows that a study uses."""
        return replace(self, places=rows.locate(stand_in, "the outcomes"))

    def of(self, place: int) -> tuple[Surv, Bools]:
        """One outcome for all rows in use, and the rows that it has. Others hold any values."""
        surv, positions = self.survs[place], self.places
        if self.ids is not None and surv.index is not None and not surv.index.equals(self.ids):
            found = surv.index.get_indexer(self.ids)
            positions = found if positions is None else found[positions]
        if positions is None:
            return surv, ~surv.isna()
        surv = surv._without_ids()[positions]
        return surv, (positions >= 0) & ~surv.isna()


def _columns(times: Any, statuses: Any, entries: Any) -> list[tuple[Any, tuple[Any, ...]]]:
    """Each outcome's name, time, status and entry. One column of times may serve all."""
    tables = [_table(value) for value in (times, statuses, entries)]
    names = tables[1].columns
    for table, what in zip(tables[::2], ("times", "entry times"), strict=True):
        if isinstance(table, pd.DataFrame) and len(
            odd := table.columns.symmetric_difference(names)
        ):
            raise ValueError(
                f"The {what} and the statuses have different columns: {some(odd, len(odd))} are in "
                "only one of them. Take the same outcomes from both. If they are named "
                "differently, use set_axis(names, axis=1)."
            )

    def column(table: Any, name: Any) -> Any:
        if not isinstance(table, pd.DataFrame):
            return table
        return table[name] if row_ids(table) is not None else table[name].to_numpy()

    return [(name, tuple(column(table, name) for table in tables)) for name in names]


def _table(value: Any) -> Any:
    if not is_matrix(value := to_pandas(value)) or isinstance(value, pd.DataFrame):
        return value
    table = pd.DataFrame(value, copy=False)
    table.attrs[NO_IDS] = True
    return table


def _read_one(name: Any, endog: Any, status: Any, entry: Any) -> Surv:
    try:
        try:
            return as_surv(endog, status, entry)
        except NoEventsError:
            if status is None:
                raise
            # It is only reported, so it needs nothing but its rows.
            is_known = pd.notna(status)
            surv = as_surv(endog, is_known if is_known.any() else ~is_known, entry)
            surv.status = np.where((surv.status == 1) & is_known.any(), 0.0, np.nan)
            return surv
    except ValueError as error:
        hint = " For this outcome alone, make their times NaN." if "negative" in str(error) else ""
        raise ValueError(f"In the outcome {quote(name)}: {error}{hint}") from error


def _report_lost_survivors(names: pd.Index, survs: list[Surv]) -> None:
    """A gap leaves a row out. But a cause of death is also missing for all who live."""
    lack_them = [
        np.array_equal(np.unique(surv.status[~np.isnan(surv.time)]), [1, np.nan], equal_nan=True)
        for surv in survs
    ]
    if len(odd := names[lack_them]):
        warn(
            f"In {some(odd)}, rows with a time are dropped for a missing status, and no censored "
            "row remains. If those rows are censored, fill the status first, as with fillna(0)."
        )


def _all_ids(names: pd.Index, survs: list[Surv]) -> pd.Index | None:
    """The labels of all rows, in the order in which they first appear."""
    ids = next((surv.index for surv in survs if surv.index is not None), None)
    n = len(survs[0] if ids is None else ids)
    if all(len(s) == n and (s.index is None or s.index.equals(ids)) for s in survs):
        return ids
    for name, surv in zip(names, survs, strict=True):
        if surv.index is None or not surv.index.is_unique:
            raise ValueError(
                f"The outcomes have different rows, and {quote(name)} has "
                f"{count(len(surv), 'row')} without an ID for each. Give every outcome an index of "
                "sample IDs, or give all the same rows, with NaN where one is left out."
            )
        assert ids is not None
        ids = ids.append(surv.index[ids.get_indexer(surv.index) < 0])
    return ids
