"""A penalised fit of a study: from options to a path, tuned or not."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..analysis import Analysis
from ..inputs import options
from ..inputs.columns import as_floats, as_series
from ..inputs.study import MOST_DENSE_ELEMENTS, Study
from ..kernels import walk as w
from ..messages import warn
from ..numerics.arrays import Bools, Floats
from ..storage.blocks import Reading
from ..storage.source import FeatureSource
from ..survival.risksets import RiskSets
from ..survival.scan import Scan
from ..survival.steps import plan_walk
from .path import Grid, Path
from .penalties import Penalty, SamplePenalty, for_sample
from .ridge import ProfiledLoss, Ridge
from .tracer import MAX_FEATURES, NOT_CONVERGED, TURNED, Tracer
from .tuning import (
    COUNTED_BY_PBIC,
    INSTALMENT,
    PBIC,
    FoldLosses,
    Folds,
    Tuned,
    Tuner,
    alphas_to_add,
    by_cross_validation,
    by_pbic,
    map_folds,
    share_out,
)

# A ridge's default grid is shortened to hold about this many coefficients.
_PATH_ELEMENTS = 4_000_000
# From this many rows times features squared, whole paths for all folds take long.
_LONG_PATH = 10**10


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
    """An analysis with a penalty, which spares its kept columns.

    Attributes
    ----------
    scan : Scan
        Of the study's features.
    model_of : callable
        Makes a model of a study, for penalty options that are functions.
    """

    analysis: Analysis
    scan: Scan
    penalty: Penalty
    standardize: bool
    model_of: Callable[[Study], Any]

    def _penalty_for(self, rows: Bools) -> SamplePenalty:
        study = self.analysis.study

        def model() -> Any:
            return self.model_of(study.keep(rows & self.scan.risk.active))

        return for_sample(self.penalty, study.features.labels, self.analysis.kept, model)

    def _tracer(self, scan: Scan, grid: Grid, max_features: int | None = None) -> Tracer:
        penalty = self._penalty_for(scan.risk.active)
        return Tracer(scan, self.analysis.units, penalty, grid, self.standardize, max_features)

    def path(self, grid: Grid, max_features: int | None = None) -> Path:
        """The path on the whole sample."""
        tracer = self._tracer(self.scan, grid, max_features)
        return _checked(tracer.path(tracer.advance(len(tracer.alphas))))

    def tune(
        self, tuner: Tuner, folds: Folds | None, grid: Grid, max_features: int | None = None
    ) -> Tuned:
        """Trace a path and choose among its alphas. Cross-validation needs the folds."""
        if isinstance(tuner, PBIC):
            if self.analysis.study.facts.sampled_weights:
                warn(COUNTED_BY_PBIC)
            return by_pbic(self.path(grid, max_features), self.scan.risk, tuner)
        assert folds is not None
        path, results = self._cross_validated(folds, grid, max_features)
        return by_cross_validation(path, results, folds, tuner)

    def _cross_validated(
        self, folds: Folds, grid: Grid, max_features: int | None
    ) -> tuple[Path, list[FoldLosses]]:
        n, width = self.scan.source.nobs, self.scan.source.width
        if self.penalty.L1_wt and grid.is_open and n * min(n, width) ** 2 >= _LONG_PATH:
            return self._until_turned(folds, grid, max_features)
        path = self.path(grid, max_features)

        def score(source: FeatureSource, part: tuple[RiskSets, RiskSets]) -> FoldLosses:
            linear, reason = self._linear(Scan(source, part[0]), path.alphas)
            return FoldLosses(_losses(part[1], linear), reason)

        return path, map_folds(score, self.scan.source, folds.parts)

    def _linear(self, training: Scan, alphas: Floats) -> tuple[Floats, str | None]:
        """All rows' linear predictors from a fit to some of them, and why its path ends."""
        tracer = self._tracer(training, Grid(alphas))
        return tracer.linear(slice(tracer.advance(len(alphas)))), tracer.stop_reason

    def _until_turned(
        self, folds: Folds, grid: Grid, max_features: int | None
    ) -> tuple[Path, list[FoldLosses]]:
        """Trace all paths side by side, and spare the large models that only fit noise."""
        scan, numbers = copy.copy(self.scan), range(len(folds.parts))
        workers, scan.source = share_out(scan.source, len(numbers) + 1)
        whole = self._tracer(scan, grid, max_features)
        tracers = workers.map(
            lambda part: self._tracer(Scan(scan.source, part[0]), Grid(whole.alphas)),
            folds.parts,
            "Cross-validating",
        )

        def extend(stretch: slice, fold: int | None) -> Any:
            if fold is None:
                return whole.advance(stretch.stop)
            tracers[fold].advance(stretch.stop)
            return _losses(folds.parts[fold][1], tracers[fold].linear(stretch))

        losses, length, more = [np.empty(0) for _ in numbers], 0, INSTALMENT
        while more and not whole.stop_reason and length < len(whole.alphas):
            task = partial(extend, slice(length, length + more))
            length, *further = workers.map(task, [None, *numbers], "Cross-validating")
            losses = [np.r_[pair][:length] for pair in zip(losses, further, strict=True)]
            if not length or min(map(len, losses)) < length:
                break
            more = alphas_to_add(np.array(losses), folds)
        path = _checked(whole.path(length))
        results = [FoldLosses(own, t.stop_reason) for own, t in zip(losses, tracers, strict=True)]
        turned = not more and length < len(whole.alphas)
        return replace(path, stop_reason=TURNED) if turned else path, results


