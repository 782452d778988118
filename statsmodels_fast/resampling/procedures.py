"""A whole selection procedure, which the resampling tools repeat on parts of the rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..inputs import options
from ..inputs.study import Study
from ..linying.model import LinYingHazards
from ..numerics.arrays import Bools, Floats, Ints
from ..penalized.path import Grid
from ..penalized.penalties import as_penalty, restrict
from ..penalized.problem import PenalizedProblem
from ..penalized.tuning import CV, as_tuner, draw_folds
from ..screening.candidates import Candidates
from ..screening.iteration import ISISRule, tuned_coefficients
from ..screening.sis import SISRule
from ..survival.scan import Scan

Result = TypeVar("Result")
_NAMES = {"sis": "SIS", "isis": "iterated SIS", "lasso": "lasso"}


@dataclass(frozen=True)
class Procedure:
    """A method with its options; None is the method's own default."""

    method: str
    statistic: str | None
    k: int | None
    max_iter: int | None
    penalty: Any
    tune: Any
    standardize: bool

    def check(self, fits: bool) -> None:
        """Refuse options that would have no effect. `fits` says if coefficients are wanted."""
        options.choice(self.method, "method", tuple(_NAMES))
        unused = {"isis": [], "sis": ["max_iter"], "lasso": ["max_iter", "statistic"]}[self.method]
        if not fits:
            unused += {"isis": [], "sis": ["penalty", "tune"], "lasso": ["tune"]}[self.method]
        for name in unused:
            if getattr(self, name) is not None:
                raise ValueError(f'{name} has no effect with method="{self.method}". Leave it out.')
        self._isis() if self.method == "isis" else self._sis()

    def __str__(self) -> str:
        return _NAMES[self.method] + (f" ({self.statistic})" if self.statistic else "")

    def _sis(self) -> SISRule:
        return SISRule(self.statistic or "fast", self.k, standardize=self.standardize)

    def _isis(self) -> ISISRule:
        max_iter = ISISRule.max_iter if self.max_iter is None else self.max_iter
        return ISISRule(
            self.statistic or "fast", self.k, max_iter, self.penalty, self.tune, self.standardize
        )

    def _seeded(self, number: int, rng: np.random.Generator) -> list[Procedure]:
        """Copies that each have their own random numbers, so that threads do not share any."""
        tune = self.tune
        if (tune is None and self.method != "isis") or (isinstance(tune, str) and tune == "cv"):
            tune = CV()
        if not isinstance(tune, CV):
            return [self] * number
        children = options.generators(rng if tune.rng is None else tune.rng, number)
        return [replace(self, tune=replace(tune, rng=child)) for child in children]

    def repeat(
        self,
        task: Callable[[Procedure, Candidates, Bools], Result],
        candidates: Candidates,
        parts: Sequence[Bools],
        rng: np.random.Generator,
    ) -> list[Result]:
        """Run a task on each part of the rows. The wide matrix is read where it lies."""
        # One look at all rows finds bad values at once, and reports constants once.
        scan = Scan(candidates.source, candidates.study.sample.risk)
        candidates.report_unusable(candidates.free() & scan.constant)
        del scan
        workers = candidates.workers
        # A matrix on disk is best read by one part at a time, with all threads.
        by_part = candidates.source.in_memory
        inner = workers.nested() if by_part else replace(workers, progress=False)

        def run(job: tuple[Procedure, Bools]) -> Result:
            procedure, rows = job
            return task(
                procedure,
                replace(candidates, study=candidates.study.keep(rows), workers=inner),
                rows,
            )

        jobs = list(zip(self._seeded(len(parts), rng), parts, strict=True))
        return (workers if by_part else workers.serial()).map(run, jobs, "Resampling")

    def _wide_problem(self, candidates: Candidates) -> PenalizedProblem:
        study, everything = candidates.study, np.arange(candidates.study.features.width)
        penalty = as_penalty("lasso" if self.penalty is None else self.penalty, "penalty")
        scan = Scan(candidates.source, study.sample.risk)
        own = restrict(penalty, candidates.labels, everything)
        return PenalizedProblem(
            study, scan, own, candidates.fixed, self.standardize, LinYingHazards._from_study
        )

    def select(self, candidates: Candidates) -> Ints:
        """The features that the method picks. The lasso picks those that enter up to size k."""
        if self.method == "sis":
            return self._sis().apply(candidates, None, report=False).selected
        if self.method == "isis":
            chosen = self._isis().apply(candidates).steps[-1].model
        else:
            most = self.k and self.k + len(candidates.fixed)
            chosen = self._wide_problem(candidates).path(Grid(), most).positions
        return np.setdiff1d(chosen, candidates.fixed)

    def fit(self, candidates: Candidates) -> tuple[Ints, Floats, Study]:
        """The method's model: its columns, their coefficients and their study."""
        study, fixed = candidates.study, candidates.fixed
        if self.method == "isis":
            run = self._isis().apply(candidates)
            return run.steps[-1].model, run.steps[-1].coefs, run.study
        tuner = as_tuner(self.tune, "tune")
        folds = draw_folds(tuner, study.sample)
        if self.method == "sis":
            members = np.r_[fixed, np.sort(self.select(candidates))]
            penalty = as_penalty("scad" if self.penalty is None else self.penalty, "penalty")
            narrow, own = study.gathered(members), restrict(penalty, candidates.labels, members)
            coefs, _ = tuned_coefficients(narrow, len(fixed), own, tuner, folds, self.standardize)
        else:
            problem = self._wide_problem(candidates)
            tuned = problem.tune(problem.path(Grid(), self.k and self.k + len(fixed)), tuner, folds)
            members, coefs = tuned.path.positions, tuned.path.coefs[tuned.best]
            narrow = study.narrowed(members, tuned.path.values, tuned.path.means)
        used = np.flatnonzero(coefs)
        return members[used], coefs[used], narrow.select(used)
