"""Single columns, as users bring them, turned into pandas and into numbers."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.api import types as dtypes

from ..messages import quote
from ..numerics.arrays import Floats, with_quiet_nans
from .containers import comes_from, foreign_column, to_pandas

_NUMBER_LIKE = re.compile(r"\s*[<>]?=?\s*[-+]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")


def as_series(values: Any, name: str) -> pd.Series:
    """One value per row, as a Series. Use `row_ids` on the original to learn if it had labels."""
    values = to_pandas(values)
    if comes_from(values, "polars") or comes_from(values, "pyarrow"):
        values = pd.Series(foreign_column(values), name=getattr(values, "name", None))
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        # Subtracting Python's dates gives durations as objects.
        is_duration = values.dtype == object and dtypes.infer_dtype(values) == "timedelta"
        return pd.to_timedelta(values) if is_duration else values
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if not np.ma.isMaskedArray(values):
        # NumPy would turn a list of words and NaN into text, NaN included.
        values = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        got = f"shape {values.shape}" if values.ndim else quote(values.item())
        raise ValueError(
            f"{name} must hold one value for each row; got {got}. "
            "Pass the column itself; a column's name works only with a formula."
        )
    series = pd.Series(values.astype(values.dtype.newbyteorder("="), copy=False), copy=False)
    return series.infer_objects() if series.dtype == object else series


def is_numeric(dtype: Any) -> bool:
    """Whether a dtype holds real numbers or booleans."""
    is_real = dtypes.is_numeric_dtype(dtype) and not dtypes.is_complex_dtype(dtype)
    return is_real or getattr(dtype, "kind", None) == "b"


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is numeric, if only as Python objects."""
    if is_numeric(column.dtype):
        return True
    return column.dtype == object and all(map(_is_number, column.dropna()))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_)


def as_floats(column: pd.Series, name: str) -> Floats:
    """A numeric column as float64, with NaN where a value is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if not holds_numbers(column):
        refuse_text(column, name)
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return with_quiet_nans(column.to_numpy(dtype=np.float64, na_value=np.nan))


def looks_numeric(value: Any) -> bool:
    """Whether a person would take a value for a number, as with "12,5" or "<0.1"."""
    return _is_number(value) or _NUMBER_LIKE.fullmatch(str(value)) is not None


def refuse_text(column: pd.Series, name: str, otherwise: str = "") -> NoReturn:
    """Name the value that keeps a column from being numeric, and say what to do."""
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"{name} holds {column.dtype} values, not real numbers. Convert it; for dates, "
            "subtract a starting date and divide by pandas.Timedelta(days=1)."
        )
    present = column.dropna().astype(object)
    unreadable = present[pd.to_numeric(present, errors="coerce").isna().to_numpy()]
    if otherwise and len(present) and not any(map(looks_numeric, present.unique())):
        raise ValueError(f"{name} is text, such as {quote(present.iloc[0])}.{otherwise}")
    if len(unreadable) == 0:
        text = present[[not _is_number(value) for value in present]]
        found, remedy = text if len(text) else present, "Convert it with pandas.to_numeric"
    elif looks_numeric(unreadable.iloc[0]) and "," in str(unreadable.iloc[0]):
        found, remedy = unreadable, 'Read the file with decimal="," (or thousands=",")'
    else:
        found = unreadable
        remedy = f"If that means missing, read the file with na_values=[{quote(found.iloc[0])}]"
    example = f": row {quote(found.index[0])} holds {quote(found.iloc[0])}" if len(found) else ""
    raise ValueError(f"{name} is text, not numbers{example}. {remedy}.{otherwise}")
