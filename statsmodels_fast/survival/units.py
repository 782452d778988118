"""What is independent in a study, and sums over those units.

===========  ===================  ================================================
cov_type     a unit is            a weight of 10 means
===========  ===================  ================================================
"nonrobust"  one copy of a row    ten independent people, who happen to be alike
"robust"     a row                one sampled person, who stands for ten
"cluster"    a group of rows      either, since the ten would share their cluster
===========  ===================  ================================================
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints, divide, scale_rows, sum_by_group

COV_TYPES = ("nonrobust", "robust", "cluster")


def are_whole(weights: Floats) -> bool:
    """Whether weights could be numbers of rows."""
    return np.array_equal(weights, np.rint(weights))


@dataclass(frozen=True)
class Units:
    """The independent units of a sample.

    Attributes
    ----------
    cov_type : str
    weights : ndarray, shape (n,)
    clusters : ndarray of int or None
        Each row's cluster; None unless `cov_type` is "cluster".
    repeats_rows : bool
        Whether a weight is a whole number of people, so that it adds to the sample's size.
    """

    cov_type: str
    weights: Floats
    clusters: Ints | None = None
    repeats_rows: bool = False

    @classmethod
    def of(
        cls, weights: Floats, groups: Ints | None, cov_type: str | None, look_sampled: bool = False
    ) -> Units:
        """The units that `cov_type` names, or else those that the groups and weights suggest.

        "cluster" does not say what a weight is. There, whole numbers are people unless they
        `look_sampled`.
        """
        whole = are_whole(weights)
        if cov_type is None:
            cov_type = "cluster" if groups is not None else "nonrobust" if whole else "robust"
        if cov_type == "cluster":
            return cls(cov_type, weights, groups, whole and not look_sampled)
        return cls(cov_type, weights, None, whole and cov_type == "nonrobust")

    def restrict(self, rows: Bools) -> Units:
        """The units of some rows. The others stay in place, with weight zero."""
        return replace(self, weights=self.weights * rows)

    @property
    def is_robust(self) -> bool:
        """Whether each row is one observation, whose variance its own residual must show."""
        return self.cov_type != "nonrobust"

    @cached_property
    def copies(self) -> Floats:
        """How many independent observations each row holds."""
        return 1.0 * (self.weights > 0) if self.is_robust else self.weights

    @property
    def copy_weights(self) -> Floats:
        """What one of those observations weighs."""
        return divide(self.weights, self.copies)

    @property
    def size(self) -> int:
        """The sample size n of rules such as n / log n."""
        return int(self.weights.sum() if self.repeats_rows else np.count_nonzero(self.weights))

    @property
    def codes(self) -> Ints:
        """Each row's cluster, or else its own number."""
        return np.arange(len(self.weights)) if self.clusters is None else self.clusters

    @cached_property
    def n_clusters(self) -> int | None:
        """How many clusters have any weight."""
        if self.clusters is None:
            return None
        return int(np.count_nonzero(np.bincount(self.clusters, self.weights)))

    def independent(self, contributions: Floats) -> Floats:
        """From what each row adds to some sums, terms whose squares add up to their variances.

        A cluster's rows are added together. A row of w copies adds w times as much as one of them,
        but has only w times the variance, so it is divided by the root of w.
        """
        if self.is_robust:
            return sum_by_group(self.clusters, contributions)
        return scale_rows(divide(1.0, np.sqrt(self.copies)), contributions)

    def variances(self, contributions: Floats) -> Floats:
        """The variance of each column's sum."""
        terms = self.independent(contributions)
        return np.einsum("i...,i...->...", terms, terms)

    def covariance(self, contributions: Floats) -> Floats:
        """The covariance matrix of the columns' sums."""
        terms = self.independent(contributions)
        return terms.T @ terms
