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
from .parsing import COLUMN, display_name

# Text becomes a factor unasked only up to this many levels; beyond it is an ID or a number.
_MOST_UNASKED_LEVELS = 50
_MOST_NUMBER_LIKE_LEVELS = 10
_TRANSFORM = "__patsy_stateful_transform__"  # marks a function that learns, and holds its class


@dataclass
class Categorised:
    """What ``C(data, contrast, levels)`` gives in a formula."""

    data: Any
    contrast: Any = None
    levels: Any = None


BUILTINS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": Categorised,
    "Surv": Surv,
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


def evaluate(code: str, constants: Mapping[str, Any], variables: Mapping[Any, Any]) -> Any:
    """Run a formula's code. As in statsmodels, a formula is Python and must be trusted."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return eval(code, _namespace(constants, variables))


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
    """

    code: str
    variables: list[Any]
    constants: dict[str, Any]
    levels: list[Any] | None = None
    suffixes: list[str] = field(default_factory=list)
    _transforming_code: str | None = None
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
        factor, state = patsy.EvalFactor(self.code), {}  # type: ignore[var-annotated]
        scope = patsy.EvalEnvironment([{**BUILTINS, **self.constants}])
        return _Learning(factor, state, factor.memorize_passes_needed(state, scope))

    def incomplete(self, variables: Mapping[Any, Any], nobs: int) -> Bools:
        """The rows for which the factor is missing."""
        if self.code.isidentifier() or not self._stateful().passes:
            value, _ = self._value(variables, nobs)
            return _any_missing(value)
        # A spline or a mean cannot be learnt while values are missing.
        return self._inputs_missing(variables, nobs)

    def _inputs_missing(self, variables: Mapping[Any, Any], nobs: int) -> Bools:
        masks = [_any_missing(variables[name]) for name in self.variables]
        return np.any([np.zeros(nobs, bool), *masks], axis=0)

    def learn(self, variables: Mapping[Any, Any], nobs: int) -> Any:
        """Learn from complete rows. Returns the contrast asked for with ``C``, if any."""
        if not self.code.isidentifier():
            self._learn_transforms(variables)
        value, asked = self._value(variables, nobs)
        if isinstance(value, pd.DataFrame):
            named = not value.columns.equals(pd.RangeIndex(value.shape[1]))
            single = value.shape[1] == 1 and not named
            self.suffixes = [""] if single else [f"[{label}]" for label in value.columns]
        elif asked is None and holds_numbers(value) and not _is_boolean(value):
            self.suffixes = [""]
        else:
            if asked is None and not isinstance(value.dtype, pd.CategoricalDtype):
                self._check_meant_as_factor(value)
            self.levels = self._observed_levels(value, None if asked is None else asked.levels)
        return None if asked is None else asked.contrast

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
        self._transforming_code = state["eval_code"]
        self._transforms = state["transforms"]
        # The code now calls what was learnt, and no longer the functions that learn.
        self.constants = {n: v for n, v in self.constants.items() if not hasattr(v, _TRANSFORM)}

    def _check_meant_as_factor(self, value: pd.Series) -> None:
        name, otherwise = f"The column {self.name!r}", f" If it is a factor, write C({self.name})."
        frequencies = value.value_counts()
        numeric = np.array([looks_numeric(level) for level in frequencies.index], dtype=bool)
        if _is_boolean(value):
            return
        few = len(frequencies) <= _MOST_NUMBER_LIKE_LEVELS
        if numeric.all():
            # A few codes such as "1", "2" and "3" are a factor; "12,5" is not a code.
            suspect = not (few and all(str(level).isdigit() for level in frequencies.index))
        else:
            suspect = numeric.sum() > (~numeric).sum() or 2 * frequencies[numeric].sum() > len(
                value
            )
        if suspect or value.dtype.kind in "mMc":
            refuse_text(value, name, otherwise)
        if len(frequencies) > min(_MOST_UNASKED_LEVELS, max(len(value) // 2, 10)):
            raise ValueError(
                f"{name} is text with {len(frequencies):,} different values, such as "
                f"{some(frequencies.index[:2])}. If it is an ID, leave it out of the formula."
                f"{otherwise}"
            )

    def _observed_levels(self, value: pd.Series, declared: Any) -> list[Any]:
        observed = value.dropna().unique().tolist()
        if declared is None and isinstance(value.dtype, pd.CategoricalDtype):
            declared = value.cat.categories.tolist()
        if declared is None:
            levels = sorted(observed, key=lambda level: (isinstance(level, str), level))
        else:
            # A level that no row has would be a column of zeros.
            levels = [level for level in declared if level in set(observed)]
        if len(levels) < 2 and len(observed) < 2:
            raise ValueError(
                f"The factor {self.name} has only the level {some(observed)} in the rows used. "
                "Leave it out of the formula."
            )
        return levels

    def apply(self, variables: Mapping[Any, Any], nobs: int) -> np.ndarray:
        """Numeric columns with NaN where missing, or category codes with -1 where missing."""
        self._check_restored()
        usable = np.ones(nobs, bool)
        if self._transforms:
            usable = ~self._inputs_missing(variables, nobs)
            variables = {name: variables[name][usable] for name in self.variables}
        numeric = self.levels is None
        out = np.full((nobs, len(self.suffixes)), np.nan) if numeric else np.full(nobs, -1)
        if usable.any():
            value, _ = self._value(variables, int(usable.sum()))
            out[usable] = self._numbers(value) if numeric else self._codes(value)
        return out

    def _numbers(self, value: pd.Series | pd.DataFrame) -> np.ndarray:
        columns = [value] if isinstance(value, pd.Series) else [c for _, c in value.items()]
        return np.column_stack([as_floats(c, f"The column {self.name!r}") for c in columns])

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
        scope = self.constants | self._transforms
        own = {name: variables[name] for name in self.variables}
        try:
            value = evaluate(self._transforming_code or self.code, scope, own)
        except Exception as error:
            raise self._failure(error, own) from error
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
        return ValueError(f"Cannot evaluate the term {self.name}: {type(error).__name__}: {error}")


def _is_boolean(value: pd.Series) -> bool:
    return pd.api.types.infer_dtype(value, skipna=True) == "boolean"


def _any_missing(value: Any) -> Bools:
    missing = np.asarray(pd.isna(value))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))
