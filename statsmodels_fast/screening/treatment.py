"""Scoring each feature's interaction with one treatment."""

from __future__ import annotations

import numpy as np

from ..analysis import Analysis
from ..kernels import walk as w
from ..messages import quote
from ..numerics.arrays import Floats, divide, scale_rows
from ..numerics.linalg import COLLINEAR
from ..significance import NullModel
from ..significance.treatment import MainEffects, on_both_scales
from ..storage.blocks import Block, Reading
from ..survival.martingales import apply_h
from ..survival.projection import Projection
from ..survival.scan import is_constant, variance_within_strata
from ..survival.steps import plan_walk
from .marginal import BlockScorer, Marginals, refilled, with_scores
from .question import Question


class Interaction(Question):
    """Whether the feature's effect depends on the analysis's treatment."""

    option, resamples = "interact", False

    def scorer(self, analysis: Analysis, statistic: str, standardize: bool) -> BlockScorer:  # noqa: D102
        null, treatment = analysis.null_model, analysis.treatment_values()
        scorer = InteractionScorer(null, statistic, standardize, analysis.covariates, treatment)
        return refilled(scorer, analysis.filler)

    def note(self, analysis: Analysis) -> str:  # noqa: D102
        name = quote(analysis.study.features.labels[analysis.treatment])
        return (
            f"Each row is the feature's interaction with {name}, given both main effects. "
            "pvalue is small only if that shows under both additive and proportional hazards."
        )


class InteractionScorer(BlockScorer):
    """The product's sums in the additive model that also has the feature and the covariates.

    The `covariates` include the `treatment`. A product's variance is taken as the feature's
    times the treatment's.
    """

    def __init__(
        self,
        null: NullModel,
        statistic: str,
        standardize: bool,
        covariates: Floats,
        treatment: Floats,
    ) -> None:
        risk = self.risk = null.working.risk
        self._null, self._statistic, self._standardize = null, statistic, standardize
        self._treatment = np.where(risk.active, treatment, 0.0)
        self._treatment -= risk.shares @ self._treatment
        self._controls = Projection(risk, covariates)

    def score(self, block: Block, sums: Floats) -> Marginals:  # noqa: D102
        risk, (d, D, B, z) = self.risk, np.zeros((4, sums.shape[1]))
        varying = np.flatnonzero(
            ~is_constant(sums[w.D_DIAGONAL], sums[w.VARIANCE], risk.person_time)
        )
        variance = variance_within_strata(risk, block, sums) * (risk.shares @ self._treatment**2)
        for at, columns in block.centred_tiles(varying, sums[w.MEAN]):
            columns[~risk.active] = 0.0
            columns = risk.centre(columns) if risk.has_large_strata else columns
            main, _ = self._controls.split(columns)
            product, loadings = self._controls.split(scale_rows(self._treatment, columns))
            applied = apply_h(risk, main)
            own, cross = (np.einsum("ij,ij->j", applied, x) for x in (main, product))
            has_main = own > COLLINEAR * sums[w.D_DIAGONAL, at]
            slopes = divide(cross, own, has_main)
            product -= main * slopes

            left = Reading().block(product).scan(plan_walk(risk))
            explained = np.einsum("kj,kj->j", loadings, loadings)
            varies = has_main & (left[w.D_DIAGONAL] > COLLINEAR * (explained + slopes * cross))
            varies &= ~is_constant(left[w.D_DIAGONAL], variance[at], risk.person_time)
            d[at], D[at], B[at] = left[[w.SCORE, w.D_DIAGONAL, w.B_DIAGONAL]] * varies
            mains = MainEffects(self._null, columns)
            z[at] = on_both_scales(
                mains.interaction(self._treatment), mains.deviates(d[at], product)
            )
        found = Marginals(variance, d=d, D=D, B=B * (B > 1e-20 * variance), calibrated=z)
        return with_scores(found, self._statistic, self._standardize, risk.total_weight)
