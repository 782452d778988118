"""The screening statistics of every feature, from one read of each block."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..core import walk as w
from ..core.arrays import Bools, Floats, Ints, divide
from ..core.blocks import Block, SparseBlock
from ..core.cox import fit_cox, relative_hazards
from ..core.estimating import apply_g, apply_h
from ..core.linalg import COLLINEAR
from ..core.risksets import RiskSets
from ..core.scan import check_finite, filled, is_constant
from ..core.source import FeatureSource
from . import calibration
from .adjustment import Adjustment

STATISTICS = ("fast", "z", "coef", "loss", "logrank", "cox")
_TILE_ELEMENTS = 1 << 17


class Marginals(NamedTuple):
    """For each feature, with d, D and B adjusted for the covariates.

    `score` is zero where `D` is, which marks a feature that is constant or that the covariates
    determine. `calibrated` is the normal quantile of the p-value. `unbounded` is 1 where Cox's
    likelihood has no maximum.
    """

    variance: Floats
    score: Floats
    D: Floats
    d: Floats
    B: Floats
    calibrated: Floats
    mean: Floats
    unbounded: Floats


class Scorer:
    """A block task that gives the rows of `Marginals`.

    Parameters
    ----------
    risk : RiskSets
    statistic : str
    standardize : bool
    covariates : ndarray, shape (n, k)
        What to adjust for; k may be zero.
    report : bool
        Whether B and p-values are wanted even if the statistic does not need them.
    """

    def __init__(
        self, risk: RiskSets, statistic: str, standardize: bool, covariates: Floats, report: bool
    ) -> None:
        self.risk, self.statistic, self.standardize = risk, statistic, standardize
        self.with_pvalues = report or statistic == "logrank"
        self.with_b = self.with_pvalues or statistic == "z"
        self.person_time = risk.person_time
        self.walk, self.adjustment, null = w.plan_walk(risk), None, risk
        if covariates.shape[1]:
            # The covariates make some rows likelier to fail, which matters for the score's tail.
            null = _tilt(risk, covariates) if self.with_pvalues else risk
            forms = [partial(apply_g, risk), partial(apply_h, null, measure=null.hazard)]
            wanted = forms[: self.with_b + self.with_pvalues]
            self.adjustment = Adjustment.of(risk, covariates, partial(apply_h, risk), *wanted)
        self.tails = calibration.Tails(null)

    def run(self, source: FeatureSource, last: str, sums: Floats | None = None) -> Marginals:
        """Score all features, reusing their unadjusted sums if those are at hand.

        The fields after `last` are left empty, to spare memory and its traffic.
        """
        known, height = () if sums is None else (sums,), Marginals._fields.index(last) + 1
        depth = 0 if self.adjustment is None else self.adjustment.vectors.shape[1]
        rows = source.collect(partial(self, height=height), height, *known, depth=depth)
        marginals = Marginals(*rows, *np.empty((len(Marginals._fields) - height, 0)))
        check_finite(source, marginals.variance, self.risk)
        return marginals

    def __call__(
        self, block: Block, sums: Floats | None = None, height: int | None = None
    ) -> Floats:
        """Score one block."""
        sums = block.scan(self.walk) if sums is None else sums
        rows = np.zeros((len(Marginals._fields), sums.shape[1]))
        out = Marginals(*rows)
        out.mean[:], out.variance[:] = sums[w.MEAN], sums[w.VARIANCE]
        if not np.isfinite(out.variance).all():
            return rows[:height]  # `run` says which features are to blame.

        d, D, B = sums[w.SCORE], sums[w.D_DIAGONAL], sums[w.B_DIAGONAL]
        varies, products = ~is_constant(D, out.variance, self.person_time), None
        if (adjustment := self.adjustment) is not None:
            products = block.products(adjustment.vectors, adjustment.rows, out.mean, out.variance)
            d = d - adjustment.d @ adjustment.loadings(products)
            D = D + adjustment.change(products, 0)
            varies &= D > COLLINEAR * sums[w.D_DIAGONAL]
            if self.with_b:
                B = B + adjustment.change(products, 1)
                B[B <= COLLINEAR * sums[w.B_DIAGONAL]] = 0.0
        np.multiply(d, varies, out=out.d)
        np.multiply(D, varies, out=out.D)
        # Where every event equals its risk set's mean, d and B are both rounding dust.
        np.multiply(B, varies & (B > 1e-20 * out.variance), out=out.B)
        if self.with_pvalues:
            self._calibrate(block, sums, products, out)
        out.score[:] += self._score(block, out)  # Adding turns -0 into 0.
        return rows[:height]

    def _score(self, block: Block, out: Marginals) -> Floats:
        if self.statistic == "z":
            return divide(out.d, np.sqrt(out.B))
        if self.statistic == "loss":
            return divide(out.d, np.sqrt(self.risk.total_weight * out.D))
        if self.statistic == "logrank":
            return out.calibrated
        spread = np.sqrt(np.maximum(out.variance, 0.0))
        unit = spread if self.standardize else 1.0
        if self.statistic == "fast":
            return divide(out.d, self.risk.total_weight * unit)
        if self.statistic == "coef":
            return divide(out.d * unit, out.D)
        coefs = np.zeros(len(spread))
        for at, columns in self._columns(block, np.flatnonzero(out.D), out):
            scores = out.d[at] / spread[at]
            coefs[at], out.unbounded[at] = calibration.cox_coefficients(
                columns.T / spread[at, None], scores, self.walk, self.risk
            )
        return divide(coefs * unit, spread)

    def _columns(self, block: Block, wanted: Ints, out: Marginals) -> Iterator[tuple[Ints, Floats]]:
        """Some of a block's columns, centred, a few at a time."""
        step = max(_TILE_ELEMENTS // len(self.risk.weights), 1)
        for start in range(0, len(wanted), step):
            at = wanted[start : start + step]
            yield at, filled(block.to_array(at), out.mean[at], block.reading.impute) - out.mean[at]

    def _calibrate(
        self, block: Block, sums: Floats, products: Floats | None, out: Marginals
    ) -> None:
        adjustment, tails = self.adjustment, self.tails
        z, variance = out.calibrated, sums[w.LOGRANK]
        if adjustment is not None and products is not None:
            variance = block.scan(tails.walk)[w.LOGRANK] + adjustment.change(products, 2)
        z[:] = divide(out.d, np.sqrt(np.abs(variance)), where=variance > 1e-14 * out.variance)

        def settle(at: Ints, carriers: Any) -> Bools:
            calibrated = tails.of_carriers(carriers, z[at], variance[at])
            z[at] = np.where(np.isnan(calibrated), z[at], calibrated)
            return np.isnan(calibrated)

        doubtful = calibration.needs_saddlepoint(z, out.B, variance)
        if isinstance(block, SparseBlock):
            doubtful = doubtful[settle(doubtful, block.to_sparse(doubtful, out.mean))]
        for at, columns in self._columns(block, doubtful, out):
            carriers = tails.carriers(columns)
            left = slice(None) if carriers is None else settle(at, carriers)
            at, columns = at[left], columns[:, left]
            if adjustment is not None and products is not None:
                columns -= adjustment.basis @ adjustment.loadings(products)[:, at]
            z[at] = tails.of_columns(columns, z[at], variance[at])


def _tilt(risk: RiskSets, covariates: Floats) -> RiskSets:
    centred = risk.centre(covariates)
    return risk.tilted(relative_hazards(centred @ fit_cox(risk, centred)[0]))


def two_sided(z: Floats) -> Floats:
    """P-values from normal quantiles."""
    return 2 * special.ndtr(-np.abs(z))


def estimate_columns(d: Floats, D: Floats, B: Floats, calibrated: Floats) -> dict[str, Floats]:
    """Each feature's estimate in its own model, as columns of a table."""
    root = np.sqrt(B)
    estimates = {"coef": divide(d, D), "std err": divide(root, D), "z": divide(d, root)}
    return {**estimates, "pvalue": two_sided(calibrated)}


def best(scores: Floats, eligible: Bools, k: int) -> Ints:
    """The positions of the k eligible features with the largest absolute score, best first.

    Of equal scores the earlier feature comes first.
    """
    sizes = np.where(eligible, np.abs(scores), -1.0)
    k = min(k, int(np.count_nonzero(eligible)))
    if k <= 0:
        return np.empty(0, np.intp)
    # The k-th largest of many runs' maxima is a floor that few scores reach.
    maxima = np.maximum.reduceat(sizes, np.arange(0, len(sizes), max(len(sizes) // (20 * k), 1)))
    contenders = np.flatnonzero(sizes >= np.partition(maxima, -k)[-k])
    return contenders[np.argsort(-sizes[contenders], kind="stable")[:k]]
