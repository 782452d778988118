"""Honest validation: all screening and tuning is repeated inside every fold."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..analysis import Analysis, read_analysis
from ..inputs.study import Sample, Study
from ..numerics.arrays import Bools, Floats, Ints
from ..penalized.tuning import CV, check_splittable, fold_labels, named_folds, with_named_folds
from ..prediction.hazard import FittedHazard
from ..prediction.index_hazard import CalibratedHazard
from ..prediction.pooling import POOLED, pooled, report_unpooled
from ..prediction.profile import MOST_COHORTS
from ..selection.procedures import Procedure
from ..storage.parallel import single_threaded_blas
from ..survival.equations import equations
from .external import spared_by, spared_without_covariates, strata_for
from .measures import Predictions
from .schedule import end_of_follow_up, plan
from .validation_results import ValidationResults

_WIDENED = (
    "Each stratum also trains the others' models, so the intervals for all together are wider than "
    "a meta-analysis of the strata would give."
)


def cross_validate(
    endog: Any,
    exog: Any,
    *,
    method: str = "isis",
    folds: Any = 10,
    repeats: int = 1,
    times: Any = None,
    statistic: str | None = None,
    k: int | None = None,
    max_iter: int | None = None,
    penalty: Any = None,
    tune: Any = None,
    keep: Any = None,
    standardize: bool = True,
    rescale: bool | None = None,
    impute: str | None = None,
    status: Any = None,
    entry: Any = None,
    weights: Any = None,
    strata: Any = None,
    groups: Any = None,
    cov_type: str | None = None,
    subset: Any = None,
    missing: str | None = None,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ValidationResults:
    """Measure how well a method predicts rows that played no part in its choices.

    Imputation, standardising, screening and tuning are all done again without each fold.

    Parameters
    ----------
    endog, exog
        As for `fast_sis`.
    method : {"isis", "signature", "ridge", "sis", "lasso"}
        The first two are `fast_isis` and `fast_signature`. "sis" screens to `k` features and then
        tunes a penalised fit, by default SCAD with 5-fold cross-validation, as in the paper's
        analysis of real data. "ridge" and "lasso" tune a path on all features, the lasso up to
        size `k` if that is given.
    folds : int, "loo", array_like or str
        The number of folds, leave-one-out, a fold label for each row, or the name of a column
        of those. To leave out one cohort at a time, give the cohorts as both `folds` and `strata`,
        and see ``by_stratum``. A cohort that is left out has no baseline, so no Brier score.
    repeats : int
        How many times to draw the folds. The measures are averaged.
    times : array_like, optional
        When to report the AUC and the Brier score; by default, the quartiles of the event times.
    statistic, k, max_iter, penalty, tune, keep, standardize
        As for `fast_isis`, where the method has them. With `keep`, each fold also fits those
        covariates alone, to show what the features add.
    rescale : bool, optional
        Give each stratum's features the same mean and spread. By default that is done if the strata
        differ as platforms do, or if they are the folds and there are ten features or more. It uses
        all of a stratum's rows, but no outcome.
    impute, status, entry, weights, strata, subset, missing
        As for `fast_sis`.
    groups : array_like or str, optional
        The subject of each row. A subject's rows stay in one fold.
    cov_type : {"nonrobust", "robust", "cluster"}, optional
        As for `fast_sis`. Whole-number sampling weights need "robust".
    rng : int or numpy.random.Generator, optional
    n_jobs, progress
        As for `fast_sis`.

    Returns
    -------
    ValidationResults
    """
    tune = with_named_folds(tune, endog, exog)
    procedure = Procedure(method, statistic, k, max_iter, penalty, tune, standardize)
    procedure.check(fits=True)
    analysis = read_analysis(locals())
    generator = np.random.default_rng(rng)
    folds = folds if isinstance(folds, str) and folds == "loo" else named_folds(folds, endog, exog)
    risk = analysis.study.sample.risk
    labels = _labels(folds, repeats, analysis.study.sample, generator)
    n_strata, n_parts = len(risk.examples), len(np.unique([risk.strata, labels[0]], axis=1).T)
    by_cohort = n_parts == n_strata <= MOST_COHORTS  # No stratum is split between folds.
    analysis, scales = pooled(analysis, rescale, are_cohorts=by_cohort)
    if pd.api.types.is_list_like(folds):
        report_unpooled(analysis, labels[0])
    study = analysis.study
    parts = [own != fold for own in labels for fold in np.unique(own)]
    end = min(end_of_follow_up(risk, rows) for rows in [risk.active, *parts])
    schedule = plan(times, study.sample, end)

    def run(own: Procedure, training: Analysis, rows: Bools) -> _Fold:
        hazard, clinical = own.fit(training)
        predict = partial(_predict, study, rows, schedule.grid)
        selected = np.setdiff1d(hazard.study.design.positions, analysis.kept)
        return _Fold(selected, predict(hazard), None if clinical is None else predict(clinical))

    with single_threaded_blas():
        results = procedure.repeat(run, analysis, parts, generator)
    selected, models, clinical = zip(*results, strict=True)
    full = _join(models, labels)
    checked = ValidationResults(
        analysis,
        schedule,
        [own.predictions for own in full],
        [own.predictions for own in _join(clinical, labels)],
        full[0].linear,
        float(np.mean([own.loss for own in full]) / risk.total_weight),
        method=str(procedure),
        strata_left_out=by_cohort,
        notes=[*([] if scales is None else [POOLED]), *([_WIDENED] if by_cohort else [])],
    )
    checked._record_folds(labels, selected, analysis.labels)
    return checked


class _HeldOut(NamedTuple):
    """One model's predictions for the rows that it did not see, and what they add to the loss."""

    linear: Floats
    percentiles: Floats
    effects: Floats
    survival: Floats
    reference: Floats
    loss: float

    @property
    def predictions(self) -> Predictions:
        is_proportional = bool(np.isnan(self.loss))  # Only an additive model has that loss.
        return Predictions._make([*self[1:-1], is_proportional])


