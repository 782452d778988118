"""What a screen asks of each feature. The plain question is whether it has a constant effect."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from ..analysis import Analysis
from ..numerics.arrays import Floats
from .marginal import BlockScorer, Scorer, refilled


@dataclass(frozen=True)
class Question:
    """A kind of screen. A subclass stands beside the scorer of each other kind.

    Attributes
    ----------
    option : str or None
        The option of `fast_sis` that asks it.
    has_coefs : bool
        Whether each feature has one coefficient to report.
    resamples : bool
        Whether the null model can draw its scores, for the family-wise error. If not, that is
        controlled by Holm's rule.
    """

    option: ClassVar[str | None] = None
    has_coefs: ClassVar[bool] = True
    resamples: ClassVar[bool] = True

    def scorer(self, analysis: Analysis, statistic: str, standardize: bool) -> BlockScorer:
        """What gives each feature's score and p-value."""
        risk, has_variants = analysis.study.sample.risk, analysis.variants is not None
        how = statistic, standardize, analysis.covariates, analysis.null_model
        return refilled(Scorer(risk, *how, has_variants), analysis.filler)

    def note(self, analysis: Analysis) -> str | None:
        """How to read the table, for a summary."""
        return None

    def columns(self, choice: Floats) -> dict[str, Any]:
        """Further columns of the table, from what the scorer chose for each feature."""
        return {}
