"""Screening for effects of any smooth shape.

Each feature is replaced by the spline of it that fits the outcome best, and that curve is scored
like any feature. The square of the largest z that a spline can reach is its chi-square statistic.
So the curve's calibrated z is referred to the chi-square distribution, and that allows for the
choice. A curve that is not quite the best only makes the p-value larger.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..analysis import Analysis
from ..inputs import options
from ..kernels import walk as w
from ..numerics.arrays import Floats, divide, scale_rows
from ..significance import NullModel
from ..significance.gaps import Filler
from ..significance.saddlepoint import CENTRE, two_sided
from ..storage.blocks import Block, DenseBlock, Reading
from ..survival.risksets import RiskSets
from ..survival.scan import is_constant
from .marginal import BlockScorer, Marginals, Scorer
from .question import Question

_MOST_DF = 10
_OUTER_KNOTS = 0.05, 0.95
_CURVE_ELEMENTS = 1 << 20
_HEAPED = 0.2  # of the rows, at a feature's least or greatest value
_FIELDS = ("score", "d", "D", "B", "calibrated")


class SplineScorer(BlockScorer):
    """The results of each feature's best curve. `choice` is its degrees of freedom."""

    extras = ("choice",)

    def __init__(
        self, null: NullModel, statistic: str, standardize: bool, covariates: Floats, df: int
    ) -> None:
        working = null.working
        # For each rank, the z whose p-value is that at which a single test's tail begins.
        self._centres = np.sqrt(
            special.chdtri(np.maximum(np.arange(df + 1), 1), two_sided(np.array(CENTRE)))
        )
        self._inner = Scorer(working.risk, statistic, standardize, covariates, null)
        self.risk, self.depth, self._filler = working.risk, self._inner.depth, Filler(working)
        # The knots are a normal feature's quantiles, so that no feature has to be sorted.
        self._knots = tuple(special.ndtri(np.linspace(*_OUTER_KNOTS, df + 1)).tolist())
        self._vectors = np.column_stack(
            [working.expected, working.residuals, scale_rows(working.expected, working.basis)]
        )
        # A row of weight zero may hold anything, so another row is read in its place.
        active = self.risk.active
        self._read_rows = np.where(active, np.arange(len(active)), np.argmax(active))

    def _curves(self, block: DenseBlock, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        from ..kernels.curve_fit import best_curves

        if self.risk.has_large_strata:
            aligned = _aligned(self.risk, block.to_array())
            block, mean = DenseBlock(aligned, Reading()), np.zeros(len(mean))
            variance = self.risk.shares @ aligned**2
        how, scales = block.reading, divide(1.0, np.sqrt(variance))
        rows = how.stored(self._read_rows)
        return best_curves(
            block.values, rows, self._vectors, mean, how.marker, how.impute, scales, self._knots
        )

    def score(self, block: Block, sums: Floats) -> Marginals:  # noqa: D102
        mean, variance = sums[w.MEAN], sums[w.VARIANCE]
        varying = np.flatnonzero(~is_constant(sums[w.D_DIAGONAL], variance, self.risk.person_time))
        found: dict[str, Floats] = {name: np.zeros(len(variance)) for name in _FIELDS}
        df = np.zeros(len(variance))
        # A feature needs room for its curve, and for its spline's products with the vectors.
        room = max(block.height, len(self._knots) * self._vectors.shape[1])
        step = max(_CURVE_ELEMENTS // room // 8, 1) * 8
        for start in range(0, len(varying), step):
            at = varying[start : start + step]
            curves, df[at] = self._curves(dense := block.dense(at), mean[at], variance[at])
            fitted = Reading().block(curves)
            if block.reading.impute and (gaps := np.isnan(dense.to_array())).any():
                # All gaps lie at the mean, where a curve could bend to fit just those rows.
                fitted = self._filler.refill(curves, np.where(gaps, np.nan, curves))
            centres = self._centres[df[at].astype(np.intp)]
            own = self._inner.score(fitted, fitted.scan(self._inner.walk), centres)
            for name, values in found.items():
                values[at] = np.abs(getattr(own, name)) * (df[at] > 0)
        found["calibrated"] = chi_square_quantile(found["calibrated"] ** 2, np.maximum(df, 1))
        if self._inner.statistic == "logrank":
            found["score"] = found["calibrated"]
        return Marginals(variance, choice=df, **found)


def _aligned(risk: RiskSets, values: Floats) -> Floats:
    """Columns without the shifts between strata. They are centred, and gaps are at zero.

    Strata are mostly lined up by their means. But that would turn a genotype's three values into
    three for each stratum. So where many rows share an extreme value, they are lined up by that.
    """
    used = np.flatnonzero(risk.active)
    used = used[np.argsort(risk.strata[used], kind="stable")]
    _, starts, strata = np.unique(risk.strata[used], return_index=True, return_inverse=True)
    own = np.asarray(values[used], float)
    shares = risk.shares[used, None] * ~np.isnan(own)
    sums = (np.add.reduceat(terms, starts) for terms in (shares * np.nan_to_num(own), shares))
    anchors, heaviest = divide(*sums), _HEAPED * shares.sum(axis=0)
    for extreme in (np.fmin, np.fmax):
        ends = extreme.reduceat(own, starts)
        heap = np.sum(shares * (own == ends[strata]), axis=0)
        anchors, heaviest = np.where(heap > heaviest, ends, anchors), np.maximum(heap, heaviest)
    own -= anchors[strata]
    own -= divide(np.nansum(shares * own, axis=0), shares.sum(axis=0))
    aligned = np.zeros(values.shape)
    aligned[used] = np.nan_to_num(own)
    return aligned


def chi_square_quantile(statistic: Floats, df: Floats) -> Floats:
    """The z whose two-sided p-value is the chi-square's, even where that underflows."""
    pvalues = special.chdtrc(df, statistic)
    z, far = -special.ndtri(pvalues / 2), pvalues < 1e-290
    half, shape = statistic[far] / 2, df[far] / 2
    z[far] = -special.ndtri_exp(
        (shape - 1) * np.log(half) - half - special.gammaln(shape) - np.log(2)
    )
    return z + 0.0


@dataclass(frozen=True)
class AnyShape(Question):
    """Whether a smooth curve of the feature, with `df` degrees of freedom, has an effect."""

    df: int
    option, has_coefs, resamples = "spline_df", False, False

    def __post_init__(self) -> None:
        options.whole_number(self.df, "spline_df", 2)
        options.number(self.df, "spline_df", 2, _MOST_DF, closed="both")

    def scorer(self, analysis: Analysis, statistic: str, standardize: bool) -> BlockScorer:  # noqa: D102
        null, covariates = analysis.null_model, analysis.covariates
        return SplineScorer(null, statistic, standardize, covariates, self.df)

    def note(self, analysis: Analysis) -> str:  # noqa: D102
        return (
            "Each feature enters as a natural spline with df degrees of freedom. The score is "
            "that of its best curve, so it has no sign. pvalue allows for the choice of curve."
        )

    def columns(self, choice: Floats) -> dict[str, Any]:  # noqa: D102
        return {"df": choice.astype(int)}
