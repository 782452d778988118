"""Validating a fitted model on a cohort that played no part in it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..formula.newdata import NewData
from ..formula.resolving import caller_scope
from ..formula.study import study_from_formula
from ..inputs.arrays import refuse_subset, study_from_arrays
from ..inputs.study import Facts, Sample, Study, usable_rows
from ..inputs.subjects import report_continued_rows
from ..messages import warn
from ..numerics.arrays import Floats, Ints
from ..prediction.hazard import FittedHazard, Subjects
from ..prediction.index_hazard import CalibratedHazard
from ..prediction.outlook import Outlook
from ..survival.equations import equations
from ..survival.kaplan_meier import spared_at
from ..survival.risksets import RiskSets
from .measures import Predictions
from .schedule import end_of_follow_up, plan
from .validation_results import ValidationResults

_SCORE = "the predictions"
_CAUSES_DROPPED = (
    "The model has competing causes and this outcome has none, so the event's hazard is judged by "
    "itself. To judge its incidence, give the outcome as Surv(..., event=, censored=)."
)


def validate(
    result: Any,
    endog: Any,
    exog: Any,
    *,
    times: Any = None,
    status: Any = None,
    entry: Any = None,
    weights: Any = None,
    strata: Any = None,
    groups: Any = None,
    cov_type: str | None = None,
    subset: Any = None,
    missing: str | None = None,
) -> ValidationResults:
    """Measure how well a fitted model predicts another cohort. Nothing is refitted.

    Parameters
    ----------
    result : SignatureResults, LinYingResults, RegularizedResults or ISISResults
        If it has kept covariates, the features are also measured against those alone.
    endog : Surv, structured array, array_like or str
        The cohort's outcome, in the model's unit of time. A string is the left side of a formula,
        such as ``"Surv(time, status)"``, or the model's own formula.
    exog : DataFrame, mapping or matrix
        As for the result's ``predict``. The features must be on the scale that it was fitted to.
    times : array_like, optional
        When to report the AUC and the Brier score; by default, the quartiles of the event times.
    strata : array_like or str, optional
        By default the columns that the model was stratified by, if `exog` has them.
    status, entry, weights, groups, cov_type, subset, missing
        As for `fast_sis`.

    Returns
    -------
    ValidationResults

    Examples
    --------
    >>> from statsmodels_fast import fast_signature, simulate
    >>> first, second = (simulate.isis_design("a", link="cox", rng=seed) for seed in (0, 1))
    >>> signature = fast_signature(first.endog, first.exog, rng=0)
    >>> validate(signature, second.endog, second.exog).concordance > 0.7
    True
    """
    hazard, clinical = getattr(result, "_hazard", None), getattr(result, "_clinical", None)
    if not hasattr(result, "baseline_cumhaz") or hazard is None:
        raise TypeError(
            f"validate needs one fitted model; got {type(result).__name__}. Pass what fit, "
            "fast_signature or fast_isis returns, a screen's refit(), or a path's at(alpha)."
        )
    hazard.study.design.refuse_varying("validate")
    new = NewData(hazard.study.design, exog)
    values = hazard.values_in(new)
    if strata is None and (columns := new.strata_columns(hazard.study.facts)) is not None:
        strata = columns if new.rows.has_ids else columns.to_numpy()
    sides = {"status": status, "entry": entry, "weights": weights, "strata": strata}
    linear = values @ hazard.params
    score = pd.Series(linear, new.rows.index, name=_SCORE) if new.rows.has_ids else linear
    read = endog, exog, score, hazard.study.facts, caller_scope(None)
    study = _read_cohort(*read, subset, missing, groups=groups, **sides)
    analysis = Analysis.of(study, cov_type)
    analysis.report_counted_weights()
    sample, risk = study.sample, study.sample.risk
    places = sample.rows.locate(score, "exog")
    places = np.arange(len(linear)) if places is None else places

    codes = strata_for(hazard, sample)
    ends = [hazard.end_of_follow_up(code) for code in np.unique(codes[risk.active]) if code >= 0]
    schedule = plan(times, sample, min([end_of_follow_up(risk, risk.active), *ends]))

    if hazard.study.facts.competes and not study.facts.competes:
        warn(_CAUSES_DROPPED)

    def read_columns(model: FittedHazard) -> Floats:
        return model.values_in(NewData(model.study.design, exog))[places]

    def predict(model: FittedHazard, own: Floats) -> Predictions:
        scores = own @ model.params
        centred = scores - risk.stratum_means(scores[:, None])[risk.strata, 0]
        spared = spared_by(model, own, read_columns, codes, schedule.grid, study.facts.competes)
        return Predictions(centred, spared, spared_without_covariates(sample, risk, schedule.grid))

    full = predict(hazard, values[places])
    alone = [] if clinical is None else [predict(clinical, read_columns(clinical))]
    loss = equations(risk, full.scores[:, None]).loss(np.ones((1, 1))).item() / risk.total_weight
    loss = np.nan if isinstance(hazard, CalibratedHazard) else loss
    return ValidationResults(analysis, schedule, [full], alone, full.scores, loss, None)


def _read_cohort(
    endog: Any,
    exog: Any,
    score: Any,
    fitted: Facts,
    scope: Mapping[str, Any],
    subset: Any,
    missing: str | None,
    **sides: Any,
) -> Study:
    """The cohort's rows, lined up with their scores. A missing score is a missing value."""
    if isinstance(endog, str):
        outcome = endog.partition("~")[0]
        if "~" in endog and endog.split() != (fitted.formula or "").split():
            raise ValueError(
                f"The model decides the terms. Give just the outcome, as in {outcome.strip()!r}."
            )
        formula, scope = f"{outcome} ~ Q({_SCORE!r})", {**scope, _SCORE: score}
        study, _ = study_from_formula(formula, exog, scope, subset=subset, missing=missing, **sides)
    else:
        refuse_subset(subset)
        study = study_from_arrays(endog, {"exog": score}, missing=missing or "none", **sides)
        usable_rows(study.sample, {_SCORE: study.features.missing()[0]}, drop=False)
    if study.sample.groups is None:
        report_continued_rows(study.sample.surv, "the intervals take them as independent")
    return study


def strata_for(hazard: FittedHazard, sample: Sample) -> Ints:
    """The model's number for each row's stratum; -1 if it has no baseline for it."""
    known, own = hazard.study.facts.strata, sample.strata_labels
    if known is None or own is None:
        return np.full(len(sample.rows), 0 if known is None else -1)
    return known.get_indexer(own)[sample.risk.strata]


def spared_by(
    hazard: FittedHazard,
    values: Floats,
    read: Callable[[FittedHazard], Floats],
    strata: Ints,
    times: Floats,
    competes: bool,
) -> Floats:
    """Each row's chance of no event by each time; NaN where the model cannot say.

    If the outcome `competes`, the other causes count too, and `read` gives their columns.
    """
    if not len(times):
        return np.empty((len(strata), 0))
    if not (competes and hazard.study.facts.competes):
        return hazard.survival(Subjects(values, None, strata), times)
    outlook = Outlook(hazard.causes, hazard.values_by_cause(values, read), strata)
    return 1 - outlook.predict("incidence", 0, times)


def spared_without_covariates(sample: Sample, risk: RiskSets, times: Floats) -> Floats:
    """The same chance in each row's stratum, from some of the sample's risk sets."""
    return spared_at(risk.with_status(sample.any_event), risk.status, times)
