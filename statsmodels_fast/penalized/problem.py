"""A penalised fit of a study: from options to a path, tuned or not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..inputs import options
from ..inputs.columns import as_floats, as_series
from ..inputs.study import MOST_DENSE_ELEMENTS, Study
from ..messages import warn
from ..numerics.arrays import Bools, Floats, Ints
from ..storage.source import FeatureSource
from ..survival.equations import equations
from ..survival.martingales import apply_h, null_residuals
from ..survival.risksets import RiskSets
from ..survival.scan import Scan
from .path import MAX_FEATURES, NOT_CONVERGED, Grid, Path, trace
from .penalties import Penalty, SamplePenalty, for_sample
from .ridge import ProfiledLoss, Ridge
from .tuning import PBIC, Folds, Tuned, Tuner, by_cross_validation, by_pbic, map_folds

# A ridge's default grid is shortened to hold about this many coefficients.
_PATH_ELEMENTS = 4_000_000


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

        def score(
            source: FeatureSource, part: tuple[RiskSets, RiskSets]
        ) -> tuple[Floats, str | None]:
            return self._held_out_losses(Scan(source, part[0]), part[1], path.alphas)

        results = map_folds(score, self.scan.source, folds.parts)
        return by_cross_validation(path, results, folds, tuner)

    def _held_out_losses(
        self, training: Scan, testing: RiskSets, alphas: Floats
    ) -> tuple[Floats, str | None]:
        penalty = self._penalty_for(training.risk.active)
        fit = trace(training, penalty, Grid(alphas), self.standardize)
        return equations(testing, fit.values).loss(fit.coefs), fit.stop_reason


class RidgePath(Path):
    """A path on which no coefficient is zero.

    `positions` are all features. In place of their columns, `values` has the linear predictor at
    each alpha.
    """


class RidgeProblem(PenalizedProblem):
    """A study with the ridge penalty."""

    def _ridge(self, scan: Scan) -> Ridge:
        loss = ProfiledLoss(scan, self.keep)
        return Ridge.of(loss, loss.scale(self.standardize))

    def path(self, grid: Grid, max_features: int | None = None) -> Path:  # noqa: D102
        if max_features is not None:
            raise ValueError(
                "A ridge keeps every feature. Leave max_features out, or use fast_signature(k=...)."
            )
        scan, width, risk = self.scan, self.scan.source.width, self.scan.risk
        ridge = self._ridge(scan)
        if grid.size == Grid.size:
            grid = replace(grid, size=int(np.clip(_PATH_ELEMENTS // width, 20, Grid.size)))
        # From a tenth of a degree of freedom, down to where the penalty hardly acts.
        alphas = grid.values(10 * ridge.trace / risk.total_weight or 1.0, 1e-3 / risk.size)
        if len(alphas) * width > MOST_DENSE_ELEMENTS:
            raise ValueError(
                f"{len(alphas):,} coefficients for each of {width:,} features are more than the "
                f"limit of {MOST_DENSE_ELEMENTS:,} values. Use fewer alphas."
            )
        penalties, loss = alphas * risk.total_weight, ridge.loss
        linear = ridge.linear(penalties, loss.residuals)
        coefs = ridge.coefs(penalties, loss.residuals, linear)
        coefs[:, self.keep] = loss.kept_coefs(linear).T
        linear = loss.with_kept(linear) + coefs @ scan.mean
        return RidgePath(alphas, np.arange(width), coefs, linear, scan.mean, None)

    def tune(self, path: Path, tuner: Tuner, folds: Folds | None) -> Tuned:  # noqa: D102
        if isinstance(tuner, PBIC):
            raise ValueError('PBIC counts features, and a ridge keeps them all. Use "cv".')
        return super().tune(path, tuner, folds)

    def _held_out_losses(
        self, training: Scan, testing: RiskSets, alphas: Floats
    ) -> tuple[Floats, str | None]:
        ridge = self._ridge(training)
        linear = ridge.linear(alphas * training.risk.total_weight, ridge.loss.residuals)
        linear = testing.centre(ridge.loss.with_kept(linear))
        quadratic = np.einsum("ij,ij->j", linear, apply_h(testing, linear))
        return quadratic - 2 * null_residuals(testing) @ linear, None


def pose(
    study: Study,
    scan: Scan,
    penalty: Penalty,
    keep: Ints,
    standardize: bool,
    model_of: Callable[[Study], Any],
) -> PenalizedProblem:
    """The problem that suits a penalty."""
    kind = PenalizedProblem if penalty.L1_wt else RidgeProblem
    return kind(study, scan, penalty, keep, standardize, model_of)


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
