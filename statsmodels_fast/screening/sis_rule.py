"""One screen: which scorer it needs, and how it selects."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from statsmodels.stats.multitest import multipletests

from ..inputs import options
from ..messages import count, quote, some
from ..numerics.arrays import Bools, Floats, Ints
from ..significance import null_model_of
from ..significance.familywise import familywise_pvalues
from ..significance.saddlepoint import two_sided
from .candidates import Candidates, default_size
from .marginal import STATISTICS, BlockScorer, Marginals, Scorer, best
from .splines import MOST_DF, SplineScorer
from .time_weights import AnyTimeScorer, check_time_weight, emphases
from .treatment import InteractionScorer
from .variant_filter import NOT_A_GENOTYPE, PASSED, Filtered, Filters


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
    time_weight: Any = None
    spline_df: int | None = None

    def __post_init__(self) -> None:
        options.choice(self.statistic, "statistic", STATISTICS)
        options.flag(self.standardize, "standardize")
        options.whole_number(self.n_permutations, "n_permutations")
        given = [n for n in ("k", "threshold", "fdr", "fwer") if getattr(self, n) is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} are different ways to select. Give one.")
        if self.time_weight is not None:
            check_time_weight(self.time_weight)
        if self.spline_df is not None:
            options.whole_number(self.spline_df, "spline_df", 2)
            options.number(self.spline_df, "spline_df", 2, MOST_DF, closed="both")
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

    def _question(self, candidates: Candidates) -> str | None:
        """The option that asks about something else than each feature's plain effect, if any."""
        asked = {
            "interact": candidates.treatment,
            "time_weight": self.time_weight,
            "spline_df": self.spline_df,
        }
        given = [name for name, value in asked.items() if value is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} ask different questions. Give one.")
        return given[0] if given else None

    def subject(self, candidates: Candidates) -> str | None:
        """What is screened, for a summary, unless it is each feature's plain effect."""
        if candidates.treatment is not None:
            name = quote(candidates.study.features.labels[candidates.treatment])
            return (
                f"Each row is the feature's interaction with {name}, given both main effects. "
                "pvalue is small only if that shows under both additive and proportional hazards."
            )
        if self.spline_df is not None:
            return (
                "Each feature enters as a natural spline with df degrees of freedom. The score is "
                "that of its best curve, so it has no sign. pvalue allows for the choice of curve."
            )
        if self.time_weight == "any":
            return (
                "Each row has the time weight that gives it most evidence, and pvalue allows for "
                "that choice. The feature's effect is coef times that weight."
            )
        name = (
            "the time weight"
            if callable(self.time_weight)
            else f'the "{self.time_weight}" time weight'
        )
        return None if self.time_weight is None else f"A feature's effect is coef times {name}."

    def _scorer(self, candidates: Candidates, report: bool) -> BlockScorer:
        question = self._question(candidates)
        if self.statistic == "cox" and question:
            raise ValueError(f'statistic="cox" does not go with {question}. Use "logrank".')
        if self.statistic == "cox" and len(candidates.fixed):
            raise ValueError('statistic="cox" is marginal only. To adjust, use "logrank".')
        sample = candidates.study.sample
        how = self.statistic, self.standardize, candidates.covariates
        if not (report or self.fdr or self.fwer or self.statistic == "logrank"):
            return Scorer(sample.risk, *how)
        null = candidates.null_model
        if candidates.treatment is not None:
            return InteractionScorer(null, *how, candidates.treatment_values())
        if self.spline_df is not None:
            return SplineScorer(null, *how, self.spline_df)
        if self.time_weight is None:
            return Scorer(sample.risk, *how, null, report and candidates.variants is not None)
        scorers = []
        for emphasis in emphases(self.time_weight, sample.risk):
            working = null.working.emphasised(emphasis)
            own = null_model_of(working, candidates.chosen_cov_type, sample.group_codes)
            scorers.append(Scorer(working.risk, *how, own))
        return AnyTimeScorer(scorers, self.statistic) if len(scorers) > 1 else scorers[0]

    def apply(self, candidates: Candidates, rng: Any, report: bool) -> Screen:
        """Score and select. Without `report`, only what the selection needs is computed."""
        scorer = self._scorer(candidates, report)
        screened = candidates.free()
        if self.filters or "log_ratio" in scorer.extras:
            scorer = Filtered(scorer, self.filters, candidates.null_model.working.copies)
        marginals = scorer.run(candidates.source, ["score", "d", "D", "B", "calibrated"])
        if self.filters:
            _refuse_other_values(candidates, screened & (marginals.verdict == NOT_A_GENOTYPE))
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
            if not self._question(candidates):
                corrected = familywise_pvalues(
                    candidates.source, candidates.null_model, z, eligible, *draws
                )
            else:
                corrected = _corrected(z, eligible, "holm")
            passing = corrected <= self.fwer
        else:
            k = self.k or default_size(scorer.risk.size)
        return Screen(
            marginals, screened, eligible, best(marginals.score, eligible & passing, k), corrected
        )


def _corrected(z: Floats, tested: Bools, method: str) -> Floats:
    corrected = np.ones(len(z))
    if tested.any():
        corrected[tested] = multipletests(two_sided(z[tested]), method=method)[1]
    return corrected


def _refuse_other_values(candidates: Candidates, outside: Bools) -> None:
    if len(positions := np.flatnonzero(outside)):
        raise ValueError(
            f"min_count counts alleles, and there are values outside 0 to 2 in "
            f"{count(len(positions), 'feature')}: {some(candidates.labels[positions])}. "
            "Leave min_count out, or screen the genotypes by themselves."
        )
