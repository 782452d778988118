"""The five ways in which a plain fit misleads, how each is measured, and when it is worth a word.

A check fails only if the fault is large enough to change what a report would say.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..numerics.arrays import Bools, Floats, Ints, divide
from ..prediction.hazard import FittedHazard, Subjects
from ..prediction.request import REAL_SHARE
from ..report.tables import number, probability
from ..significance.saddlepoint import two_sided
from ..survival import kaplan_meier
from ..survival.risksets import RiskSets
from ..survival.units import Units
from . import check_results as c
from . import small_sample
from .confounding import moves, term_columns
from .unpenalized import Sandwich

_Z = 1.96
_MOST_NAMED = 3
# Confounding: the z that makes a move real, and the moves that matter, in standard errors.
_REAL_MOVE, _MOVE_THAT_DECIDES, _LARGE_MOVE, _SHARE_OF_ESTIMATE = 2.5, 0.5, _Z, 0.25
# Few events and few clusters: by what share a corrected interval must reach further.
_LONGER_AND_DECIDES, _MUCH_LONGER, _WIDER = 0.1, 0.6, 0.15
_FEW_CLUSTERS = 50  # With more, only an effect that rests on a handful of them fails.
_FEWEST_WRONGLY_SAFE = 5  # events among the rows with a negative hazard
_MOST_STRATA = 50
_LARGEST_SHORTFALL = 0.1


def run_checks(
    fitted: FittedHazard, constant: FittedHazard, sandwich: Sandwich, units: Units, labels: pd.Index
) -> c.CheckResults:
    """Check a fit. `constant` and `sandwich` are of the same model, without varying effects."""
    effects = _Effects(constant, sandwich, units, labels, fitted is not constant)
    findings = [effects.confounding(), effects.few_events(), effects.few_clusters()]
    return c.CheckResults(fitted, labels, [*findings, _negative(fitted), _coarse(constant)])


class _Effects:
    """The checks that judge each coefficient."""

    def __init__(
        self, hazard: FittedHazard, sandwich: Sandwich, units: Units, labels: pd.Index, varies: bool
    ) -> None:
        self._hazard, self._sandwich, self._units, self._labels = hazard, sandwich, units, labels
        self._params, self._errors = hazard.params, np.sqrt(np.abs(np.diag(sandwich.cov)))
        self._z, self._varies = divide(self._params, self._errors), varies
        self._influence = small_sample.Influence(hazard, sandwich.inverse_d, units)
        self._is_corrected = sandwich.small_sample is not None

    def _finding(
        self,
        check: str,
        figures: Floats,
        failed: Bools,
        fault: str,
        describe: Callable[[Any], str],
        remedy: Callable[[Ints], str],
    ) -> c.Finding:
        """Word the failures: one sentence for each term, and one note for the worst few."""

        def note(columns: Ints) -> str:
            listed = "; ".join(describe(j) for j in columns[:_MOST_NAMED])
            if len(columns) > _MOST_NAMED:
                listed += f"; and {len(columns) - _MOST_NAMED:,} more in check().table"
            listed = (
                f"With all effects constant, {listed}"
                if self._varies
                else listed[0].upper() + listed[1:]
            )
            return f"{fault} {listed}. {remedy(columns[:_MOST_NAMED])}"

        columns = np.flatnonzero(failed)
        advice = np.full(len(failed), "", object)
        advice[columns] = [note(columns[[place]]) for place in range(len(columns))]
        worst = columns[np.argsort(-np.abs(figures[columns]), kind="stable")]
        return c.Finding(check, self._labels, figures, advice, note(worst) if len(worst) else None)

    def confounding(self) -> c.Finding:
        """The figure is the estimate's move, in standard errors."""
        shifts, errors = moves(self._hazard, self._sandwich, self._units)
        moved, sizes = self._params + shifts, divide(shifts, self._errors)
        z = divide(moved, np.hypot(self._errors, np.nan_to_num(errors)))
        decides = (_is_significant(z) != _is_significant(self._z)) | (
            _is_significant(z) & (z * self._z < 0)
        )
        matters = decides & (np.abs(sizes) > _MOVE_THAT_DECIDES * (1 + _is_significant(z)))
        matters |= (np.abs(sizes) > _LARGE_MOVE) & (
            np.abs(shifts) > _SHARE_OF_ESTIMATE * np.abs(self._params)
        )

        def describe(j: int) -> str:
            before, after = (
                f"{number(coef[j])} (p {_p(own[j])})"
                for coef, own in ((self._params, self._z), (moved, z))
            )
            return f"the effect of {self._labels[j]} should be about {after}, not {before}"

        finding = self._finding(
            c.CONFOUNDING,
            sizes,
            matters & (np.abs(shifts) > _REAL_MOVE * errors),
            "The other covariates do not simply add to the hazard, and that biases some effects.",
            describe,
            self._debiased_call,
        )
        skipped = int(np.isnan(shifts).sum())
        return finding._replace(skipped=_skipped(skipped, len(shifts)) if skipped else None)

    def _debiased_call(self, columns: Ints) -> str:
        study, sets = self._hazard.study, term_columns(self._hazard.study.design)
        terms = {j: term.name for term, places, _ in study.design.by_term() for j in places}
        whole = {j for own in sets if len(own) > 1 for j in own}  # A factor is named as a whole.
        names = [terms[j] if j in whole else self._labels[[j]].tolist()[0] for j in columns]
        is_counted = self._units.repeats_rows and study.facts.total_weight is not None
        cov_type = self._units.cov_type if self._units.is_robust or is_counted else "robust"
        where = ", on the model without varying()" if self._varies else ""
        return f"Use fit_debiased({list(dict.fromkeys(names))}, {cov_type!r}){where}."

    def few_events(self) -> c.Finding:
        """The figure is the share by which the corrected interval reaches further on one side."""
        influence, slopes = self._influence, self._influence.rough_slopes()
        near = np.flatnonzero(_Z * np.abs(slopes) > self._errors * _LONGER_AND_DECIDES / 2)
        if len(near):
            slopes[near] = influence.slopes(influence.moves(near), near)
        reaches = small_sample.reaches(self._errors, slopes, np.array(_Z))
        longer = divide(np.abs(reaches).max(axis=1), _Z * self._errors) - 1
        lower, upper = (self._params[:, None] + reaches).T
        decides = _is_significant(self._z) & (lower * upper < 0)
        failed = (longer > _MUCH_LONGER) | (decides & (longer > _LONGER_AND_DECIDES))

        def describe(j: int) -> str:
            limits = f"{number(lower[j])} to {number(upper[j])}"
            text = f"the 95% interval of {self._labels[j]} should be about {limits}"
            return text + (", which includes zero" if decides[j] else "")

        return self._finding(
            c.FEW_EVENTS,
            longer,
            failed & (not self._is_corrected),
            "Few events carry the effect of a rare or skewed feature, so its interval is too short "
            "on one side.",
            describe,
            lambda _: "Fit with small_sample=True.",
        )

    def few_clusters(self) -> c.Finding:
        """The figure is the share by which the corrected interval is wider."""
        wider: Floats = np.zeros(len(self._params))
        n_clusters = self._units.n_clusters
        if n_clusters and not self._is_corrected:
            small, cov = self._influence.corrections(self._sandwich.D, self._sandwich.cov)
            reach = stats.t.isf(0.025, small.df) * np.sqrt(np.diag(cov))
            wider = divide(reach, _Z * self._errors) - 1
        return self._finding(
            c.FEW_CLUSTERS,
            wider,
            wider > (_WIDER if (n_clusters or 0) <= _FEW_CLUSTERS else _MUCH_LONGER),
            "Few clusters carry these estimates, so their p-values are too small.",
            lambda j: f"the interval of {self._labels[j]} should be {wider[j]:.0%} wider",
            lambda _: "Fit with small_sample=True.",
        )


