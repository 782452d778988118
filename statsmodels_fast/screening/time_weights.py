"""Screening for effects that are early, late or crossing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..analysis import Analysis
from ..messages import quote
from ..numerics.arrays import Floats
from ..significance import null_model_of
from ..storage.blocks import Block
from ..survival.risksets import RiskSets
from .marginal import BlockScorer, Marginals, Scorer, refilled
from .question import Question

# Each is a function of the share of all events that have happened.
NAMED = {
    "early": lambda share: 1 - share,
    "late": lambda share: share,
    "crossing": lambda share: 1 - 2 * share,
}
_BONFERRONI_BEYOND = 12.0  # There it is exact to the last digit that matters.


@dataclass(frozen=True)
class TimeWeighted(Question):
    """Whether the feature has an effect that follows some function of time."""

    weight: Any
    option, resamples = "time_weight", False

    def __post_init__(self) -> None:
        weight = self.weight
        if not (callable(weight) or (isinstance(weight, str) and weight in (*NAMED, "any"))):
            raise ValueError(
                'time_weight must be "early", "late", "crossing", "any" or a function of time; '
                f"got {quote(weight)}."
            )

    def scorer(self, analysis: Analysis, statistic: str, standardize: bool) -> BlockScorer:  # noqa: D102
        scorers = []
        for emphasis in emphases(self.weight, analysis.study.sample.risk):
            null = null_model_of(analysis.null_model.working.emphasised(emphasis))
            scorers.append(
                Scorer(null.working.risk, statistic, standardize, analysis.covariates, null)
            )
        scorer = AnyTimeScorer(scorers, statistic) if len(scorers) > 1 else scorers[0]
        return refilled(scorer, analysis.filler)

    def note(self, analysis: Analysis) -> str:  # noqa: D102
        if self.weight == "any":
            return (
                "Each row has the time weight that gives it most evidence, and pvalue allows for "
                "that choice. The feature's effect is coef times that weight."
            )
        name = "" if callable(self.weight) else f'"{self.weight}" '
        return f"A feature's effect is coef times the {name}time weight."

    def columns(self, choice: Floats) -> dict[str, Any]:  # noqa: D102
        if self.weight != "any":
            return {}
        return {"time weight": pd.Categorical.from_codes(choice.astype(int), list(NAMED))}


def emphases(weight: Any, risk: RiskSets) -> list[Floats]:
    """The weight of each slot; for "any", one for each of `NAMED`."""
    if callable(weight):
        return [_checked(_evaluated(weight, risk), risk)]
    _, places = np.unique(risk.knots, return_inverse=True)
    failing = np.bincount(places, risk.failing)
    share = ((np.cumsum(failing) - failing / 2) / failing.sum())[places]  # Ties take the middle.
    if weight != "any":
        return [_checked(NAMED[weight](share), risk)]
    if np.count_nonzero(failing) == 1:  # Nothing can cross, and the other two weights are the same.
        return [NAMED["early"](share)] * len(NAMED)
    return [named(share) for named in NAMED.values()]


def _evaluated(function: Any, risk: RiskSets) -> Floats:
    used, values = risk.count > 0, np.zeros(len(risk.knots))
    try:
        values[used] = function(risk.knots[used])
    except (TypeError, ValueError):  # It may take one time at a time.
        values[used] = [function(time) for time in risk.knots[used]]
    if not np.isfinite(values).all():
        time = risk.knots[~np.isfinite(values)][0]
        raise ValueError(f"time_weight is not finite at time {time:g}. Give a function that is.")
    return values


def _checked(emphasis: Floats, risk: RiskSets) -> Floats:
    if not emphasis[risk.failing > 0].any():
        times = risk.knots[risk.failing > 0]
        raise ValueError(
            f"time_weight is zero at every event. Give one that is not, between the times "
            f"{times.min():g} and {times.max():g}."
        )
    return emphasis


class AnyTimeScorer(BlockScorer):
    """For each feature, the result under whichever of the `NAMED` weights gives most evidence."""

    extras = ("choice",)

    def __init__(self, scorers: Sequence[Scorer], statistic: str) -> None:
        self._scorers, self._statistic = scorers, statistic
        self.risk, self.depth = scorers[0].risk, scorers[0].depth

    def score(self, block: Block, sums: Floats) -> Marginals:  # noqa: D102
        found = [
            self._scorers[0].score(block, sums),
            *(other.read(block) for other in self._scorers[1:]),
        ]
        # A weight under which a feature does not vary gives it no evidence, and loses even a tie.
        choice = np.argmax([np.abs(each.calibrated) - (each.D == 0) for each in found], axis=0)
        names = ("score", "d", "D", "B", "calibrated")
        best = {name: np.choose(choice, [getattr(each, name) for each in found]) for name in names}
        best["calibrated"] = best_of_three(best["calibrated"])
        if self._statistic == "logrank":
            best["score"] = best["calibrated"]
        return Marginals(found[0].variance, choice=choice, **best)


def best_of_three(z: Floats) -> Floats:
    """The normal quantile of the chance that one of three scores in a plane goes as far.

    The three weights are combinations of two, and their scores lie 60 degrees apart. So all stay
    below z inside a regular hexagon, and Owen's T function gives the chance of falling outside it.
    Any other angles make that chance smaller, so the p-value holds whatever they really are.
    """
    sizes = np.interp(np.abs(z), *_hexagon())
    far = np.abs(z) > _BONFERRONI_BEYOND
    sizes[far] = -special.ndtri_exp(special.log_ndtr(-np.abs(z[far])) + np.log(3))
    return np.copysign(sizes, z)


@cache
def _hexagon() -> tuple[Floats, Floats]:
    z = np.linspace(0, _BONFERRONI_BEYOND, 4001)
    return z, np.maximum(-special.ndtri(6 * special.owens_t(z, np.tan(np.pi / 6))), 0.0)
