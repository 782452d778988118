"""The work of `LinYingHazards.fit_path` and `fit_regularized`."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ..analysis import Analysis
from ..inputs import options
from ..messages import DataWarning
from ..penalized.path import Grid, Path
from ..penalized.penalties import Penalty, restrict
from ..penalized.problem import PenalizedProblem, RidgePath, pose, report_early_end
from ..penalized.tuning import as_tuner, draw_folds
from ..prediction.hazard import Fitted, with_rivals
from ..storage.parallel import single_threaded_blas
from ..survival.scan import report_constant
from .path_results import PathResults, RidgePathResults
from .regularized import NO_REFIT, RegularizedResults


def path_results(model: Any, problem: PenalizedProblem, path: Path) -> PathResults:
    """A path, labelled. If `keep` brought columns of its own, the model gains them."""
    study = problem.analysis.study
    if study.features.width > len(problem.analysis.labels):
        model = model._from_study(study)
    return (RidgePathResults if isinstance(path, RidgePath) else PathResults)(model, problem, path)


@dataclass(frozen=True)
class PenalizedFit:
    """A model with the options that both methods share."""

    model: Any
    analysis: Analysis
    penalty: Penalty
    grid: Grid
    max_features: int | None
    standardize: bool

    def __post_init__(self) -> None:
        self.analysis.study.design.refuse_varying("A penalised fit")
        options.flag(self.standardize, "standardize")
        if self.max_features is not None:
            options.whole_number(self.max_features, "max_features")

    def _problem(self) -> PenalizedProblem:
        analysis, scan = self.analysis, self.analysis.scan()
        report_constant(analysis.study.features.labels, scan.constant)
        penalty = restrict(self.penalty, analysis.labels, np.arange(scan.source.width))
        return pose(analysis, scan, penalty, self.standardize, self.model._from_study)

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
            if isinstance(alpha, Real):
                return self._given(alpha, refit)
            results = self._tuned(alpha, refit)
            # The user hears of the event's own path, and not again of each competing cause's.
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                rival = partial(self._of_another_cause, alpha, refit)
                with_rivals(self.analysis, rival, (results._hazard, None))
        return results

    def _of_another_cause(self, rule: Any, refit: bool, analysis: Analysis) -> Fitted:
        return replace(self, analysis=analysis)._tuned(rule, refit)._hazard, None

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
        folds, problem = draw_folds(tuner, self.analysis.study.sample), self._problem()
        tuned = problem.tune(tuner, folds, self.grid, self.max_features)
        report_early_end(tuned.path, chosen=tuned.best)
        path = path_results(self.model, problem, tuned.path)
        return RegularizedResults(path, path.alphas[tuned.best], tuned, str(tuner), folds, refit)
