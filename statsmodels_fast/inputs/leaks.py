"""Noticing the outcome among the predictors, under any name and on any scale."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..messages import some, warn
from ..numerics.arrays import Floats, Ints
from ..storage.source import FeatureSource
from .columns import as_floats, holds_numbers
from .surv import Surv, in_days

_FEWEST_ROWS = 20  # With fewer, a real feature may put the rows in order by chance.
_PROBES, _MOST_CONFIRMED, _AT_ONCE = 10, 200, 1 << 13


def report_leaks(
    surv: Surv, used: Ints, features: FeatureSource, variables: Mapping[Any, Any]
) -> None:
    """Warn of features, or variables that a formula's terms read, that restate the outcome."""
    if len(used) < _FEWEST_ROWS:
        return
    columns = {
        name: as_floats(in_days(value), "")
        for name, value in variables.items()
        if isinstance(value, pd.Series) and holds_numbers(in_days(value))
    }
    if surv.entry is not None:  # The start of a row is known in advance, so a term may use it.
        columns = {name: v for name, v in columns.items() if not np.array_equal(v, surv.entry)}
    sources = [features]
    if columns:
        labels = pd.Index(list(columns), tupleize_cols=False)
        sources.append(FeatureSource.of(np.column_stack(list(columns.values())), labels))
    spans = [surv.time] if surv.entry is None else [surv.time, surv.time - surv.entry]
    of_time = [
        name for s in sources for span in spans for name in _following(s, span, used, _rises)
    ]
    of_status = [name for s in sources for name in _following(s, surv.status, used, _is_recoded)]
    if of_time:
        warn(
            "The outcome's own time seems to be among the predictors, as "
            f"{some(dict.fromkeys(of_time))}. It is not known in advance, so it predicts falsely. "
            "Leave it out. For an effect that changes with time, write varying(x) in place of a "
            "product such as x:np.log(time)."
        )
    if of_status:
        warn(
            "The outcome's own status seems to be among the predictors, as "
            f"{some(dict.fromkeys(of_status))}. It is not known in advance, so it predicts "
            "falsely. Leave it out."
        )


def _rises(steps: Floats, moves: Floats) -> Any:
    """Which columns only rise, or only fall, with the outcome. Rounding may tie a few rows."""
    rises, falls = np.count_nonzero(moves > 0, axis=0), np.count_nonzero(moves < 0, axis=0)
    is_function = ~moves[steps == 0].any(axis=0)
    return is_function & (rises * falls == 0) & (rises + falls >= max(np.sum(steps > 0) / 2, 2))


def _is_recoded(steps: Floats, moves: Floats) -> Any:
    return steps.any() & ((moves != 0) == (steps != 0)[:, None]).all(axis=0)


def _following(
    source: FeatureSource, outcome: Floats, used: Ints, test: Callable[[Floats, Floats], Any]
) -> list[Any]:
    """The labels of the columns that pass a test on a few rows, and then on all."""
    order = used[np.argsort(outcome[used], kind="stable")]
    probes = order[np.linspace(0, len(order) - 1, _PROBES).astype(int)]
    with np.errstate(invalid="ignore", over="ignore"):
        steps, rows = np.diff(outcome[probes]), source.some_rows(probes)
        passing = [
            left + position
            for left in range(0, rows.shape[1], _AT_ONCE)
            for moves in [np.diff(rows[:, left : left + _AT_ONCE], axis=0)]
            for position in np.flatnonzero(test(steps, moves) & ~np.isnan(moves).any(axis=0))
        ]
        found = []
        for position in passing[:_MOST_CONFIRMED]:
            values = source.columns(np.array([position]))[order]
            seen = np.isfinite(values[:, 0])
            if test(np.diff(outcome[order][seen]), np.diff(values[seen], axis=0)).item():
                found.append(source.labels[position])
    return found
