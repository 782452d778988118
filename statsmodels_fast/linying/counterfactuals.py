"""A model's columns as they would be if every row had the same treatment."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..formula.data import FormulaData
from ..formula.newdata import NewData
from ..formula.terms import CodedTerm
from ..inputs.columns import holds_numbers
from ..inputs.matrix import find_labels, is_matrix
from ..inputs.study import Study
from ..messages import quote, some
from ..numerics.arrays import Floats, Ints

Settings = dict[Any, Callable[[], Floats]]


def counterfactuals(study: Study, data: Any, variable: Any, values: Any) -> Settings:
    """For each value of a variable, what makes the model's columns with that value in every row."""
    design = study.design
    blocks = [name for name, own in design.blocks_in_factors.items() if variable in own.labels]
    coded = [
        (term, places)
        for term, places, _ in design.by_term()
        if isinstance(term, CodedTerm)
        and any({variable, *blocks}.intersection(own.variables) for own in term.factors)
    ]
    factors = [factor for term, _ in coded for factor in term.factors]
    places = np.concatenate([np.empty(0, np.intp), *(own for _, own in coded)])
    direct = np.flatnonzero(design.labels == variable) if coded else _column_of(study, variable)
    direct = np.setdiff1d(direct, places)
    names = dict.fromkeys(name for factor in factors for name in factor.variables)
    table = {name: _variable(study, data, name) for name in names}
    blocks = [name for name in blocks if name in table]
    if blocks:
        observed = table[blocks[0]][variable]
    else:
        observed = table[variable] if coded else pd.Series(study.features.to_array()[:, direct[0]])
    most_levels = max(
        [2, *(len(f.levels) for f in factors if f.levels and variable in f.variables)]
    )
    values = _levels(observed, variable, most_levels) if values is None else _listed(values)

    def columns(value: Any) -> Floats:
        out = np.array(study.features.to_array())
        if len(direct):
            out[:, direct] = value
        if coded:
            same = pd.Series([value] * len(observed), observed.index)
            changed = {name: table[name].copy() for name in blocks}
            for block in changed.values():
                block[variable] = same
            new = table | changed | {variable: same}
            out[:, places] = NewData(design.select(places), new).values
        return out

    return {value: partial(columns, value) for value in values}


def _column_of(study: Study, variable: Any) -> Ints:
    if variable in study.facts.strata_columns:
        raise ValueError(
            f"{quote(variable)} makes the strata, and so has no effect in the model. Put it in the "
            f"formula as varying({variable}) instead."
        )
    column = find_labels(study.design.labels, [variable], "variable")
    ((term, _, _),) = study.design.select(column).by_term()
    if isinstance(term, CodedTerm):
        names = dict.fromkeys(name for factor in term.factors for name in factor.variables)
        raise ValueError(
            f"{quote(variable)} is one column of a term, and cannot change without the others. "
            f"Name a variable that it is made from: {some(names)}."
        )
    return column


def _variable(study: Study, data: Any, name: Any) -> Any:
    """A variable of the formula, for the rows that were fitted."""
    table = None if data is None else FormulaData(data)
    if (block := study.design.blocks_in_factors.get(name)) and table and not table.offers(name):
        return pd.DataFrame({label: _variable(study, data, label) for label in block.labels})
    if table is None or not table.offers(name):
        raise ValueError(
            f"The treatment's terms need {quote(name)} from the model's data, which a saved result "
            "does not keep. Fit the model again, with that among the data's columns."
        )
    value, rows = table[name], study.sample.rows
    if not is_matrix(value):
        return rows.column(value, quote(name)).reset_index(drop=True)
    frame, positions = pd.DataFrame(value), rows.locate(value, quote(name))
    return (frame if positions is None else frame.iloc[positions]).reset_index(drop=True)


def _levels(observed: pd.Series, variable: Any, most_levels: int) -> list[Any]:
    levels = observed.dropna().drop_duplicates().sort_values().tolist()
    if holds_numbers(observed) and len(levels) > most_levels:
        quartiles = [float(f"{value:.3g}") for value in observed.quantile([0.25, 0.75])]
        raise ValueError(
            f"{quote(variable)} is a number with many values. Say which to compare, such as its "
            f"quartiles: values={quartiles}."
        )
    return levels


def _listed(values: Any) -> list[Any]:
    listed = list(values) if pd.api.types.is_list_like(values) else [values]
    if len(set(listed)) < max(len(listed), 2) or pd.isna(listed).any():
        raise ValueError(f"values is {some(listed)}. Give two or more different values to compare.")
    return listed
