"""Honest validation: all screening and tuning is repeated inside every fold."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..formula.resolving import caller_scope
from ..inputs import options
from ..inputs.study import Sample
from ..numerics.arrays import Bools, Floats, Ints
from ..penalized.tuning import CV, check_splittable, fold_labels
from ..report import tables
from ..report.headings import study_heading, study_notes
from ..saving import SaveableResults
from ..screening.candidates import Candidates
from ..significance.saddlepoint import two_sided
from ..storage.parallel import single_threaded_blas
from ..survival.concordance import concordance
from ..survival.cox import fit_cox
from ..survival.equations import equations
from ..survival.risksets import RiskSets
from ..survival.scan import filled
from .procedures import Procedure


def cross_validate(
    endog: Any,
    exog: Any,
    *,
    method: str = "isis",
    folds: Any = 10,
    statistic: str | None = None,
    k: int | None = None,
    max_iter: int | None = None,
    penalty: Any = None,
    tune: Any = None,
    keep: Any = None,
    standardize: bool = True,
    impute: str | None = None,
    status: Any = None,
    entry: Any = None,
    weights: Any = None,
    strata: Any = None,
    groups: Any = None,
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
    method : {"isis", "sis", "lasso"}
        "sis" screens to `k` features and then tunes a penalised fit, by default SCAD with 5-fold
        cross-validation, as in the paper's analysis of real data. "lasso" tunes a path on all
        features, up to size `k` if that is given.
    folds : int, "loo" or array_like
        The number of folds, leave-one-out, or a fold label for each row.
    statistic, k, max_iter, penalty, tune, keep, standardize
        As for `fast_isis`, where the method has them.
    impute, status, entry, weights, strata, subset, missing
        As for `fast_sis`.
    groups : array_like or str, optional
        The subject of each row. A subject's rows stay in one fold.
    rng : int or numpy.random.Generator, optional
    n_jobs, progress
        As for `fast_sis`.

    Returns
    -------
    ValidationResults
    """
    procedure = Procedure(method, statistic, k, max_iter, penalty, tune, standardize)
    procedure.check(fits=True)
    candidates = Candidates.read(
        endog,
        exog,
        caller_scope(None),
        options.workers(n_jobs, progress),
        ("keep", keep),
        subset=subset,
        missing=missing,
        impute=impute,
        status=status,
        entry=entry,
        weights=weights,
        strata=strata,
        groups=groups,
    )
    study, generator = candidates.study, np.random.default_rng(rng)
    risk, labels = study.sample.risk, _labels(folds, study.sample, generator)

    def validate(own: Procedure, training: Candidates, rows: Bools) -> _Fold:
        columns, coefs, fitted = own.fit(training)
        values = filled(study.features.columns(columns), fitted.design.fills, study.features.impute)
        known = rows & risk.active
        # Each stratum has its own baseline, so only differences within it mean anything.
        within = values - risk.stratum_means(values)[risk.strata]
        linear = (within - np.average(within[known], axis=0, weights=risk.weights[known])) @ coefs
        # What the held-out rows add to the loss is defined even for a single row.
        whole = equations(risk, values)
        part = equations(training.study.sample.risk, values[rows])
        added = (whole.loss(coefs[None]) - part.loss(coefs[None])).item()
        percentiles = _percentiles(linear[~rows], linear[known], risk.weights[known])
        return _Fold(np.setdiff1d(columns, candidates.fixed), linear[~rows], percentiles, added)

    parts = [labels != fold for fold in np.unique(labels)]
    with single_threaded_blas():
        results = procedure.repeat(validate, candidates, parts, generator)
    return ValidationResults(candidates, labels, results, str(procedure))


class _Fold(NamedTuple):
    selected: Ints
    linear: Floats
    percentiles: Floats
    loss: float


def _labels(folds: Any, sample: Sample, rng: np.random.Generator) -> Ints:
    if not isinstance(folds, str):
        return fold_labels(CV(folds, rng=rng), sample)[0]
    if folds != "loo":
        raise ValueError(f'folds must be a count, "loo", or a label for each row; got {folds!r}.')
    check_splittable(sample)
    groups = sample.group_codes
    return np.arange(len(sample.rows)) if groups is None else groups


def _percentiles(scores: Floats, reference: Floats, weights: Floats) -> Floats:
    """The weighted share of the reference below each score; ties count half."""
    order = np.argsort(reference)
    below = np.r_[0.0, np.cumsum(weights[order])]
    left, right = (np.searchsorted(reference[order], scores, side) for side in ("left", "right"))
    return np.where(np.isnan(scores), np.nan, (below[left] + below[right]) / (2 * below[-1]))


