"""A fitted hazard in which some effects change with time, and how it is estimated."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np

from ..inputs.study import MOST_DENSE_ELEMENTS, Study
from ..messages import count, some, warn
from ..numerics.arrays import Floats, Ints, scale_rows
from ..numerics.extremes import highest_products
from ..numerics.linalg import COLLINEAR, Cholesky
from ..survival.curves import Curve
from ..survival.risksets import RiskSets
from ..survival.ties import Periods, TiedEvents
from ..survival.units import Units
from ..survival.varying import SPARE_PER_EFFECT, VaryingFit, estimable_stretch, stratum_curve
from ..survival.varying_errors import Errors
from .hazard import FittedHazard

_MOST_ELEMENTS = MOST_DENSE_ELEMENTS // 5  # in the largest array; the peak is ten times that


class VaryingHazard(FittedHazard, kind="varying hazard"):
    """The hazard of a dense study whose design has varying columns.

    Attributes
    ----------
    params : ndarray
        For all columns, with zeros for the varying ones.
    start, end : float
        The stretch of time that is fitted.
    n_left_out : int
        The events outside it.
    curve, effects : Curve
        As `stratum_curve` takes them.
    """

    curve: Curve

    def __init__(self, study: Study, units: Units) -> None:
        self.study, risk = study, study.sample.risk
        names, q = study.design.labels[self.varying], len(self.varying)
        if study.facts.nobs * (q + 1) * max((q + 2) ** 2, len(self.constant)) > _MOST_ELEMENTS:
            raise ValueError(
                f"{count(q, 'varying effect')} are too many for {study.facts.nobs:,} rows, since "
                "the memory grows with the cube of their number. Keep more of them constant."
            )
        if (stretch := estimable_stretch(risk, units, self.centred[:, self.varying])) is None:
            raise ValueError(
                f"At no event do enough of those at risk differ in {some(names)}: each varying "
                f"effect needs {SPARE_PER_EFFECT} rows. Keep more of the effects constant."
            )
        self.start, self.end = stretch
        fit = self.fit
        lost = np.diag(fit.sums.D) <= COLLINEAR * 100 * fit.unadjusted
        lost[Cholesky(fit.sums.D).dependent] = True
        if lost.any():
            raise ValueError(
                f"Between the times {self.start:g} and {self.end:g}, the effects of "
                f"{some(study.design.labels[self.constant][lost])} cannot be told from the others, "
                "as when a term is a varying one times a function of time. Leave those out."
            )
        self.params = np.zeros(study.features.width)
        self.params[self.constant] = fit.params
        self.curve = fit.strata
        self.effects = fit.effects
        self.n_left_out = study.facts.n_events - len(fit.events)
        if self.n_left_out:
            warn(self.describe_stretch())

    def _saved_state(self) -> dict[str, Any]:
        return super()._saved_state() | {"curve": self.curve}

    def _of_cause(self, place: int) -> Self:
        rival = object.__new__(type(self))
        vars(rival).update(self._saved_state(), study=self.study.of_cause(place))
        sample = rival.study.sample
        fit = self.fit.with_status(sample.risk.status & (sample.surv.time <= self.end))
        vars(rival).update(fit=fit, curve=fit.strata, effects=fit.effects, centred=self.centred)
        rival.params = np.zeros_like(self.params)
        rival.params[self.constant] = fit.params
        return rival

    @property
    def varying(self) -> Ints:
        """The columns with varying effects."""
        return np.array(self.study.design.varying, np.intp)

    @property
    def constant(self) -> Ints:
        """The other columns."""
        return np.setdiff1d(self.study.design.positions, self.varying)

    def describe_stretch(self) -> str:
        """Where the fit starts and stops, and what that leaves out."""
        text = f"The fit runs from time {self.start:g} to {self.end:g}."
        if not self.n_left_out:
            return text
        return (
            f"{text} Outside that, too few rows that differ are at risk to estimate the varying "
            f"effects, so {count(self.n_left_out, 'event')} had to be left out."
        )

    @cached_property
    def fit(self) -> VaryingFit:
        """The estimates with all their parts."""
        risk = self.study.sample.risk.within(self.start, self.end)
        return VaryingFit(risk, self.centred[:, self.varying], self.centred[:, self.constant])

    @cached_property
    def _residuals(self) -> Floats:
        return Errors(self.fit, self.study.units("robust")).residuals

    def score_residuals(self) -> Floats:  # noqa: D102
        return self.fit.risk.weights[:, None] * self._residuals[:, 1:]

    def martingale_residuals(self) -> Floats:  # noqa: D102
        return np.where(self.fit.risk.active, self._residuals[:, 0], np.nan)

    @property
    def fitted_risk(self) -> RiskSets:  # noqa: D102
        return self.fit.risk

    def _periods(self, ties: TiedEvents) -> Periods:
        ends = self.fit.risk.knots[ties.slots]
        before = scale_rows(ties.begins >= 0, self.effects.at(0, np.maximum(ties.begins, 0.0)))
        increments = [ties.totals(self.fit.risk.length), self.effects.at(0, ends) - before]
        return ties.additive(
            np.column_stack([self.linear, self.fit.x]), np.column_stack(increments)
        )

    def _stratum_curve(self, stratum: int) -> Curve:
        return stratum_curve(self.curve, self.effects, stratum)

    def along(self, curve: Curve, centred: Floats, times: Floats, monotone: bool) -> Floats:  # noqa: D102
        rows = np.column_stack(
            [np.ones(len(centred)), centred @ self.params, centred[:, self.varying]]
        )
        hazards = rows @ curve.at(0, times).T
        if not monotone:
            return hazards
        # A jump may go down here, so a maximum is just before or at a knot, or at the time itself.
        corners = np.stack([curve.totals - curve.jumps, curve.totals], axis=1)
        corners = corners.reshape(-1, rows.shape[1])
        reached = 2 * np.searchsorted(curve.knots, times, side="right")
        highest: Floats = np.zeros(len(rows))
        passed = 0
        for column in np.argsort(times):
            if (new := corners[passed : reached[column]]).size:
                highest, passed = highest_products(rows, new, highest), reached[column]
            hazards[:, column] = np.maximum(hazards[:, column], highest)
        return hazards
