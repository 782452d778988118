"""The loops of iterated screening: the paper's Algorithm 1, and the stepwise default."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..analysis import Analysis, default_size
from ..inputs import options
from ..inputs.matrix import per_feature
from ..inputs.study import MOST_DENSE_ELEMENTS, MOST_DENSE_FEATURES, Study
from ..linying.model import LinYingHazards
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.linalg import Cholesky
from ..penalized.path import Grid
from ..penalized.penalties import SCAD, Penalty, as_penalty, check_selects, restrict
from ..penalized.problem import pose
from ..penalized.tuning import PBIC, Folds, Tuner, as_tuner, check_weights, draw_folds
from ..screening.marginal import STATISTICS, Scorer, best, refilled
from ..survival.equations import equations
from ..survival.scan import Scan
from .stepwise import NextStep, Recruits, Stepwise

_DEFAULT_CAP = 500  # n / log n recruits would cost far more than the screen when n is large
_COPIES = 10  # of the recruits' columns, at the peak

REPEATED = "selection repeated"
EMPTY = "nothing selected"
FULL = "k features selected"
EXHAUSTED = "max_iter reached"


class Step(NamedTuple):
    """One round: the recruited columns, the model's (kept first), its coefficients and alpha."""

    recruited: Ints
    model: Ints
    coefs: Floats
    alpha: float


class TunedPenalty(NamedTuple):
    """How Algorithm 1 selects among the recruits."""

    penalty: Penalty
    tuner: Tuner


@dataclass(frozen=True)
class Run:
    """The steps of one iterated screen, and the study of its final model's columns."""

    steps: list[Step]
    study: Study
    unusable: Bools
    k: int
    stop_reason: str


