"""Reading ``interact=``: one variable, given by its values or by its name."""

from typing import Any

import numpy as np
import pandas as pd

from ..inputs.columns import as_series, holds_numbers, is_numeric
from ..inputs.containers import to_pandas
from ..inputs.design import Design
from ..inputs.ids import row_ids
from ..inputs.matrix import Matrix, find_labels, is_matrix
from ..messages import count, some
from ..numerics.arrays import Ints
from ..storage.source import Store
from .data import FormulaData


def treatment_column(value: Any, data: Any) -> Matrix | None:
    """The treatment as a column of numbers; None if it is a label, and not in a formula's `data`.

    Of two levels, the second in order counts as 1 and the first as 0.
    """
    name = getattr(value, "name", None)
    if pd.api.types.is_scalar(value):
        if value is None or data is None or value not in (table := FormulaData(data)):
            return None
        name, value = value, table[value]
    value = to_pandas(value)
    if is_matrix(value) and value.shape[1] != 1:
        raise ValueError(f"interact has {value.shape[1]:,} columns. Give one variable at a time.")
    series = as_series(value, "interact")
    name = next((n for n in (name, series.name) if n is not None), "treatment")
    if isinstance(series.dtype, pd.CategoricalDtype) or not (
        is_numeric(series.dtype) or holds_numbers(series)
    ):
        codes, levels = pd.factorize(series, sort=True)
        if len(levels) != 2:
            raise ValueError(
                f"interact has {count(len(levels), 'level')}: {some(levels)}. Give two levels, or "
                "numbers. To compare two arms of several, select their rows."
            )
        series, name = pd.Series(np.where(codes < 0, np.nan, codes)), f"{name}[T.{levels[1]}]"
    values = series.to_numpy(np.float64, na_value=np.nan)[:, None]
    return Matrix(Store(values), pd.Index([name]), row_ids(value))


def with_treatment(design: Design, fixed: Ints, value: Any, is_last: bool) -> tuple[Ints, int]:
    """The fixed columns with the treatment among them, and its position."""
    labels = design.labels
    if not is_last:
        hint = " For another variable pass its values, as in interact=data[...]."
        (position,) = find_labels(labels, [value], "interact", hint)
        return fixed if position in fixed else np.r_[fixed, position], int(position)
    # A column of the data may also be among the features, as under a dot.
    same: list[int] = []
    for term, places, _ in design.by_term() if pd.api.types.is_scalar(value) else ():
        same += list(places if term.name == value else places[labels[places] == value])
    return np.r_[fixed, np.setdiff1d(same, fixed).astype(np.intp)], len(labels) - 1
