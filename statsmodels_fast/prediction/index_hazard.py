"""Hazards that keep each row's linear predictor, and not the many columns behind it."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import numpy as np

from ..formula.newdata import NewData
from ..inputs.study import Study
from ..numerics.arrays import Floats
from ..storage.source import FeatureSource
from ..survival.calibration import Link, fit_link
from ..survival.cox import relative_hazards
from ..survival.curves import Curve
from ..survival.risksets import RiskSets
from ..survival.ties import Periods, TiedEvents
from .hazard import FittedHazard
from .profile import Profile


class IndexHazard(FittedHazard, kind="index hazard"):
    """An additive hazard whose one column is the linear predictor, with a coefficient of 1.

    Parameters
    ----------
    study : Study
        With the design of the columns that have a coefficient, but their linear predictor as its
        only feature.
    coefs : ndarray
        For those columns.
    """

    profile: Profile | None = None  # Whoever has the wide matrix sets it.

    def __init__(self, study: Study, coefs: Floats) -> None:
        super().__init__(study, np.ones(1))
        self.coefs = coefs

    @property
    def column_coefs(self) -> Floats:  # noqa: D102
        return self.coefs

    def values_in(self, new: NewData) -> Floats:  # noqa: D102
        return new.combine(self.coefs)[:, None]

    def values_from(self, source: FeatureSource) -> Floats:  # noqa: D102
        design = self.study.design
        coefs, fills = np.zeros((2, source.width))
        coefs[design.positions] = self.coefs
        if design.fills is not None:
            fills[design.positions] = design.fills
        return source.combine(coefs, fills)[:, None] + coefs @ fills

    def score_residuals(self) -> Floats:  # noqa: D102
        raise ValueError(
            "Score residuals need every column, and a ridge or a signature keeps only the linear "
            "predictor. Use martingale_residuals."
        )


class CalibratedHazard(IndexHazard, kind="calibrated hazard"):
    """A proportional hazard, whose link and baseline come from predictions for unseen rows.

    Parameters
    ----------
    study, coefs
        As for `IndexHazard`.
    unseen : ndarray, shape (n,)
        Each row's linear predictor from a fit without it, centred within strata.
    link : Link, optional
        By default it is fitted.
    """

    def __init__(
        self, study: Study, coefs: Floats, unseen: Floats, link: Link | None = None
    ) -> None:
        super().__init__(study, coefs)
        self.link: Link = link or fit_link(study.sample.risk, unseen)
        self._ratios = relative_hazards(self.link(unseen))

    def without_data(self) -> Self:  # noqa: D102
        bare = super().without_data()
        bare._ratios = np.empty(0)
        return bare

    @property
    def _tilted(self) -> RiskSets:
        return self.study.sample.risk.tilted(self._ratios)

    @cached_property
    def curve(self) -> Curve:
        """Breslow's estimate of the cumulative hazard at each stratum's mean."""
        jumps = self._tilted.hazard[:, None]
        return Curve.of(self.study.sample.risk, jumps, np.zeros_like(jumps))

    def effects_of(self, centred: Floats) -> Floats:  # noqa: D102
        return self.link(centred)

    def _periods(self, ties: TiedEvents) -> Periods:
        return ties.proportional(self._tilted)

    def along(self, curve: Curve, centred: Floats, times: Floats, monotone: bool) -> Floats:  # noqa: D102
        return np.outer(relative_hazards(self.link(centred[:, 0])), curve.at(0, times))

    def martingale_residuals(self) -> Floats:
        """Observed events, minus those expected by a fit without the row; NaN at weight zero."""
        tilted = self._tilted
        residuals = tilted.status - self._ratios * tilted.sum_while_at_risk(tilted.hazard)
        return np.where(self.study.sample.risk.active, residuals, np.nan)
