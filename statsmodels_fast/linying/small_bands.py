"""The bands and tests of varying effects, corrected for few events and few clusters.

Each effect borrows the corrections that `small_sample` finds for it as a constant effect.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from ..numerics.arrays import Floats, divide
from ..prediction.varying_hazard import VaryingHazard
from ..saving import Saved
from ..survival.curves import Curve
from ..survival.varying_tests import EffectTests
from . import small_sample
from .unpenalized import Sandwich


@dataclass(frozen=True)
class SmallBands(Saved, kind="small bands"):
    """The corrections of q cumulative effects.

    Attributes
    ----------
    inflation, df : ndarray, shape (q,)
        What the jackknife multiplies a standard error by, and the degrees of freedom of its t.
    shrinkage : ndarray, shape (q,)
        What is left of a z when it takes the variance that no effect would give.
    growth : Curve
        The time at risk, and then the integrals of each effect's `SmallSample.slopes`.
    """

    inflation: Floats
    df: Floats
    shrinkage: Floats
    growth: Curve

    @classmethod
    def of(
        cls, hazard: VaryingHazard, params: Floats, sandwich: Sandwich, inflation: Floats
    ) -> SmallBands:
        """From the corrected fit of the same model with constant effects."""
        small, at, fit = sandwich.small_sample, hazard.varying, hazard.fit
        assert small is not None
        # For a rare exposure the slope is what one exposed event adds. To a constant effect that is
        # one over the exposed person-time, and to a cumulative one, one over the exposed at risk.
        inverses = np.einsum("sjj->sj", fit.inverse)
        slopes = inverses * (small.slopes / np.diag(sandwich.inverse_d))[at]
        rates = np.column_stack([inverses.any(axis=1), slopes])
        errors = np.sqrt(np.diag(sandwich.cov))
        t = small_sample.statistics(params, errors, small.slopes)
        shrinkage = np.where(params == 0, 1.0, divide(np.abs(t) * errors, np.abs(params)))
        growth = fit.line.curve(np.zeros_like(rates), rates)
        return cls(inflation[at], small.df[at], np.minimum(shrinkage[at], 1.0), growth)

    def reaches(self, times: Floats, plain: Floats, z: Floats | float) -> Floats:
        """From the effects to both limits, given the plain half widths and the z of those."""
        integrals, quantiles = self.growth.at(0, times), stats.t.isf(special.ndtr(-z), self.df)
        slopes, errors = divide(integrals[:, 1:], integrals[:, :1]), plain * self.inflation / z
        both, even = small_sample.reaches(errors, slopes, quantiles), quantiles * errors
        # Early on, one event is a whole jump. So the near side is not drawn in.
        return np.stack([np.minimum(both[..., 0], -even), np.maximum(both[..., 1], even)], axis=-1)

    def corrected(self, tests: EffectTests) -> EffectTests:
        """The tests with p-values that are larger in the same proportion."""
        z = -special.ndtri(tests.pvalues / 2) * self.shrinkage / self.inflation
        return replace(tests, pvalues=2 * stats.t.sf(z, self.df))
