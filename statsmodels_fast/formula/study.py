"""Building a study from a formula and its data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.arrays import block_term, finish_study, read_choices
from ..inputs.design import Design, Term
from ..inputs.matrix import Matrix, as_matrix
from ..inputs.rows import Rows
from ..inputs.study import (
    MOST_DENSE_ELEMENTS,
    Facts,
    Sample,
    Study,
    incomplete_features,
    usable_rows,
)
from ..inputs.surv import Surv, as_surv
from ..messages import quote
from ..numerics.arrays import Bools
from ..storage.source import FeatureSource, Part, Store
from .data import FormulaData
from .parsing import TermCodes, categorised_name, display_name, name_in
from .resolving import ResolvedFormula
from .terms import code_terms


def study_from_formula(
    formula: str,
    data: Any,
    scope: Mapping[str, Any],
    *,
    covariates: Mapping[str, Any] | None = None,
    subset: Any = None,
    missing: str | None = None,
    impute: str | None = None,
    **sides: Any,
) -> tuple[Study, int]:
    """Validate a formula's data.

    Parameters
    ----------
    formula, data, scope, subset, missing, impute
        As for `LinYingHazards.from_formula`.
    covariates : mapping, optional
        Given only by screens: further matrices, by name. The features to screen then come first.
    **sides
        ``status``, ``entry``, ``weights``, ``strata`` and ``groups``: values or column names.

    Returns
    -------
    study : Study
    n_screened : int
        How many columns are to be screened: those of the blocks, or all if there is no block.
    """
    drop, imputing = read_choices(missing or "drop", impute)
    resolved = ResolvedFormula(formula, FormulaData(data), scope, sides)
    screening = covariates is not None
    extra = {name: as_matrix(value, name) for name, value in (covariates or {}).items()}
    inputs = resolved.table.row_template() | {quote(n): v for n, v in resolved.variables.items()}
    inputs |= {display_name(code): matrix for code, matrix in resolved.blocks.items()}
    rows = Rows.of(inputs | extra | resolved.sides).subset(subset)

    values = {name: _take(name, value, rows) for name, value in resolved.variables.items()}
    sample = _sample(resolved, rows, values)
    masks = sample.missing()
    masks |= {f.name: f.incomplete(values, len(rows)) for f in resolved.factors.values()}
    # A gap in a wide matrix drops its row only on request. In a model, the dot is ordinary terms.
    for code, matrix in (resolved.blocks | extra).items():
        is_droppable = not imputing and (missing or (code == "." and not screening))
        if drop and (is_droppable or (code == "interact" and code in extra)):
            name = "the features" if code == "." else display_name(code)
            masks[name] = _incomplete_rows(name, matrix, rows)
    keep = usable_rows(sample, masks, drop)
    dropped = int((~keep).sum())

    counted = keep & ~sample.weightless
    if not counted.any():
        raise ValueError("Every complete row has weight zero. Check weights.")
    training = _rows_of(values, counted)
    contrasts = {c: f.learn(training, int(counted.sum())) for c, f in resolved.factors.items()}
    try:
        applied = _apply(resolved, values, keep)
    except ValueError:
        # A row of weight zero may have a level, or lie beyond knots, that no other row has.
        keep, applied = counted, _apply(resolved, values, counted)
    sample = sample.keep(keep)

    design, parts, n_screened = _design(resolved, extra, screening, sample.rows, contrasts, applied)
    features = FeatureSource(parts, design.labels, len(sample.rows), imputing)
    strata_columns = tuple(resolved.side_columns.get("strata", ()))
    facts = Facts(resolved.outcome_name, formula, True, drop, strata_columns)
    read = {n: values[n] for factor in resolved.factors.values() for n in factor.variables}
    return finish_study(facts, design, sample, features, dropped, _rows_of(read, keep)), n_screened


def _incomplete_rows(name: str, matrix: Matrix, rows: Rows) -> Bools:
    part = Part(matrix.store, rows.locate(matrix, name))
    labels = block_term(name, matrix, False).labels
    return incomplete_features(FeatureSource((part,), labels, len(rows)))


def _take(name: Any, value: Any, rows: Rows) -> Any:
    """A variable's rows in use, in the form that the formula's code computes with."""
    positions = rows.locate(value, quote(name))
    if isinstance(value, Matrix):
        _check_size(name, len(rows), value.shape[1])
        return pd.DataFrame(
            value.columns(positions), rows.index, block_term(name, value, True).labels
        )
    if isinstance(value, pd.DataFrame):
        return (value if positions is None else value.iloc[positions]).set_axis(rows.index)
    if isinstance(value, Surv | np.ndarray):
        return value if positions is None else value[positions]
    return rows.column(value, quote(name)).rename(name)


def _rows_of(values: Mapping[Any, Any], mask: Bools) -> Mapping[Any, Any]:
    return values if mask.all() else {name: value[mask] for name, value in values.items()}


def _sample(resolved: ResolvedFormula, rows: Rows, values: Mapping[Any, Any]) -> Sample:
    outcome, sides = resolved.outcome, resolved.sides
    endog = outcome.evaluate(values)
    status, entry = (rows.column(sides[n], n) if n in sides else None for n in ("status", "entry"))
    surv = as_surv(endog, status, entry)
    if len(surv) != len(rows):
        raise ValueError(
            f"The outcome has {len(surv):,} rows and {len(rows):,} are in use. "
            "Put its columns in the data."
        )
    surv = surv._masked(outcome.gaps(values, len(rows)))
    return Sample.read(rows, surv, *map(sides.get, ("weights", "strata", "groups")))


def _apply(resolved: ResolvedFormula, values: Mapping[Any, Any], rows: Bools) -> dict[str, Any]:
    chosen = _rows_of(values, rows)
    return {code: f.apply(chosen, int(rows.sum())) for code, f in resolved.factors.items()}


def _design(
    resolved: ResolvedFormula,
    covariates: Mapping[str, Matrix],
    screening: bool,
    rows: Rows,
    contrasts: Mapping[str, Any],
    applied: Mapping[str, np.ndarray],
) -> tuple[Design, tuple[Part, ...], int]:
    """The design, the stores of its columns, and how many of the columns are to be screened."""
    numbered, factors = screening and len(resolved.blocks) == 1, resolved.factors
    blocks = {code: block_term(name_in(code), m, numbered) for code, m in resolved.blocks.items()}
    labels = {code: block.labels for code, block in blocks.items()}
    strata = resolved.side_columns.get("strata", ())
    absorbed = [
        c for c, f in factors.items() if f.levels and (name_in(c) or categorised_name(c)) in strata
    ]
    coded = code_terms(resolved.terms, factors, contrasts, labels, absorbed)
    in_factors = {
        name: block_term(name, value, True)
        for name, value in resolved.variables.items()
        if isinstance(value, Matrix)
    }

    def is_screened(term: TermCodes) -> bool:
        if coded[term] is None or term in resolved.from_dot:
            return True
        return any(name in in_factors for code in term for name in factors[code].variables)

    screened = [term for term in coded if is_screened(term)] or list(coded)
    terms: list[Term] = []
    parts: list[Part] = []
    order = dict.fromkeys([*screened, *coded] if screening else coded)
    # Neighbouring coded terms share one store, so that a thousand terms are not a thousand reads.
    for is_block, run in groupby(order, lambda term: coded[term] is None):
        built = []
        for term in run:
            if (coded_term := coded[term]) is not None:
                _check_size(coded_term.name, len(rows), len(coded_term.labels))
                terms.append(coded_term)
                built.append(coded_term.columns(applied))
            else:
                matrix = resolved.blocks[term[0]]
                terms.append(blocks[term[0]])
                parts.append(Part(matrix.store, rows.locate(matrix, display_name(term[0]))))
        if not is_block:
            parts.append(Part(Store(np.hstack(built))))
    n_screened = sum(len(term.labels) for term in terms[: len(screened)])
    for name, matrix in covariates.items():
        terms.append(block_term(name, matrix, False))
        parts.append(Part(matrix.store, rows.locate(matrix, name)))
    design = Design(tuple(terms), in_factors)
    spans = zip(order, pairwise(design.edges), strict=False)
    varying = tuple(j for term, span in spans if term in resolved.varying for j in range(*span))
    return replace(design, varying=varying), tuple(parts), n_screened


def _check_size(name: Any, height: int, width: int) -> None:
    if height * width > MOST_DENSE_ELEMENTS:
        raise ValueError(
            f"The term {name} needs a dense {height:,} x {width:,} matrix, and the limit is "
            f"{MOST_DENSE_ELEMENTS:,} elements. Only a block that is a term by itself is read "
            "in place, so compute the columns first and name them as a block."
        )
