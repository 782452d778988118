"""Words and numbers that files use to say "missing"."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..messages import quote, warn

NUMBERS = (-9, -99, -999, -9999, -127)
_WORDS = re.compile(r"|\[.*\]|#?n/?a|nan|null|not (available|reported)|[-.?]+")


def is_missing_code(value: Any) -> bool:
    """Whether a value is such a word or number."""
    if isinstance(value, str):
        return _WORDS.fullmatch(value.strip().lower()) is not None
    return isinstance(value, int | float | np.number) and value in NUMBERS


def lone_codes(values: np.ndarray) -> np.ndarray:
    """For each column, the code that is its only negative value, or else zero."""
    negative = np.where(values < 0, values, np.nan).astype(np.float64)
    lowest, highest = np.fmin.reduce(negative, axis=0), np.fmax.reduce(negative, axis=0)
    return np.where((lowest == highest) & np.isin(lowest, NUMBERS), lowest, 0.0)


def report_code(name: str, code: Any, otherwise: str = "") -> None:
    """Say that a column seems to hold a missing-value code."""
    code = code if isinstance(code, str) else int(code)
    warn(
        f"{name} holds {quote(code)}, which looks like a missing value but is used as it is. If it "
        f"means missing, read the file with na_values=[{quote(code)}].{otherwise}"
    )


def report_missing_labels(labels: pd.Series, name: str, otherwise: str = "") -> None:
    """Warn of a word for "missing" among the labels of a factor, of strata or of groups."""
    if labels.dtype.kind == "O":
        for label in [x for x in labels.unique() if isinstance(x, str) and is_missing_code(x)][:1]:
            report_code(name, label, otherwise)
