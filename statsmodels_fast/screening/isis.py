"""Iterated screening: recruit by a marginal statistic, select by a penalised fit, and repeat."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Bools, Floats
from ..core.parallel import single_threaded_blas
from ..core.scan import Scan
from ..inputs import options
from ..inputs.matrix import per_feature
from ..inputs.resolving import caller_scope
from ..inputs.study import Study
from ..linying.model import LinYingHazards
from ..penalized.fitting import Problem
from ..penalized.path import Grid
from ..penalized.penalties import SCAD, Penalty, as_penalty, restrict
from ..penalized.tuning import CV, PBIC, Folds, Tuner, as_tuner, draw_folds
from .candidates import Candidates, default_size
from .isis_results import ISISResults, Step
from .marginal import STATISTICS, Scorer, best


def fast_isis(
    endog: Any,
    exog: Any,
    *,
    statistic: str = "fast",
    k: int | None = None,
    max_iter: int = 5,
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
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ISISResults:
    """Select a small model by iterated screening.

    The best two thirds of `k` features are recruited, and a penalised fit selects among them.
    All other features are then ranked adjusted for the selected ones, the best fill the set up
    to `k`, and the fit selects again. This finds features that matter only jointly, and drops
    those that merely go along with others.

    Parameters
    ----------
    endog, exog
        As for `fast_sis`. A formula's terms outside its blocks are kept.
    statistic : {"fast", "z", "coef", "loss", "logrank"}
        As for `fast_sis`. With "fast", later rounds recruit by "z", as R's ahaz does.
    k : int, optional
        The most features in a fit, not counting kept ones. By default
        ``floor(n / (1.5 * log(n)))``.
    max_iter : int
        The most selections. Iteration also stops when the selected set repeats, is empty or
        has `k` members.
    penalty : {"scad", "lasso"}, SCAD or ElasticNet, optional
        By default, one-step SCAD.
    tune : {"bic", "cv"}, PBIC or CV, optional
        By default, ``PBIC(refit=True)``.
    keep : list or DataFrame, optional
        Covariates that are always in the model: labels of features, or a frame of others.
    standardize, impute, status, entry, weights, strata, groups, subset, missing, n_jobs, progress
        As for `fast_sis`.

    Returns
    -------
    ISISResults

    Examples
    --------
    The fourth feature of this design has no marginal association with survival:

    >>> from statsmodels_fast import simulate
    >>> study = simulate.isis_design("c", link="cox", rng=1)
    >>> set(study.true_features) <= set(fast_isis(study.endog, study.exog).selected)
    True
    """
    rule = ISISRule(statistic, k, max_iter, penalty, tune, standardize)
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
    with single_threaded_blas():
        run = rule.apply(candidates)
    candidates.report_unusable(run.unusable)
    return ISISResults(candidates, run.steps, run.study, run.settings)


@dataclass(frozen=True)
class Run:
    """The steps of one iterated screen, and the study of its final model's columns."""

    steps: list[Step]
    study: Study
    unusable: Bools
    settings: dict[str, Any]


@dataclass(frozen=True)
class ISISRule:
    """How to iterate. The options are `fast_isis`'s."""

    statistic: str = "fast"
    k: int | None = None
    max_iter: int = 5
    penalty: Any = None
    tune: Any = None
    standardize: bool = True

    def __post_init__(self) -> None:
        options.choice(self.statistic, "statistic", [s for s in STATISTICS if s != "cox"])
        options.whole_number(self.max_iter, "max_iter")
        options.flag(self.standardize, "standardize")
        if self.k is not None:
            options.whole_number(self.k, "k")
        self._selector()

    def _selector(self) -> tuple[Penalty, Tuner]:
        penalty = SCAD() if self.penalty is None else as_penalty(self.penalty, "penalty")
        return penalty, PBIC(refit=True) if self.tune is None else as_tuner(self.tune, "tune")

    def apply(self, candidates: Candidates) -> Run:
        """Run the paper's Algorithm 1."""
        study, fixed, (penalty, tuner) = candidates.study, candidates.fixed, self._selector()
        risk = study.sample.risk
        k = self.k or min(default_size(risk.size, 1.5), max(study.facts.nobs // 2, 1))
        # One draw of the folds serves every round, so that the set can settle.
        folds = draw_folds(tuner, study.sample) if isinstance(tuner, CV) else None
        scan, free = Scan(candidates.source, risk), candidates.free()
        if penalty.weights is not None and not callable(penalty.weights):
            free[: len(candidates.labels)] &= np.isfinite(
                per_feature(penalty.weights, candidates.labels, "weights")
            )

        steps: list[Step] = []
        selected, covariates = np.empty(0, np.intp), scan.columns(fixed)
        statistic, room, reason = self.statistic, max(2 * k // 3, 1), "max_iter reached"
        for _ in range(self.max_iter):
            scorer = Scorer(risk, statistic, self.standardize, covariates, report=False)
            marginals = scorer.run(scan.source, "D", scan.sums)
            eligible = free & (marginals.D > 0)
            if not steps:
                unusable = free & ~eligible
            eligible[selected] = False
            recruited = np.sort(np.r_[selected, best(marginals.score, eligible, room)])

            members = np.r_[fixed, recruited]
            narrow = study.narrowed(members, scan.columns(members), scan.mean[members])
            own = restrict(penalty, candidates.labels, members)
            coefs, alpha = _select(narrow, len(fixed), own, tuner, folds, self.standardize)
            in_model = np.flatnonzero((coefs != 0) | (np.arange(len(members)) < len(fixed)))
            previous, selected = selected, members[in_model[len(fixed) :]]
            steps.append(Step(recruited, members[in_model], coefs[in_model], alpha))
            final = narrow.select(in_model)
            covariates = final.features.to_array()

            if len(selected) in (0, k) or np.array_equal(selected, previous):
                reason = {0: "nothing selected", k: "k features selected"}.get(
                    len(selected), "selection repeated"
                )
                break
            statistic, room = "z" if statistic == "fast" else statistic, k - len(selected)
        settings = {
            "statistic": self.statistic,
            "k": k,
            "penalty": str(penalty),
            "tune": str(tuner),
        }
        return Run(steps, final, unusable, {**settings, "stop_reason": reason})


def _select(
    study: Study,
    n_kept: int,
    penalty: Penalty,
    tuner: Tuner,
    folds: Folds | None,
    standardize: bool,
) -> tuple[Floats, float]:
    """The tuned coefficients of a few columns, of which the first are kept, and their alpha."""
    coefs = np.zeros(study.features.width)
    if not len(coefs):
        return coefs, np.nan
    scan = Scan(study.features, study.sample.risk)
    problem = Problem(
        study, scan, penalty, np.arange(n_kept), standardize, LinYingHazards._from_study
    )
    tuned = problem.tune(problem.path(Grid()), tuner, folds)
    coefs[tuned.path.positions] = tuned.path.coefs[tuned.best]
    return coefs, float(tuned.path.alphas[tuned.best])
