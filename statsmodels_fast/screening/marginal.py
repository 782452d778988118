"""The screening statistics of every feature, from one read of each block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..kernels import walk as w
from ..numerics.arrays import Bools, Floats, Ints, divide
from ..numerics.linalg import COLLINEAR
from ..significance import saddlepoint
from ..storage.blocks import Block, SparseBlock
from ..storage.source import FeatureSource
from ..survival.adjustment import Adjustment, Changes
from ..survival.cox import fit_cox, marginal_coefficients, relative_hazards
from ..survival.martingales import apply_g, apply_h
from ..survival.risksets import RiskSets
from ..survival.scan import check_finite, filled, is_constant
from ..survival.steps import plan_walk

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
        self.walk, self.adjustment, null = plan_walk(risk), None, risk
        if covariates.shape[1]:
            # The covariates make some rows likelier to fail, which matters for the score's tail.
            null = _tilt(risk, covariates) if self.with_pvalues else risk
            forms = {"B": partial(apply_g, risk)} if self.with_b else {}
            if self.with_pvalues:
                forms["logrank"] = partial(apply_h, null, measure=null.hazard)
            self.adjustment = Adjustment.of(risk, covariates, partial(apply_h, risk), **forms)
        self.tails = saddlepoint.Tails(null)

    def run(
        self, source: FeatureSource, wanted: Sequence[str], sums: Floats | None = None
    ) -> Marginals:
        """Score all features, reusing their unadjusted sums if those are at hand.

        Only the variance and the `wanted` fields are filled, to spare memory and its traffic.
        """
        known, names = () if sums is None else (sums,), ("variance", *wanted)
        depth = 0 if self.adjustment is None else self.adjustment.vectors.shape[1]
        rows = source.collect(partial(self, names=names), len(names), *known, depth=depth)
        empty = dict.fromkeys(Marginals._fields, np.empty(0))
        marginals = Marginals(**empty | dict(zip(names, rows, strict=True)))
        check_finite(source, marginals.variance, self.risk)
        return marginals

    def __call__(
        self, block: Block, sums: Floats | None = None, names: Sequence[str] = Marginals._fields
    ) -> Floats:
        """Score one block, giving a row for each name."""
        sums = block.scan(self.walk) if sums is None else sums
        rows, height = np.zeros((len(Marginals._fields), sums.shape[1])), len(names)
        out = Marginals(**dict(zip(dict.fromkeys([*names, *Marginals._fields]), rows, strict=True)))
        out.mean[:], out.variance[:] = sums[w.MEAN], sums[w.VARIANCE]
        if not np.isfinite(out.variance).all():
            return rows[:height]  # `run` says which features are to blame.

        d, D, B = sums[w.SCORE], sums[w.D_DIAGONAL], sums[w.B_DIAGONAL]
        varies, changes = ~is_constant(D, out.variance, self.person_time), None
        if self.adjustment is not None:
            changes = self.adjustment.changes(block, out.mean, out.variance)
            d, D = d + changes.d, D + changes.metric
            varies &= D > COLLINEAR * sums[w.D_DIAGONAL]
            if self.with_b:
                B = B + changes.forms["B"]
                B[B <= COLLINEAR * sums[w.B_DIAGONAL]] = 0.0
        np.multiply(d, varies, out=out.d)
        np.multiply(D, varies, out=out.D)
        # Where every event equals its risk set's mean, d and B are both rounding dust.
        np.multiply(B, varies & (B > 1e-20 * out.variance), out=out.B)
        if self.with_pvalues:
            self._calibrate(block, sums, changes, out)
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
            coefs[at], out.unbounded[at] = marginal_coefficients(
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
        self, block: Block, sums: Floats, changes: Changes | None, out: Marginals
    ) -> None:
        adjustment, tails = self.adjustment, self.tails
        z, variance = out.calibrated, sums[w.LOGRANK]
        if adjustment is not None and changes is not None:
            variance = block.scan(tails.walk)[w.LOGRANK] + changes.forms["logrank"]
        z[:] = divide(out.d, np.sqrt(np.abs(variance)), where=variance > 1e-14 * out.variance)

        def calibrate_rare(at: Ints, carriers: Any) -> Bools:
            calibrated = tails.of_carriers(carriers, z[at], variance[at])
            z[at] = np.where(np.isnan(calibrated), z[at], calibrated)
            return np.isnan(calibrated)

        doubtful = saddlepoint.needs_saddlepoint(z, out.B, variance)
        if isinstance(block, SparseBlock):
            doubtful = doubtful[calibrate_rare(doubtful, block.to_sparse(doubtful, out.mean))]
        for at, columns in self._columns(block, doubtful, out):
            carriers = tails.carriers(columns)
            left = slice(None) if carriers is None else calibrate_rare(at, carriers)
            at, columns = at[left], columns[:, left]
            if adjustment is not None and changes is not None:
                columns -= adjustment.basis @ changes.loadings[:, at]
            z[at] = tails.of_columns(columns, z[at], variance[at])


def _tilt(risk: RiskSets, covariates: Floats) -> RiskSets:
    centred = risk.centre(covariates)
    return risk.tilted(relative_hazards(centred @ fit_cox(risk, centred).coefs))


def estimate_columns(d: Floats, D: Floats, B: Floats, calibrated: Floats) -> dict[str, Floats]:
    """Each feature's estimate in its own model, as columns of a table."""
    root = np.sqrt(B)
    estimates = {"coef": divide(d, D), "std err": divide(root, D), "z": divide(d, root)}
    return {**estimates, "pvalue": saddlepoint.two_sided(calibrated)}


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
