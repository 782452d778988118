"""Terms that are computed from factors: their contrasts, their labels and their columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..inputs.design import Term
from ..numerics.arrays import Floats
from ..saving import Saved
from .factors import Factor


@dataclass(frozen=True)
class CodedTerm(Term, Saved, kind="coded term"):
    """A product of factors.

    Attributes
    ----------
    parts : list
        Each is a list of factors, with the contrast matrix of those that are categorical.
        Its columns are all products of the factors' columns.
    """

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
    absorbed: list[str],
) -> dict[tuple[str, ...], CodedTerm | None]:
    """Let patsy order the terms and choose their contrasts; a block's own term maps to None.

    Factors are coded as if there were an intercept, because the baseline hazard is one. The
    baselines of strata likewise stand for the `absorbed` factors.
    """
    examples: dict[str, Any] = {code: np.zeros(1) for term in terms for code in term}
    for code, factor in factors.items():
        if factor.levels is not None:
            one_row = pd.Series(factor.levels[:1], dtype=object)
            examples[code] = patsy.builtins.C(one_row, contrasts[code], factor.levels)
    originals = {patsy.Term([patsy.LookupFactor(code) for code in term]): term for term in terms}
    baselines = [
        patsy.Term(map(patsy.LookupFactor, codes))
        for size in range(len(absorbed) + 1)
        for codes in combinations(absorbed, size)
    ]
    (info,) = patsy.design_matrix_builders(
        [list(dict.fromkeys([*baselines, *originals]))],
        lambda: iter([examples]),
        patsy.EvalEnvironment([]),
    )

    coded: dict[tuple[str, ...], CodedTerm | None] = {}
    for patsy_term, subterms in info.term_codings.items():
        if (term := originals.get(patsy_term)) is None:
            continue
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
