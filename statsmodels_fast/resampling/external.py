"""Validating a fitted model on a cohort that played no part in it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..formula.data import FormulaData
from ..formula.resolving import caller_scope
from ..inputs.columns import as_floats, as_series
from ..inputs.containers import to_pandas
from ..inputs.ids import row_ids
from ..inputs.study import Sample, Study
from ..messages import warn
from ..numerics.arrays import Floats, Ints
from ..prediction import time_scale
from ..prediction.cohort import SCORES, read_cohort
from ..prediction.hazard import FittedHazard, Subjects
from ..prediction.index_hazard import CalibratedHazard
from ..prediction.outlook import Outlook
from ..prediction.reader import Reader
from ..survival.equations import equations
from ..survival.kaplan_meier import spared_at
from ..survival.risksets import RiskSets
from .measures import Predictions
from .overlap import of_fitted_rows
from .schedule import end_of_follow_up, plan
from .validation_results import ValidationResults

_AGAINST = "the other model's predictions"
_CAUSES_DROPPED = (
    "The model has competing causes and this outcome has none, so the event's hazard is judged by "
    "itself. To judge its incidence, give the outcome as Surv(..., event=, censored=)."
)
_ONLY_SCORES = (
    "Scores give no chances, so there is no Brier score or calibration plot. Their slope takes "
    "them for log hazard ratios."
)
_RESCALED = "The cohort's features were given the means and spreads of the fitted rows."


def validate(
    result: Any,
    endog: Any,
    exog: Any = None,
    *,
    times: Any = None,
    rescale: bool = False,
    impute: str | None = None,
    against: Any = None,
    cuts: Any = None,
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
    result : fitted result, estimator, array_like or str
        A result that predicts, or a fitted scikit-learn estimator. If it has kept covariates, the
        features are also measured against those alone. It may also be anyone's risk scores, where
        higher means an earlier event, or the name of their column in `exog`.
    endog : Surv, structured array, array_like or str
        The cohort's outcome, in the model's unit of time. A string is the left side of a formula,
        such as ``"Surv(time, status)"``, or the model's own formula.
    exog : DataFrame, mapping or matrix, optional
        As for the result's ``predict``. Scores need it only for a formula.
    times : array_like, optional
        When to report the AUC and the Brier score; by default, the quartiles of the event times.
    rescale, impute
        As for the result's ``predict``, for a cohort from another platform.
    against : optional
        A second model, in any form that `result` takes. The two are compared on the same rows, in
        ``added_value``.
    cuts : float or array_like, optional
        Cut-points for the risk groups, on the scale of the linear predictor. Choose them without
        this cohort's outcomes, as with ``result.fittedvalues.quantile([0.33, 0.67])``.
    strata : array_like or str, optional
        By default the columns that the model was stratified by, if `exog` has them.
    status, entry, weights, groups, cov_type, subset, missing
        As for `fast_sis`.

    Returns
    -------
    ValidationResults

    Warns
    -----
    DataWarning
        If features lie far from their fitted range or are wholly missing, or the times seem to be
        in another unit. The summary says so too, and also if the model was fitted to these rows.

    Examples
    --------
    >>> from statsmodels_fast import fast_signature, simulate
    >>> first, second = (simulate.isis_design("a", link="cox", rng=seed) for seed in (0, 1))
    >>> signature = fast_signature(first.endog, first.exog, rng=0)
    >>> validate(signature, second.endog, second.exog).concordance > 0.7
    True
    """
    given = {SCORES: result} | ({} if against is None else {_AGAINST: against})
    models = {name: _hazard_or_scores(own, exog) for name, own in given.items()}
    hazards = [own for own in models.values() if isinstance(own, FittedHazard)]
    if (rescale or impute) and not hazards:
        raise ValueError(
            "rescale= and impute= act on a model's features. Leave them out for scores."
        )
    study = read_cohort(models, locals(), caller_scope(None))
    analysis = Analysis.of(study, cov_type)
    analysis.report_counted_weights()
    sample, risk = study.sample, study.sample.risk
    reader = Reader(exog, rescale=rescale, impute=impute, sample=sample)
    judged = [
        _Judged(*own, reader)
        for own in zip(models.values(), study.features.to_array().T, strict=True)
    ]
    clinical = getattr(getattr(result, "results_", result), "_clinical", None)
    if against is None and clinical is not None:
        judged.append(_Judged(clinical, None, reader))
    for hazard in hazards:
        if message := time_scale.of_the_cohort(hazard.curve, risk):
            reader.doubts.setdefault("unit", message)
    reader.report()
    # Judging a model on its own rows can be meant, so that is a note and no warning.
    overlaps = dict.fromkeys(filter(None, (own.overlap(study) for own in judged[: len(models)])))

    end = min(end_of_follow_up(risk, risk.active), *(own.end_of_baseline() for own in judged))
    schedule = plan(times, sample, end)
    if hazards and hazards[0].study.facts.competes and not study.facts.competes:
        warn(_CAUSES_DROPPED)
    full, *other = (own.predict(study, schedule.grid) for own in judged)
    loss = equations(risk, full.scores[:, None]).loss(np.ones((1, 1))).item() / risk.total_weight
    return ValidationResults(
        analysis,
        schedule,
        [full],
        other,
        full.scores,
        np.nan if full.is_proportional else loss,
        other_name="clinical" if against is None else "against",
        cuts=None if cuts is None else (judged[0].linear, cuts),
        no_curves=_ONLY_SCORES if judged[0].hazard is None else None,
        notes=[*([_RESCALED] if rescale else []), *reader.doubts.values(), *overlaps],
    )


