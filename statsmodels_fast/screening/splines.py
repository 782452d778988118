"""Screening for effects of any smooth shape.

Each feature is replaced by the spline of it that fits the outcome best, and that curve is scored
like any feature. The square of the largest z that a spline can reach is its chi-square statistic.
So the curve's calibrated z is referred to the chi-square distribution, and that allows for the
choice. A curve that is not quite the best only makes the p-value larger.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..kernels import walk as w
from ..numerics.arrays import Floats, divide, panels, scale_rows
from ..significance import NullModel
from ..significance.saddlepoint import CENTRE, two_sided
from ..storage.blocks import Block, Reading
from ..survival.scan import is_constant
from .marginal import BlockScorer, Marginals, Scorer

MOST_DF = 10
_OUTER_KNOTS = 0.05, 0.95
_CURVE_ELEMENTS = 1 << 20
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
        self._working, self.risk, self.depth = working, working.risk, self._inner.depth
        # The knots are a normal feature's quantiles, so that no feature has to be sorted.
        self._knots = special.ndtri(np.linspace(*_OUTER_KNOTS, df + 1))
        self._projectors = scale_rows(working.expected, working.basis)

    def _curves(self, columns: Floats, scales: Floats) -> tuple[Floats, Floats]:
        from ..kernels import curve_fit

        (n, width), df, k = columns.shape, len(self._knots) - 1, self._projectors.shape[1]
        loadings = np.empty((width, df, k))
        for panel in panels(n * df, width) if k else ():
            expanded = np.empty((len(scales[panel]), df, n))
            curve_fit.expand(columns[:, panel], scales[panel], self._knots, expanded)
            loadings[panel] = (expanded.reshape(-1, n) @ self._projectors).reshape(-1, df, k)
        curves, ranks, working = np.empty((width, n)), np.empty(width), self._working
        curve_fit.best_curves(
            columns,
            scales,
            self._knots,
            working.expected,
            working.residuals,
            loadings,
            curves,
            ranks,
        )
        return curves.T, ranks

    def score(self, block: Block, sums: Floats) -> Marginals:  # noqa: D102
        variance, idle = sums[w.VARIANCE], np.flatnonzero(~self.risk.active)
        varying = np.flatnonzero(~is_constant(sums[w.D_DIAGONAL], variance, self.risk.person_time))
        found: dict[str, Floats] = {name: np.zeros(len(variance)) for name in _FIELDS}
        df = np.zeros(len(variance))
        step = max(_CURVE_ELEMENTS // block.height // 8, 1) * 8
        for at, columns in block.centred_tiles(varying, sums[w.MEAN], step):
            columns[idle] = 0.0
            curves, df[at] = self._curves(columns, divide(1.0, np.sqrt(variance[at])))
            fitted = Reading().block(curves)
            centres = self._centres[df[at].astype(np.intp)]
            own = self._inner.score(fitted, fitted.scan(self._inner.walk), centres)
            for name, values in found.items():
                values[at] = np.abs(getattr(own, name)) * (df[at] > 0)
        found["calibrated"] = chi_square_quantile(found["calibrated"] ** 2, np.maximum(df, 1))
        if self._inner.statistic == "logrank":
            found["score"] = found["calibrated"]
        return Marginals(variance, choice=df, **found)


def chi_square_quantile(statistic: Floats, df: Floats) -> Floats:
    """The z whose two-sided p-value is the chi-square's, even where that underflows."""
    pvalues = special.chdtrc(df, statistic)
    z, far = -special.ndtri(pvalues / 2), pvalues < 1e-290
    half, shape = statistic[far] / 2, df[far] / 2
    z[far] = -special.ndtri_exp(
        (shape - 1) * np.log(half) - half - special.gammaln(shape) - np.log(2)
    )
    return z + 0.0
