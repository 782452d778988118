"""Noticing that one subject has several rows, when no groups were given."""

from typing import Literal

import numpy as np
import pandas as pd

from ..messages import warn
from ..numerics.arrays import Floats
from ..storage.source import FeatureSource
from .ids import counts_rows
from .rows import Rows
from .surv import Surv

# Labels that are fewer, or shared more widely, are a category such as the site, and not an ID.
_FEWEST_SUBJECTS, _MOST_ROWS_EACH = 20, 50
_COLUMNS_COMPARED = 16


def repeated_ids(rows: Rows, features: FeatureSource) -> pd.Series | None:
    """Each row's subject, if an ID is repeated or several rows read one row of a matrix."""
    if not rows.has_ids:
        return None
    index = rows.index
    if not index.is_unique and not (counts_rows(rows.given) and _differ(index, features)):
        candidates = [pd.factorize(index.to_flat_index(), use_na_sentinel=False)[0]]
    else:
        candidates = [part.rows for part in features.parts if part.rows is not None]
    for labels in candidates:
        if max(_FEWEST_SUBJECTS, len(rows) / _MOST_ROWS_EACH) <= len(np.unique(labels)) < len(rows):
            return pd.Series(labels, index)
    return None


def some_columns(features: FeatureSource) -> Floats:
    """A few evenly spread features, which are enough to tell rows apart."""
    places = np.linspace(0, features.width - 1, _COLUMNS_COMPARED)
    return features.columns(np.unique(places.astype(int)))


def _differ(index: pd.Index, features: FeatureSource) -> bool:
    """Whether rows with one number have different features, as those of two cohorts would."""
    values = pd.DataFrame(some_columns(features)).assign(number=index.to_numpy())
    return bool(values.duplicated().sum() < 0.9 * index.duplicated().sum())


def joins(surv: Surv) -> Literal["at censorings", "at events"] | None:
    """Whether every late entry continues a row that has just ended, and how such rows end."""
    if surv.entry is None or not (late := surv.entry > surv.entry.min()).any():
        return None
    previous = np.flatnonzero(late) - 1
    if previous[0] >= 0 and (surv.entry[late] == surv.time[previous]).all():
        return "at events" if surv.status[previous].any() else "at censorings"
    starts = pd.Series(surv.entry[late]).value_counts()

    def beyond(stops: np.ndarray) -> pd.Series:
        excess = starts.sub(pd.Series(stops).value_counts(), fill_value=0)
        return excess[excess > 0]

    if (after_events := beyond(surv.time[surv.status == 0])).empty:
        return "at censorings"
    # On a coarse grid, entries meet other subjects' events by chance.
    is_fine = 2 * len(after_events) > after_events.sum() > 4
    return "at events" if is_fine and beyond(surv.time).empty else None


def report_continued_rows(surv: Surv, otherwise: str) -> None:
    """Warn if rows that have no groups continue one another, and say what that leads to."""
    if joins(surv):
        warn(
            "Every late entry begins where another row ends, so subjects seem to have several "
            f"rows. Pass groups= with their IDs, or else {otherwise}."
        )
