"""The tail of a score with sampling weights or clusters, whose jumps are like the residuals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..numerics.arrays import Floats, Ints, divide, scale_rows
from ..survival.units import Units
from . import saddlepoint

_NOISE_ALLOWED = 2.0  # standard errors by which the sandwich may exceed the raked variance


@dataclass(frozen=True)
class ResidualTail:
    """What the tail needs of a null model.

    Attributes
    ----------
    units : Units
    residuals, row_variances : ndarray, shape (n,)
    by_follow_up : ndarray, shape (n,)
        The same variance in all, but shared out by the events that each row is expected to have.
    jumps : Jumps
        Of the rows.
    cluster_jumps, cluster_means : Jumps and sparse array, optional
        The clusters' jumps, and the matrix that gives the clusters' values of a feature.
    """

    units: Units
    residuals: Floats
    row_variances: Floats
    by_follow_up: Floats
    jumps: saddlepoint.Jumps
    cluster_jumps: saddlepoint.Jumps | None = None
    cluster_means: Any = None

    def calibrate(self, adjusted: Floats, scores: Floats, variance: Floats) -> Floats:
        """The calibrated z under the more cautious model of the tail.

        A feature may still go with the size of the residuals, as when it predicts censoring. The
        sandwich shows that, once it is cleared of what the score itself and chance put into it.
        """
        # Carriers may be single rows or whole clusters. The clusters are only part of the score.
        shapes = [(self.jumps, adjusted, False)]
        if self.cluster_jumps is not None:
            shapes.append((self.cluster_jumps, self.cluster_means @ adjusted, True))
        parts = self.units.independent(scale_rows(self.residuals, adjusted))
        sandwich, explained = np.einsum("ij,ij->j", parts, parts), []
        for jumps, values, _ in shapes:
            third, fourth = jumps.cumulants(values)
            explained.append(third * scores / variance + _NOISE_ALLOWED * np.sqrt(fourth))
        variance = variance * self._follow_up_factors(adjusted, parts, divide(scores, sandwich))
        variance = np.maximum(variance, sandwich - np.max(explained, axis=0))
        z = scores / np.sqrt(variance)

        def by_jumps(at: Ints) -> Floats:
            quantiles = [
                jumps.calibrate(values[:, at], z[at], variance[at] if is_part else None)
                for jumps, values, is_part in shapes
            ]
            return np.min(np.abs(quantiles), axis=0)

        return saddlepoint.corrected(z, variance, sandwich, by_jumps)

    def _follow_up_factors(self, adjusted: Floats, parts: Floats, per_sandwich: Floats) -> Floats:
        """By how much more a score varies, if its feature clearly goes with longer follow-up.

        The rows' variances ignore their own follow-up, which an event cuts short. But if a variant
        is commoner in a batch that was followed for longer, its carriers expect more events.
        `parts` are what the units add to each score, and `per_sandwich` is score / sandwich.
        """
        squares = adjusted**2
        plain = self.row_variances @ squares
        squares -= divide(plain, self.row_variances.sum())
        own = self.units.independent(scale_rows(self.by_follow_up - self.row_variances, squares))
        excess = own.sum(axis=0)
        # A few rows with long follow-up raise both the excess and the score. That part of the
        # excess is no evidence, and counting it would make p-values too large.
        unexplained = excess - np.einsum("ij,ij->j", own, parts) * per_sandwich
        z = divide(unexplained, np.sqrt(np.einsum("ij,ij->j", own, own)))
        # The excess is phased in, so that a p-value does not jump when the data change a little.
        return 1 + divide(excess, plain) * np.clip(z - _NOISE_ALLOWED + 0.5, 0.0, 1.0)
