"""Hazards that keep each row's linear predictor, and not the many columns behind it."""

from __future__ import annotations

import numpy as np

from ..formula.newdata import NewData
from ..inputs.study import Study
from ..numerics.arrays import Floats, Ints
from ..storage.source import FeatureSource
from .hazard import FittedHazard


class IndexHazard(FittedHazard, kind="index hazard"):
    """An additive hazard whose one column is the linear predictor, with a coefficient of 1.

    Parameters
    ----------
    study : Study
        Its features are not used.
    used, coefs : ndarray
        The columns that have a coefficient, and those coefficients.
    linear : ndarray, shape (n,)
    """

    def __init__(self, study: Study, used: Ints, coefs: Floats, linear: Floats) -> None:
        super().__init__(study.with_predictor(used, linear), np.ones(1))
        self.coefs = coefs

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
