"""One screen: which scorer it needs, and how it selects."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from statsmodels.stats.multitest import multipletests

from ..analysis import Analysis, default_size
from ..inputs import options
from ..numerics.arrays import Bools, Floats, Ints
from ..significance.familywise import familywise_pvalues
from ..significance.saddlepoint import two_sided
from .marginal import STATISTICS, BlockScorer, Marginals, Scorer, best, refilled
from .question import Question
from .variant_filter import NOT_A_GENOTYPE, PASSED, Filtered, Filters, refuse_other_values


@dataclass(frozen=True)
class Screen:
    """The outcome of one screen, by column position.

    The `screened` features are neither covariates nor filtered out. Those that vary are `eligible`.
    """

    marginals: Marginals
    screened: Bools
    eligible: Bools
    selected: Ints
    corrected_pvalues: Floats | None


@dataclass(frozen=True)
class SISRule:
    """How to score and select. The options are `fast_sis`'s."""

    statistic: str = "fast"
    k: int | None = None
    threshold: float | None = None
    fdr: float | None = None
    fwer: float | None = None
    standardize: bool = True
    n_permutations: int = 999
    filters: Filters = field(default_factory=Filters)
    question: Question = field(default_factory=Question)

    def __post_init__(self) -> None:
        options.choice(self.statistic, "statistic", STATISTICS)
        options.flag(self.standardize, "standardize")
        options.whole_number(self.n_permutations, "n_permutations")
        given = [n for n in ("k", "threshold", "fdr", "fwer") if getattr(self, n) is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} are different ways to select. Give one.")
        if self.statistic == "cox" and self.question.option:
            raise ValueError(
                f'statistic="cox" does not go with {self.question.option}. Use "logrank".'
            )
        if self.k is not None:
            options.whole_number(self.k, "k")
        if self.threshold is not None:
            options.number(self.threshold, "threshold", 0, closed="left")
        if self.fdr is not None:
            options.number(self.fdr, "fdr", 0, 1)
        if (
            self.fwer is not None
            and options.number(self.fwer, "fwer", 0, 1) * (self.n_permutations + 1) < 1
        ):
            raise ValueError(
                f"fwer={self.fwer:g} needs n_permutations of {1 / self.fwer:.0f} or more."
            )

    def describe(self) -> str:
        """The selection rule, for a summary."""
        if self.threshold is not None:
            return f"|score| > {self.threshold:g}"
        if self.fdr is not None:
            return f"FDR {self.fdr:g}"
        return "top k" if self.fwer is None else f"FWER {self.fwer:g}"

    def _scorer(self, analysis: Analysis, report: bool) -> BlockScorer:
        if self.statistic == "cox" and len(analysis.kept):
            raise ValueError('statistic="cox" is marginal only. To adjust, use "logrank".')
        if report or self.fdr or self.fwer or self.statistic == "logrank":
            return self.question.scorer(analysis, self.statistic, self.standardize)
        risk = analysis.study.sample.risk
        scorer = Scorer(risk, self.statistic, self.standardize, analysis.covariates)
        return refilled(scorer, analysis.filler)

    def apply(self, analysis: Analysis, rng: Any, report: bool) -> Screen:
        """Score and select. Without `report`, only what the selection needs is computed."""
        scorer = self._scorer(analysis, report)
        screened, ploidies = analysis.free(), None
        if self.filters or "log_ratio" in scorer.extras:
            scorer = Filtered(scorer, self.filters, analysis.units.copies, analysis.source.males)
            ploidies = analysis.ploidies()
        marginals = scorer.run(analysis.source, ["score", "d", "D", "B", "calibrated"], ploidies)
        if self.filters:
            refuse_other_values(analysis.labels, screened & (marginals.verdict == NOT_A_GENOTYPE))
            screened &= marginals.verdict == PASSED
        eligible = screened & (marginals.D > 0)

        passing, k = eligible, len(eligible)
        corrected: Any = None
        if self.threshold is not None:
            passing = np.abs(marginals.score) > self.threshold
        elif self.fdr is not None:
            corrected = _corrected(marginals.calibrated, eligible, "fdr_bh")
            passing = corrected <= self.fdr
        elif self.fwer is not None:
            z, draws = marginals.calibrated, (self.n_permutations, rng)
            if self.question.resamples:
                corrected = familywise_pvalues(
                    analysis.source, analysis.null_model, z, eligible, *draws
                )
            else:
                corrected = _corrected(z, eligible, "holm")
            passing = corrected <= self.fwer
        else:
            k = self.k or default_size(analysis.units.size)
        return Screen(
            marginals, screened, eligible, best(marginals.score, eligible & passing, k), corrected
        )


def _corrected(z: Floats, tested: Bools, method: str) -> Floats:
    corrected = np.ones(len(z))
    if tested.any():
        corrected[tested] = multipletests(two_sided(z[tested]), method=method)[1]
    return corrected
