"""The null model: a feature is independent of the outcome, given the covariates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from ..numerics.arrays import Bools, Floats, divide
from ..storage.blocks import Block
from .saddlepoint import CENTRE
from .working_model import WorkingModel

_FEWEST_SPARE = 5


class Tests(NamedTuple):
    """For each feature, adjusted for the covariates.

    Attributes
    ----------
    z : ndarray
        The signed normal quantile of its p-value.
    scores, information : ndarray
        Cox's. The information is approximate, and serves for a first estimate of the effect.
    """

    z: Floats
    scores: Floats
    information: Floats


class Support(NamedTuple):
    """The independent pieces of information, and how many of them the covariates use up."""

    noun: str
    number: float
    used: float
    fewest: int
    ample: int = 0  # With fewer, the tail's model is cautious enough to cost much power.

    def as_students(self, z: Floats) -> Floats:
        """The normal quantiles of some statistics, read as t on the pieces that are left."""
        df = self.number - self.used - 1
        if df < 1:
            return np.zeros_like(z)
        return np.copysign(special.ndtri(np.maximum(special.stdtr(df, -np.abs(z)), 1e-300)), z)

    @property
    def is_enough(self) -> bool:
        """Whether the approximations can be trusted."""
        return self.number >= max(self.fewest, 2 * self.used + _FEWEST_SPARE * (self.used > 0))


class NullModel(ABC):
    """The distribution of a feature's score. Subclasses differ in what is independent.

    Attributes
    ----------
    working : WorkingModel
    supports : list of Support
    row_variances : ndarray, shape (n,)
        What each row adds to the modelled variance of a feature with unit variance.
    depth : int
        How many products it holds for each feature of a block.
    """

    row_variances: Floats

    def __init__(self, working: WorkingModel) -> None:
        self.working, self.depth = working, 0
        self.supports = [Support("event", working.n_events, working.basis.shape[1], 0)]

    @abstractmethod
    def _test(self, block: Block, sums: Floats, centre: Floats) -> Tests: ...

    @abstractmethod
    def _apply_covariance(self, adjusted: Floats, informed: Floats) -> Floats:
        """Multiply by the operator whose form is the scores' covariance.

        That is the blend of the modelled and the observed one, as in `saddlepoint.blended`.
        `informed` is the adjusted columns times Cox's information.
        """

    @abstractmethod
    def modelled_variance(self, adjusted: Floats) -> Floats:
        """The variance of the scores of some columns that are already adjusted."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, number: int) -> Floats:
        """Normal vectors, shape (n, number), whose products with features vary as scores do."""

    @abstractmethod
    def variances(self, block: Block, sums: Floats) -> Floats:
        """The variance of those products, for each feature of a block."""

    def test(self, block: Block, sums: Floats, centre: Floats | float = CENTRE) -> Tests:
        """Test each feature of a block, given its scan. A |z| up to `centre` is taken as normal."""
        tests = self._test(block, sums, np.broadcast_to(centre, sums.shape[1]))
        z = tests.z if block.gaps is None else tests.z / np.sqrt(self.observed_excess(block.gaps))
        return tests._replace(z=self.cautious(z))

    def observed_excess(self, gaps: Bools) -> Floats:
        """For features with gaps: the other rows' squared residuals, over their modelled variance.

        The two agree over all rows. But if the healthy lack a feature, the rest have more events
        than the model expects of them.
        """
        working, seen = self.working, 1.0 * ~gaps
        residuals, expected = working.residuals, working.expected
        # A feature is centred in its own rows, which takes their surplus events out of its score.
        surplus = divide(residuals @ seen, expected @ seen)
        left = (residuals[:, None] - np.outer(expected, surplus)) * seen
        squares = divide(divide(1.0, working.units.copies) @ left**2, working.squares.sum())
        modelled = divide(self.row_variances @ seen, self.row_variances.sum())
        return np.where(squares * modelled > 0, divide(squares, modelled), 1.0)

    def apply_moments(self, columns: Floats) -> list[Floats]:
        """Two operators for joint tests of features, each given the covariates.

        Their forms are Cox's information, by which features are adjusted for each other, and the
        covariance of their scores.
        """
        working = self.working
        adjusted = working.residualize(columns)
        informed = working.apply_information(adjusted)
        applied = informed, self._apply_covariance(adjusted, informed)
        return [working.orthogonal(vectors) for vectors in applied]

    @property
    def shortfall(self) -> Support | None:
        """What the study has too few of, if anything."""
        short = (support for support in self.supports if not support.is_enough)
        return min(short, key=lambda support: support.number - support.used, default=None)

    @property
    def scarcity(self) -> Support | None:
        """The shortfall, or else what the study has so few of that its p-values are too large."""
        scarce = (support for support in self.supports if support.number < support.ample)
        return self.shortfall or next(scarce, None)

    def cautious(self, z: Floats) -> Floats:
        """Normal quantiles as they are; in too small a study, after reading them as Student's t."""
        return z if (short := self.shortfall) is None else short.as_students(z)
