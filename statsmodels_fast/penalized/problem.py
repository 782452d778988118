"""A penalised fit of a study: from options to a path, tuned or not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..inputs import options
from ..inputs.columns import as_floats, as_series
from ..inputs.study import Study
from ..messages import warn
from ..numerics.arrays import Bools, Ints
from ..survival.scan import Scan
from .path import MAX_FEATURES, NOT_CONVERGED, Grid, Path, trace
from .penalties import Penalty, SamplePenalty, for_sample
from .tuning import PBIC, Folds, Tuned, Tuner, by_cross_validation, by_pbic


def read_grid(alphas: Any, n_alphas: int, min_ratio: float | None) -> Grid:
    """Check the options that define a grid."""
    if alphas is None:
        ratio = None if min_ratio is None else options.number(min_ratio, "min_ratio", 0, 1)
        return Grid(None, options.whole_number(n_alphas, "n_alphas", 2), ratio)
    if min_ratio is not None or n_alphas != Grid.size:
        raise ValueError(
            "n_alphas and min_ratio shape the default grid. Leave them out with alphas."
        )
    values = as_floats(as_series(np.atleast_1d(alphas), "alphas"), "alphas")
    if not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("alphas must be one or more finite numbers, none negative.")
    return Grid(np.unique(values)[::-1].copy())


@dataclass(frozen=True)
class PenalizedProblem:
    """A study with a penalty.

    Attributes
    ----------
    scan : Scan
        Of the study's features.
    keep : ndarray of int
        The features that are not penalised.
    model_of : callable
        Makes a model of a study, for penalty options that are functions.
    """

    study: Study
    scan: Scan
    penalty: Penalty
    keep: Ints
    standardize: bool
    model_of: Callable[[Study], Any]

    def _penalty_for(self, rows: Bools) -> SamplePenalty:
        def model() -> Any:
            return self.model_of(self.study.keep(rows & self.scan.risk.active))

        return for_sample(self.penalty, self.study.features.labels, self.keep, model)

    def path(self, grid: Grid, max_features: int | None = None) -> Path:
        """The path on the whole sample."""
        penalty = self._penalty_for(self.scan.risk.active)
        path = trace(self.scan, penalty, grid, self.standardize, max_features)
        if not len(path.alphas):
            raise ValueError(
                f"Not even the largest alpha has a solution: {path.stop_reason}. "
                "Use larger alphas, keep fewer features, or raise max_features."
            )
        return path

    def tune(self, path: Path, tuner: Tuner, folds: Folds | None) -> Tuned:
        """Choose among a path's alphas. Cross-validation needs the folds."""
        if isinstance(tuner, PBIC):
            return by_pbic(path, self.scan.risk, tuner)
        assert folds is not None
        return by_cross_validation(
            path, self.scan, self._penalty_for, self.standardize, folds, tuner
        )


def report_early_end(path: Path, chosen: int | None = None) -> None:
    """Warn if a path is shorter than was asked for, unless tuning had no need of the rest."""
    failed = (path.stop_reason or "").endswith(NOT_CONVERGED)
    matters = failed or chosen in (None, len(path.alphas) - 1)
    if matters and path.stop_reason not in (None, MAX_FEATURES):
        warn(
            f"The path ends early, at alpha = {path.alphas[-1]:.4g}, because {path.stop_reason}. "
            "The solutions up to there are exact. To stop sooner, set max_features or min_ratio.",
            ConvergenceWarning,
        )
