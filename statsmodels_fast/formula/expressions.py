"""What the code of a term does with its columns: where it hides gaps, and what it learns."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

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


def exposed_columns(
    code: str, variables: Mapping[Any, Any], constants: Mapping[str, Any]
) -> list[str]:
    """The code of each column whose missing values must make the term missing.

    A comparison or a cast turns NaN into an ordinary value. So that is every column that the term
    reads, except those that it passes to something like ``fillna``, and those that ``where`` only
    chooses between.
    """
    read: dict[str, None] = {}
    handled: set[str] = set()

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

    def visit(node: ast.AST, covered: bool) -> None:
        if is_column(node):
            handled.add(ast.unparse(node)) if covered else read.setdefault(ast.unparse(node))
            return
        is_call = isinstance(node, ast.Call)
        covered |= is_call and handles_gaps(node)  # type: ignore[arg-type]
        choices = node.args[1:] if is_call and _callee(node) == "where" else []  # type: ignore[attr-defined]
        for child in ast.iter_child_nodes(node):
            if not (child in choices and is_column(child)):
                visit(child, covered)

    visit(ast.parse(code, mode="eval"), False)
    return [column for column in read if column not in handled]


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