class _Fold(NamedTuple):
    selected: Ints
    model: _HeldOut
    clinical: _HeldOut | None


def _predict(study: Study, rows: Bools, times: Floats, hazard: FittedHazard) -> _HeldOut:
    risk, values = study.sample.risk, hazard.values_from(study.features)
    known = rows & risk.active
    # Each stratum has its own baseline, so only differences within it mean anything.
    linear = (values - risk.stratum_means(values)[risk.strata]) @ hazard.params
    linear -= np.average(linear[known], weights=risk.weights[known])
    added = np.nan
    if not isinstance(hazard, CalibratedHazard):
        # What the held-out rows add to the loss is defined even for a single row.
        whole, part = equations(risk, values), equations(hazard.study.sample.risk, values[rows])
        added = (whole.loss(hazard.params[None]) - part.loss(hazard.params[None])).item()
    percentiles = _percentiles(linear[~rows], linear[known], risk.weights[known])

    def read(own: FittedHazard) -> Floats:
        return own.values_from(study.features)[~rows]

    strata = strata_for(hazard, study.sample)[~rows]
    survival = spared_by(hazard, values[~rows], read, strata, times, study.facts.competes)
    reference = spared_without_covariates(study.sample, risk.restrict(rows), times)[~rows]
    effects = hazard.effects_of(linear[~rows])
    return _HeldOut(linear[~rows], percentiles, effects, survival, reference, added)


def _join(folds: Sequence[_HeldOut | None], labels: Ints) -> list[_HeldOut]:
    """The predictions of each repeat, in the order of the rows."""
    present = [fold for fold in folds if fold is not None]
    joined, size = [], len(folds) // len(labels)
    for start, own in zip(range(0, len(present), size), labels, strict=False):
        *columns, losses = zip(*present[start : start + size], strict=True)
        places = np.argsort(np.argsort(own, kind="stable"))
        fields: list[Any] = [np.concatenate(column)[places] for column in columns]
        joined.append(_HeldOut._make([*fields, sum(losses)]))
    return joined


def _labels(folds: Any, repeats: int, sample: Sample, rng: np.random.Generator) -> Ints:
    if not isinstance(folds, str):
        return fold_labels(CV(folds, repeats, rng), sample)
    check_splittable(sample)
    groups = sample.group_codes
    labels = np.arange(len(sample.rows)) if groups is None else groups
    return CV(labels, repeats).folds[None]  # CV refuses to repeat these.


def _percentiles(scores: Floats, reference: Floats, weights: Floats) -> Floats:
    """The weighted share of the reference below each score; ties count half."""
    order = np.argsort(reference)
    below = np.r_[0.0, np.cumsum(weights[order])]
    left, right = (np.searchsorted(reference[order], scores, side) for side in ("left", "right"))
    return np.where(np.isnan(scores), np.nan, (below[left] + below[right]) / (2 * below[-1]))
