"""Finding what each name in a formula stands for: a column, a block or a constant."""

from __future__ import annotations

import builtins
import inspect
import re
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from ..inputs.columns import holds_numbers, is_numeric
from ..inputs.matrix import Matrix, as_matrix, frame_matrix, is_matrix, length_of
from ..inputs.study import per_row
from ..inputs.surv import Surv, outcome_columns
from ..messages import quote, some
from .data import FormulaData
from .factors import BUILTINS, Factor
from .parsing import (
    DOT,
    TermCodes,
    categorised_name,
    column_code,
    display_name,
    name_in,
    names_used,
    parse_terms,
    split_formula,
)

_R_SPELLINGS = {
    "strata": "Pass strata= instead.",
    "cluster": 'Use fit(cov_type="cluster", groups=...) instead.',
    "factor": "Write C(...) instead.",
    "const": "An effect is constant unless it is inside varying(), so leave const() out.",
    "varying": "Put whole terms inside it, as in varying(a:b).",
    **dict.fromkeys(["tt", "tvc"], "For an effect that changes with time write varying(x)."),
    **{name: f"Write np.{name}(...) instead." for name in ("exp", "log", "log2", "log10", "sqrt")},
    **dict.fromkeys(["ns", "pspline", "rcs"], "For a natural spline write cr(x, df=4)."),
    "poly": "Write x + I(x**2) instead.",
    "ifelse": "Write np.where(...) instead.",
    "relevel": "Write C(x, Treatment(level)) instead.",
}