def _cox_of(risk: RiskSets, scores: Floats) -> tuple[float, float]:
    """The log hazard ratio for one standard deviation of the scores, and its standard error."""
    spread = np.sqrt(np.cov(scores[risk.active], aweights=risk.weights[risk.active], ddof=0))
    if spread < 1e-12:
        return np.nan, np.nan
    coefs, information, converged = fit_cox(risk, risk.centre(scores[:, None]) / spread)
    if not converged or information[0, 0] <= 0:
        return np.nan, np.nan
    return float(coefs[0]), float(information[0, 0] ** -0.5)


class ValidationResults(SaveableResults, kind="validation"):
    """Out-of-fold performance, as `cross_validate` returns it.

    Attributes
    ----------
    risk_scores : Series
        Each row's predicted risk, as its percentile (0 to 1) among its training rows. This puts
        the folds' different models on one scale.
    linear_predictors : Series
        The same predictions as differences in hazard from the training rows' mean. With strata,
        the features are first centred within each, and that goes for `risk_scores` too.
    concordance : float
        Harrell's C of the risk scores, within strata. Guessing gives 0.5.
    loss : float
        What the held-out rows add to the loss ``b'Db - 2b'd``, per unit of weight. An empty model
        gives 0, and lower is better.
    hazard_ratio, hazard_ratio_pvalue : float
        From Cox's model for one standard deviation of the risk score; NaN if the score is
        constant. The scores depend on each other, so the p-value is only a rough guide.
    folds : Series
        Each row's fold.
    n_selected : Series
        The size of each fold's model, without kept covariates.
    frequencies : Series
        The share of folds that selected each feature, for those that any did.
    """

    def __init__(
        self, candidates: Candidates, labels: Ints, results: list[_Fold], method: str
    ) -> None:
        sample = candidates.study.sample
        self._facts, self._method = candidates.study.facts, method
        index, places = sample.rows.index, np.argsort(np.argsort(labels, kind="stable"))
        selected, linear, percentiles, losses = zip(*results, strict=True)
        scores = np.concatenate(percentiles)[places]
        self.risk_scores = pd.Series(scores, index, name="risk score")
        self.linear_predictors = pd.Series(np.concatenate(linear)[places], index)
        self.folds = pd.Series(labels, index, name="fold")
        self.concordance = concordance(sample.risk, scores)
        self.loss = float(np.sum(losses) / sample.risk.total_weight)
        self._log_ratio, self._error = _cox_of(sample.risk, scores)
        self.hazard_ratio = float(np.exp(self._log_ratio))
        self.hazard_ratio_pvalue = float(two_sided(np.array(self._log_ratio / self._error)))
        self.n_selected = pd.Series(map(len, selected), pd.Index(np.unique(labels), name="fold"))
        positions, counts = np.unique(np.concatenate(selected), return_counts=True)
        shares = pd.Series(counts / len(results), candidates.labels[positions], name="frequency")
        self.frequencies = shares.sort_values(ascending=False, kind="stable")

    def remove_data(self) -> None:
        """Forget the values for each row."""
        self.risk_scores = self.linear_predictors = self.folds = None

    def summary(self) -> tables.Summary:
        """Summarise the out-of-fold performance.

        Returns
        -------
        Summary
        """
        sizes = self.n_selected
        right = [
            ("Method", self._method),
            ("Folds", len(sizes)),
            ("Median Model Size", f"{sizes.median():g}"),
            ("Range of Sizes", f"{sizes.min()} to {sizes.max()}"),
        ]
        measures = {
            "Concordance": f"{self.concordance:.3f}",
            "Held-out loss": tables.number(self.loss),
        }
        notes = [
            *study_notes(self._facts, coefficients=False),
            "Screening and tuning were repeated in every fold.",
        ]
        if np.isfinite(self.hazard_ratio):
            low, high = np.exp(stats.norm.interval(0.95, self._log_ratio, self._error))
            measures["Hazard ratio per standard deviation"] = f"{self.hazard_ratio:.2f}"
            measures["Its 95% interval"] = f"{low:.2f} to {high:.2f}"
            measures["Its p-value"] = tables.probability(self.hazard_ratio_pvalue)
            notes.append("The interval and p-value treat the risk scores as fixed.")
        body = [tables.frame_table(pd.DataFrame({"out of fold": measures}), {})]
        return tables.Summary(
            "Cross-Validation Results", study_heading(self._facts), right, body, notes
        )
