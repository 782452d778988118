"""Scores with sampling weights or clusters: ``cov_type="robust"`` and ``"cluster"``.

A weight may depend on the outcome, as in a case-cohort study, and a cluster's events depend on each
other. So events no longer pick rows at random. But under the null a feature is no more tied to its
own row's weighted residual u than to that of any similar row, and likewise for whole clusters.

With R the feature's residuals, the score has a part between clusters and a part within them:

    sum(u R) = sum over clusters of total(u) mean(R) + sum over rows of u (R - mean(R))

Each part's variance is raked to what the study shows, as `raking` explains.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..kernels import walk as w
from ..numerics.arrays import Floats, Ints, divide, scale_rows, sum_by_group, summing_matrix
from ..storage.blocks import Block
from . import saddlepoint
from .moments import AdjustedMoments, Squares
from .null_model import NullModel, Support, Tests
from .raking import rake
from .residual_tail import ResidualTail
from .working_model import EVENTS_PER_COLUMN, WorkingModel

_FEWEST_CLUSTERS, _AMPLE_CLUSTERS = 10, 40


class WeightedRows(NullModel):
    """The null model of independent rows, each one observation whatever its weight."""

    def __init__(self, working: WorkingModel) -> None:
        super().__init__(working)
        risk, strata = working.risk, working.risk.strata
        # Only the part of a weight that the outcome does not explain may go with a feature.
        status = risk.status.astype(np.intp)
        typical = divide(np.bincount(status, risk.weights), np.bincount(status, risk.active))
        self._scale = divide(risk.weights, typical[status]) * (working.expected > 0)
        level = divide(np.bincount(strata, working.squares), np.bincount(strata, self._scale**2))
        modelled = self._scale**2 * level[strata]
        retained = working.regression.retained * working.regression.left_of_rows
        self.row_variances = modelled * rake(
            modelled * retained, working.squares, working.variance_terms, working.n_events
        )
        jumps = saddlepoint.Jumps.of_residuals(
            self.row_variances, working.residuals, self._scale, working.n_events
        )
        by_follow_up = self._scale**2 * working.cumulative
        by_follow_up *= divide(self.row_variances.sum(), by_follow_up.sum())
        self.tail = ResidualTail(
            working.units, working.residuals, self.row_variances, by_follow_up, jumps
        )

    def modelled_variance(self, adjusted: Floats) -> Floats:  # noqa: D102
        return np.maximum(np.einsum("ij,ij->j", adjusted, self._apply_v(adjusted)), 0.0)

    def _apply_v(self, adjusted: Floats) -> Floats:
        """Multiply by the operator whose form is the modelled variance."""
        return scale_rows(self.row_variances, adjusted)

    def _squares(self) -> Squares:
        """That form as a sum of squares."""
        return Squares(self.row_variances)

    @cached_property
    def _moments(self) -> AdjustedMoments:
        return AdjustedMoments(self.working, self._apply_v, self._squares())

    def variances(self, block: Block, sums: Floats) -> Floats:  # noqa: D102
        return self._moments.of(block, sums)[1]

    def _test(self, block: Block, sums: Floats, centre: Floats) -> Tests:
        scores, variance, information = self._moments.of(block, sums)
        z = divide(scores, np.sqrt(variance))
        for at, columns in block.centred_tiles(saddlepoint.in_the_tail(z, centre), sums[w.MEAN]):
            z[at] = self.tail.calibrate(self.working.residualize(columns), scores[at], variance[at])
        return Tests(z, scores, information)

    def _apply_covariance(self, adjusted: Floats, informed: Floats) -> Floats:
        return scale_rows(
            saddlepoint.blended(self.row_variances, self.working.residuals**2), adjusted
        )

    def draw(self, rng: np.random.Generator, number: int) -> Floats:  # noqa: D102
        return self.working.orthogonal(_noise(rng, self.row_variances, number))


class Clusters(WeightedRows):
    """The null model of independent groups of rows.

    Attributes
    ----------
    between, within : ndarray, shapes (clusters,) and (n,)
        What multiplies the square of a feature's mean in each cluster, and of a row's distance
        from that.
    """

    def __init__(self, working: WorkingModel, groups: Ints) -> None:
        super().__init__(working)
        self._groups, rows = groups, self.row_variances
        totals, of_rows = sum_by_group(groups, working.residuals), np.bincount(groups, rows)
        regression, by_terms = working.regression, working.regression.cluster_leverages
        # Outcomes that share a regression must also share the features' means in the clusters.
        parts = regression.weights if working.is_shared else rows
        self._shares = divide(parts, np.bincount(groups, parts)[groups])
        self._mean = summing_matrix(groups, len(totals), self._shares)
        n_clusters = len(np.unique(groups[working.risk.event_weights > 0]))
        self.supports.append(
            Support("cluster", n_clusters, by_terms.sum(), _FEWEST_CLUSTERS, _AMPLE_CLUSTERS)
        )

        # A cluster's size can be its rows or its follow-up. Both can depend on the outcome, since
        # recurrent events add rows and other events end follow-up. That would bias the variance,
        # so use the one that goes less with the residuals.
        exposure = np.bincount(groups, self._scale**2 * working.cumulative)
        size = min(of_rows, exposure, key=lambda x: abs(divide(totals @ x, x.sum())))
        terms = np.log(np.where(size > 0, size, 1.0))[:, None]
        if working.variance_terms.shape[1] < n_clusters / EVENTS_PER_COLUMN:
            terms = np.hstack([terms, self._mean @ working.variance_terms])
        retained = np.maximum(1 - by_terms, 0.0) * (self._mean @ regression.left_of_clusters)
        self.between = size * rake(size * retained, totals**2, terms, n_clusters)

        # The part within clusters makes up the variance of a feature that they do not share.
        missing = working.squares.sum() - totals**2 @ np.bincount(groups, self._shares**2)
        modelled = rows @ ((1 - self._shares) * regression.retained)
        self.within = rows * divide(max(missing, 0.0), modelled, modelled > 1e-9 * rows.sum())
        jumps = saddlepoint.Jumps.of_residuals(
            self.between, totals, self._mean @ self._scale, n_clusters
        )
        self.tail = replace(self.tail, cluster_jumps=jumps, cluster_means=self._mean)

    def _apply_v(self, adjusted: Floats) -> Floats:
        means = self._mean @ adjusted
        within = scale_rows(self.within, adjusted - means[self._groups])
        return self._to_rows(scale_rows(self.between, means), within)

    def _squares(self) -> Squares:
        # The shares are in proportion to `within`, so the distances from the means need no forming.
        of_means = self.between - sum_by_group(self._groups, self.within)
        return Squares(self.within, self._groups, self._shares, of_means)

    def _apply_covariance(self, adjusted: Floats, informed: Floats) -> Floats:
        totals = sum_by_group(self._groups, scale_rows(self.working.residuals, adjusted))
        observed = scale_rows(self.working.residuals, totals[self._groups])
        return saddlepoint.blended(self._apply_v(adjusted), observed)

    def _to_rows(self, between: Floats, within: Floats) -> Floats:
        """The vectors whose product with a column is that of these with its two parts."""
        return within + self._mean.T @ (between - sum_by_group(self._groups, within))

    def draw(self, rng: np.random.Generator, number: int) -> Floats:  # noqa: D102
        within = _noise(rng, self.within, number)
        return self.working.orthogonal(self._to_rows(_noise(rng, self.between, number), within))


def _noise(rng: np.random.Generator, variances: Floats, number: int) -> Floats:
    return scale_rows(np.sqrt(variances), rng.standard_normal((len(variances), number)))
