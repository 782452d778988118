"""Reading another cohort, in which models are validated or recalibrated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..formula.study import study_from_formula
from ..inputs.arrays import refuse_subset, study_from_arrays
from ..inputs.study import Study, usable_rows
from ..inputs.subjects import report_continued_rows
from .hazard import FittedHazard
from .reader import CheckedData, Reader

SCORES = "the predictions"
_SIDES = ("status", "entry", "weights", "strata", "groups")


def read_cohort(
    models: Mapping[str, Any], arguments: Mapping[str, Any], scope: Mapping[str, Any]
) -> Study:
    """The cohort's study, with a column of scores for each model. A missing score is a gap.

    Parameters
    ----------
    models : mapping
        By name, hazards or their scores. The features are not rescaled yet, since that needs to
        know which rows are in use.
    arguments : mapping
        Those of `validate`.
    scope : mapping
        Where a formula's names are looked up.
    """
    endog, exog, subset, missing = (arguments[n] for n in ("endog", "exog", "subset", "missing"))
    sides, scores = {name: arguments[name] for name in _SIDES}, dict(models)
    hazards = {name: own for name, own in models.items() if isinstance(own, FittedHazard)}
    strata_columns: tuple[Any, ...] = ()
    for name, hazard in hazards.items():
        hazard.study.design.refuse_varying("A validation or a recalibration")
        reader, facts = Reader(exog, impute=arguments["impute"]), hazard.study.facts
        new = CheckedData(reader, hazard)
        linear = hazard.values_in(new) @ hazard.params
        new.find_doubts()
        if pd.isna(linear).all():  # No row will be left, and this says why.
            reader.report()
        scores[name] = pd.Series(linear, new.rows.index, name=name) if new.rows.has_ids else linear
        if sides["strata"] is None and (columns := new.strata_columns(facts)) is not None:
            sides["strata"] = columns if new.rows.has_ids else columns.to_numpy()
            strata_columns = facts.strata_columns

    if isinstance(endog, str):
        outcome = endog.partition("~")[0]
        own = [(hazard.study.facts.formula or "").split() for hazard in hazards.values()]
        if "~" in endog and endog.split() not in own:
            raise ValueError(
                f"The model decides the terms. Give just the outcome, as in {outcome.strip()!r}."
            )
        formula = f"{outcome} ~ " + " + ".join(f"Q({name!r})" for name in scores)
        scope = {**scope, **scores}
        study, _ = study_from_formula(formula, exog, scope, subset=subset, missing=missing, **sides)
    else:
        refuse_subset(subset)
        matrices = dict(zip(["exog", "against"], scores.values(), strict=False))
        study = study_from_arrays(endog, matrices, missing=missing or "none", **sides)
        gaps = pd.isna(study.features.to_array()).T
        usable_rows(study.sample, dict(zip(scores, gaps, strict=True)), drop=False)
    if study.sample.groups is None:
        report_continued_rows(study.sample.surv, "the intervals take them as independent")
    facts = replace(study.facts, strata_columns=study.facts.strata_columns or strata_columns)
    return replace(study, facts=facts)
