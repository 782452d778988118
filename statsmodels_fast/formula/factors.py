"""A formula's factors: evaluated on the training rows, remembered, and applied to new rows.

patsy's own design objects do not pickle, so statsmodels evaluates the formula again on loading,
which needs the data. A `Factor` holds what was learnt instead: levels, knots, means, constants.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..inputs.columns import as_floats, as_series, holds_numbers, looks_numeric, refuse_text
from ..inputs.surv import Surv
from ..messages import count, quote, some
from ..numerics.arrays import Bools
from ..saving import Saved
from ..saving.foreign import Foreign, NotRestoredError
from ..saving.plain import register
from .expressions import any_missing, find_gaps, freeze_summaries, has_caret
from .levels import check_meant_as_factor, is_boolean, learn_levels
from .parsing import COLUMN, display_name, name_in

_TRANSFORM = "__patsy_stateful_transform__"  # marks a function that learns, and holds its class


@dataclass
class Categorised:
    """What ``C(data, contrast, levels)`` gives in a formula."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _outcome(*columns: Any, **named: Any) -> Surv:
    """`Surv`, which also takes R's way to write several causes: a factor as the status."""
    plain = [column.data if isinstance(column, Categorised) else column for column in columns]
    return Surv(*plain, **named)


BUILTINS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": Categorised,
    "Surv": _outcome,
    "np": np,
    "Q": None,  # Both are bound to the variables at each evaluation.
    COLUMN: None,
}


def _learnt_transform(cls: type, /, **learnt: Any) -> Any:
    transform: Any = object.__new__(cls)
    vars(transform).update(learnt)
    return transform


# patsy's transforms are saved under their names in a formula, as the knots or means they learnt.
for _name in ("bs", "cc", "center", "cr", "standardize", "te"):
    _class = getattr(BUILTINS[_name], _TRANSFORM)
    register(f"{_name}()", _class, vars, partial(_learnt_transform, _class))


class _Learning(NamedTuple):
    """patsy's plan for learning a factor's transforms; there are no passes if it has none."""

    factor: Any
    state: dict[str, Any]
    passes: int


def _namespace(constants: Mapping[str, Any], variables: Mapping[Any, Any]) -> dict[str, Any]:
    named = {name: value for name, value in variables.items() if isinstance(name, str)}
    lookup = variables.__getitem__
    return {**BUILTINS, **constants, **named, "Q": lookup, COLUMN: lookup}


