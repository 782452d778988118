"""How good predictions are: discrimination, and the accuracy of probabilities.

Censoring hides some rows' state at a time. The rows whose state is known make up for them, each
weighing one over its chance of being still followed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from ..inputs.study import Sample
from ..numerics.arrays import Floats, Ints, divide, sum_by_group
from ..survival.calibration import calibration_slope
from ..survival.concordance import concordance, share_of_pairs
from ..survival.estimates import Estimate
from ..survival.risksets import RiskSets
from ..survival.units import Units
from .censoring import Censoring

HARRELL, UNO, AUC, BRIER, SKILL = "Harrell's C", "Uno's C", "AUC", "Brier", "Brier skill"
INTEGRATED_BRIER, INTEGRATED_SKILL = "Integrated Brier", "Integrated skill"
RATIO, SLOPE, OBSERVED = "Hazard ratio per SD", "Calibration slope", "Observed/expected"
Key = tuple[str, float | None]  # a measure's name, with its time if it has one
Measures = dict[Key, Estimate]


class Predictions(NamedTuple):
    """What a model says of each row.

    Attributes
    ----------
    scores : ndarray
        To rank by.
    effects : ndarray
        Log hazard ratios if the model `is_proportional`, and otherwise differences in hazard.
    survival : ndarray
        The chance of no event by each time, which may be NaN. With competing causes it is one minus
        the event's incidence.
    reference : ndarray
        The same chance without covariates, from the training rows or the other cohort.
    is_proportional : bool
    """

    scores: Floats
    effects: Floats
    survival: Floats
    reference: Floats
    is_proportional: bool

    def take(self, rows: Any) -> Predictions:
        """Those of some rows."""
        return Predictions._make([*(own[rows] for own in self[:-1]), self.is_proportional])

    def at(self, columns: Any) -> Predictions:
        """Those at some of the times."""
        return self._replace(
            survival=self.survival[:, columns], reference=self.reference[:, columns]
        )


def measure(
    sample: Sample, censoring: Censoring, times: Floats, predicted: Predictions
) -> Measures:
    """All that these predictions allow. Uno's C and the integrals end at the last time.

    The hazard ratio is given as its logarithm.
    """
    risk, scores = sample.risk, predicted.scores
    spread = np.sqrt(np.cov(scores[risk.active], aweights=risk.weights[risk.active], ddof=0))
    varies = spread > 1e-12 * np.abs(scores[risk.active]).max()
    effects = risk.centre(predicted.effects) * varies
    found: Measures = {
        (HARRELL, None): concordance(risk, scores),
        (RATIO, None): calibration_slope(risk, risk.centre(scores) * varies, True) * spread,
        (SLOPE, None): calibration_slope(risk, effects, predicted.is_proportional),
    }
    if not len(times):
        return found
    uno_weights = divide(1.0 * (risk.knots <= times[-1]), censoring.plain.before**2)
    found[UNO, None] = concordance(risk, scores, uno_weights)

    ranks, plain = _ranks(risk, scores), []
    has_curves = not np.isnan(predicted.survival[risk.active]).any()
    for column, time in enumerate(times):
        cases, controls = states_at(sample, censoring, time)
        survival, reference = predicted.survival[:, column], predicted.reference[:, column]
        if has_curves and (sample.any_event & ~risk.status).any():
            ranks = _ranks(risk, -survival)
        found[AUC, time] = _auc(risk, ranks, risk.weights * cases, risk.weights * controls)
        if has_curves:
            own, without = (brier(risk, cases, controls, s) for s in (survival, reference))
            found[BRIER, time], found[SKILL, time] = own, (without - own) / without
            found[OBSERVED, time] = _mean(risk, cases) / _mean(risk, cases + controls)
            found[OBSERVED, time] /= _mean(risk, 1 - survival)
            plain.append(without)
    if len(plain) > 1:
        own = _time_average([found[BRIER, t] for t in times], times)
        without = _time_average(plain, times)
        found[INTEGRATED_BRIER, None] = own
        found[INTEGRATED_SKILL, None] = (without - own) / without
    return found


def states_at(sample: Sample, censoring: Censoring, time: float) -> tuple[Floats, Floats]:
    """Each row's weight as a case by some time, and as a control.

    After a competing event it is known that the event never comes, so such a row is a control.
    """
    weights, is_case = censoring.weights_at(time), sample.risk.status & (sample.surv.time <= time)
    return weights * is_case, weights * ~is_case


def brier(risk: RiskSets, cases: Floats, controls: Floats, survival: Floats) -> Estimate:
    """The mean squared error of the chances of no event."""
    return _mean(risk, cases * survival**2 + controls * (1 - survival) ** 2)


def _mean(risk: RiskSets, values: Floats) -> Estimate:
    return Estimate.mean(np.where(risk.active, values, 0.0), risk.weights)


def _ranks(risk: RiskSets, scores: Floats) -> Ints:
    ranks = np.unique(np.where(risk.active, scores, 0.0), return_inverse=True)[1]
    return np.unique(risk.strata * len(ranks) + ranks, return_inverse=True)[1]


def _auc(risk: RiskSets, ranks: Ints, cases: Floats, controls: Floats) -> Estimate:
    """The share of pairs within strata in which the case ranks higher. Ranks go by stratum."""

    def lead_and_total(others: Floats) -> tuple[Floats, Floats]:
        by_rank, by_stratum = sum_by_group(ranks, others), sum_by_group(risk.strata, others)
        middle = (np.cumsum(by_rank) - by_rank / 2)[ranks]
        middle -= (np.cumsum(by_stratum) - by_stratum / 2)[risk.strata]
        return 2 * middle, by_stratum[risk.strata]

    (over_controls, n_controls), (over_cases, n_cases) = map(lead_and_total, (controls, cases))
    agreeing = cases * over_controls - controls * over_cases
    pairs = cases * n_controls + controls * n_cases
    return share_of_pairs(agreeing, pairs, cases.sum() * controls.sum())


def _time_average(estimates: list[Estimate], times: Floats) -> Estimate:
    """By the trapezoid rule."""
    steps = np.diff(times) / (2 * (times[-1] - times[0]))
    return reduce(add, map(Estimate.__mul__, estimates, np.r_[steps, 0] + np.r_[0, steps]))


def average(repeats: list[Measures]) -> Measures:
    """The mean of each measure."""
    return {key: reduce(add, (r[key] for r in repeats)) * (1 / len(repeats)) for key in repeats[0]}


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors and 95% intervals for estimates from one sample.

    Attributes
    ----------
    units : Units
    out_of_fold : bool
        Then each pair of rows meets twice, once with each in the training part. The variance that
        takes the scores as fixed counts such a pair once, so it is too small by up to a half.
    """

    units: Units
    out_of_fold: bool

    def error(self, estimate: Estimate) -> float:
        """The standard error."""
        return float(np.sqrt(self.units.variances(estimate.influence) * (1 + self.out_of_fold)))

    @cached_property
    def _distribution(self) -> Any:
        n_clusters = self.units.n_clusters
        return stats.norm if n_clusters is None else stats.t(n_clusters - 1)

    def row(self, estimate: Estimate, is_share: bool, is_ratio: bool = False) -> dict[str, float]:
        """The estimate, its error and its limits, which come from the logit or the log scale."""
        value, error = estimate.value, self.error(estimate)
        reach = self._distribution.isf(0.025) * error * np.array([-1, 1])
        if is_ratio:
            lower, upper = value * np.exp(reach / value) if value > 0 else (np.nan, np.nan)
        elif not is_share:
            lower, upper = value + reach
        elif 0 < value < 1:
            lower, upper = special.expit(special.logit(value) + reach / (value * (1 - value)))
        else:  # At the boundary every row has the same influence, which says nothing.
            error = lower = upper = np.nan
        return {"estimate": value, "std err": error, "lower": lower, "upper": upper}

    def exponentiated(self, logarithm: Estimate) -> dict[str, float]:
        """The row of a ratio, given its logarithm."""
        value = float(np.exp(logarithm.value))
        return self.row(Estimate(value, value * logarithm.influence), False, is_ratio=True)

    def pvalue(self, estimate: Estimate) -> float:
        """For the hypothesis that the true value is zero."""
        error = self.error(estimate)
        if error < 1e-12:  # Two models that predict alike differ by rounding alone.
            return 1.0 if abs(estimate.value) < 1e-9 else np.nan
        return float(2 * self._distribution.sf(abs(estimate.value) / error))
