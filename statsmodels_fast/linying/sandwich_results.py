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
from ..saving import SaveableResults
from ..storage.parallel import single_threaded_blas
from ..survival.units import Units
from .check_results import CheckResults
from .checks import run_checks
from .coefficients import CoefficientResults
from .unpenalized import Sandwich

# Takes a stratum, its centred rows and some times. Gives the cumulative hazards' variances.
Variances = Callable[[int, Floats, Floats], Floats]


class SandwichResults(SaveableResults, PredictionMixin, CoefficientResults):
    """An unpenalised fit. `params` are its constant effects."""

    def __init__(
        self,
        model: Any,
        hazard: FittedHazard,
        params: Floats,
        sandwich: Sandwich,
        checks: CheckResults | None,
    ) -> None:
        self._hazard, self._sandwich, self._checks = hazard, sandwich, checks
        self.d, self.D, self.B = sandwich.d, sandwich.D, sandwich.B
        self._small, wald = sandwich.small_sample, quadratic_form(self.B, self.d)
        if self._small is not None and self._small.skewed is not None and len(params):
            wald = self._small.joint_test(np.eye(len(params)), params, sandwich.cov)
        super().__init__(model, params, sandwich.cov, wald, sandwich.cov_type, sandwich.n_groups)

    @property
    def _units(self) -> Units:
        return self._hazard.study.units(self.cov_type)

    def _hazard_variances(self) -> Variances:
        raise NotImplementedError

    def _refitted(self, cov_type: str, groups: Any) -> Any:
        raise NotImplementedError

    def _with_constant_effects(self) -> tuple[FittedHazard, Sandwich]:
        """The fit that the checks of the coefficients examine."""
        return self._hazard, self._sandwich

    def check(self) -> CheckResults:
        """Check whether the estimates, p-values and risks of this fit can be trusted.

        There are five checks: ``"confounding"`` by covariates that do not act additively,
        ``"few events"``, ``"few clusters"``, ``"negative hazard"`` and ``"coarse times"``.
        `summary` prints those that fail.

        Returns
        -------
        CheckResults
        """
        if self._checks is None:
            self._hazard.study.require_rows()
            with single_threaded_blas():
                constant = self._with_constant_effects()
                self._checks = run_checks(self._hazard, *constant, self._units, self._all_labels)
        return self._checks

    @property
    def _all_labels(self) -> pd.Index:
        return self._labels

    def _failures(self) -> list[str]:
        """The notes of the failed checks. An older file without rows has no checks."""
        can_check = self._checks is not None or self._hazard.study.has_rows
        return self.check()._notes if can_check else []

    def _state_without_data(self) -> dict[str, Any]:
        """The parts of `_saved_state` that change when the rows go."""
        checks = self.check()._without_data() if self._hazard.study.has_rows else self._checks
        hazard = self._hazard.without_data()
        parts = {
            "hazard": hazard,
            "sandwich": self._sandwich.without_data(),
            "checks": checks,
        }
        return {"model": self.model._from_study(hazard.study), **parts}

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
            self._report_clipping(subjects, at, options.flag(monotone, "monotone"))
            return self._curves(subjects, which, at, labels, monotone)
        rows = subjects.values
        errors = np.sqrt(np.einsum("ij,ij->i", rows @ self._sandwich.cov, rows))
        return PredictionResults(which, rows @ self.params, errors, subjects.index, None)

    def _curves(
        self, subjects: Subjects, which: str, times: Floats, labels: pd.Index, monotone: bool
    ) -> PredictionResults:
        hazard, variances = self._hazard, self._hazard_variances()
        hazards = self._hazards(subjects, which, times, monotone)
        errors = np.full_like(hazards, np.nan)
        for stratum, rows, centred in hazard.by_stratum(subjects):
            errors[rows] = np.sqrt(variances(stratum, centred, times))
            if which == "survival" and hazard.periods is not None:
                # Ties stretch the curve. The model-based variance of their jumps is too large by
                # the same factor, so it has half of the stretch already.
                errors[rows] *= hazard.stretch(stratum, times) ** (
                    1 if self._units.is_robust else 0.5
                )
        return PredictionResults(which, hazards, errors, subjects.index, labels, not monotone)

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