@dataclass
class Factor(Saved, kind="factor"):
    """One expression in a formula.

    Attributes
    ----------
    code : str
    variables : list
        The per-row inputs that it reads.
    constants : dict
        What else it takes from the caller's scope, such as functions and knots.
    levels : list or None
        The categories; None for a numeric factor.
    suffixes : list of str
        What tells a numeric factor's columns apart in their labels.
    reads_other_rows : bool
        Whether a row's value depends on the other rows in a way that could not be remembered.
    """

    code: str
    variables: list[Any]
    constants: dict[str, Any]
    levels: list[Any] | None = None
    suffixes: list[str] = field(default_factory=list)
    reads_other_rows: bool = False
    _learnt_code: str | None = None
    _transforms: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The factor as it is shown."""
        return display_name(self.code)

    def _saved_state(self) -> dict[str, Any]:
        own = {n: value for n, value in self.constants.items() if value is not BUILTINS.get(n, ...)}
        return super()._saved_state() | {"constants": own}

    def _check_restored(self) -> None:
        for objects in (self.constants, self._transforms):
            for name in [name for name, value in objects.items() if isinstance(value, Foreign)]:
                try:
                    objects[name] = objects[name].restored()
                except NotRestoredError as error:
                    what = repr(name) if objects is self.constants else "a stateful transform"
                    raise ValueError(
                        f"The term {self.name} uses {what}, which could not be restored from the "
                        f"saved result. {error}; or predict from a matrix with the model's columns."
                    ) from error

    def _stateful(self) -> _Learning:
        factor, state = patsy.EvalFactor(self._learnt_code or self.code), {}  # type: ignore[var-annotated]
        scope = patsy.EvalEnvironment([{**BUILTINS, **self.constants}])
        return _Learning(factor, state, factor.memorize_passes_needed(state, scope))

    def _run(self, code: str, variables: Mapping[Any, Any]) -> Any:
        """Run some code. As in statsmodels, a formula is Python and must be trusted."""
        own = {name: variables[name] for name in self.variables}
        with np.errstate(divide="ignore", invalid="ignore"):
            return eval(code, _namespace(self.constants | self._transforms, own))

    def evaluate(self, variables: Mapping[Any, Any]) -> Any:
        """What the code gives."""
        return self._run(self._learnt_code or self.code, variables)

    def gaps(self, variables: Mapping[Any, Any], nobs: int) -> Bools:
        """The rows in which the term reads a missing value, and does not deal with it."""
        own = {name: variables[name] for name in self.variables}
        run = partial(self._run, variables=own)
        return np.array(find_gaps(self.code, own, self.constants, run, nobs))

    def _rows(self, variables: Mapping[Any, Any], mask: Bools) -> Mapping[Any, Any]:
        return variables if mask.all() else {n: variables[n][mask] for n in self.variables}

    def incomplete(self, variables: Mapping[Any, Any], nobs: int) -> Bools:
        """The rows for which the factor is missing."""
        missing = self.gaps(variables, nobs)
        # A spline or a mean cannot be learnt yet, while other terms still have to drop rows.
        if not (self.code.isidentifier() or missing.all() or self._stateful().passes):
            value, _ = self._value(self._rows(variables, ~missing), int((~missing).sum()))
            missing[~missing] = any_missing(value)
        return missing

    def learn(self, variables: Mapping[Any, Any], nobs: int) -> Any:
        """Learn from complete rows. Returns the contrast asked for with ``C``, if any."""
        is_computed, contrast = name_in(self.code) is None, None
        if is_computed:
            run = partial(self._run, variables=variables)
            self._learnt_code, summaries = freeze_summaries(self.code, self.variables, run, nobs)
            self.constants |= summaries
            self._learn_transforms(variables)
        value, asked = self._value(variables, nobs)
        if isinstance(value, pd.DataFrame):
            named = not value.columns.equals(pd.RangeIndex(value.shape[1]))
            single = value.shape[1] == 1 and not named
            self.suffixes = [""] if single else [f"[{label}]" for label in value.columns]
            # A spline whose columns add up to 1 holds the intercept. Like a factor, it loses one.
            if self._transforms and not single and np.allclose(value.sum(axis=1), 1, 0, 1e-9):
                self.suffixes = self.suffixes[1:]
        elif asked is None and holds_numbers(value) and not is_boolean(value):
            self.suffixes = [""]
            if is_computed and has_caret(self.code) and not value.isin([0, 1]).all():
                raise ValueError(
                    f"In {self.name}, ^ is Python's exclusive or. For a power write **."
                )
        else:
            if asked is None:
                check_meant_as_factor(value, self.name)
            asked = asked or Categorised(value)
            self.levels, contrast = learn_levels(value, asked.levels, asked.contrast, self.name)
        self.reads_other_rows = is_computed and self._changes_with_other_rows(variables, nobs)
        return contrast

    def _changes_with_other_rows(self, variables: Mapping[Any, Any], nobs: int) -> bool:
        """Whether the lowest or the highest third get other values alone, as ranks would."""
        whole = self.apply(variables, nobs)
        tolerance = 1e-9 * np.abs(np.nan_to_num(whole, posinf=0, neginf=0)).mean()
        ranks = np.argsort(np.argsort(whole.reshape(nobs, -1)[:, 0], kind="stable"))
        for third in (ranks <= nobs // 3, ranks >= nobs - 1 - nobs // 3):
            try:
                alone = self.apply(self._rows(variables, third), int(third.sum()))
            except ValueError:
                return True
            if not np.allclose(alone, whole[third], 1e-6, tolerance, equal_nan=True):
                return True
        return False

    def _learn_transforms(self, variables: Mapping[Any, Any]) -> None:
        factor, state, passes = self._stateful()
        if not passes:
            return
        try:
            for which in range(passes):
                factor.memorize_chunk(state, which, _namespace(self.constants, variables))
                factor.memorize_finish(state, which)
        except Exception as error:
            raise self._failure(error.__cause__ or error, variables) from error
        self._learnt_code = state["eval_code"]
        self._transforms = state["transforms"]
        # The code now calls what was learnt, and no longer the functions that learn.
        self.constants = {n: v for n, v in self.constants.items() if not hasattr(v, _TRANSFORM)}

    def apply(self, variables: Mapping[Any, Any], nobs: int) -> np.ndarray:
        """Numeric columns with NaN where missing, or category codes with -1 where missing."""
        self._check_restored()
        usable, numeric = ~self.gaps(variables, nobs), self.levels is None
        out = np.full((nobs, len(self.suffixes)), np.nan) if numeric else np.full(nobs, -1)
        if usable.any():
            value, _ = self._value(self._rows(variables, usable), int(usable.sum()))
            out[usable] = self._numbers(value) if numeric else self._codes(value)
        return out

    def _numbers(self, value: pd.Series | pd.DataFrame) -> np.ndarray:
        columns = [value] if isinstance(value, pd.Series) else [c for _, c in value.items()]
        used = columns[len(columns) - len(self.suffixes) :]
        return np.column_stack([as_floats(c, f"The column {self.name!r}") for c in used])

    def _codes(self, value: pd.Series) -> np.ndarray:
        codes, distinct = pd.factorize(value)
        known = {level: code for code, level in enumerate(self.levels or ())}
        unseen = [level for level in distinct if level not in known]
        if unseen:
            raise ValueError(
                f"The factor {self.name} has {count(len(unseen), 'level')} that the model does "
                f"not know: {some(unseen)}. Recode to one of {some(known, limit=10)}, or drop "
                "those rows."
            )
        return np.array([*(known[level] for level in distinct), -1])[codes]

    def _value(self, variables: Mapping[Any, Any], nobs: int) -> tuple[Any, Categorised | None]:
        """Evaluate to a Series or DataFrame, and the ``C(...)`` around it if there is one."""
        try:
            value = self.evaluate(variables)
        except Exception as error:
            raise self._failure(error, variables) from error
        asked = value if isinstance(value, Categorised) else None
        value = value if asked is None else asked.data
        if np.ndim(value) == 0 or len(value) != nobs:
            raise ValueError(
                f"The term {self.name} does not give one value for each of the {nobs:,} rows. "
                "Put the variables that it uses in the data."
            )
        if np.ndim(value) == 2 and asked is None:
            return pd.DataFrame(value), None
        return as_series(value, self.name), asked

    def _failure(self, error: BaseException, variables: Mapping[Any, Any]) -> ValueError:
        for name in self.variables if isinstance(error, TypeError | ValueError) else ():
            column = variables[name]
            is_text = isinstance(column, pd.Series) and not holds_numbers(column)
            if is_text and any(map(looks_numeric, column.dropna().unique())):
                refuse_text(column, f"The column {quote(name)}")
        if isinstance(error, NotImplementedError) and "knots" in str(error):
            return ValueError(
                f"The spline {self.name} does not reach some of these values. Fit it with "
                "lower_bound= and upper_bound= that cover them, or use cr(), which extrapolates."
            )
        hint = " For a power write **, not ^." if has_caret(self.code) else ""
        return ValueError(
            f"Cannot evaluate the term {self.name}: {type(error).__name__}: {error}{hint}"
        )
