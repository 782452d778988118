"""From a formula's text to its terms. patsy does the grammar; this adds what patsy lacks."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Container, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from patsy import ModelDesc, PatsyError

# A term is the code of each of its factors.
TermCodes = tuple[str, ...]
DOT: TermCodes = (".",)
# Like patsy's Q, but the column is shown by its plain name.
COLUMN = "_column"

_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""")
_LONE_DOT = re.compile(r"(?<![\w)\]])\.(?![\w])")
# Quoted text, which is passed over; a caret beside a number (x ^ 1 flips a flag);
# and a name with dots or hyphens.
_R_HABITS = re.compile(
    rf"{_QUOTED.pattern}|\^(?!\s*1(?![\d.]))(?=[\s(-]*[\d.])"
    r"|(?<=\b\d)\s*\^|(?<![\w.)\]])[^\W\d]\w*(?:[.-]\w+)+"
)
_VARYING = re.compile(r"varying\s*\((.*)\)")
_MOST_EXPANDED = 200  # patsy's evaluation recurses once for each term in a sum


def column_code(name: object) -> str:
    """Code for a column, whatever its name."""
    is_plain = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    return str(name) if is_plain else f"{COLUMN}({name!r})"


def _masked(text: str) -> str:
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _outside_brackets(text: str, symbols: str) -> Iterator[int]:
    depth = 0
    for position, character in enumerate(_masked(text)):
        depth += (character in "([{") - (character in ")]}")
        if depth == 0 and character in symbols:
            yield position


def _in_python(text: str, columns: Container[object]) -> str:
    """Translate what R users write: a caret for a power, and column names with dots."""

    def word(match: re.Match[str]) -> str:
        if _QUOTED.fullmatch(match[0]):
            return match[0]
        if "^" in match[0]:
            return "**"
        if "-" in match[0] and match[0] in columns:
            raise ValueError(
                f"As it is written, {match[0]} subtracts {match[0].partition('-')[2]!r}. For the "
                f"column use backticks, `{match[0]}`; for a difference put spaces around the minus."
            )
        return "-".join(map(dotted, match[0].split("-")))

    def dotted(name: str) -> str:
        ends = [len(name), *reversed([dot.start() for dot in re.finditer(r"\.", name)])]
        end = next((end for end in ends if "." in name[:end] and name[:end] in columns), 0)
        return column_code(name[:end]) + name[end:] if end else name

    return _R_HABITS.sub(word, text)