def _checked(path: Path) -> Path:
    if not len(path.alphas):
        raise ValueError(
            f"Not even the largest alpha has a solution: {path.stop_reason}. "
            "Use larger alphas, keep fewer features, or raise max_features."
        )
    return path


def _losses(testing: RiskSets, linear: Floats) -> Floats:
    """The loss of the held-out rows, for each column of linear predictors."""
    sums = (
        Reading().block(linear).scan(plan_walk(testing)) if linear.size else np.empty((w.SUMS, 0))
    )
    return sums[w.D_DIAGONAL] - 2 * sums[w.SCORE]


class RidgePath(Path):
    """A path on which no coefficient is zero.

    `positions` are all features. In place of their columns, `values` has the linear predictor at
    each alpha.
    """


class RidgeProblem(PenalizedProblem):
    """A study with the ridge penalty."""

    def _ridge(self, scan: Scan) -> Ridge:
        loss = ProfiledLoss(scan, self.analysis.kept)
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
        largest = 10 * ridge.trace / risk.total_weight or 1.0
        alphas = grid.values(largest, 1e-3 / self.analysis.units.size)
        if len(alphas) * width > MOST_DENSE_ELEMENTS:
            raise ValueError(
                f"{len(alphas):,} coefficients for each of {width:,} features are more than the "
                f"limit of {MOST_DENSE_ELEMENTS:,} values. Use fewer alphas."
            )
        penalties, loss = alphas * risk.total_weight, ridge.loss
        linear = ridge.linear(penalties, loss.residuals)
        coefs = ridge.coefs(penalties, loss.residuals, linear)
        coefs[:, self.analysis.kept] = loss.kept_coefs(linear).T
        linear = loss.with_kept(linear) + coefs @ scan.mean
        return RidgePath(alphas, np.arange(width), coefs, linear, scan.mean, None)

    def tune(  # noqa: D102
        self, tuner: Tuner, folds: Folds | None, grid: Grid, max_features: int | None = None
    ) -> Tuned:
        if isinstance(tuner, PBIC):
            raise ValueError('PBIC counts features, and a ridge keeps them all. Use "cv".')
        return super().tune(tuner, folds, grid, max_features)

    def _linear(self, training: Scan, alphas: Floats) -> tuple[Floats, str | None]:
        ridge = self._ridge(training)
        linear = ridge.linear(alphas * training.risk.total_weight, ridge.loss.residuals)
        return ridge.loss.with_kept(linear), None


def pose(
    analysis: Analysis,
    scan: Scan,
    penalty: Penalty,
    standardize: bool,
    model_of: Callable[[Study], Any],
) -> PenalizedProblem:
    """The problem that suits a penalty."""
    kind = PenalizedProblem if penalty.L1_wt else RidgeProblem
    return kind(analysis, scan, penalty, standardize, model_of)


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
