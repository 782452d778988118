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
from ..survival import kaplan_meier
from ..survival.concordance import concordance, share_of_pairs
from ..survival.cox import fit_cox, relative_hazards
from ..survival.estimates import Estimate
from ..survival.martingales import apply_h
from ..survival.risksets import RiskSets
from ..survival.units import Units

HARRELL, UNO, AUC, BRIER, SKILL = "Harrell's C", "Uno's C", "AUC", "Brier", "Brier skill"
INTEGRATED_BRIER, INTEGRATED_SKILL = "Integrated Brier", "Integrated skill"
LOG_RATIO = "log hazard ratio"
# A measure's name, with its time if it has one.
Measures = dict[tuple[str, float | None], Estimate]


class Predictions(NamedTuple):
    """A risk score for each row, and its chance of no event by each time, which may be NaN.

    With competing causes that is one minus the event's incidence. `reference` is the same chance
    without covariates, from the training rows or the other cohort.
    """

    scores: Floats
    survival: Floats
    reference: Floats


def measure(sample: Sample, times: Floats, predicted: Predictions) -> Measures:
    """All that these predictions allow. Uno's C and the integrals end at the last time."""
    risk, all_causes = sample.risk, sample.risk.with_status(sample.any_event)
    found: Measures = {
        (HARRELL, None): concordance(risk, predicted.scores),
        (LOG_RATIO, None): _log_hazard_ratio(risk, predicted.scores),
    }
    if not len(times):
        return found
    followed, exits = kaplan_meier.still_followed(all_causes), risk.knots[risk.last]
    uno_weights = divide(1.0 * (risk.knots <= times[-1]), followed.before**2)
    found[UNO, None] = concordance(risk, predicted.scores, uno_weights)

    ranks, competing = _ranks(risk, predicted.scores), all_causes.status & ~risk.status
    known_events = divide(1.0 * all_causes.status, followed.before[risk.last])
    plain = []
    has_curves = not np.isnan(predicted.survival[risk.active]).any()
    for column, time in enumerate(times):
        alive = exits > time
        cases = known_events * (risk.status & ~alive)
        # After a competing event it is known that the event never comes.
        controls = divide(1.0 * alive, followed.at(time)) + known_events * (competing & ~alive)
        if has_curves and competing.any():
            ranks = _ranks(risk, -predicted.survival[:, column])
        found[AUC, time] = _auc(risk, ranks, risk.weights * cases, risk.weights * controls)
        if has_curves:
            own, without = (
                Estimate.mean(
                    np.where(risk.active, cases * s**2 + controls * (1 - s) ** 2, 0), risk.weights
                )
                for s in (predicted.survival[:, column], predicted.reference[:, column])
            )
            found[BRIER, time], found[SKILL, time] = own, (without - own) / without
            plain.append(without)
    if len(plain) > 1:
        own = _time_average([found[BRIER, t] for t in times], times)
        without = _time_average(plain, times)
        found[INTEGRATED_BRIER, None] = own
        found[INTEGRATED_SKILL, None] = (without - own) / without
    return found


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


def _log_hazard_ratio(risk: RiskSets, scores: Floats) -> Estimate:
    """Cox's coefficient for one standard deviation of the scores."""
    spread = np.sqrt(np.cov(scores[risk.active], aweights=risk.weights[risk.active], ddof=0))
    if spread <= 1e-12 * np.abs(scores[risk.active]).max():
        return Estimate.unknown(len(scores))
    values = risk.centre(scores) / spread
    fit = fit_cox(risk, values[:, None])
    coef, information = fit.coefs.item(), fit.information.item()
    if not fit.converged or information <= 0:
        return Estimate.unknown(len(scores))
    tilted = risk.tilted(relative_hazards(values * coef))
    residuals = risk.event_weights * (values - tilted.means(values)[risk.last])
    residuals -= apply_h(tilted, values, tilted.hazard)
    return Estimate(coef, residuals / information)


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

    def row(self, estimate: Estimate, is_share: bool) -> dict[str, float]:
        """The estimate, its error and its limits. A share's come from the logit scale."""
        value, error = estimate.value, self.error(estimate)
        reach = self._distribution.isf(0.025) * error * np.array([-1, 1])
        if not is_share:
            lower, upper = value + reach
        elif 0 < value < 1:
            lower, upper = special.expit(special.logit(value) + reach / (value * (1 - value)))
        else:  # At the boundary every row has the same influence, which says nothing.
            error = lower = upper = np.nan
        return {"estimate": value, "std err": error, "lower": lower, "upper": upper}

    def pvalue(self, estimate: Estimate) -> float:
        """For the hypothesis that the true value is zero."""
        error = self.error(estimate)
        if error < 1e-12:  # Two models that predict alike differ by rounding alone.
            return 1.0 if abs(estimate.value) < 1e-9 else np.nan
        return float(2 * self._distribution.sf(abs(estimate.value) / error))
