"""Tracing a penalised fit along a grid of alphas, at any width.

The solver sees only a working set. After it has solved a batch of alphas, one matrix product
checks the optimality conditions of all other features at all of them, so the wide matrix is read
once a batch and not once an alpha.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..inputs.study import MOST_DENSE_ELEMENTS, MOST_DENSE_FEATURES
from ..numerics.arrays import Bools, Floats, Ints, divide
from ..numerics.linalg import Cholesky
from ..survival.martingales import null_residuals
from ..survival.scan import Scan
from ..survival.units import Units
from .path import Grid, Path
from .penalties import Penalty, SamplePenalty
from .working_set import WorkingSet

# The optimality conditions must hold to this share of the largest standardised score.
TOLERANCE = 1e-11
MAX_ROUNDS = 10_000
_ALL_AT_ONCE = 256  # up to this many features, the working set is all of them
_BATCH = 12
_FEWEST_RECRUITS = 100
# A tall study recruits the features that are due, and so many more if they come this close.
_SPARE_RECRUITS, _NEARLY = 40, 0.8
_LONG_SOLVE = 1500  # with more features, solve one stage at a time, so that Ctrl-C is heard

# Why a path can end before its grid does.
MAX_FEATURES = "the next model has more than max_features features"
SATURATED = "the model is saturated, with as many features as the rows can support"
NO_MINIMUM = "the model is saturated, and the penalised loss has no minimum"
NOT_CONVERGED = "the solver did not converge"
TURNED = "the held-out loss has clearly turned (give min_ratio to go on)"
TOO_WIDE = "more features have entered than a dense model may hold"


class Tracer:
    """A path that is solved as far as it is asked for.

    It always solves on standardised features; ``standardize=False`` rescales the penalty.

    Attributes
    ----------
    alphas : ndarray
        The whole grid.
    stop_reason : str or None
        Why no further alpha can be solved.
    """

    def __init__(
        self,
        scan: Scan,
        units: Units,
        penalty: SamplePenalty,
        grid: Grid,
        standardize: bool,
        max_features: int | None = None,
    ) -> None:
        self.scan, self.rule = scan, penalty.rule
        self._size = units.restrict(scan.risk.active).size
        self.working = WorkingSet(scan)
        self.unit = np.ones(scan.source.width) if standardize else 1 / scan.spread
        self.usable = ~scan.constant & np.isfinite(penalty.weights)
        self.score = np.where(self.usable, scan.d / (scan.risk.total_weight * scan.spread), 0.0)
        self.lasso = np.where(self.usable, penalty.weights, 1.0) * self.rule.L1_wt * self.unit
        self.ridge = (1 - self.rule.L1_wt) * self.unit**2
        self.tolerance = TOLERANCE * max(float(np.abs(self.score).max()), 1e-3)
        # An alpha below this penalises no feature by more than the tolerance.
        self.least_alpha = self.tolerance / (float(self.lasso[self.usable].max(initial=0)) or 1.0)
        affordable = MOST_DENSE_ELEMENTS // (4 * scan.source.nobs)
        self.capacity = min(MOST_DENSE_FEATURES, max(affordable, _ALL_AT_ONCE))
        self.n_varying = int(np.count_nonzero(~scan.constant))

        self.pilot, self.to_pilot = np.zeros_like(self.score), np.zeros_like(self.score)
        if self.n_varying:
            self._set_pilot(penalty.start)
        if not len(self.working):
            narrow = self.usable.sum() <= _ALL_AT_ONCE
            self._add(np.flatnonzero(self.usable & (narrow | (self.lasso == 0))))
        first_entry, self._priority = self._first_entry()
        self.alphas, self.max_features = self._alphas(grid, first_entry), max_features
        self.stop_reason: str | None = None
        self._solutions: Floats = np.zeros((0, len(self.working)))  # a row for each stage
        self._pruned_at = -1
        self._is_tall = scan.source.nobs > scan.source.width
        self._checked: dict[int, Floats] = {}  # The latest stages' linear predictors, if tall.
        self._solver: Any = None  # It keeps its factor for as long as the working set stays.

    def _add(self, positions: Ints) -> None:
        if len(self.working) + len(positions) > self.capacity:
            raise ValueError(
                f"This needs an unpenalised fit of {len(positions):,} features, and the limit is "
                f"{self.capacity:,}. Keep fewer features, or give SCAD its start=."
            )
        self.working.add(positions)

    def _set_pilot(self, start: Floats | None) -> None:
        scan, varying = self.scan, np.flatnonzero(~self.scan.constant)
        diagonal = scan.d_diagonal / (scan.risk.total_weight * (scan.spread * self.unit) ** 2)
        if not (scale := self.rule._pilot_scale(diagonal[varying].mean())):
            return
        self.to_pilot = scale * self.unit
        if start is not None:
            self.pilot = self.to_pilot * np.abs(start) * scan.spread
        elif self.n_varying < self._size:
            self._add(varying)
            score = scan.d[varying] / (scan.risk.total_weight * scan.spread[varying])
            estimate = Cholesky(self.working.gram).solve(score)
            self.pilot[varying] = self.to_pilot[varying] * np.abs(estimate)
            self.working.retain(np.flatnonzero(self.usable[varying]))

    def _first_entry(self) -> tuple[float, Floats]:
        """The alpha at which a penalised feature first enters, and the alpha for each feature."""
        working, penalised = self.working, self.usable & (self.lasso > 0)
        kept = np.flatnonzero(self.lasso[working.positions] == 0)
        positions = working.positions[kept]
        cross: Floats = np.zeros((0, len(self.score)))
        if len(kept):
            vectors = working.fitted(working.linear(np.eye(len(working))[kept]))
            cross = self.scan.reduce_products(vectors, np.divide, len(kept), self.scan.spread)
        gram, alpha = working.gram[np.ix_(kept, kept)], 0.0
        # A ridge term shrinks the kept features too, so the answer depends on itself.
        for _ in range(200 if len(kept) and self.ridge.any() else 1):
            gradient = self.score
            if len(kept):
                ridged = gram + np.diag(alpha * self.ridge[positions])
                gradient = gradient - Cholesky(ridged).solve(self.score[positions]) @ cross
            entry = divide(np.abs(gradient), self.lasso, where=penalised)
            entry = self.rule._entry_alphas(entry, self.pilot) * penalised
            previous, alpha = alpha, float(entry.max())
            if abs(alpha - previous) <= 1e-9 * alpha:
                break
        return alpha, entry

    def _alphas(self, grid: Grid, first_entry: float) -> Floats:
        # Where nothing can enter, any grid gives the same solutions.
        top = 1.000001 * first_entry if first_entry > self.least_alpha else 1.0
        return grid.values(top, 0.05 if self._size < self.n_varying else 1e-4)

    def advance(self, length: int) -> int:
        """Solve up to so many alphas of the grid, and return how many of them are solved."""
        from ..kernels import elastic_net

        steps, most_features = self.rule.steps, self.max_features
        alphas = np.repeat(self.alphas[:length], steps)  # Each step is a stage of its own.
        saturation = self.scan.risk.max_rank
        can_saturate = not self.ridge.any() and self.usable.sum() > saturation
        most = min(
            saturation - 1 if can_saturate else self.capacity, most_features or self.capacity
        )
        most_nonzero = np.full(len(alphas), self.capacity)
        most_nonzero[steps - 1 :: steps] = most
        stride, self._checked = min(len(alphas) - len(self._solutions), _BATCH), {}

        while (done := len(self._solutions)) < len(alphas) and not self.stop_reason:
            outside = self._renew_working_set()
            if self.stop_reason:
                break
            batch = slice(done, done + self._batch_size(bool(outside.any()), len(alphas)))
            solved, status = self._solve(self._solutions, alphas[batch], most_nonzero[batch])
            if outside.any() and len(solved):
                valid, self._priority = self._check(solved, done, stride, outside)
                if valid < len(solved):
                    solved, status = solved[:valid], elastic_net.FINISHED
            self._solutions = np.vstack([self._solutions, solved])
            if status != elastic_net.TOO_MANY:
                failures = {
                    elastic_net.UNBOUNDED: NO_MINIMUM,
                    elastic_net.NOT_CONVERGED: NOT_CONVERGED,
                }
                self.stop_reason = failures.get(status)
            elif most_features is not None and np.count_nonzero(solved[-1]) > most_features:
                self._solutions, self.stop_reason = self._solutions[:-steps], MAX_FEATURES
            elif len(self._solutions) < steps * len(self.alphas):
                self.stop_reason = SATURATED
        return min(len(self._solutions) // steps, length)

    def _renew_working_set(self) -> Bools:
        """Prune and recruit, and return the features that are still outside."""
        outside, solutions = self.usable.copy(), self._solutions
        outside[self.working.positions] = False
        if outside.any():
            # Pruning twice at one stage could drop and recruit the same features for ever.
            roomy = 2 * int(solutions.any(axis=0).sum()) + 3 * _FEWEST_RECRUITS
            crowded = len(self.working) > self.capacity - _FEWEST_RECRUITS
            crowded |= len(self.working) > roomy and not self._is_tall
            if (crowded or self._is_tall) and len(solutions) > self._pruned_at:
                spared = (self._priority[self.working.positions] > _NEARLY) & (not crowded)
                self._solutions = self._prune(solutions, outside, spared)
                self._pruned_at = len(solutions)
            if len(self.working) >= self.capacity:
                self.stop_reason = TOO_WIDE
            else:
                self._solutions = self._recruit(self._solutions, outside, self._priority)
        return outside

    def _batch_size(self, needs_checks: bool, stages: int) -> int:
        if len(self.working) > _LONG_SOLVE:
            return 1
        return _BATCH if needs_checks else stages

    def _prune(self, solutions: Floats, outside: Bools, spared: Bools) -> Floats:
        """Make room by letting go of the features that have never entered, but for some."""
        needed = spared | solutions.any(axis=0) | (self.lasso[self.working.positions] == 0)
        outside[self.working.positions[~needed]] = True
        self.working.retain(np.flatnonzero(needed))
        self._solver = None
        return solutions[:, needed]

    def _recruit(self, solutions: Floats, outside: Bools, priority: Floats) -> Floats:
        """Add the features that are closest to entering: a strong rule, by rank and not by cut."""
        nonzero = np.count_nonzero(solutions[-1]) if len(solutions) else 0
        candidates = np.flatnonzero(outside)
        most = max(_FEWEST_RECRUITS, nonzero)
        if len(solutions) and self._is_tall:  # Each member is costly, and so is each further pass.
            candidates = candidates[priority[candidates] > _NEARLY]
            most = min(np.count_nonzero(priority[candidates] > 1) + _SPARE_RECRUITS, 3 * most)
        if not (number := min(most, len(candidates), self.capacity - len(self.working))):
            return solutions
        ranks = priority[candidates]
        # Taking all ties lets the first of a set of duplicates be the one that enters.
        cut = np.partition(ranks, -number)[-number]
        above, level = candidates[ranks > cut], candidates[ranks == cut]
        recruits = np.sort(np.r_[above, level[: number - len(above)]])
        self.working.add(recruits)
        self._solver = None
        outside[recruits] = False
        return np.hstack([solutions, np.zeros((len(solutions), len(recruits)))])

    def _solve(self, solutions: Floats, alphas: Floats, most_nonzero: Ints) -> tuple[Floats, int]:
        from ..kernels import elastic_net

        members = self.working.positions
        coefs = solutions[-1].copy() if len(solutions) else np.zeros(len(members))
        if self._solver is None:
            problem = self.working.gram, self.score[members], self.ridge[members]
            self._solver = elastic_net.Solver(*problem, self.tolerance, MAX_ROUNDS)
        solver = self._solver
        lasso, pilot = self.lasso[members], self.pilot[members]
        if self.rule.steps == 1:
            thresholds = lasso * self.rule._levels(alphas, pilot)
            return solver.solve(coefs, alphas, thresholds, most_nonzero)
        # With several steps, each solution is the pilot of the next.
        found: list[Floats] = [np.empty((0, len(members)))]
        for stage in range(len(alphas)):
            if stage or len(solutions):
                pilot = self.to_pilot[members] * np.abs(coefs)
            thresholds = lasso * self.rule._levels(alphas[[stage]], pilot)
            solved, status = solver.solve(coefs, alphas[[stage]], thresholds, most_nonzero[[stage]])
            found.append(solved)
            if status != elastic_net.FINISHED:
                break
        return np.vstack(found), status

    def _check(self, solved: Floats, done: int, stride: int, outside: Bools) -> tuple[int, Floats]:
        """How many solutions hold for all features, and how close each feature is to entering.

        If all hold in a tall study, that is a forecast for `stride` stages further on.
        """
        scan, linear = self.scan, self.working.linear(solved)
        stages = np.maximum(np.repeat(self.alphas, self.rule.steps)[done:], self.least_alpha)
        alphas, ahead = stages[: len(solved)], stages[: len(solved) + stride][-1]
        # A feature's product with one of these is its gradient at that stage, over alpha.
        residuals = null_residuals(scan.risk)[:, None] / scan.risk.total_weight
        vectors = (residuals - self.working.fitted(linear)) / alphas
        # After the first of several steps, a feature outside the working set has a pilot of zero.
        with_pilot = len(solved) if self.rule.steps == 1 else int(done == 0)
        with_pilot *= bool(self.pilot.any())
        check = partial(_optimality, alphas, ahead, with_pilot, self.rule, self.tolerance)
        first_failure, priority, forecast = scan.reduce_products(
            vectors, check, 3, scan.spread, self.lasso, self.pilot
        )
        valid = int(first_failure[outside].min())
        if not self._is_tall:
            return valid, priority
        sound = [*self._checked.items(), *enumerate(linear.T[:valid], done)]
        self._checked = dict(sound[-_BATCH:])
        if valid == len(solved):
            return valid, forecast
        return min(valid, max(len(solved) - 1 - self.rule.steps, 0)), priority  # A line needs two.

    @property
    def _at_alphas(self) -> Floats:
        return self._solutions[self.rule.steps - 1 :: self.rule.steps]

    def linear(self, alphas: slice) -> Floats:
        """The centred linear predictor at some of the solved alphas, shape (n, alphas)."""
        stages = range(self.rule.steps - 1, len(self._solutions), self.rule.steps)[alphas]
        if stages and all(stage in self._checked for stage in stages):
            return np.column_stack([self._checked[stage] for stage in stages])
        return self.working.linear(self._at_alphas[alphas])

    def path(self, length: int) -> Path:
        """The first solutions."""
        scan, solutions = self.scan, self._at_alphas[:length]
        used = np.flatnonzero(solutions.any(axis=0))
        used = used[np.argsort(self.working.positions[used])]
        positions = self.working.positions[used]
        coefs, values = solutions[:, used] / scan.spread[positions], scan.columns(positions)
        return Path(
            self.alphas[:length], positions, coefs, values, scan.mean[positions], self.stop_reason
        )


def _optimality(
    alphas: Floats,
    ahead: float,
    with_pilot: int,
    rule: Penalty,
    tolerance: float,
    products: Floats,
    spread: Floats,
    lasso: Floats,
    pilot: Floats,
) -> Floats:
    """For each feature of a block: the first stage at which it should enter, and by how much.

    The last row forecasts the second for the alpha `ahead`, from a straight line in the gradient.
    """
    before = max(len(alphas) - 1 - rule.steps, 0)
    earlier, last = products[before] * alphas[before], products[-1] * alphas[-1]
    forecast = last + divide(alphas[-1] - ahead, alphas[before] - alphas[-1]) * (last - earlier)
    np.abs(products, out=products)
    if with_pilot:
        lowered = np.maximum(
            rule._levels(alphas[:with_pilot], pilot), TOLERANCE * alphas[:with_pilot, None]
        )
        products[:with_pilot] *= alphas[:with_pilot, None] / lowered
    limit = lasso * spread
    worst = products.max(axis=0)
    first_failure = np.full(len(worst), float(len(alphas)))
    suspects = np.flatnonzero(worst > limit)
    excess = (products[:, suspects] - limit[suspects]) * alphas[:, None] > tolerance * spread[
        suspects
    ]
    first_failure[suspects] = np.where(excess.any(axis=0), excess.argmax(axis=0), len(alphas))
    forecast = np.maximum(np.abs(forecast) / ahead, worst)
    return np.array([first_failure, divide(worst, limit), divide(forecast, limit)])
