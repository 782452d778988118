"""From a function's arguments to its analysis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..formula.resolving import caller_scope
from ..formula.study import study_from_formula
from ..formula.treatment import treatment_column, with_treatment
from ..inputs import options
from ..inputs.arrays import refuse_subset, study_from_arrays
from ..inputs.study import MOST_DENSE_FEATURES, Study
from ..survival.projection import WeightedProjection
from .analysis import Analysis
from .naming import frame_or_names, kept_columns

_DATA_OPTIONS = ("status", "entry", "weights", "strata", "groups", "impute")


def read_analysis(arguments: Mapping[str, Any], scope: Mapping[str, Any] | None = None) -> Analysis:
    """Validate the arguments that all screens and tools share. Each passes its ``locals()``.

    They are an outcome and a matrix, or a formula and its data; the `_DATA_OPTIONS`, ``subset``
    and ``missing``; ``keep`` or ``adjust``; ``cov_type``, ``n_jobs`` and ``progress``; and
    maybe ``interact``. So an option that they all take is read here, and nowhere else. A
    formula's names are looked up in `scope`, which by default is that of the function's caller.
    """
    endog, exog, interact = arguments["endog"], arguments["exog"], arguments.get("interact")
    workers = options.workers(arguments["n_jobs"], arguments["progress"])
    option = "adjust" if "adjust" in arguments else "keep"
    frame, names = frame_or_names(arguments[option], exog)
    covariates = {} if frame is None else {option: frame}
    column = treatment_column(interact, exog if isinstance(endog, str) else None)
    if column is not None:
        covariates["interact"] = column

    scope = caller_scope(1) if scope is None else scope
    study, width = _read_study(arguments, covariates, scope)
    design = study.design
    design.refuse_varying("A screen")
    labels = replace(design, terms=design.terms[: np.searchsorted(design.edges, width)]).labels
    kept, treatment = kept_columns(design, labels, names, option), None
    if interact is not None:
        kept, treatment = with_treatment(design, kept, interact, column is not None)
    if len(kept) >= min(study.sample.risk.max_rank, MOST_DENSE_FEATURES):
        raise ValueError(
            f"{len(kept):,} covariates are too many to adjust for with "
            f"{study.facts.nobs:,} rows. Use fewer, or put them among the features."
        )
    analysis = Analysis.of(study, arguments["cov_type"], workers)
    analysis = replace(analysis, labels=labels, treatment=treatment).keeping(kept)
    analysis.report_counted_weights()
    return analysis if treatment is None else _with_one_treatment(analysis, treatment)


def _read_study(
    arguments: Mapping[str, Any], covariates: Mapping[str, Any], scope: Mapping[str, Any]
) -> tuple[Study, int]:
    """The study, and how many of its first columns are features to choose among."""
    endog, exog, subset, missing = (arguments[n] for n in ("endog", "exog", "subset", "missing"))
    data = {name: arguments[name] for name in _DATA_OPTIONS}
    if isinstance(endog, str):
        if isinstance(folds := arguments.get("folds"), str) and folds != "loo":
            data["folds"] = folds  # so that a dot does not take that column for a feature
        return study_from_formula(
            endog, exog, scope, covariates=covariates, subset=subset, missing=missing, **data
        )
    refuse_subset(subset)
    study = study_from_arrays(
        endog, {"exog": exog, **covariates}, missing=missing or "none", **data
    )
    return study, len(study.design.terms[0].labels)


def _with_one_treatment(analysis: Analysis, treatment: int) -> Analysis:
    """Check the treatment, and do not adjust for it twice if the covariates include it."""
    analysis.treatment_values()
    if treatment < len(analysis.labels):
        return analysis  # One of the features is adjusted for under its own name.
    risk, others = analysis.study.sample.risk, analysis.kept != treatment
    with_it, without = (
        WeightedProjection(risk, columns, risk.shares).basis.shape[1]
        for columns in (analysis.covariates, analysis.covariates[:, others])
    )
    return replace(analysis, kept=analysis.kept[others]) if with_it == without else analysis
