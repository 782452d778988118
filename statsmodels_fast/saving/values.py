"""The saved forms of containers, arrays and pandas objects.

None of them depends on a library's version, or on pyarrow. Arrays are in NumPy's NPY format.
"""

from __future__ import annotations

import datetime
import io
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .plain import register

Fields = dict[str, Any]
_TEXT = "text"  # pandas' default dtype for strings: object in pandas 2, and str in pandas 3


def _array_fields(array: np.ndarray) -> Fields:
    if array.dtype.hasobject or array.dtype.kind == "T":
        return {"objects": array.ravel().tolist(), "shape": list(array.shape)}
    if array.dtype.char == "g":  # A long double's layout depends on the processor.
        rounded = array.astype(np.float64)
        return {"rounded": rounded, "rest": np.asarray(array - rounded, np.float64)}
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return {"npy": file.getvalue()}


def _array(**fields: Any) -> np.ndarray:
    if "objects" in fields:
        return np.fromiter(fields["objects"], object).reshape(fields["shape"])
    if "rounded" in fields:
        return np.asarray(fields["rounded"].astype(np.longdouble) + fields["rest"])
    return np.load(io.BytesIO(fields["npy"]), allow_pickle=False)


def _text_dtype() -> Any:
    return pd.Series([""]).dtype


def _column_fields(column: pd.Series | pd.Index) -> Fields:
    dtype, name = column.dtype, column.name
    if isinstance(dtype, pd.CategoricalDtype):
        return {"values": column.array, "dtype": None, "name": name}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"values": column.to_numpy(), "dtype": None, "name": name}
    is_default = str(dtype) in ("str", str(_text_dtype()))
    is_text = is_default and infer_dtype(column, skipna=True) == "string"
    return {
        "values": column.to_numpy(object),
        "dtype": _TEXT if is_text else str(dtype),
        "name": name,
    }


def _series(values: Any, dtype: str | None, name: Any, index: pd.Index | None = None) -> pd.Series:
    if dtype is None:
        return pd.Series(values, index, name=name)
    try:
        return pd.Series(values, index, _text_dtype() if dtype == _TEXT else dtype, name)
    except (ImportError, NameError, TypeError):  # The dtype needs pyarrow, or a later pandas.
        return pd.Series(values.tolist(), index, name=name)


def _index(freq: str | None, **column: Any) -> pd.Index:
    series = _series(**column)
    index = pd.Index(series, series.dtype, name=series.name, tupleize_cols=False)
    if freq is not None and not isinstance(index, pd.PeriodIndex):
        with suppress(ValueError):  # pandas has renamed some frequencies.
            index.freq = freq
    return index


def _frame_fields(frame: pd.DataFrame) -> Fields:
    dtypes = set(frame.dtypes)
    is_matrix = len(dtypes) < 2 and all(
        isinstance(d, np.dtype) and d.kind in "biuf" for d in dtypes
    )
    values = frame.to_numpy() if is_matrix else [_column_fields(c) for _, c in frame.items()]
    return {"values": values, "index": frame.index, "columns": frame.columns}


def _frame(values: Any, index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    if isinstance(values, np.ndarray):
        return pd.DataFrame(values, index, columns)
    frame = pd.DataFrame({j: _series(**column) for j, column in enumerate(values)})
    return frame.set_axis(index).set_axis(columns, axis=1)


def _timestamp(utc: np.datetime64, zone: str | None) -> pd.Timestamp:
    if zone is None:
        return pd.Timestamp(utc)
    moment = pd.Timestamp(utc).tz_localize("UTC")
    with suppress(KeyError, ValueError):  # Without its zone, it is still the same moment.
        moment = moment.tz_convert(zone)
    return moment


def _by_attributes(name: str, cls: type, *attributes: str, build: Any = None) -> None:
    """Register a type whose constructor takes some of its attributes."""
    register(name, cls, lambda value: {a: getattr(value, a) for a in attributes}, build or cls)


def register_all() -> None:
    """Register every kind that is not a class of this package."""
    for cls in (tuple, set, frozenset):
        register(cls.__name__, cls, lambda v: {"items": list(v)}, lambda items, cls=cls: cls(items))
    register("mapping", dict, lambda v: {"items": list(v.items())}, lambda items: dict(items))
    _by_attributes("date", datetime.date, "year", "month", "day")

    register("array", np.ndarray, _array_fields, _array, inherited=True)
    register(
        "masked array",
        np.ma.MaskedArray,
        lambda array: {"data": array.data, "mask": np.ma.getmaskarray(array)},
        np.ma.MaskedArray,
    )
    register(
        "scalar",
        np.generic,
        lambda value: {"array": np.asarray(value)},
        lambda array: array[()],
        inherited=True,
    )
    register("word", np.str_, lambda value: {"text": str(value)}, lambda text: np.str_(text))

    register("NA", type(pd.NA), lambda _: {}, lambda: pd.NA)
    register("NaT", type(pd.NaT), lambda _: {}, lambda: pd.NaT)
    register(
        "timestamp",
        pd.Timestamp,
        lambda moment: {"utc": moment.to_datetime64(), "zone": moment.tz and str(moment.tz)},
        _timestamp,
    )
    register("timedelta", pd.Timedelta, lambda v: {"value": v.to_timedelta64()}, pd.Timedelta)
    register("period", pd.Period, lambda v: {"ordinal": v.ordinal, "freq": v.freqstr}, pd.Period)
    _by_attributes("interval", pd.Interval, "left", "right", "closed")
    from_codes = pd.Categorical.from_codes
    _by_attributes(
        "categorical", pd.Categorical, "codes", "categories", "ordered", build=from_codes
    )

    _by_attributes("range index", pd.RangeIndex, "start", "stop", "step", "name")
    register(
        "multi-index",
        pd.MultiIndex,
        lambda index: {part: list(getattr(index, part)) for part in ("levels", "codes", "names")},
        pd.MultiIndex,
    )
    register(
        "index",
        pd.Index,
        lambda index: _column_fields(index) | {"freq": getattr(index, "freqstr", None)},
        _index,
        inherited=True,
    )
    register(
        "series",
        pd.Series,
        lambda series: _column_fields(series) | {"index": series.index},
        _series,
        inherited=True,
    )
    register("frame", pd.DataFrame, _frame_fields, _frame, inherited=True)
