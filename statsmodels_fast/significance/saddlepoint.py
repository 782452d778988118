"""The far tail of a score, which the normal distribution misses for rare or skewed features."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from ..numerics.arrays import Bools, Floats, Ints, divide, scale_rows
from ..survival.cox import solve_marginal
from ..survival.risksets import RiskSets
from ..survival.steps import plan_walk

# Below the first |z| the normal approximation is always kept, and above the second never.
CENTRE, _FAR_TAIL = 2.0, 3.5
_TOLERATED_ERROR = 0.25
AMPLE_EVENTS, _SLIGHT = 1000, 0.1
_RARE = 0.1  # the carriers' share of the expected events
_JUMP_SIZES = 3  # that many match the residuals' moments up to the seventh
_EVENTS_PER_CLASS, _MOST_CLASSES = 30, 5


def in_the_tail(z: Floats, centre: Floats | float = CENTRE) -> Ints:
    """The features for which the shape of the tail can matter."""
    return np.flatnonzero(np.abs(z) > centre)


def needs_saddlepoint(z: Floats, observed: Floats, variance: Floats) -> Ints:
    """The features whose tail probability the normal approximation would miss.

    A skewness s changes the tail's logarithm by about ``s z**3 / 6``. It also makes B, the
    variance seen at the events, exceed the log-rank variance by a share ``s z``. So the two
    variances, which the scan gives anyway, show the error.
    """
    tail = in_the_tail(z)
    z, disagreement = z[tail], np.log(np.maximum(observed[tail] / variance[tail], 1e-3))
    return tail[(np.abs(z) > _FAR_TAIL) | (np.abs(disagreement) * z**2 / 6 > _TOLERATED_ERROR)]


def two_sided(z: Floats) -> Floats:
    """P-values from normal quantiles."""
    return 2 * special.ndtr(-np.abs(z))


def evidence_of(z: Floats) -> Floats:
    """-log10 of those p-values, which does not underflow."""
    return -(special.log_ndtr(-np.abs(z)) + np.log(2)) / np.log(10)


def _quantile(root: Floats, rate: Floats, curvature: Floats) -> Floats:
    """The normal quantile of a one-sided tail, from its saddlepoint.

    Let K be the score's cumulant generating function. The `root` t solves ``K'(t) = score``, the
    `rate` is ``t * score - K(t)``, and the `curvature` is ``K''(t)``. With the likelihood-ratio
    deviate ``r = sqrt(2 rate)`` and the Wald deviate ``q = t sqrt(curvature)``, the quantile is
    Barndorff-Nielsen's ``r* = r + log(q / r) / r``.

    That breaks down where a score is near the largest possible. There Chernoff's bound
    ``exp(-rate)``, which always holds, becomes exact and takes over.
    """
    deviate = np.sqrt(2 * np.maximum(rate, 1e-12))
    wald = np.abs(root) * np.sqrt(np.maximum(curvature, 0.0))
    modified = deviate + np.log(np.maximum(wald / deviate, 1e-300)) / deviate
    chernoff = -special.ndtri_exp(-(deviate**2) / 2)
    return np.maximum(np.maximum(modified, chernoff), 0.0)


def blended(modelled: Floats, observed: Floats) -> Floats:
    """The variance that takes the first-order effect of skewness out of a score's tail.

    A score d with variance V and third cumulant K3 has the tail of a normal deviate whose square
    is ``d**2 / (V + K3 d / 3V)``. Given d, the variance B that is observed in the study is about
    ``V + K3 d / V``. So that denominator is ``(2 V + B) / 3``. Far out it errs on the safe side.
    """
    return (2 * modelled + observed) / 3


def first_order(
    z: Floats, observed: Floats, variance: Floats, n_events: float
) -> tuple[Floats, Bools]:
    """In a study with `AMPLE_EVENTS`: z, and where it needs no saddlepoint.

    An effect moves the events' mean, which adds ``z**2 / n_events`` to B / V whatever the
    feature's shape. If B is otherwise close to V, the blend leaves an error of the second order.
    """
    doubtful = np.zeros(len(z), bool)
    doubtful[needs_saddlepoint(z, observed, variance)] = True
    ratio = observed / variance - z**2 / n_events
    is_slight = doubtful & (np.abs(ratio - 1) < _SLIGHT)
    blend = blended(np.ones(len(z)), np.where(is_slight, ratio, 1.0))
    return z / np.sqrt(blend), is_slight | ~doubtful


def corrected(
    z: Floats, modelled: Floats, observed: Floats, by_jumps: Callable[[Ints], Floats]
) -> Floats:
    """Where z needs it, the larger of two cautious corrections.

    `by_jumps` gives the saddlepoint of `Jumps` for some of the features. That ignores that the
    variances were matched to the study's residuals, so it is too cautious where a few units
    dominate. The blend is too cautious far out in a rare feature's tail.
    """
    sizes, at = np.abs(z), needs_saddlepoint(z, observed, modelled)
    by_blend = sizes[at] * np.sqrt(modelled[at] / blended(modelled[at], observed[at]))
    sizes[at] = np.maximum(np.abs(by_jumps(at)), by_blend)
    return np.copysign(sizes, z)


def within_risk_sets(risk: RiskSets, columns: Floats, z: Floats, variance: Floats) -> Floats:
    """Calibrate the z of centred columns, when each event picks a row of its risk set at random."""
    spread = np.sqrt(variance / risk.event_weights.sum())
    solution = solve_marginal(columns, spread, z, plan_walk(risk), for_tail=True)
    return np.copysign(_quantile(*solution), z)


@dataclass(frozen=True)
class Jumps:
    """Each unit's residual as a sum of random jumps, as `kernels.poisson_tail` explains.

    Attributes
    ----------
    variances, sizes : ndarray, shape (units, number of sizes)
    lags : ndarray, shape (units,)
        By how much of a jump a score is lowered in its heavier tail.
    """

    variances: Floats
    sizes: Floats
    lags: Floats

    @classmethod
    def of_events(cls, expected: Floats, cumulative: Floats, chance: Floats) -> Jumps:
        """Events that come as Poisson counts, given each row's cumulative hazard.

        With ties, a row has a real `chance` q of failing at one time, and to survive is a jump
        downward. Giving such jumps the share q of the variance makes the skewness binomial.

        The saddlepoint of a count leaves out half of the observed count's own probability, which
        is right when follow-up is fixed. When every row is followed to its event, it is the time
        that varies, and none may be left out. That is a lag of half a jump. In general the lag is
        half of ``-cov(residual, cumulative) / mean(cumulative)``, which this estimates.
        """
        shares = np.column_stack([1 - chance, chance] if chance.any() else [1 - chance])
        sizes = np.tile([1.0, -1.0][: shares.shape[1]], (len(chance), 1))
        return cls(scale_rows(expected, shares), sizes, (1 - chance) * cumulative / 4)

    @classmethod
    def of_residuals(
        cls, variances: Floats, residuals: Floats, scale: Floats, n_events: float
    ) -> Jumps:
        """Jumps like the residuals of units with a similar variance, up to a known scale."""
        plain, level = divide(residuals, scale), divide(variances, scale**2)
        n_classes = int(np.clip(n_events // _EVENTS_PER_CLASS, 1, _MOST_CLASSES))
        _, ranks = np.unique(np.round(divide(level, level.max()), 9), return_inverse=True)
        below = divide(np.cumsum(np.bincount(ranks, level)), level.sum())
        classes = np.minimum(below * n_classes - 1e-9, n_classes - 1).astype(np.intp)[ranks]
        shares, sizes = np.zeros((2, len(plain), _JUMP_SIZES))
        for label in np.unique(classes):
            shares[classes == label], sizes[classes == label] = _quadrature(plain[classes == label])
        return cls(scale_rows(variances, shares), scale_rows(scale, sizes), np.zeros(len(plain)))

    def times(self, shares: Floats, factors: Floats) -> Jumps:
        """These jumps, each times one of some factors, of which each unit has its `shares`."""
        variances = (self.variances[:, :, None] * shares[:, None, :]).reshape(len(shares), -1)
        sizes = (self.sizes[:, :, None] * factors).reshape(len(shares), -1)
        return Jumps(variances, sizes, self.lags * (shares @ factors))

    @cached_property
    def totals(self) -> Floats:
        """Each unit's variance."""
        return self.variances.sum(axis=1)

    def cumulants(self, columns: Floats) -> tuple[Floats, Floats]:
        """The third and fourth cumulants of the scores of some columns."""
        squares, weighted = columns**2, self.variances * self.sizes
        third, fourth = weighted.sum(axis=1), (weighted * self.sizes).sum(axis=1)
        return third @ (squares * columns), fourth @ squares**2

    def in_single_precision(self) -> Jumps:
        """The same jumps in half the memory."""
        parts = self.variances, self.sizes, self.lags
        return Jumps(*(part.astype(np.float32, "F") for part in parts))

    @cached_property
    def _by_size(self) -> tuple[Floats, Floats, Floats]:
        return np.ascontiguousarray(self.variances.T), np.ascontiguousarray(self.sizes.T), self.lags

    def _solve(
        self, columns: Any, z: Floats, totals: Floats | None = None, n_events: float = 0.0
    ) -> Floats:
        """The `Saddlepoints` of some dense or compressed columns."""
        from ..kernels import poisson_tail

        if sparse.issparse(columns):
            listed = columns.data, columns.indptr.astype(np.intp), columns.indices.astype(np.intp)
        else:
            listed = columns.ravel("F"), len(columns) * np.arange(len(z) + 1), np.empty(0, np.intp)
        out, totals = np.empty((3, len(z))), np.zeros(len(z)) if totals is None else totals
        poisson_tail.solve(*listed, *self._by_size, z, totals, n_events, out)
        return out

    def calibrate(self, columns: Floats, z: Floats, variance: Floats | None = None) -> Floats:
        """Calibrate the z of some columns. Any further `variance` of their scores is normal."""
        return np.copysign(_quantile(*self._solve(columns, z, variance)), z)

    def log_ratios(self, columns: Floats, scores: Floats) -> Floats:
        """If the jumps are expected events: each column's coefficient in a Poisson regression.

        The columns are centred in place.
        """
        expected, n_events = self.variances[:, 0], float(self.variances.sum(dtype=float))
        columns -= expected @ columns / np.float32(n_events)
        return self._solve(columns, scores, None, n_events)[0]

    def carriers(self, columns: Floats) -> sparse.csc_array | None:
        """Each column's departures from its commonest value, if any column's are rare."""
        from ..kernels import poisson_tail

        expected, columns = self.totals, np.ascontiguousarray(columns)
        common = poisson_tail.commonest(columns, expected, _RARE * expected.sum())
        if not (is_rare := ~np.isnan(common)).any():
            return None
        return sparse.csc_array(np.where(np.outer(expected > 0, is_rare), columns - common, 0.0))

    def calibrate_rare(self, carriers: Any, z: Floats, variance: Floats) -> Floats:
        """Calibrate the z of rare features from their carriers alone; NaN for the others.

        When few rows differ from the common value, the risk sets' means barely move.
        """
        owners = np.repeat(np.arange(len(z)), np.diff(carriers.indptr))
        expected = self.totals[carriers.indices]
        x = np.where(expected > 0, carriers.data, 0.0).astype(np.float64)
        poisson = np.bincount(owners, expected * x**2, len(z))
        is_rare = np.bincount(owners, expected * (x != 0), len(z)) <= _RARE * self.variances.sum()
        # The variances differ where carriers fill their own risk sets.
        is_rare &= np.abs(variance - poisson) < _RARE * 2 * poisson
        out = np.full(len(z), np.nan)
        if is_rare.any():
            pointers = np.r_[0, np.cumsum(np.diff(carriers.indptr)[is_rare])]
            used, rare_z = is_rare[owners], z[is_rare]
            shape = carriers.shape[0], len(rare_z)
            rare = sparse.csc_array((x[used], carriers.indices[used], pointers), shape)
            quantiles = _quantile(*self._solve(rare, rare_z))
            # Carriers cannot have fewer than no events, so that tail has an end, which the Poisson
            # model places only roughly. Never claim more evidence than the normal tail gives.
            out[is_rare] = np.minimum(quantiles, np.abs(rare_z))
        return np.copysign(out, z)


def _quadrature(residuals: Floats) -> tuple[Floats, Floats]:
    """A few jump sizes, and their shares of the variance, with the moments of some residuals.

    This is Gaussian quadrature (Golub and Welsch) for the residuals, each weighing its square.
    """
    padded = np.r_[residuals, np.zeros(_JUMP_SIZES)]
    unit = padded / (np.abs(padded).max() or 1.0)
    polynomials, _ = np.linalg.qr(unit[:, None] ** np.arange(1, _JUMP_SIZES + 1))
    sizes, vectors = np.linalg.eigh(polynomials.T @ scale_rows(padded, polynomials))
    return vectors[0] ** 2, sizes