def _hazard_or_scores(model: Any, exog: Any) -> Any:
    model = getattr(model, "results_", model)
    is_ours = hasattr(model, "baseline_cumhaz") and hasattr(model, "_hazard")
    is_estimator = hasattr(model, "get_params") and hasattr(model, "predict")
    if exog is None and (is_ours or is_estimator or isinstance(model, str)):
        raise ValueError("The cohort's features are needed too. Pass them as exog.")
    if is_ours:
        return model._hazard
    ids = row_ids(exog if is_estimator else to_pandas(model))
    if is_estimator:
        model = np.asarray(model.predict(exog))
    elif isinstance(model, str):
        ids = row_ids(model := FormulaData(exog)[model])
    elif not (pd.api.types.is_list_like(model) or hasattr(model, "__array__")):
        raise TypeError(
            f"validate needs one fitted model, or scores; got {type(model).__name__}. Pass what "
            "fit, fast_signature or fast_isis returns, a screen's refit(), or a path's at(alpha)."
        )
    scores = as_floats(as_series(model, "The scores"), "The scores")
    if np.isinf(scores).any():
        raise ValueError("Some scores are infinite. Replace them, or pass their ranks.")
    return scores if ids is None else pd.Series(scores, ids)


class _Judged:
    """A hazard in a cohort, or else just its scores. `unscaled` are those without rescaling."""

    def __init__(self, model: Any, unscaled: Any, reader: Reader) -> None:
        assert reader.sample is not None
        self.hazard = model if isinstance(model, FittedHazard) else None
        self._reader, self._sample, self._unscaled = reader, reader.sample, unscaled
        self.linear: Floats = unscaled
        if self.hazard is not None:
            self._values, self._strata = self._read(model), strata_for(model, reader.sample)
            self.linear = self._values @ model.params

    def _read(self, hazard: FittedHazard) -> Floats:
        return self._reader.subjects(hazard).values

    def overlap(self, study: Study) -> str | None:
        if self.hazard is None:
            return None
        return of_fitted_rows(self.hazard, study, [self._unscaled, self.linear])

    def end_of_baseline(self) -> float:
        if self.hazard is None:
            return np.inf
        codes = np.unique(self._strata[self._sample.risk.active])
        return min(map(self.hazard.end_of_follow_up, codes[codes >= 0]), default=np.inf)

    def predict(self, study: Study, times: Floats) -> Predictions:
        hazard, risk = self.hazard, self._sample.risk
        centred = self.linear - risk.stratum_means(self.linear[:, None])[risk.strata, 0]
        reference = spared_without_covariates(self._sample, risk, times)
        if hazard is None:
            return Predictions(centred, centred, np.nan * reference, reference, True)
        known = self._strata >= 0
        # A link bends at fixed distances from the fitted rows' mean.
        origins = np.where(
            known, hazard.centres[self._strata] @ hazard.params, self.linear - centred
        )
        effects = hazard.effects_of(self.linear - origins)
        spared = spared_by(
            hazard, self._values, self._read, self._strata, times, study.facts.competes
        )
        return Predictions(
            centred, effects, spared, reference, isinstance(hazard, CalibratedHazard)
        )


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
