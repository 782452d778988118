"""Scores with sampling weights or clusters: ``cov_type="robust"`` and ``"cluster"``.

A weight may depend on the outcome, as in a case-cohort study, and a cluster's events depend on each
other. So events no longer pick rows at random. But under the null a feature is no more tied to its
own row's weighted residual u than to that of any similar row, and likewise for whole clusters.

With R the feature's residuals, the score has a part between clusters and a part within them:

    sum(u R) = sum over clusters of total(u) mean(R) + sum over rows of u (R - mean(R))

Each part's variance is raked to what the study shows, as `raking` explains.
"""

from __future__ import annotations

import numpy as np

from ..kernels import walk as w
from ..numerics.arrays import Floats, Ints, divide, scale_rows, sum_by_group, summing_matrix
from ..storage.blocks import Block
from . import saddlepoint
from .null_model import NullModel, Support, Tests
from .raking import rake
from .working_model import EVENTS_PER_COLUMN, WorkingModel

_FEWEST_CLUSTERS, _AMPLE_CLUSTERS = 10, 40
_NOISE_ALLOWED = 2.0  # standard errors by which the sandwich may exceed the raked variance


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
        retained = working.retained * _left_by_strata(working, np.arange(len(strata)))
        self.row_variances = modelled * rake(
            modelled * retained, working.squares, working.variance_terms, working.n_events
        )
        self._jumps = saddlepoint.Jumps.of_residuals(
            self.row_variances, working.residuals, self._scale, working.n_events
        )
        by_follow_up = self._scale**2 * working.cumulative
        self._by_follow_up = by_follow_up * divide(self.row_variances.sum(), by_follow_up.sum())

    def _parts(self, adjusted: Floats) -> list[tuple[Floats, Floats]]:
        """The score's uncorrelated parts: each unit's variance, and the features' values there."""
        return [(self.row_variances, adjusted)]

    def _shapes(self, adjusted: Floats) -> list[tuple[saddlepoint.Jumps, Floats, bool]]:
        """Models of the tail, their units' values, and whether they are only part of the score."""
        return [(self._jumps, adjusted, False)]

    def modelled_variance(self, adjusted: Floats) -> Floats:  # noqa: D102
        return np.sum([weights @ values**2 for weights, values in self._parts(adjusted)], axis=0)

    def variances(self, block: Block, sums: Floats) -> Floats:  # noqa: D102
        out = np.zeros(sums.shape[1])
        for at, columns in block.centred_tiles(np.arange(len(out)), sums[w.MEAN]):
            out[at] = self.modelled_variance(self.working.residualize(columns))
        return out

    def _test(self, block: Block, sums: Floats, centre: Floats) -> Tests:
        z, all_scores, information = np.zeros((3, sums.shape[1]))
        for at, columns in block.centred_tiles(np.arange(len(z)), sums[w.MEAN]):
            adjusted = self.working.residualize(columns)
            scores, variance = self.working.residuals @ adjusted, self.modelled_variance(adjusted)
            z[at], all_scores[at] = divide(scores, np.sqrt(variance)), scores
            information[at] = np.einsum("i,ij,ij->j", self.working.expected, adjusted, adjusted)
            if len(tail := saddlepoint.in_the_tail(z[at], centre[at])):
                z[at[tail]] = self._tail(adjusted[:, tail], scores[tail], variance[tail])
        return Tests(z, all_scores, information)

    def _follow_up_factors(self, adjusted: Floats) -> Floats:
        """By how much more a score varies, if its feature clearly goes with longer follow-up.

        The rows' variances ignore their own follow-up, which an event cuts short. But if a variant
        is commoner in a batch that was followed for longer, its carriers expect more events.
        """
        squares = adjusted**2
        plain = self.row_variances @ squares
        squares -= divide(plain, self.row_variances.sum())
        excess = scale_rows(self._by_follow_up - self.row_variances, squares)
        # A few rows with long follow-up raise both the excess and the score. That part of the
        # excess is no evidence, and counting it would make p-values too large.
        units, scores = self.working.units, scale_rows(self.working.residuals, adjusted)
        own, of_score = units.independent(excess), units.independent(scores)
        slopes = divide(np.einsum("ij,ij->j", own, of_score), units.variances(scores))
        unexplained = excess.sum(axis=0) - slopes * scores.sum(axis=0)
        z = divide(unexplained, np.sqrt(np.einsum("ij,ij->j", own, own)))
        # The excess is phased in, so that a p-value does not jump when the data change a little.
        return 1 + divide(excess.sum(axis=0), plain) * np.clip(z - _NOISE_ALLOWED + 0.5, 0.0, 1.0)

    def _tail(self, adjusted: Floats, scores: Floats, variance: Floats) -> Floats:
        """The calibrated z under the more cautious model of the tail.

        A feature may still go with the size of the residuals, as when it predicts censoring. The
        sandwich shows that, once it is cleared of what the score itself and chance put into it.
        """
        shapes = self._shapes(adjusted)
        sandwich = self.working.units.variances(scale_rows(self.working.residuals, adjusted))
        explained = []
        for jumps, values, _ in shapes:
            third, fourth = jumps.cumulants(values)
            explained.append(third * scores / variance + _NOISE_ALLOWED * np.sqrt(fourth))
        variance = variance * self._follow_up_factors(adjusted)
        variance = np.maximum(variance, sandwich - np.max(explained, axis=0))
        z = scores / np.sqrt(variance)

        def by_jumps(at: Ints) -> Floats:
            quantiles = [
                jumps.calibrate(values[:, at], z[at], variance[at] if is_part else None)
                for jumps, values, is_part in shapes
            ]
            return np.min(np.abs(quantiles), axis=0)

        return saddlepoint.corrected(z, variance, sandwich, by_jumps)

    def _apply_covariance(self, adjusted: Floats, informed: Floats) -> Floats:
        return scale_rows(
            saddlepoint.blended(self.row_variances, self.working.residuals**2), adjusted
        )

    def draw(self, rng: np.random.Generator, number: int) -> Floats:  # noqa: D102
        return self.working.orthogonal(_noise(rng, self.row_variances, number))