def split_formula(formula: str, columns: Container[object]) -> tuple[str, str]:
    """The code of the outcome and the text of the terms. Backticks quote a column's name."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string; got {type(formula).__name__}.")
    text = _QUOTED.sub(
        lambda match: column_code(match[0][1:-1]) if match[0][0] == "`" else match[0],
        _in_python(formula, columns),
    ).replace("\n", " ")
    tildes = list(_outside_brackets(text, "~"))
    sides = (text[: tildes[0]].strip(), text[tildes[0] + 1 :].strip()) if tildes else ("", "")
    if len(tildes) != 1 or not all(sides):
        raise ValueError(
            f"Cannot read the formula {formula[:80]!r}. It needs an outcome, one ~ and terms, "
            'with matching brackets, as in "Surv(time, status) ~ age + genes".'
        )
    return sides


@dataclass
class Terms:
    """The right side of a formula.

    Attributes
    ----------
    terms : list of TermCodes
        In order, without an intercept; `DOT` stands for the remaining columns.
    from_dot : set of TermCodes
        The terms that came from a dot inside a larger expression.
    removed : list of TermCodes
        What was subtracted without being among the terms, and so must come out of `DOT`.
    varying : set of TermCodes
        The terms that stood inside ``varying()``.
    """

    terms: list[TermCodes]
    from_dot: set[TermCodes]
    removed: list[TermCodes]
    varying: set[TermCodes]


def _summands(text: str, reads_varying: bool) -> Iterator[tuple[str, bool, bool]]:
    """Each summand, whether it is subtracted, and whether it stands inside ``varying()``."""
    for left, right in pairwise([0, *_outside_brackets(text, "+-"), len(text)]):
        piece = text[left:right].strip()
        subtract, summand = piece.startswith("-"), piece.lstrip("+-").strip()
        if summand in ("0", "1") or (not summand and right < len(text)):
            continue
        call = _VARYING.fullmatch(summand) if reads_varying else None
        if call and list(_outside_brackets(summand, ")")) == [len(summand) - 1]:
            for inner, inner_subtract, _ in _summands(call[1], False):
                yield inner, subtract or inner_subtract, True
        else:
            yield summand, subtract, False


def parse_terms(text: str, remaining: list[object], reads_varying: bool = True) -> Terms:
    """Read the right side. Each summand is parsed alone, so there may be any number of them."""
    found: dict[frozenset[object], TermCodes] = {}
    parsed = Terms([], set(), [], set())
    for summand, subtract, is_varying in _summands(text, reads_varying):
        expanded = summand if summand == "." else _expand_dot(summand, remaining)
        for term in [DOT] if summand == "." else _terms_of(expanded):
            key = frozenset(name_in(code) or code for code in term)
            if not subtract:
                found.setdefault(key, term)
                if is_varying:  # A constant effect is a varying one too, so this one stands.
                    parsed.varying.add(found[key])
                if expanded != summand:
                    parsed.from_dot.add(term)
            elif found.pop(key, None) is None:
                parsed.removed.append(term)
    parsed.terms = list(found.values())
    return parsed


def _expand_dot(summand: str, remaining: list[object]) -> str:
    dots = [match.start() for match in _LONE_DOT.finditer(_masked(summand))]
    if dots and len(remaining) > _MOST_EXPANDED:
        raise ValueError(
            f"In {summand!r} the dot stands for {len(remaining):,} columns, and inside a larger "
            f"term it may stand for {_MOST_EXPANDED} at most. Name them as a block instead."
        )
    for position in reversed(dots):
        columns = " + ".join(map(column_code, remaining))
        summand = f"{summand[:position]}({columns}){summand[position + 1 :]}"
    if not dots:
        return summand
    # patsy subtracts by comparing code, so each column must have one spelling.
    return re.sub(
        rf"\bQ\(({_QUOTED.pattern})\)", lambda m: column_code(ast.literal_eval(m[1])), summand
    )


def _terms_of(summand: str) -> list[TermCodes]:
    if summand.isidentifier():
        return [(summand,)]
    try:
        terms = ModelDesc.from_formula(summand or "+").rhs_termlist
    except PatsyError as error:
        raise ValueError(f"Cannot read the term {summand!r}: {error.message}. {_QUOTING}") from None
    return [tuple(factor.code for factor in term.factors) for term in terms if term.factors]


_QUOTING = "Put a name that is not a Python identifier in backticks, or pass it in a block."


def _tree(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(f"Cannot read {code!r} in the formula. {_QUOTING}") from None


def _quoted_name(node: ast.AST) -> object:
    if (
        isinstance(node, ast.Call)
        and getattr(node.func, "id", None) in ("Q", COLUMN)
        and len(node.args) == 1
        and isinstance(node.args[0], ast.Constant)
    ):
        return node.args[0].value
    return None


def variable_of(node: ast.AST) -> object:
    """The name that a piece of code consists of, plain or quoted, or else None."""
    return node.id if isinstance(node, ast.Name) else _quoted_name(node)


def name_in(code: str) -> object:
    """The variable that a factor consists of, or None if it is an expression."""
    if code == "." or code.isidentifier():
        return code
    return _quoted_name(_tree(code))


def categorised_name(code: str) -> object:
    """The variable x if a factor is ``C(x, ...)``, or else None."""
    node = _tree(code)
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "C" and node.args:
        return name_in(ast.unparse(node.args[0]))
    return None


class Names(NamedTuple):
    """The names that code reads as values, and those that it calls."""

    values: list[object]
    functions: list[str]


def names_used(code: str) -> Names:
    """Find the names in a factor's code."""
    nodes = list(ast.walk(_tree(code)))
    callees = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    own = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    own |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    values: list[object] = [n.id for n in names if n not in callees and n.id not in own]
    values += [name for node in nodes if (name := _quoted_name(node)) is not None]
    return Names(list(dict.fromkeys(values)), [node.id for node in names if node in callees])


def display_name(code: str) -> str:
    """A factor's code as it is shown in results."""
    return re.sub(
        rf"{COLUMN}\(({_QUOTED.pattern}|\d+)\)", lambda m: str(ast.literal_eval(m[1])), code
    )
