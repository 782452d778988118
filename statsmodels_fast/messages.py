"""Warning classes, and helpers that word errors and warnings."""

import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE_FOLDER = str(Path(__file__).parent)


class DataWarning(UserWarning):
    """Something in the data limits or changes a result, such as constant features."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the caller's line, however deep it is raised."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def quote(value: Any) -> str:
    """Show a value as the user would type it."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def some(values: Iterable[Any], total: int | None = None, limit: int = 5) -> str:
    """List the first few values, and count the rest."""
    if total is None:
        values = list(values)
        total = len(values)
    shown = [quote(value) for value in islice(values, limit)]
    return ", ".join(shown) + (f" and {total - len(shown):,} more" if total > len(shown) else "")


def count(number: int, noun: str) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
