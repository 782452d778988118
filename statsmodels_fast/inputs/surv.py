"""The survival outcome."""

from __future__ import annotations

import copy
import re
from typing import Any

import numpy as np
import pandas as pd

from ..messages import count, some
from ..numerics.arrays import Bools, Floats, Ints
from ..saving import Saved
from . import options
from .columns import as_floats, as_series
from .containers import to_pandas
from .ids import row_ids
from .rows import Rows
from .status import NoEventsError, is_status, read_status

# Times are tied when they differ by no more than this share of the larger one, or of the median.
TIE_TOLERANCE = 1e-11

_STATUS_NAMES = ("status", "event")
_START_NAME = re.compile(r"(^|[^a-z]|^t)(start|entry|enter|begin)|^t0$", re.IGNORECASE)
_STOP_NAME = re.compile(r"(^|[^a-z]|^t)(stop|exit|end)|^time2$", re.IGNORECASE)
_DURATION_NAME = re.compile(r"time|duration|days|months|years", re.IGNORECASE)
_ID_NAME = re.compile(r"(^|[^a-z]|^p)id$", re.IGNORECASE)


class Surv(Saved, kind="outcome"):
    """Survival times, as in R: ``Surv(time, status)`` or ``Surv(start, stop, status)``.

    Parameters
    ----------
    *columns, **named : array_like
        ``time`` and ``status``, or ``start``, ``stop`` and ``status``, by position or by name.
        Times are non-negative numbers or timedeltas, which become days. With start times, a row
        is at risk on ``(start, stop]``. Series are lined up by their index.
    event : scalar or list, optional
        The status values that are the event. It is not needed for 0/1, booleans, dead/alive,
        yes/no, true/false, or codes such as ``"1:DECEASED"``.
    censored : scalar or list, optional
        The status values that are censoring. Each other value is then a competing cause. By
        default all but the event count as censored.

    Attributes
    ----------
    time : ndarray
        Exit times. Times that differ only by rounding (1e-11, relative) are made equal.
    status : ndarray
        1 for the event, 0 for censoring or a competing cause, NaN if missing.
    causes : tuple
        With `censored`, the event and then the competing causes.
    entry : ndarray or None
        Start times.
    index : Index or None
        Row labels, if a column came with them.
    unit : str or None
        ``"days"`` if the times were timedeltas.

    Examples
    --------
    >>> Surv([5, 8, 12], ["dead", "alive", "dead"])
    Surv([5, 8+, 12]; 3 rows, 2 events)
    >>> Surv([0, 2], [4, 9], [2, 1], event=2)
    Surv([(0, 4], (2, 9+]]; 2 rows, 1 event)
    """

    causes: tuple[Any, ...] = ()
    _codes: Floats | None = None  # as in `Status`, if causes compete
    _lumped: tuple[Any, ...] = ()
    _outside: Bools | None = None  # the rows that `window` left without any follow-up

    def __init__(
        self, *columns: Any, event: Any = None, censored: Any = None, **named: Any
    ) -> None:
        names = ("start", "stop", "status") if len(columns) + len(named) > 2 else ("time", "status")
        if len(columns) > 3 or set(named) != set(names[len(columns) :]):
            raise TypeError(
                "Write Surv(time, status) or Surv(start, stop, status). event= is not a column, "
                "but the status value that marks an event."
            )
        columns = tuple(map(to_pandas, [*columns, *(named[n] for n in names[len(columns) :])]))
        given = {
            name: column if row_ids(column) is not None else as_series(column, name).array
            for name, column in zip(names, columns, strict=True)
        }
        rows = Rows.of(given)
        *times, status = (rows.column(column, name) for name, column in given.items())
        if event is None and censored is None and not is_status(status) and is_status(times[-1]):
            _refuse_swapped(status, names)

        self.index = rows.given if rows.has_ids else None
        codes, self.causes, self._lumped = read_status(status, event, censored)
        self.status: Floats = np.where(codes > 1, 0.0, codes)
        self._codes = codes if len(self.causes) > 1 else None
        self.unit = _unit(times)
        *entry, self.time = _merge_near_ties(
            [_read_times(column, name) for column, name in zip(times, names, strict=False)]
        )
        self.entry = entry[0] if entry else None
        if self.entry is not None and (empty := self.time <= self.entry).any():
            raise ValueError(
                f"stop is not after start in {count(empty.sum(), 'row')}: "
                f"{some(rows.given[empty])}. Such a row is never at risk; correct or drop it. "
                "The order is Surv(start, stop, status)."
            )
        if not (self.status == 1).any():
            raise NoEventsError(
                "There are no events: every row is censored or missing. Check the status "
                "column, or name the event's code with Surv(time, status, event=...)."
            )

    def __len__(self) -> int:
        return len(self.time)

    @property
    def shape(self) -> tuple[int]:
        """The number of rows, as for an array; scikit-learn then splits a `Surv` like one."""
        return self.time.shape

    def __getitem__(self, rows: Any) -> Surv:
        """Select rows by position, slice or mask."""
        if isinstance(rows, tuple):  # scikit-learn indexes as y[rows, ...]
            rows = rows[0]
        if isinstance(rows, pd.Series) and rows.dtype == bool and self.index is not None:
            rows = Rows(self.index, True, "the outcome").column(rows, "the mask")
        if not isinstance(rows, slice):
            rows = np.atleast_1d(np.asarray(rows))
        part = copy.copy(self)
        for name in ("time", "status", "entry", "index", "_codes", "_outside"):
            if (values := getattr(self, name)) is not None:
                setattr(part, name, values[rows])
        return part

    @property
    def _cause_numbers(self) -> Ints:
        """Each row's place in `causes`, from 1; 0 if it is censored."""
        return np.nan_to_num(self.status if self._codes is None else self._codes).astype(np.intp)

    def _of_cause(self, place: int) -> Surv:
        """The outcome in which one of `causes` is the event, and the others are censoring."""
        own = copy.copy(self)
        own.status = np.where(np.isnan(self.status), np.nan, self._cause_numbers == place + 1)
        own.causes, own._codes = self.causes[place : place + 1], None
        return own

    def window(self, start: float | None = None, end: float | None = None) -> Surv:
        """Limit follow-up to a stretch of time, such as the ages from 65 to 90.

        Parameters
        ----------
        start : float, optional
            Rows enter no earlier than this.
        end : float, optional
            Rows that are still followed then are censored.

        Returns
        -------
        Surv
            With the same rows. Those that miss the window are missing, and every tool drops them.

        Examples
        --------
        >>> Surv([5, 8, 12], [1, 1, 1]).window(6, 10)
        Surv([(nan, nan?], (6, 8], (6, 10+]]; 3 rows, 1 event)
        """
        start = options.number(0 if start is None else start, "start", 0, closed="left")
        end = np.inf if end is None or end == np.inf else options.number(end, "end", start)
        part, is_cut = copy.copy(self), (self.time > end) & ~np.isnan(self.status)
        part.time, part.status = np.minimum(self.time, end), np.where(is_cut, 0.0, self.status)
        part._codes = None if self._codes is None else np.where(is_cut, 0.0, self._codes)
        if start or self.entry is not None:
            part.entry = np.maximum(
                np.zeros(len(self)) if self.entry is None else self.entry, start
            )
            outside = part.time <= part.entry
            part._outside = outside if self._outside is None else outside | self._outside
            for values in (part.time, part.status, part.entry):
                values[outside] = np.nan
        if not (part.status == 1).any():
            raise ValueError(
                f"There are no events between the times {start:g} and {end:g}. Give the window in "
                "the outcome's own unit of time."
            )
        return part

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """The outcome as a structured array, in scikit-survival's layout."""
        if self.isna().any():
            raise ValueError("The outcome has missing values. Drop them: surv[~surv.isna()].")
        entry = {} if self.entry is None else {"entry": self.entry}
        fields = {"status": self.status == 1, **entry, "time": self.time}
        out = np.empty(len(self), [(name, values.dtype) for name, values in fields.items()])
        for name, values in fields.items():
            out[name] = values
        return np.asarray(out, dtype)

    def __repr__(self) -> str:
        shown = []
        for row in range(min(len(self), 6)):
            text = f"{self.time[row]:g}" + {0: "+", 1: ""}.get(self.status[row], "?")
            if self._codes is not None and self._codes[row] > 1:
                text = f"{self.time[row]:g}:{self.causes[int(self._codes[row]) - 1]}"
            shown.append(text if self.entry is None else f"({self.entry[row]:g}, {text}]")
        listed = ", ".join(shown) + (", ..." if len(self) > 6 else "")
        events = count(int(np.nansum(self.status)), "event")
        return f"Surv([{listed}]; {count(len(self), 'row')}, {events})"

    def isna(self) -> Bools:
        """Which rows lack a time or a status.

        Returns
        -------
        ndarray of bool
        """
        return np.isnan(self.time + self.status + (0 if self.entry is None else self.entry))

    def _without_ids(self) -> Surv:
        bare = copy.copy(self)
        bare.index = None
        return bare

    def _masked(self, gaps: Bools) -> Surv:
        """The outcome with some more rows missing."""
        masked = copy.copy(self)
        masked.status = np.where(gaps, np.nan, self.status)
        return masked

    def to_frame(self) -> pd.DataFrame:
        """The outcome as a table.

        Returns
        -------
        DataFrame
            With the columns ``time`` and ``status``, after ``entry`` if there are start times.
            If causes compete, ``cause`` has each event's.
        """
        columns: dict[str, Any] = {} if self.entry is None else {"entry": self.entry}
        columns |= {"time": self.time, "status": self.status}
        if self._codes is not None:
            columns["cause"] = pd.Categorical.from_codes(self._cause_numbers - 1, self.causes)
        return pd.DataFrame(columns, index=self.index)


