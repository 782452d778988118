"""The null model: a feature is independent of the outcome, given the covariates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from ..numerics.arrays import Floats
from ..storage.blocks import Block
from .working_model import WorkingModel

_FEWEST_SPARE = 5


class Moments(NamedTuple):
    """For a few features adjusted for the covariates: all that their joint score tests need.

    Attributes
    ----------
    scores : ndarray, shape (m,)
    information : ndarray, shape (m, m)
        By which the features are adjusted for each other.
    covariance : ndarray, shape (m, m)
        The blend of the modelled and the observed one, as in `saddlepoint.blended`.
    """

    scores: Floats
    information: Floats
    covariance: Floats


class Support(NamedTuple):
    """The independent pieces of information, and how many of them the covariates use up."""

    noun: str
    number: float
    used: float
    fewest: int
    ample: int = 0  # With fewer, the tail's model is cautious enough to cost much power.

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
    depth : int
        How many products it holds for each feature of a block.
    """

    def __init__(self, working: WorkingModel) -> None:
        self.working, self.depth = working, 0
        self.supports = [Support("event", working.n_events, working.basis.shape[1], 0)]

    @abstractmethod
    def _calibrated(self, block: Block, sums: Floats) -> Floats: ...

    @abstractmethod
    def moments(self, columns: Floats) -> Moments:
        """The scores of some complete columns, and their joint distribution."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, number: int) -> Floats:
        """Normal vectors, shape (n, number), whose products with features vary as scores do."""

    @abstractmethod
    def variances(self, block: Block, sums: Floats) -> Floats:
        """The variance of those products, for each feature of a block."""

    def calibrated(self, block: Block, sums: Floats) -> Floats:
        """The signed normal quantile of each feature's p-value. `sums` is the block's scan."""
        return self.cautious(self._calibrated(block, sums))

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
        if (short := self.shortfall) is None:
            return z
        df = short.number - short.used - 1
        if df < 1:
            return np.zeros_like(z)
        return np.copysign(special.ndtri(np.maximum(special.stdtr(df, -np.abs(z)), 1e-300)), z)