def caller_scope(eval_env: Any) -> Mapping[str, Any]:
    """The names visible to the caller of the function that calls this one."""
    if isinstance(eval_env, EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env == -1:
        return {}
    frame = sys._getframe(2 + (eval_env or 0))
    scope, code = ChainMap(dict(frame.f_locals), frame.f_globals), frame.f_code
    # An inner function or comprehension has not captured the names that only its formula uses.
    while frame.f_back is not None and code.co_flags & inspect.CO_NESTED:
        frame = frame.f_back
        if any(constant is code for constant in frame.f_code.co_consts):
            scope.maps.append(dict(frame.f_locals))
            code = frame.f_code
    return scope


class ResolvedFormula:
    """A formula whose names have all been found, first in the data and then in the scope.

    Attributes
    ----------
    outcome : Factor
    outcome_name : str
    terms : list of TermCodes
    from_dot : set of TermCodes
        The terms that the formula did not name.
    varying : set of TermCodes
        Those whose effects change with time.
    factors : dict of Factor
        By code, for all but the blocks that stand alone.
    blocks : dict of Matrix
        By code. The dot's numeric columns are the block ".".
    variables : dict
        The per-row inputs that the outcome and the factors read, by name.
    sides : dict
        The values of those of ``status``, ``weights`` and the like that were given.
    side_columns : dict
        The columns of the data that each of them named.
    """

    def __init__(
        self, formula: str, table: FormulaData, scope: Mapping[str, Any], sides: Mapping[str, Any]
    ) -> None:
        self.table, self._scope = table, scope
        self.variables: dict[Any, Any] = {}
        self.blocks: dict[str, Matrix] = {}
        self.factors: dict[str, Factor] = {}
        self._nobs = len(table.data) if isinstance(table.data, pd.DataFrame) else None

        left, right = split_formula(formula, table)
        self.outcome, self.outcome_name = self._outcome(left), display_name(left)
        given = {name: value for name, value in sides.items() if value is not None}
        self.side_columns = {name: self._column_names(value) for name, value in given.items()}
        self.sides = {name: self._side(name, value) for name, value in given.items()}

        taken = {*self.outcome.variables, *(c for cs in self.side_columns.values() for c in cs)}
        remaining = [name for name in table.names if name not in taken] if "." in right else []
        parsed = parse_terms(right, remaining, not callable(scope.get("varying")))
        self.terms, self.from_dot, self.varying = parsed.terms, parsed.from_dot, parsed.varying
        self._check_removed(parsed.removed)
        if DOT in self.terms:
            self._expand_dot(remaining, parsed.removed)
        if not self.terms:
            raise ValueError("The formula has no terms. Name a covariate or a block after the ~.")
        for term in self.terms:
            for code in term if term != DOT else ():
                self._add_factor(code, alone=len(term) == 1)

    def _outcome(self, code: str) -> Factor:
        given = "Surv" in self.table or isinstance(self._scope.get("Surv"), Surv)
        if code == "Surv" and not given:
            code = f"Surv({', '.join(outcome_columns(self.table))})"
        factor = Factor(code, [], self._functions(code))
        for name in self._names_read(code):
            value = self._find(name)
            # A list in the caller's scope may be the event codes; anything else with rows is data.
            is_short_list = isinstance(value, list | tuple) and len(value) != self._nobs
            if _has_rows(value) and (name in self.table or not is_short_list):
                is_record = getattr(getattr(value, "dtype", None), "names", None)
                self.variables[name] = value if is_record else per_row(value, quote(name))
                self._nobs = self._nobs or length_of(value)
                factor.variables.append(name)
            elif isinstance(value, ModuleType) and f"{name}." not in code:  # such as `time`
                raise ValueError(self.table.not_found(name))
            else:
                factor.constants[name] = value
        return factor

    def _column_names(self, value: Any) -> list[Any]:
        if isinstance(value, str):
            return [value]
        if isinstance(value, pd.Series) and value.name in self.table:
            return [value.name] if value.equals(self.table[value.name]) else []
        is_short_list = isinstance(value, list | tuple) and 0 < len(value) != self._nobs
        return list(value) if is_short_list and all(isinstance(v, str) for v in value) else []

    def _side(self, name: str, value: Any) -> Any:
        columns = {column: self.table[column] for column in self.side_columns[name]}
        if len(columns) > 1:
            frame = pd.DataFrame(columns)
            labelled = all(isinstance(c, pd.Series) for c in columns.values())
            return frame if labelled else frame.to_numpy(dtype=object)
        return per_row(next(iter(columns.values()), value), name)

    def _check_removed(self, removed: list[TermCodes]) -> None:
        for term in removed:
            name = name_in(term[0]) if len(term) == 1 else None
            known = self.table.offers(name) or name in self._scope
            if DOT not in self.terms or not known:
                raise ValueError(
                    f"The formula subtracts {display_name(':'.join(term))!r}, which is not among "
                    "its terms. Check the spelling, and put a name with a hyphen in backticks."
                )

    def _expand_dot(self, remaining: list[Any], removed: list[TermCodes]) -> None:
        """Make the dot's numeric columns one block, and each other column a term of its own."""
        alone = [term[0] for term in [*self.terms, *removed] if len(term) == 1 and term != DOT]
        spoken_for: set[Any] = {
            find(code) for code in alone for find in (name_in, categorised_name)
        }
        for name in [n for n in spoken_for if n not in self.table and n in self._scope]:
            block = self._as_block(name, self._scope[name], whole_term=True)
            spoken_for.update(() if block is None or block.labels is None else block.labels)
        others = [name for name in remaining if name not in spoken_for]
        replacement: list[TermCodes] = []
        if (frame := self.table.flat) is not None:
            positions = np.flatnonzero(frame.columns.isin(others))
            dtypes = frame.dtypes.to_numpy()[positions]
            kinds = {dtype: is_numeric(dtype) for dtype in set(dtypes)}
            numeric = np.array([kinds[dtype] for dtype in dtypes], dtype=bool)
            for place in np.flatnonzero(~numeric):
                numeric[place] = holds_numbers(frame.iloc[:, positions[place]])
            others = list(frame.columns[positions[~numeric]])
            if numeric.any():
                self.blocks["."] = frame_matrix(frame, positions[numeric])
                replacement.append(DOT)
        replacement += [(column_code(name),) for name in others]
        self.from_dot.update(replacement)
        self.varying.update(replacement if DOT in self.varying else ())
        dot = self.terms.index(DOT)
        self.terms[dot : dot + 1] = replacement

    def _add_factor(self, code: str, alone: bool) -> None:
        if code in self.factors:
            return
        whole_term = name_in(code) is not None
        factor = Factor(code, [], self._functions(code))
        for name in self._names_read(code):
            value = self._find(name)
            if whole_term and not _has_rows(value):
                raise ValueError(self.table.not_found(name))
            is_table = isinstance(value, pd.DataFrame) and re.search(
                rf"\b{re.escape(str(name))}[.\[]", code
            )
            block = None if is_table else self._as_block(name, value, whole_term)
            if block is not None and name not in self.table:
                self._check_no_outcome(name, block)
            if block is not None and whole_term:
                self.blocks[code] = block
                if alone:
                    return
            if block is not None:
                self.variables[name] = block
            elif whole_term or (_has_rows(value) and length_of(value) == self._nobs):
                self.variables[name] = per_row(value, quote(name))
            else:
                factor.constants[name] = value
                continue
            factor.variables.append(name)
        self.factors[code] = factor

    def _check_no_outcome(self, name: Any, block: Matrix) -> None:
        columns = [column for column in self.outcome.variables if column in self.table]
        if block.labels is not None and (leaked := block.labels.isin(columns)).any():
            raise ValueError(
                f"The block {name} includes {some(block.labels[leaked])}, which the outcome is "
                "made from. Leave that out of the block."
            )

    def _find(self, name: Any) -> Any:
        return (
            self._scope[name]
            if name not in self.table and name in self._scope
            else self.table[name]
        )

    def _as_block(self, name: Any, value: Any, whole_term: bool) -> Matrix | None:
        """The block that a value is. Inside an expression, a list may also be levels or knots."""
        if is_matrix(value):
            return as_matrix(value, name) if whole_term or length_of(value) == self._nobs else None
        return self.table.listed_block(value, name, whole_term)

    def _names_read(self, code: str) -> list[Any]:
        def is_builtin(name: Any) -> bool:
            overridden = name in self.table or name in self._scope
            return not overridden and (name in BUILTINS or hasattr(builtins, str(name)))

        return [name for name in names_used(code).values if name_in(code) or not is_builtin(name)]

    def _functions(self, code: str) -> dict[str, Any]:
        """The functions that code takes from the caller. C is often also a variable there."""
        found = {}
        for name in set(names_used(code).functions) - {"Surv", "C", "Q"}:
            if callable(self._scope.get(name)):
                found[name] = self._scope[name]
            elif name not in BUILTINS and not hasattr(builtins, name):
                hint = _R_SPELLINGS.get(name, "Import or define it first.")
                raise ValueError(f"The formula calls {name}(), which is not defined. {hint}")
        return found


def _has_rows(value: Any) -> bool:
    if isinstance(value, Surv | list | tuple):
        return True
    shape = getattr(value, "shape", None)
    return len(shape) > 0 if isinstance(shape, tuple) else hasattr(value, "to_pandas")
