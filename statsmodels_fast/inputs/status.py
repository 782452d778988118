"""Reading an event indicator. Only codings with one possible meaning are accepted."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..messages import quote, some
from ..numerics.arrays import Floats
from .codes import is_missing_code

_WORDS = {
    **dict.fromkeys(["1", "1.0", "true", "yes", "dead", "deceased", "died", "event"], 1.0),
    **dict.fromkeys(["0", "0.0", "false", "no", "alive", "living", "censored"], 0.0),
}
_CBIOPORTAL = re.compile(r"([01]):\D.*")


def read_status(column: pd.Series, event: Any = None) -> Floats:
    """Code each row as 1 (event), 0 (censored) or NaN (missing)."""
    codes, distinct = pd.factorize(column)
    values = list(distinct)
    for value in values:
        if is_missing_code(value) or str(value).strip().lower() in ("unknown", "missing"):
            raise ValueError(
                f"status holds {quote(value)}, which looks like a missing value. "
                f"Read the file with na_values=[{quote(value)}], or recode those rows."
            )
    meanings = _by_convention(values) if event is None else _by_event(values, event)
    return np.array([*meanings, np.nan])[codes]


def _by_event(values: list[Any], event: Any) -> list[float]:
    events = list(event) if pd.api.types.is_list_like(event) else [event]
    if not any(value in events for value in values):
        raise ValueError(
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
            "all other values then count as censored."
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
