"""Some outcomes' null models side by side, and the way from their products to p-values."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Floats, Ints, divide
from ..significance.hazard_ratios import first_estimates
from ..significance.outcome_model import OutcomeModel
from ..significance.saddlepoint import in_the_tail

# What is kept of each pair. Only genotypes have the last two.
FIELDS = ("z", "log_hazard_ratio", "extra_events", "n", "frequency")
Z, LOG_RATIO, EXTRA_EVENTS, OBSERVED, FREQUENCY = range(len(FIELDS))
_DETERMINED = 1e-4  # A smaller share of a variance is lost in single precision.
_NOTABLE = 0.02  # of a variance, for a trend to change the shape of a feature's residuals
_TAIL_ELEMENTS = 1 << 20


class Moments(NamedTuple):
    """The sums of some pairs: outcomes by features, or the features of one outcome.

    `variance` is zero for a pair that cannot be tested. `exposure` is the additive model's D, and
    `trend` the share of the variance that the vectors c take out, but for the mean's.
    """

    scores: Floats
    variance: Floats
    information: Floats
    exposure: Floats
    trend: Floats

    def scaled(self, factors: Floats) -> Moments:
        """The moments of features of which only these shares of the variance are left."""
        parts = self.variance, self.information, self.exposure
        return Moments(self.scores, *(part * factors for part in parts), self.trend)  # type: ignore[call-arg]


class Batch:
    """The vectors of some outcomes, each kind in one matrix.

    Attributes
    ----------
    models : list of OutcomeModel
    linear, quadratic, squares, clustered : ndarray
        The models' vectors, which they give up.
    starts : ndarray of int
        Where each outcome's rows of `linear` begin, and where the last ends.
    """

    def __init__(self, models: Sequence[OutcomeModel]) -> None:
        self.models = list(models)
        self.starts = np.cumsum([0, *(len(model.linear) for model in models)])
        self.linear, self.quadratic = self._stacked("linear"), self._stacked("quadratic")
        self.squares = self._stacked("squares")
        self.clustered = None if models[0].clustered is None else self._stacked("clustered")
        totals = self.quadratic[::2].sum(axis=1, dtype=np.float64)
        self._mean_factors = divide(1.0, np.sqrt(totals)).astype(np.float32)
        self._per_variance = np.array([[model.information_per_variance] for model in models])
        self._time_units = np.array([[model.time_unit] for model in models])

    def _stacked(self, name: str) -> Floats:
        """Move one kind of vector out of the models, without holding it twice."""
        parts = [np.atleast_2d(getattr(model, name)).shape for model in self.models]
        matrix, top = np.empty((sum(rows for rows, _ in parts), parts[0][1]), np.float32), 0
        for model, (rows, _) in zip(self.models, parts, strict=True):
            matrix[top : top + rows], top = vars(model).pop(name), top + rows
        return matrix

    def moments(self, linear: Floats, quadratic: Floats, outcomes: slice = slice(None)) -> Moments:
        """From the features' products with `linear`, and their squares' with `quadratic`."""
        starts = self.starts[:-1][outcomes]
        starts, squares = starts - starts[0], np.square(linear, dtype=np.float64)
        scores, squares[starts] = linear[starts].astype(np.float64), 0.0
        whole, explained = quadratic[::2].astype(np.float64), np.add.reduceat(squares, starts)
        variance = (whole - explained) * (whole - explained > _DETERMINED * whole)
        exposure = quadratic[1::2] * divide(variance, whole) * self._time_units[outcomes]
        trend = divide(explained - squares[starts + 1], whole)
        return Moments(scores, variance, variance * self._per_variance[outcomes], exposure, trend)

    def estimate(self, moments: Moments, skew: Floats, out: Floats) -> None:
        """Put in all pairs' first estimates, with normal p-values."""
        out[Z] = divide(moments.scores, np.sqrt(moments.variance))
        out[LOG_RATIO] = first_estimates(moments.scores, moments.information, skew).values
        out[EXTRA_EVENTS] = divide(moments.scores, moments.exposure)
        np.copyto(out[:OBSERVED], np.nan, where=moments.variance <= 0)

    def moments_of(self, outcome: int, residuals: Floats) -> tuple[Moments, Floats]:
        """One outcome's moments, for features in rows; and their products with `linear`."""
        linear = self.linear[self.starts[outcome] : self.starts[outcome + 1]] @ residuals.T
        quadratic = self.quadratic[2 * outcome : 2 * outcome + 2] @ np.square(residuals).T
        found = self.moments(linear, quadratic, slice(outcome, outcome + 1))
        return Moments(*(part[0] for part in found)), linear

    def refine(
        self,
        outcome: int,
        residuals: Floats,
        features: Ints,
        moments: Moments,
        linear: Floats,
        skew: Floats,
    ) -> Floats:
        """The exact z and log hazard ratio of one outcome's pairs with some features.

        Those are rows of `residuals`. `moments`, `linear` and `skew` have just their columns.
        """
        model, (scores, variance, information, _, trend) = self.models[outcome], moments
        read = partial(self._adjusted, outcome, residuals, features, linear, trend > _NOTABLE)
        z, first = divide(scores, np.sqrt(variance)), first_estimates(scores, information, skew)
        step = max(_TAIL_ELEMENTS // residuals.shape[1], 8)
        tail, large = in_the_tail(z), np.flatnonzero(first.need_fitting & (variance > 0))
        for at in (tail[start : start + step] for start in range(0, len(tail), step)):
            z[at] = model.calibrate(partial(read, at), scores[at], variance[at])
        for at in (large[start : start + step] for start in range(0, len(large), step)):
            sums = scores[at], information[at], first.have_no_events[at]
            coefs = model.log_ratios(read(at, slice(None), None), *sums)
            first.values[at] = np.where(coefs * scores[at] > 0, coefs, first.values[at])
        return np.where(variance > 0, [z, first.values], np.nan)

    def _adjusted(
        self,
        outcome: int,
        residuals: Floats,
        features: Ints,
        linear: Floats,
        has_trend: np.ndarray,
        tile: Ints,
        among: Ints | slice,
        rows: Ints | None,
    ) -> Floats:
        """Some features' residuals as columns, less what the outcome's vectors c take out."""
        at = tile[among]
        if rows is None:
            adjusted = residuals[features[at]]
        else:
            adjusted = residuals.take(features[at, None] * residuals.shape[1] + rows)
        a, some = self.quadratic[2 * outcome], slice(None) if rows is None else rows
        centring = self.linear[self.starts[outcome] + 1 : self.starts[outcome + 1]]
        adjusted -= linear[1, at, None] * self._mean_factors[outcome]
        if has_trend[at].any():
            functions = divide(centring[1:, some], a[some]).astype(np.float32)
            adjusted -= (linear[2:, at] * has_trend[at]).T @ functions
        return adjusted.T
