"""Wald tests of linear hypotheses.

statsmodels' own read a patsy or formulaic design, which does not survive saving and has no
blocks. They also take a pseudo-inverse that drops constraints when features' units differ widely.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from statsmodels.stats import contrast
from statsmodels.tools.sm_exceptions import ValueWarning

from ..core.arrays import Floats, Ints
from ..core.linalg import quadratic_form
from ..inputs.columns import looks_numeric
from ..inputs.design import BlockTerm, CodedTerm, Design
from ..inputs.matrix import find_labels
from ..messages import quote, some, warn
from ..report.tables import Table, estimate_frame, estimate_table


class ContrastResults(contrast.ContrastResults):
    """statsmodels' test results, printed with significant digits."""

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Table:
        """The table of the tests."""
        estimates = self.effect, self.sd, self.statistic, self.pvalue
        symbol = "t" if self.distribution == "t" else "z"
        labels = self.c_names if xname is None else xname
        table = estimate_table(
            estimate_frame(labels, estimates, self.conf_int(alpha), alpha, symbol)
        )
        table.title = "Test for Constraints" if title is None else title
        return table


def read_constraints(hypothesis: Any, labels: pd.Index) -> tuple[Floats, Floats]:
    """The matrix R and the vector q of the hypothesis ``R @ params = q``."""
    if isinstance(hypothesis, Mapping):
        rows = np.eye(len(labels))[find_labels(labels, list(hypothesis), "The hypothesis")]
        return rows, np.array(list(hypothesis.values()), dtype=float)
    # In a string, a number is always a number, and a repeated name would be a guess.
    names = [str(label) for label in labels]
    repeats = Counter(names)
    usable = [
        f"\0{j}\0" if repeats[name] > 1 or looks_numeric(name) else name
        for j, name in enumerate(names)
    ]
    try:
        parsed = DesignInfo(usable).linear_constraint(hypothesis)
    except (PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot read the hypothesis: {getattr(error, 'message', error)}. The "
            f"{len(names)} coefficients are {some(labels, limit=10)}. For a name that is a number "
            "pass a dict such as {7157: 0}, and for a repeated name a matrix."
        ) from None
    return parsed.coefs, parsed.constants.ravel()


def t_test(params: Floats, cov: Floats, rows: Floats, values: Floats, df: float | None) -> Any:
    """Test each row by itself, against the normal distribution or a t with `df`."""
    effect, sd = rows @ params, np.sqrt(np.einsum("ij,ij->i", rows @ cov, rows))
    z = (effect - values) / sd
    if df is not None:
        return ContrastResults(effect=effect, t=z, sd=sd, df_denom=df)
    return ContrastResults(effect=effect, statistic=z, sd=sd, distribution="norm")


def wald_statistic(params: Floats, cov: Floats, rows: Floats, values: Floats) -> tuple[float, int]:
    """The joint chi-square and its degrees of freedom."""
    chi2, rank = quadratic_form(rows @ cov @ rows.T, rows @ params - values)
    if rank < len(rows):
        warn(
            f"The covariance of the {len(rows)} constraints has rank {rank}, so only that many "
            "are tested.",
            ValueWarning,
        )
    return chi2, rank


def term_columns(design: Design, labels: pd.Index, by_formula: bool) -> list[tuple[Any, Ints]]:
    """Each term's name and coefficients. A block is one term if a formula named it."""
    terms: list[tuple[Any, Ints]] = []
    for term, places, _ in design.by_term():
        if isinstance(term, BlockTerm) and (not by_formula or term.name in (".", "adjust", "keep")):
            terms += [(labels[place], np.array([place])) for place in places]
        else:
            terms.append((term.name, places))
    return sorted(terms, key=lambda term: term[1][0])


def pairwise_contrasts(
    design: Design, term_name: str, factor_labels: Any
) -> tuple[Floats, list[str], Floats]:
    """The differences between all levels of a factor, their labels, and the factor's coding."""
    factors = {
        term.name: (term, places, own)
        for term, places, own in design.by_term()
        if isinstance(term, CodedTerm) and len(term.factors) == 1 and term.factors[0].levels
    }
    if term_name not in factors:
        raise ValueError(
            f"{quote(term_name)} is not the main effect of a factor in the model's formula. "
            f"Those are: {some(factors) or 'none'}."
        )
    term, places, own = factors[term_name]
    factor, coding = term.parts[0][0]
    assert coding is not None
    assert factor.levels is not None
    levels = factor.levels if factor_labels is None else list(factor_labels)
    if len(levels) != len(coding):
        raise ValueError(f"factor_labels needs {len(coding)} labels, for {some(factor.levels)}.")
    if len(own) < coding.shape[1]:
        raise ValueError(f"Only some columns of {term_name} were selected. Fit it as a whole term.")
    pairs = list(combinations(range(len(levels)), 2))
    rows = np.zeros((len(pairs), len(design.positions)))
    rows[:, places] = [(coding[second] - coding[first])[own] for first, second in pairs]
    return rows, [f"{levels[second]}-{levels[first]}" for first, second in pairs], coding