def _refuse_swapped(status: pd.Series, names: tuple[str, ...]) -> None:
    if status.nunique() > 2:
        raise ValueError(
            f"Time and status seem to be swapped: status has {status.nunique()} different values, "
            f"and the time has only those of a status. The order is Surv({', '.join(names)})."
        )


def _unit(times: list[pd.Series]) -> str | None:
    durations = [column.dtype.kind == "m" for column in times]
    if any(durations) and not all(durations):
        raise ValueError("One of start and stop is a timedelta and the other is not. Convert one.")
    return "days" if all(durations) else None


def in_days(column: pd.Series) -> pd.Series:
    """Timedeltas as days; anything else as it is."""
    return column / pd.Timedelta(days=1) if column.dtype.kind == "m" else column


def _read_times(column: pd.Series, name: str) -> Floats:
    source = name if column.name in (None, name) else f"{name} ({column.name!r})"
    times = as_floats(in_days(column), source)
    for problem, bad in (("infinite", np.isinf(times)), ("negative", times < 0)):
        if bad.any():
            raise ValueError(
                f"{source} is {problem} in {count(bad.sum(), 'row')}: {some(column.index[bad])}. "
                "Times are measured from the start of follow-up; correct or drop those rows."
            )
    return times


def _merge_near_ties(columns: list[Floats]) -> list[Floats]:
    """Replace each run of almost equal times by its smallest. The arrays returned are new."""
    times = np.concatenate(columns)
    distinct = np.sort(times[~np.isnan(times)])
    distinct = distinct[np.diff(distinct, prepend=-1.0) > 0]
    if len(distinct) > 1:
        scale = np.maximum(distinct[1:], distinct[len(distinct) // 2 - 1])
        apart = np.diff(distinct) > TIE_TOLERANCE * scale
        if not apart.all():
            smallest = distinct[np.r_[True, apart]]
            merged = smallest[np.searchsorted(smallest, times, side="right") - 1]
            times = np.where(np.isnan(times), np.nan, merged)
    return np.split(times, len(columns))


def as_surv(endog: Any, status: Any = None, entry: Any = None) -> Surv:
    """Read any accepted form of the outcome."""
    endog = to_pandas(endog)
    fields = getattr(getattr(endog, "dtype", None), "names", None)
    is_table = isinstance(endog, pd.DataFrame) and endog.shape[1] > 1
    if not (isinstance(endog, Surv) or fields or is_table):
        if status is None:
            raise ValueError(
                "The outcome has no status. Pass Surv(time, status), or times with status=. "
                "If nothing is censored, give a status of ones."
            )
        return Surv(endog, status) if entry is None else Surv(entry, endog, status)
    if status is not None or entry is not None:
        raise ValueError(
            "status= and entry= go with plain times, and this outcome already has its status. "
            "Leave them out; for entry times write Surv(start, stop, status)."
        )
    if isinstance(endog, Surv):
        return endog
    names = list(fields or endog.columns)
    columns = [endog[name] for name in _outcome_order(names, endog)]
    if is_table and row_ids(endog) is None:
        columns = [column.array for column in columns]
    return Surv(*columns)


def _outcome_order(names: list[Any], table: Any) -> list[Any]:
    """Put a table's columns in the order of `Surv`'s arguments."""
    if len(names) not in (2, 3):
        raise ValueError(
            f"An outcome table needs the columns time and status, or start, stop and status; "
            f"this one has {some(names)}. Build the outcome with Surv(time, status)."
        )
    statuses = [name for name in names if str(name).lower() in _STATUS_NAMES] or [
        name for name in names if pd.api.types.is_bool_dtype(table[name].dtype)
    ]
    status = statuses[0] if len(statuses) == 1 else names[-1]
    times = [name for name in names if name != status]
    if len(times) == 2:
        first, second = map(str, times)
        if _START_NAME.search(second) or _STOP_NAME.search(first):
            return [*reversed(times), status]
        only_first = _DURATION_NAME.search(first) and not _DURATION_NAME.search(second)
        named = _START_NAME.search(first) or _STOP_NAME.search(second)
        if _ID_NAME.search(first) or _ID_NAME.search(second) or (only_first and not named):
            raise ValueError(
                f"An outcome with three columns is start, stop and status, and {some(times)} do "
                "not seem to be a start and a stop. Pass just the time and the status, or write "
                "Surv(start, stop, status)."
            )
    return [*times, status]


def outcome_columns(names: Any) -> list[str]:
    """The columns that a bare ``Surv`` stands for in a flat table."""
    statuses = [name for name in _STATUS_NAMES if name in names]
    others = [name for name in ("start", "stop", "entry", "time2") if name in names]
    if "time" in names and len(statuses) == 1 and not others:
        return ["time", *statuses]
    problem = (
        f"the data also has {some(others or statuses[1:])}, so the outcome is not clear"
        if "time" in names and statuses
        else "the data does not have them"
    )
    raise ValueError(
        f"A bare Surv stands for the columns 'time' and 'status' (or 'event'), but {problem}. "
        "Name the columns: Surv(time, status) or Surv(start, stop, status)."
    )
