"""Which columns an option such as `keep` means: labels, terms of the formula, or a frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..formula.parsing import categorised_name
from ..inputs.arrays import with_block
from ..inputs.containers import to_pandas
from ..inputs.design import BlockTerm, Design, Term
from ..inputs.matrix import as_matrix, find_labels, frame_matrix, is_matrix, length_of
from ..inputs.study import Study
from ..messages import some
from ..numerics.arrays import Ints


def frame_or_names(value: Any, data: Any) -> tuple[Any, list[Any]]:
    """Covariates that come as columns, or else None; and those that come as names.

    A Series is a column if it has as many rows as `data`. Otherwise it lists names.
    """
    value = to_pandas(value)
    if is_matrix(value) or (isinstance(value, pd.Series) and len(value) == _height(data)):
        return value, []
    return None, [] if value is None else as_list(value)


def _height(data: Any) -> int | None:
    if isinstance(data, Mapping) and not is_matrix(data):
        return next((_height(value) for value in data.values()), None)
    return length_of(data)


def as_list(names: Any) -> list[Any]:
    """One name or several, as a list."""
    return list(names) if pd.api.types.is_list_like(names) else [names]


def is_wide(term: Term, design: Design) -> bool:
    """Whether a term is a block, or is computed from one. The others are *plain* terms."""
    variables = (name for factor in getattr(term, "factors", ()) for name in factor.variables)
    return isinstance(term, BlockTerm) or any(n in design.blocks_in_factors for n in variables)


def named_columns(design: Design, features: pd.Index, names: list[Any], option: str) -> list[Ints]:
    """The columns behind each name, without repeats. A factor's or a spline's stay together.

    A name is looked for among the `features`, which are the design's first columns; then among
    the terms; and last among the other columns.
    """
    terms: dict[Any, list[Ints]] = {}
    for term, places, _ in design.by_term() if names else ():
        if not isinstance(term, BlockTerm) or term.is_in_formula:
            terms[term.name] = list(places[:, None]) if is_wide(term, design) else [places]
            if len(factors := getattr(term, "factors", [])) == 1:  # C(stage) is also stage.
                terms.setdefault(categorised_name(factors[0].code), terms[term.name])
    hint = (
        ""
        if option == "features"
        else f" For others pass their columns, as in {option}=data[[...]]."
    )

    def find(name: Any) -> list[Ints]:
        is_feature = name in features
        is_unique = is_feature and isinstance(features.get_loc(name), int | np.integer)
        if isinstance(name, str) and name in terms and not is_unique:
            return terms[name]
        return [find_labels(features if is_feature else design.labels, [name], option, hint)]

    sets, taken = [], np.zeros(len(design.labels), bool)
    for columns in (columns for name in names for columns in find(name)):
        sets.append(columns[~taken[columns]])
        taken[columns] = True
    return [columns for columns in sets if len(columns)]


def kept_columns(design: Design, features: pd.Index, names: list[Any], option: str) -> Ints:
    """All columns after the features, and then the features that are named."""
    named = np.concatenate([np.empty(0, np.intp), *named_columns(design, features, names, option)])
    return np.r_[np.arange(len(features), len(design.labels)), named[named < len(features)]]


def with_frame(study: Study, frame: Any, option: str) -> tuple[Study, list[Any]]:
    """A model's study with a frame's new columns, and the labels of those that it has already."""
    if isinstance(frame, pd.Series) and frame.name is not None:
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        return with_block(study, option, as_matrix(frame, option)), []
    labels, is_known = study.design.labels, frame.columns.isin(study.design.labels)
    known = list(frame.columns[is_known])
    if known:
        given = frame_matrix(frame, np.flatnonzero(is_known))
        values = given.columns(study.sample.rows.locate(given, option))
        places = find_labels(labels, known, option)
        differs = ~np.isclose(values, study.features.columns(places), equal_nan=True).all(axis=0)
        if differs.any():
            raise ValueError(
                f"{option} and the model differ in the values of {some(labels[places[differs]])}. "
                f"Rename the columns of {option}, or pass their names to keep the model's own."
            )
    if not is_known.all():
        study = with_block(study, option, frame_matrix(frame, np.flatnonzero(~is_known)))
    return study, known
