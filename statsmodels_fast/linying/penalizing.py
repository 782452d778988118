"""The work of `LinYingHazards.fit_path` and `fit_regularized`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from ..inputs import options
from ..inputs.matrix import find_labels
from ..inputs.study import Study
from ..penalized.path import Grid, Path
from ..penalized.penalties import Penalty
from ..penalized.problem import PenalizedProblem, RidgePath, pose, report_early_end
from ..penalized.tuning import as_tuner, draw_folds
from ..storage.parallel import Workers, single_threaded_blas
from ..survival.scan import Scan, report_constant
from .path_results import PathResults, RidgePathResults
from .regularized import NO_REFIT, RegularizedResults


def path_results(model: Any, problem: PenalizedProblem, path: Path) -> PathResults:
    """A path, labelled."""
    return (RidgePathResults if isinstance(path, RidgePath) else PathResults)(model, problem, path)


@dataclass(frozen=True)
class PenalizedFit:
    """A model with the options that both methods share. `study` may have gained groups."""

    model: Any
    study: Study
    penalty: Penalty
    grid: Grid
    keep: Any
    max_features: int | None
    standardize: bool
    workers: Workers

    def __post_init__(self) -> None:
        self.study.design.refuse_varying("A penalised fit")
        options.flag(self.standardize, "standardize")
        if self.max_features is not None:
            options.whole_number(self.max_features, "max_features")

    def _problem(self) -> PenalizedProblem:
        study, labels = self.study, self.study.features.labels
        kept = find_labels(labels, [] if self.keep is None else self.keep, "keep")
        scan = Scan(study.features.using(self.workers), study.sample.risk)
        report_constant(labels, scan.constant)
        return pose(study, scan, self.penalty, kept, self.standardize, self.model._from_study)

    def path(self) -> PathResults:
        """The whole path."""
        with single_threaded_blas():
            problem = self._problem()
            path = problem.path(self.grid, self.max_features)
        report_early_end(path)
        return path_results(self.model, problem, path)

    def at(self, alpha: Any, refit: bool) -> RegularizedResults:
        """The fit at a given alpha, or at the one that a rule chooses."""
        if options.flag(refit, "refit") and not self.penalty.L1_wt:
            raise ValueError(NO_REFIT)
        with single_threaded_blas():
            return (
                self._given(alpha, refit) if isinstance(alpha, Real) else self._tuned(alpha, refit)
            )

    def _given(self, alpha: Any, refit: bool) -> RegularizedResults:
        if self.grid.alphas is not None:
            raise ValueError("alphas is a grid to tune on. Leave it out when alpha is a number.")
        grid = replace(self.grid, end=options.number(alpha, "alpha", 0, closed="left"))
        problem = self._problem()
        path = problem.path(grid, self.max_features)
        if path.stop_reason:
            raise ValueError(
                f"alpha = {alpha:g} cannot be reached: at {path.alphas[-1]:.4g}, "
                f"{path.stop_reason}. Use a larger alpha."
            )
        return RegularizedResults(path_results(self.model, problem, path), alpha, refit=refit)

    def _tuned(self, rule: Any, refit: bool) -> RegularizedResults:
        tuner = as_tuner(rule, "alpha")
        folds, problem = draw_folds(tuner, self.study.sample), self._problem()
        tuned = problem.tune(tuner, folds, self.grid, self.max_features)
        report_early_end(tuned.path, chosen=tuned.best)
        path = path_results(self.model, problem, tuned.path)
        return RegularizedResults(path, path.alphas[tuned.best], tuned, str(tuner), folds, refit)
