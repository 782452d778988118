"""What the fits with constant and with varying effects share: a sandwich, and curves with bands."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..inputs import options
from ..numerics.arrays import Floats
from ..numerics.linalg import quadratic_form
from ..prediction.hazard import FittedHazard, Subjects
from ..prediction.results import PredictionMixin, PredictionResults
from ..saving import Saved
from ..survival.units import Units
from .coefficients import CoefficientResults
from .unpenalized import Sandwich

# Takes a stratum, its centred rows and some times. Gives the cumulative hazards' variances.
Variances = Callable[[int, Floats, Floats], Floats]


class SandwichResults(Saved, PredictionMixin, CoefficientResults):
    """An unpenalised fit. `params` are its constant effects."""

    def __init__(
        self, model: Any, hazard: FittedHazard, params: Floats, sandwich: Sandwich
    ) -> None:
        self._hazard, self._sandwich = hazard, sandwich
        self.d, self.D, self.B = sandwich.d, sandwich.D, sandwich.B
        wald = quadratic_form(self.B, self.d)
        super().__init__(model, params, sandwich.cov, wald, sandwich.cov_type, sandwich.n_groups)

    @property
    def _units(self) -> Units:
        return self._hazard.study.units(self.cov_type)

    def _hazard_variances(self) -> Variances:
        raise NotImplementedError

    def _refitted(self, cov_type: str, groups: Any) -> Any:
        raise NotImplementedError

    def get_robustcov_results(
        self, cov_type: str = "robust", use_t: bool | None = None, *, groups: Any = None
    ) -> Any:
        """The same fit with another covariance.

        Parameters
        ----------
        cov_type : {"robust", "HC0", "cluster", "nonrobust"}
            As for `LinYingHazards.fit`. "HC0" is statsmodels' name for "robust".
        use_t : bool, optional
            Use the t distribution and not the normal; by default, as this fit does.
        groups : array_like or str, optional
            The clusters, if neither the model nor this fit was given them.

        Returns
        -------
        LinYingResults or VaryingResults
        """
        own = self._hazard.study.sample.groups if cov_type == "cluster" else None
        groups = own if groups is None and self.model.groups is None else groups
        results = self._refitted("robust" if cov_type == "HC0" else cov_type, groups)
        results._results.use_t = self.use_t if use_t is None else options.flag(use_t, "use_t")
        return results

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "linear",
        times: Any = None,
        *,
        strata: Any = None,
        monotone: bool = True,
        transform: bool = True,
    ) -> PredictionResults:
        """Predict, with pointwise confidence intervals that follow the fit's `cov_type`.

        Parameters
        ----------
        exog, which, times, strata, monotone, transform
            As for `predict`.

        Returns
        -------
        PredictionResults
        """
        hazard, is_curve = self._hazard, self._wants_curves(which, times)
        subjects = hazard.subjects(exog, strata, is_curve, transform)
        if is_curve:
            at, labels = hazard.times(times, subjects.strata)
            return self._curves(subjects, which, at, labels, options.flag(monotone, "monotone"))
        rows = subjects.values
        errors = np.sqrt(np.einsum("ij,ij->i", rows @ self._sandwich.cov, rows))
        return PredictionResults(which, rows @ self.params, errors, subjects.index, None)

    def _curves(
        self, subjects: Subjects, which: str, times: Floats, labels: pd.Index, monotone: bool
    ) -> PredictionResults:
        hazard, variances = self._hazard, self._hazard_variances()
        hazards = hazard.cumulative_hazards(subjects, times, monotone)
        errors = np.full_like(hazards, np.nan)
        for stratum, rows, centred in hazard.by_stratum(subjects):
            errors[rows] = np.sqrt(variances(stratum, centred, times))
        return PredictionResults(which, hazards, errors, subjects.index, labels)

    def plot_survival(
        self, exog: Any, *, strata: Any = None, alpha: float | None = 0.05, ax: Any = None
    ) -> Any:
        """Plot the predicted survival of some rows, with pointwise confidence bands.

        Parameters
        ----------
        exog, strata
            As for `predict`. The index names the curves.
        alpha : float or None
            One minus the coverage; None for no bands.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """

        def bands(subjects: Subjects, times: Floats) -> tuple[Floats, Floats]:
            curves = self._curves(subjects, "survival", times, pd.Index(times), True)
            limits = curves.conf_int(alpha or 0)
            return limits[..., 0], limits[..., 1]

        return self._plot_survival(exog, strata, None if alpha is None else bands, ax)