class Clusters(WeightedRows):
    """The null model of independent groups of rows."""

    def __init__(self, working: WorkingModel, groups: Ints) -> None:
        super().__init__(working)
        self._groups, rows = groups, self.row_variances
        totals, of_rows = sum_by_group(groups, working.residuals), np.bincount(groups, rows)
        self._shares = divide(rows, of_rows[groups])
        self._mean = summing_matrix(groups, len(totals), self._shares)

        # A feature that a cluster shares loses this much of its variance to the regression.
        expected = np.bincount(groups, working.expected)
        moved = sum_by_group(groups, scale_rows(working.expected, working.basis))
        by_terms = divide(np.sum(moved**2, axis=1), expected)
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
        retained = np.maximum(1 - by_terms, 0.0) * (self._mean @ _left_by_strata(working, groups))
        self._between = size * rake(size * retained, totals**2, terms, n_clusters)

        # The part within clusters makes up the variance of a feature that they do not share.
        missing = working.squares.sum() - totals**2 @ np.bincount(groups, self._shares**2)
        modelled = rows @ ((1 - self._shares) * working.retained)
        self._within = rows * divide(max(missing, 0.0), modelled, modelled > 1e-9 * rows.sum())
        self._cluster_jumps = saddlepoint.Jumps.of_residuals(
            self._between, totals, self._mean @ self._scale, n_clusters
        )

    def _parts(self, adjusted: Floats) -> list[tuple[Floats, Floats]]:
        means = self._mean @ adjusted
        return [(self._between, means), (self._within, adjusted - means[self._groups])]

    def _shapes(self, adjusted: Floats) -> list[tuple[saddlepoint.Jumps, Floats, bool]]:
        # Carriers may be single rows or whole clusters.
        return [*super()._shapes(adjusted), (self._cluster_jumps, self._mean @ adjusted, True)]

    def _apply_covariance(self, adjusted: Floats, informed: Floats) -> Floats:
        between, within = (scale_rows(*part) for part in self._parts(adjusted))
        totals = sum_by_group(self._groups, scale_rows(self.working.residuals, adjusted))
        observed = scale_rows(self.working.residuals, totals[self._groups])
        return saddlepoint.blended(self._to_rows(between, within), observed)

    def _to_rows(self, between: Floats, within: Floats) -> Floats:
        """The vectors whose product with a column is that of these with its two parts."""
        return within + self._mean.T @ (between - sum_by_group(self._groups, within))

    def draw(self, rng: np.random.Generator, number: int) -> Floats:  # noqa: D102
        within = _noise(rng, self._within, number)
        return self.working.orthogonal(self._to_rows(_noise(rng, self._between, number), within))


def _left_by_strata(working: WorkingModel, units: Ints) -> Floats:
    """The variance that centring within strata leaves in each row, of noise that units share."""
    strata, shares = working.risk.strata, working.stratum_shares
    _, cells = np.unique(units * (strata.max() + 1) + strata, return_inverse=True)
    of_unit = sum_by_group(cells, shares)[cells]
    return np.maximum(1 - 2 * of_unit + sum_by_group(strata, shares * of_unit)[strata], 0.0)


def _noise(rng: np.random.Generator, variances: Floats, number: int) -> Floats:
    return scale_rows(np.sqrt(variances), rng.standard_normal((len(variances), number)))