def _is_significant(z: Floats) -> Bools:
    return np.abs(z) > _Z


def _p(z: float) -> str:
    text = probability(float(two_sided(np.array(z))))
    return text.replace("<", "< ") if text.startswith("<") else f"= {text}"


def _skipped(skipped: int, width: int) -> str:
    return (
        f"To save time, confounding was not checked for {skipped:,} of the {width:,} coefficients: "
        "those on which the fit agrees best with Cox's model."
    )


def _of_the_model(check: str, figure: float, note: str | None) -> c.Finding:
    advice = np.array([note or ""], object)
    return c.Finding(check, pd.Index([c.WHOLE_MODEL]), np.array([figure]), advice, note)


def _negative(hazard: FittedHazard) -> c.Finding:
    """The figure is the share of the rows whose cumulative hazard is clearly negative."""
    sample, risk = hazard.study.sample, hazard.study.sample.risk
    # Each stratum's curves are worked out by themselves, so take only those with most events.
    events = np.bincount(risk.strata, risk.event_weights)
    judged = np.isin(risk.strata, np.argsort(-events, kind="stable")[:_MOST_STRATA]) & risk.active
    subjects = Subjects(hazard.centred, None, np.where(judged, risk.strata, -1), are_centred=True)
    rows, time = hazard.negative_rows(subjects)
    share, surv, note = float(risk.shares @ rows / (risk.shares @ judged)), sample.surv[rows], None
    if share >= REAL_SHARE and np.sum(surv.status[surv.time <= time]) >= _FEWEST_WRONGLY_SAFE:
        own = RiskSets(surv.time, surv.status == 1, surv.entry, risk.weights[rows])
        seen = 1 - kaplan_meier.survival(own).at(time)[0]
        note = (
            f"The fitted hazard is negative for {share:.0%} of the rows. They are predicted next "
            f"to no risk by time {time:.4g}, though {seen:.1%} of them had an event. For each "
            "patient's risk, use fast_signature."
        )
    skipped = f"Negative hazards were looked for in the {_MOST_STRATA} strata with most events."
    finding = _of_the_model(c.NEGATIVE_HAZARD, share, note)
    return finding._replace(skipped=skipped if len(events) > _MOST_STRATA else None)


def _coarse(hazard: FittedHazard) -> c.Finding:
    """The figure is the share by which ties shrink the coefficients."""
    risk, ties = hazard.study.sample.risk, hazard.ties
    person_time = ties.totals(risk.at_risk * risk.shared_length)
    lost = float(person_time @ (1 - ties.spared) / risk.person_time)
    if lost <= _LARGEST_SHORTFALL:
        return _of_the_model(c.COARSE_TIMES, lost, None)
    times = np.unique(risk.knots[ties.slots])
    width = np.median(np.diff(times)) if len(times) > 1 else times[0]
    rounded, sign = ("down", "+") if times[0] == 0 else ("up", "-")
    note = (
        f"Many events share a time, so the coefficients understate the differences in hazard by "
        f"{lost:.0%} or more. If times were rounded {rounded} to steps of {width:g}, spread them "
        f"out again: time {sign} {width:g} * rng.random(len(time))."
    )
    return _of_the_model(c.COARSE_TIMES, lost, note)
