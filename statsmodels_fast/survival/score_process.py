"""The cumulative score process, and its resampled versions under constant effects."""

import numpy as np

from ..numerics.arrays import Floats, Ints, divide, scale_rows, summing_matrix
from .risksets import RiskSets
from .timeline import Timeline


class ScoreProcess:
    """``U(t) = d(t) - D(t) b``, which is zero at both ends of follow-up.

    Parameters
    ----------
    risk : RiskSets
    values : ndarray, shape (n, p)
        Centred features.
    linear : ndarray, shape (n,)
        The centred linear predictor.

    Attributes
    ----------
    times : ndarray
        The knots of all strata.
    """

    def __init__(self, risk: RiskSets, values: Floats, linear: Floats) -> None:
        self._risk, self._values, self._linear = risk, values, linear
        self._means, self._mean_linear = risk.means(values), risk.means(linear)
        line = Timeline(risk)
        self.times, begins, ends = line.times, line.begins, line.ends
        size, drifting = len(self.times), (risk.shared_length > 0) * risk.pace
        self._jump_at = summing_matrix(ends, size)
        starts, stops = (summing_matrix(at, size + 1, drifting) for at in (begins, ends + 1))
        self._rate_changes = (starts - stops)[:-1]

    def observed(self) -> tuple[Floats, Floats]:
        """The process itself, as `paths` gives it."""
        n, p = self._values.shape
        return self.paths(np.ones((n, 1)), np.zeros((p, 1)))

    def leverages(self, inverse_d: Floats, weights: Floats, units: Ints) -> Floats:
        """For each unit, the share of its martingale that the fitted hazard absorbs.

        The coefficients' part is the unit's share of D, and sums to p. The baseline's part is
        the unit's share of its risk sets. `weights` says how much of a row is one observation.
        """
        risk, values, means = self._risk, self._values, self._means
        total, length, whitened = risk.sum_while_at_risk, risk.shared_length, values @ inverse_d
        of_d = np.einsum(
            "ij,ij->i",
            whitened,
            scale_rows(total(length), values) - 2 * total(scale_rows(length, means)),
        )
        of_d += total(length * np.einsum("kj,kj->k", means @ inverse_d, means))
        shares = weights**2 * total(divide(risk.hazard, risk.at_risk))
        of_baseline = divide(
            np.bincount(units, shares), np.bincount(units, weights * total(risk.hazard))
        )
        return np.bincount(units, weights * of_d) + of_baseline

    def paths(self, multipliers: Floats, shifts: Floats) -> tuple[Floats, Floats]:
        """Paths of ``sum of multiplier * score residual up to t, minus D(t) @ shift``.

        Parameters
        ----------
        multipliers : ndarray, shape (n, draws)
        shifts : ndarray, shape (p, draws)

        Returns
        -------
        before, after : ndarray, shape (p, times, draws)
            The values just before each time, and at it.
        """
        risk = self._risk
        weights = scale_rows(risk.weights, multipliers)
        excess = scale_rows(self._linear, weights) + scale_rows(risk.weights, self._values @ shifts)
        total_weights, total_excess = risk.sum_at_risk(weights), risk.sum_at_risk(excess)
        widths = np.diff(self.times, prepend=0.0)
        before, after = np.empty((2, len(shifts), len(self.times), multipliers.shape[1]))
        for j, (values, means) in enumerate(zip(self._values.T, self._means.T, strict=True)):
            spread = risk.sum_at_risk(scale_rows(values, weights)) - scale_rows(
                means, total_weights
            )
            events = risk.sum_exits(scale_rows(risk.status * (values - means[risk.last]), weights))
            rates = scale_rows(self._mean_linear, spread) + scale_rows(means, total_excess)
            rates -= risk.sum_at_risk(scale_rows(values, excess))
            jumps = self._jump_at @ (events - scale_rows(risk.hazard, spread))
            drift = scale_rows(widths, np.cumsum(self._rate_changes @ rates, axis=0))
            after[j] = np.cumsum(jumps + drift, axis=0)
            before[j] = after[j] - jumps
        return before, after
