"""Reading an event indicator, or a cause. Only codings with one possible meaning are accepted."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..messages import quote, some
from ..numerics.arrays import Floats
from .codes import is_missing_code

_WORDS = {
    **dict.fromkeys(["1", "1.0", "true", "yes", "dead", "deceased", "died", "event"], 1.0),
    **dict.fromkeys(["0", "0.0", "false", "no", "alive", "living", "censored"], 0.0),
}
_MOST_CAUSES = 50
_CBIOPORTAL = re.compile(r"([01]):\D.*")


class NoEventsError(ValueError):
    """An outcome has no events. A scan of many outcomes goes on without it."""


class Status(NamedTuple):
    """Each row's code: 0 if censored, 1 for the event, 2 and up for other causes, or NaN.

    `causes` names the codes from 1 on, if censoring was named. If it was not, `lumped` has the
    values that all count as censored, where those are several.
    """

    codes: Floats
    causes: tuple[Any, ...] = ()
    lumped: tuple[Any, ...] = ()


def read_status(column: pd.Series, event: Any = None, censored: Any = None) -> Status:
    """Read what happened to each row."""
    codes, distinct = pd.factorize(column)
    values = [value.item() if isinstance(value, np.generic) else value for value in distinct]
    for value in values:
        if is_missing_code(value) or str(value).strip().lower() in ("unknown", "missing"):
            raise ValueError(
                f"status holds {quote(value)}, which looks like a missing value. "
                f"Read the file with na_values=[{quote(value)}], or recode those rows."
            )
    if censored is not None:
        declared = list(getattr(column.dtype, "categories", _in_order(values)))
        meanings, causes = _by_cause(values, declared, event, censored)
        return Status(np.array([*meanings, np.nan])[codes], causes)
    meanings = _by_convention(values) if event is None else _by_event(values, event)
    others = _in_order([value for value, own in zip(values, meanings, strict=True) if not own])
    lumped = tuple(others) if event is not None and len(others) > 1 else ()
    return Status(np.array([*meanings, np.nan])[codes], lumped=lumped)


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _by_cause(
    values: list[Any], declared: list[Any], event: Any, censored: Any
) -> tuple[list[float], tuple[Any, ...]]:
    censored = _listed(censored)
    causes = [value for value in declared if value in values and value not in censored]
    events = causes[:1] if event is None else _listed(event)
    if absent := [value for value in (*censored, *events) if value not in declared]:
        raise ValueError(
            f"{some(absent)} does not occur in status, whose values are "
            f"{some(declared, limit=10)}. Give event= and censored= from those. If nobody is "
            "censored, write censored=[]."
        )
    if both := [value for value in events if value in censored]:
        raise ValueError(f"{some(both)} is both the event and censoring. Give it as only one.")
    if len(causes) > _MOST_CAUSES:
        raise ValueError(
            f"status has {len(causes):,} causes, and the limit is {_MOST_CAUSES}. Check that it is "
            "the right column, and merge rare causes."
        )
    if event is None and len(causes) > 1:
        raise ValueError(
            f"status has the causes {some(causes, limit=10)}. Name the one whose effects are "
            f"wanted, as in event={quote(causes[0])}."
        )
    others = [value for value in causes if value not in events]
    numbers = dict.fromkeys(events, 1.0) | {value: j + 2.0 for j, value in enumerate(others)}
    name = events[0] if len(events) == 1 else " or ".join(map(str, events))
    return [numbers.get(value, 0.0) for value in values], (name, *others)


def _by_event(values: list[Any], event: Any) -> list[float]:
    events = _listed(event)
    if not any(value in events for value in values):
        raise NoEventsError(
            f"There are no events: event={quote(event)} does not occur in status, whose values "
            f"are {some(_in_order(values), limit=10)}. Set event= to one of them."
        )
    return [float(value in events) for value in values]


def _by_convention(values: list[Any]) -> list[float]:
    meanings = [_meaning(value) for value in values]
    if np.isnan(meanings).any():
        ordered = _in_order(values)
        raise ValueError(
            f"status has the values {some(ordered, limit=10)}, and it is not clear which are "
            f"events. Say so, as in Surv(time, status, event={quote(ordered[-1])}); "
            "all other values then count as censored. With competing causes, give censored= too."
        )
    return meanings


def _meaning(value: Any) -> float:
    if not isinstance(value, str):
        return float(value) if value in (0, 1) else np.nan
    text = value.strip().lower()
    prefixed = _CBIOPORTAL.fullmatch(text)
    return float(prefixed[1]) if prefixed else _WORDS.get(text, np.nan)


def _in_order(values: list[Any]) -> list[Any]:
    return sorted(values, key=lambda value: (isinstance(value, str), value))


def is_status(column: pd.Series) -> bool:
    """Whether a column could be an event indicator."""
    distinct = column.dropna().unique()
    return 0 < len(distinct) <= 2 and not np.isnan([_meaning(value) for value in distinct]).any()
