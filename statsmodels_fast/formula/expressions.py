"""What the code of a term does with its columns: where it hides gaps, and what it learns."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import reduce
from operator import and_, or_
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from ..numerics.arrays import Bools
from .parsing import names_used, variable_of

# Functions and methods that are about missing values.
_HANDLES_GAPS = re.compile(
    r"(is|not)_?(na|nan|null|finite|missing)|nan(?!o)\w+|\w*(fill|imput)\w*|dropna|combine_first"
    r"|interpolate|coalesce|fmax|fmin",
    re.IGNORECASE,
)
_SIZES = ("len", "shape", "size")  # These must follow the new data.


def _callee(node: ast.AST) -> str:
    target = node.func if isinstance(node, ast.Call) else node
    return getattr(target, "attr", None) or getattr(target, "id", "")


def _words_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _words_in(inner) if isinstance(inner, CodeType) else ()


def find_gaps(
    code: str,
    variables: Mapping[Any, Any],
    constants: Mapping[str, Any],
    evaluate: Callable[[str], Any],
    nobs: int,
) -> Bools:
    """The rows in which a missing value must make the term missing.

    A comparison or a cast turns NaN into an ordinary value. So a gap in any column that the term
    reads counts, with three exceptions. A column may be passed to something like ``fillna``.
    ``where`` may choose another value. And as in R, ``False & missing`` is false, and
    ``True | missing`` is true.
    """

    def handles_gaps(call: ast.Call) -> bool:
        own = getattr(constants.get(_callee(call)), "__code__", None)
        words = [_callee(call), *(_words_in(own) if own else ())]
        return any(map(_HANDLES_GAPS.fullmatch, words))

    def is_column(node: ast.AST) -> bool:
        if isinstance(node, ast.Attribute | ast.Subscript):
            table = variables.get(variable_of(node.value))
            key = (
                node.attr if isinstance(node, ast.Attribute) else getattr(node.slice, "value", None)
            )
            return isinstance(table, pd.DataFrame) and isinstance(key, str | int) and key in table
        return variable_of(node) in variables

    tree, none = ast.parse(code, mode="eval"), np.zeros(nobs, bool)
    handlers = [
        node for node in ast.walk(tree) if isinstance(node, ast.Call) and handles_gaps(node)
    ]
    handled = {ast.unparse(node) for call in handlers for node in _columns_in(call, is_column)}

    def equals(node: ast.AST, truth: bool) -> Bools:
        """The rows in which a condition is known to be true, or known to be false."""
        try:
            value = pd.Series(evaluate(ast.unparse(node))).astype("boolean")
        except Exception:  # It is no condition, or it needs its context.
            return none
        return (
            (value == truth).to_numpy(bool, na_value=False) & ~gaps(node)
            if len(value) == nobs
            else none
        )

    def gaps(node: ast.AST) -> Bools:
        if is_column(node):
            column = None if ast.unparse(node) in handled else evaluate(ast.unparse(node))
            return any_missing(column) if isinstance(column, pd.Series | pd.DataFrame) else none
        if isinstance(node, ast.Call) and _callee(node) == "where" and len(node.args) == 3:
            # A column that is only chosen brings its own gaps along.
            condition, *choices = node.args
            found = [none if is_column(choice) else gaps(choice) for choice in choices]
            unused = [equals(condition, truth) for truth in (False, True)]
            return gaps(condition) | (found[0] & ~unused[0]) | (found[1] & ~unused[1])
        choices = node.args[1:] if isinstance(node, ast.Call) and _callee(node) == "where" else []
        children = [c for c in ast.iter_child_nodes(node) if not (c in choices and is_column(c))]
        missing = reduce(or_, map(gaps, children), none)
        truth, sides = _deciding(node)
        return reduce(and_, (~equals(side, truth) for side in sides if missing.any()), missing)

    return gaps(tree)


def _columns_in(node: ast.AST, is_column: Callable[[ast.AST], bool]) -> Iterator[ast.AST]:
    for child in ast.iter_child_nodes(node):
        yield from [child] if is_column(child) else _columns_in(child, is_column)


def _deciding(node: ast.AST) -> tuple[bool, list[ast.expr]]:
    """For an and or an or: the value with which one side decides it alone, and the sides."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return isinstance(node.op, ast.BitOr), [node.left, node.right]
    if isinstance(node, ast.Call) and _callee(node) in ("logical_and", "logical_or"):
        return _callee(node) == "logical_or", node.args
    return False, []


def any_missing(value: pd.Series | pd.DataFrame) -> Bools:
    """The rows that have a gap. A nullable column may hold NaN too, which pandas does not count."""
    if isinstance(value, pd.DataFrame):
        if all(isinstance(dtype, np.dtype) for dtype in value.dtypes):
            return value.isna().to_numpy().any(axis=1)
        return np.any([any_missing(column) for _, column in value.items()], axis=0)
    if getattr(value.dtype, "kind", None) == "f":
        return np.isnan(value.to_numpy(np.float64, na_value=np.nan))
    return value.isna().to_numpy()


def freeze_summaries(
    code: str, variables: Collection[Any], evaluate: Callable[[str], Any], nobs: int
) -> tuple[str, dict[str, Any]]:
    """Replace each summary of a column, such as ``x.median()``, by the name of its value.

    A summary is a part of the code that reads a variable and does not give a value for each row.
    """
    learnt: dict[str, Any] = {}

    class Freezer(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if not isinstance(node, ast.Call | ast.Subscript):
                return self.generic_visit(node)
            source = ast.unparse(node)
            measures = any(_callee(part) in _SIZES for part in ast.walk(node))
            if measures or not any(name in variables for name in names_used(source).values):
                return self.generic_visit(node)
            try:
                value = evaluate(source)
            except Exception:  # It needs its context, as inside a lambda.
                return node
            if not _is_summary(value, nobs):
                return self.generic_visit(node)
            learnt[name := f"_learnt_{len(learnt)}"] = value
            return ast.Name(name, ast.Load())

    tree = ast.parse(code, mode="eval")
    frozen = ast.unparse(Freezer().generic_visit(tree.body))
    return frozen if learnt else code, learnt


def _is_summary(value: Any, nobs: int) -> bool:
    if isinstance(value, np.ndarray | pd.Series | pd.Index | list | tuple):
        return np.ndim(value) == 0 or len(value) != nobs
    return pd.api.types.is_scalar(value)


def has_caret(code: str) -> bool:
    """Whether code uses Python's exclusive or."""
    return any(isinstance(node, ast.BitXor) for node in ast.walk(ast.parse(code, mode="eval")))
