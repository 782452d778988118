"""A whole selection procedure, which the resampling tools repeat on parts of the rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..analysis import Analysis
from ..inputs import options
from ..inputs.study import Sample
from ..linying.model import LinYingHazards
from ..numerics.arrays import Bools, Ints
from ..penalized.path import Grid
from ..penalized.penalties import as_penalty, check_selects, restrict
from ..penalized.problem import PenalizedProblem, pose
from ..penalized.tuning import CV, as_tuner, draw_folds, seeded, split
from ..prediction.hazard import Fitted, FittedHazard, clinical_hazard, with_rivals
from ..prediction.index_hazard import IndexHazard
from ..screening.sis_rule import SISRule
from .iteration import ISISRule, tuned_coefficients
from .signature_search import SignatureRule

Result = TypeVar("Result")
_NAMES = {"sis": "SIS", "isis": "iterated SIS"}
_OPTIONS_TO_SELECT = {
    "sis": ("statistic", "k"),
    "isis": ("statistic", "k", "max_iter", "penalty", "tune"),
    "lasso": ("k", "penalty"),
}
_OPTIONS_TO_FIT = {
    **{method: (*names, "penalty", "tune") for method, names in _OPTIONS_TO_SELECT.items()},
    "ridge": ("tune",),
    "signature": ("k", "tune"),
}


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
        takes = _OPTIONS_TO_FIT if fits else _OPTIONS_TO_SELECT
        options.choice(self.method, "method", tuple(takes))
        for name in ("statistic", "k", "max_iter", "penalty", "tune"):
            if getattr(self, name) is not None and name not in takes[self.method]:
                raise ValueError(f'{name} has no effect with method="{self.method}". Leave it out.')
        {"isis": self._isis, "signature": self._signature}.get(self.method, self._sis)()

    def __str__(self) -> str:
        return _NAMES.get(self.method, self.method) + (
            f" ({self.statistic})" if self.statistic else ""
        )

    def _sis(self) -> SISRule:
        return SISRule(self.statistic or "fast", self.k, standardize=self.standardize)

    def _isis(self) -> ISISRule:
        max_iter = ISISRule.max_iter if self.max_iter is None else self.max_iter
        return ISISRule(
            self.statistic or "fast", self.k, max_iter, self.penalty, self.tune, self.standardize
        )

    def _signature(self) -> SignatureRule:
        tuner = as_tuner("cv" if self.tune is None else self.tune, "tune")
        if not isinstance(tuner, CV) or tuner.rule != "min":
            raise ValueError("A signature has its own rule. Give tune=CV(folds, repeats), or none.")
        return SignatureRule(self.k, tuner, self.standardize)

    def _seeded(self, number: int, rng: np.random.Generator) -> list[Procedure]:
        """Copies that each have their own random numbers, so that threads do not share any."""
        tune = seeded("cv" if self.tune is None and self.method != "isis" else self.tune, rng)
        if not isinstance(tune, CV):
            return [self] * number
        children = options.generators(tune.rng, number)
        return [replace(self, tune=replace(tune, rng=child)) for child in children]

    def repeat(
        self,
        task: Callable[[Procedure, Analysis, Bools], Result],
        analysis: Analysis,
        parts: Sequence[Bools],
        rng: np.random.Generator,
    ) -> list[Result]:
        """Run a task on each part of the rows. The wide matrix is read where it lies."""
        # One look at all rows finds bad values at once, and reports constants once.
        scan = analysis.scan()
        analysis.report_unusable(analysis.free() & scan.constant)
        del scan
        workers = analysis.workers
        # A matrix on disk is best read by one part at a time, with all threads.
        by_part = analysis.source.in_memory
        inner = workers.nested() if by_part else replace(workers, progress=False)

        def run(job: tuple[Procedure, Bools]) -> Result:
            procedure, rows = job
            return task(procedure, replace(analysis.of_rows(rows), workers=inner), rows)

        jobs = list(zip(self._seeded(len(parts), rng), parts, strict=True))
        return (workers if by_part else workers.serial()).map(run, jobs, "Resampling")

    def _wide_problem(self, analysis: Analysis) -> PenalizedProblem:
        everything = np.arange(analysis.study.features.width)
        penalty = as_penalty(self.method if self.penalty is None else self.penalty, "penalty")
        if self.method == "lasso":
            check_selects(penalty)
        own = restrict(penalty, analysis.labels, everything)
        return pose(analysis, analysis.scan(), own, self.standardize, LinYingHazards._from_study)

    def select(self, analysis: Analysis) -> Ints:
        """The features that the method picks. The lasso picks those that enter up to size k."""
        if self.method == "sis":
            return self._sis().apply(analysis, None, report=False).selected
        if self.method == "isis":
            chosen = self._isis().apply(analysis).steps[-1].model
        else:
            most = self.k and self.k + len(analysis.kept)
            chosen = self._wide_problem(analysis).path(Grid(), most).positions
        return np.setdiff1d(chosen, analysis.kept)

    def fit(self, analysis: Analysis) -> Fitted:
        """The method's model, and that of the kept covariates alone if there are any."""
        fitted = self._fit(analysis)
        # As in their own results, the screens use the selected features for every cause.
        return fitted if self.method in _NAMES else with_rivals(analysis, self._fit, fitted)

    def _fit(self, analysis: Analysis) -> Fitted:
        if self.method == "signature":
            signature = self._signature().apply(analysis)
            return signature.hazard, signature.clinical
        return self._additive(analysis), clinical_hazard(analysis)

    def _additive(self, analysis: Analysis) -> FittedHazard:
        study, kept = analysis.study, analysis.kept
        if self.method == "isis":
            run = self._isis().apply(analysis)
            return FittedHazard(run.study, run.steps[-1].coefs)
        tuner = as_tuner(self.tune, "tune")
        folds = draw_folds(tuner, study.sample)
        if self.method == "sis":
            members = np.r_[kept, np.sort(self.select(analysis))]
            penalty = as_penalty("scad" if self.penalty is None else self.penalty, "penalty")
            narrow, own = study.gathered(members), restrict(penalty, analysis.labels, members)
            coefs, _ = tuned_coefficients(
                analysis.of_columns(narrow), own, tuner, folds, self.standardize
            )
        else:
            problem = self._wide_problem(analysis)
            tuned = problem.tune(tuner, folds, Grid(), self.k and self.k + len(kept))
            path, coefs = tuned.path, tuned.path.coefs[tuned.best]
            if self.method == "ridge":
                used, linear = np.flatnonzero(coefs), path.values[:, [tuned.best]]
                return IndexHazard(study.narrowed(used, linear, path.means[used]), coefs[used])
            narrow = study.narrowed(path.positions, path.values, path.means)
        used = np.flatnonzero(coefs)
        return FittedHazard(narrow.select(used), coefs[used])


def draw_halves(sample: Sample, number: int, rng: np.random.Generator) -> list[Bools]:
    """Halves of the rows, in complementary pairs. A group's rows stay together."""
    codes = sample.group_codes
    splits = [split(sample.risk, codes, 2, rng) for _ in range(-(-number // 2))]
    return [labels == half for labels in splits for half in (0, 1)][:number]
