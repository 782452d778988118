"""The design: what each column of a model means, and how to make it from new data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.arrays import Floats, Ints
from .factors import Factor


@dataclass(frozen=True)
class BlockTerm:
    """A matrix, whose columns never pass through the formula parser.

    Attributes
    ----------
    name : str
    labels : Index
    named : bool
        Whether the labels came with the matrix; if not, new columns are matched by position.
    """

    name: Any
    labels: pd.Index
    named: bool

    @property
    def is_in_formula(self) -> bool:
        """Whether a formula named the block, as opposed to a dot or an argument."""
        return self.name not in (".", "exog", "adjust", "keep")


@dataclass(frozen=True)
class CodedTerm:
    """A product of factors.

    Attributes
    ----------
    name : str
    labels : Index
    parts : list
        Each is a list of factors, with the contrast matrix of those that are categorical.
        Its columns are all products of the factors' columns.
    """

    name: str
    labels: pd.Index
    parts: list[list[tuple[Factor, Floats | None]]]

    @property
    def factors(self) -> list[Factor]:
        """The factors, each once."""
        return list({factor.code: factor for part in self.parts for factor, _ in part}.values())

    def columns(self, values: Mapping[str, np.ndarray]) -> Floats:
        """Build the columns from what each factor's `apply` gave, keyed by its code."""
        built = []
        for part in self.parts:
            coded = [
                values[factor.code]
                if contrast is None
                else np.vstack([contrast, np.full(contrast.shape[1], np.nan)])[values[factor.code]]
                for factor, contrast in part
            ]
            built.append(reduce(_row_products, coded))
        return np.hstack(built)


def _row_products(left: Floats, right: Floats) -> Floats:
    """All products of two sets of columns; as in patsy, the left one varies fastest."""
    return (right[:, :, None] * left[:, None, :]).reshape(len(left), -1)


def code_terms(
    terms: list[tuple[str, ...]],
    factors: Mapping[str, Factor],
    contrasts: Mapping[str, Any],
    block_labels: Mapping[str, pd.Index],
) -> dict[tuple[str, ...], CodedTerm | None]:
    """Let patsy order the terms and choose their contrasts; a block's own term maps to None.

    Factors are coded as if there were an intercept, because the baseline hazard is one.
    """
    examples: dict[str, Any] = {code: np.zeros(1) for term in terms for code in term}
    for code, factor in factors.items():
        if factor.levels is not None:
            one_row = pd.Series(factor.levels[:1], dtype=object)
            examples[code] = patsy.builtins.C(one_row, contrasts[code], factor.levels)
    originals = {patsy.Term([patsy.LookupFactor(code) for code in term]): term for term in terms}
    try:
        (info,) = patsy.design_matrix_builders(
            [[patsy.INTERCEPT, *originals]], lambda: iter([examples]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot code the formula's factors: {error.message}.") from None

    coded: dict[tuple[str, ...], CodedTerm | None] = {}
    for patsy_term, subterms in list(info.term_codings.items())[1:]:
        term = originals[patsy_term]
        if len(term) == 1 and term[0] in block_labels:
            coded[term] = None
            continue
        parts, labels = [], []
        for subterm in subterms:
            part, names = [], []
            for lookup in subterm.factors:
                factor, contrast = factors[lookup.name()], subterm.contrast_matrices.get(lookup)
                suffixes = factor.suffixes if contrast is None else contrast.column_suffixes
                own = block_labels.get(factor.code)
                names.append([factor.name + s for s in suffixes] if own is None else map(str, own))
                part.append((factor, None if contrast is None else contrast.matrix))
            parts.append(part)
            labels += [":".join(reversed(pieces)) for pieces in product(*reversed(names))]
        coded[term] = CodedTerm(":".join(factors[c].name for c in term), pd.Index(labels), parts)
    return coded


@dataclass(frozen=True)
class Design:
    """The terms of a model, and which of their columns it uses.

    Attributes
    ----------
    terms : tuple of BlockTerm and CodedTerm
    blocks_in_factors : dict
        The blocks that factors read as variables, by name.
    picks : ndarray of int, optional
        The columns in use, in order; None for all.
    fills : ndarray, optional
        For each column in use, what stands for a missing value in a block.
    """

    terms: tuple[BlockTerm | CodedTerm, ...]
    blocks_in_factors: dict[Any, BlockTerm] = field(default_factory=dict)
    picks: Ints | None = None
    fills: Floats | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_all_labels"}

    @property
    def edges(self) -> Ints:
        """Where each term's columns begin among all columns, and where the last ends."""
        return np.cumsum([0, *(len(term.labels) for term in self.terms)])

    @property
    def positions(self) -> Ints:
        """The columns in use."""
        return np.arange(self.edges[-1]) if self.picks is None else self.picks

    @property
    def labels(self) -> pd.Index:
        """The labels of the columns in use."""
        return self._all_labels if self.picks is None else self._all_labels[self.picks]

    @cached_property
    def _all_labels(self) -> pd.Index:
        first, *others = [term.labels for term in self.terms]
        return first.append(others) if others else first

    def select(self, columns: Ints, fills: Floats | None = None) -> Design:
        """Go on with some of the columns in use."""
        if fills is None and self.fills is not None:
            fills = self.fills[columns]
        part = replace(
            self, picks=columns if self.picks is None else self.picks[columns], fills=fills
        )
        vars(part)["_all_labels"] = self._all_labels
        return part

    def by_term(self) -> list[tuple[BlockTerm | CodedTerm, Ints, Ints]]:
        """Each term in use, with its places among the columns in use and within itself."""
        positions, edges = self.positions, self.edges
        owners = np.searchsorted(edges, positions, side="right") - 1
        places = [(owner, np.flatnonzero(owners == owner)) for owner in np.unique(owners)]
        return [(self.terms[owner], at, positions[at] - edges[owner]) for owner, at in places]