def _largest_k(study: Study) -> int:
    return min(MOST_DENSE_FEATURES, MOST_DENSE_ELEMENTS // (_COPIES * study.facts.nobs))


def default_k(analysis: Analysis) -> int:
    """The most features in the model, unless the user says otherwise."""
    study, usual = analysis.study, default_size(analysis.units.size, 1.5)
    return max(min(usual, study.facts.nobs // 2, _DEFAULT_CAP, _largest_k(study)), 1)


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
        self.selector()

    def selector(self) -> Stepwise | TunedPenalty:
        """What chooses among the recruited features."""
        if isinstance(self.tune, Stepwise) and self.penalty is not None:
            raise ValueError(
                "Stepwise selection has no penalty. Leave penalty out, or tune by PBIC."
            )
        if self.penalty is None and isinstance(self.tune, Stepwise | None):
            return self.tune or Stepwise()
        penalty = (
            SCAD() if self.penalty is None else check_selects(as_penalty(self.penalty, "penalty"))
        )
        tuner = PBIC(refit=True) if self.tune is None else as_tuner(self.tune, "tune")
        return TunedPenalty(penalty, tuner)

    def apply(self, analysis: Analysis) -> Run:
        """Iterate."""
        study, selector = analysis.study, self.selector()
        risk, free = study.sample.risk, analysis.free()
        k, most = self.k or default_k(analysis), _largest_k(study)
        if min(k, len(free)) > most:
            raise ValueError(
                f"k = {k:,} is too many for dense fits of these rows. Use {most:,} at most."
            )
        scan = analysis.scan()
        null = analysis.null_model if self.statistic == "logrank" else None
        scorer = Scorer(risk, self.statistic, self.standardize, analysis.covariates, null)
        first = refilled(scorer, analysis.filler).run(scan.source, ("score", "D"), scan.sums)
        eligible = free & (first.D > 0)
        unusable = free & ~eligible
        if isinstance(selector, TunedPenalty):
            weights, labels = selector.penalty.weights, analysis.labels
            if weights is not None and not callable(weights):
                eligible[: len(labels)] &= np.isfinite(per_feature(weights, labels, "weights"))
        recruited = best(first.score, eligible, max(2 * k // 3, 1))
        del first

        if isinstance(selector, Stepwise):
            steps, final, reason = self._stepwise(selector, analysis, scan, eligible, recruited, k)
        else:
            steps, final, reason = self._penalised(
                *selector, analysis, scan, eligible, recruited, k
            )
        return Run(steps, final, unusable, k, reason)

    def _penalised(
        self,
        penalty: Penalty,
        tuner: Tuner,
        analysis: Analysis,
        scan: Scan,
        eligible: Bools,
        recruited: Ints,
        k: int,
    ) -> tuple[list[Step], Study, str]:
        study, kept = analysis.study, analysis.kept
        # One draw of the folds serves every round, so that the set can settle.
        folds = draw_folds(tuner, study.sample)
        later = "z" if self.statistic == "fast" else self.statistic
        steps: list[Step] = []
        selected: Ints = np.empty(0, np.intp)
        while True:
            members = np.r_[kept, np.sort(recruited)]
            narrow = study.narrowed(members, scan.columns(members), scan.mean[members])
            own = restrict(penalty, analysis.labels, members)
            coefs, alpha = tuned_coefficients(
                analysis.of_columns(analysis.refilled(narrow, members)),
                own,
                tuner,
                folds,
                self.standardize,
            )
            in_model = np.flatnonzero((coefs != 0) | (np.arange(len(members)) < len(kept)))
            previous, selected = selected, members[in_model[len(kept) :]]
            steps.append(Step(np.sort(recruited), members[in_model], coefs[in_model], alpha))
            final = narrow.select(in_model)
            if len(selected) in (0, k):
                return steps, final, FULL if len(selected) else EMPTY
            if np.array_equal(selected, previous):
                return steps, final, REPEATED
            if len(steps) == self.max_iter:
                return steps, final, EXHAUSTED

            given = final.features.to_array()
            null = analysis.null_model_given(given) if later == "logrank" else None
            scorer = Scorer(scan.risk, later, self.standardize, given, null)
            adjusted = refilled(scorer, analysis.filler).run(scan.source, ("score", "D"), scan.sums)
            others = eligible & (adjusted.D > 0)
            others[selected] = False
            recruited = np.r_[selected, best(adjusted.score, others, k - len(selected))]

    def _stepwise(
        self,
        rule: Stepwise,
        analysis: Analysis,
        scan: Scan,
        eligible: Bools,
        recruited: Ints,
        k: int,
    ) -> tuple[list[Step], Study, str]:
        """Each round starts afresh among all recruits so far.

        So a feature that comes late can take the place of several that only stood in for it.
        """
        study, kept, risk = analysis.study, analysis.kept, scan.risk
        check_weights(risk.total_weight, "Stepwise selection")
        null = analysis.null_model
        if null.working.tilted is not risk:
            working_scan = Scan(scan.source, null.working.tilted)
        else:
            working_scan = scan
        steps: list[Step] = []
        recruits, tried = Recruits(scan, null, analysis.filler), []
        while True:
            recruits.add(np.setdiff1d(recruited, recruits.positions))
            found = rule._choose(null, recruits, k, int(eligible.sum()))
            chosen, entered = (recruits.positions[members].tolist() for members in found)
            model = np.array([*kept, *chosen], np.intp)
            final = study.narrowed(model, scan.columns(model), scan.mean[model])
            d, D, _ = equations(risk, final.features.to_array())
            steps.append(Step(np.sort(recruits.positions), model, Cholesky(D).solve(d), np.nan))
            # If nothing passes, the best feature may still unmask others.
            given = sorted(chosen or entered[:1])
            if given in tried or not given:
                return steps, final, REPEATED if chosen else EMPTY
            if len(chosen) == k or len(steps) == self.max_iter:
                return steps, final, FULL if len(chosen) == k else EXHAUSTED

            tried.append(given)
            del final
            covariates = np.hstack([null.working.basis, scan.columns(np.array(given))])
            scorer = refilled(NextStep(working_scan.risk, covariates), analysis.filler)
            scores = scorer.run(scan.source, ("score",), working_scan.sums).score
            del covariates, scorer
            recruited = best(scores, eligible & (scores != 0), max(k - len(given), 1))


def tuned_coefficients(
    narrow: Analysis,
    penalty: Penalty,
    tuner: Tuner,
    folds: Folds | None,
    standardize: bool,
) -> tuple[Floats, float]:
    """The tuned coefficients of a few columns, and their alpha."""
    coefs = np.zeros(len(narrow.labels))
    if not len(coefs):
        return coefs, np.nan
    scan = Scan(narrow.study.features, narrow.study.sample.risk)
    problem = pose(narrow, scan, penalty, standardize, LinYingHazards._from_study)
    tuned = problem.tune(tuner, folds, Grid())
    coefs[tuned.path.positions] = tuned.path.coefs[tuned.best]
    return coefs, float(tuned.path.alphas[tuned.best])
