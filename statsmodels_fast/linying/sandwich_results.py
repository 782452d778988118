"""What the fits with constant and with varying effects share: a sandwich, and curves with bands."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..inputs import options
from ..messages import DataWarning, quote
from ..numerics.arrays import Floats
from ..numerics.linalg import quadratic_form
from ..prediction.hazard import FittedHazard
from ..prediction.intervals import HALF, LEVELS, PredictionResults, as_kept
from ..prediction.outlook import OutlookErrors
from ..prediction.reader import Reader
from ..prediction.request import Request, report_lumping
from ..prediction.results import PredictionMixin
from ..saving import SaveableResults
from ..storage.parallel import single_threaded_blas
from ..survival.units import Units
from .by_cause import effects_by_cause
from .check_results import CheckResults
from .checks import run_checks
from .coefficients import CoefficientResults
from .counterfactuals import counterfactuals
from .margins import MargeffResults, standardise, usual_times
from .unpenalized import Sandwich

# Takes a stratum, its centred rows and some times. Gives the cumulative hazards' variances.
Variances = Callable[[int, Floats, Floats], Floats]
_BAND_POINTS = 100


class SandwichResults(SaveableResults, PredictionMixin, CoefficientResults):
    """An unpenalised fit. `params` are its constant effects, and `model` has their columns."""

    def __init__(
        self,
        model: Any,
        whole_model: Any,
        hazard: FittedHazard,
        params: Floats,
        sandwich: Sandwich,
        checks: CheckResults | None,
        by_cause: pd.DataFrame | None,
    ) -> None:
        self._whole_model, self._by_cause = whole_model, by_cause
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
                self._checks = run_checks(
                    self._hazard, *constant, self._units, self._whole_model._labels
                )
        return self._checks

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
            "by_cause": self.by_cause if self._hazard.study.facts.competes else None,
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
        cause: Any = None,
        given: float | None = None,
        rescale: bool = False,
        impute: str | None = None,
    ) -> PredictionResults:
        """Predict, with pointwise confidence intervals that follow the fit's `cov_type`.

        Parameters
        ----------
        exog, which, times, strata, monotone, transform, cause, given, rescale, impute
            As for `predict`. With competing causes, "rmst", "median" or `given`, each row and time
            costs a pass over the fitted rows.

        Returns
        -------
        PredictionResults
        """
        reader = Reader(exog, strata, transform, rescale, impute)
        request = Request.read(self._hazard, reader, which, times, monotone, cause, given)
        request.report_doubts()
        if request.outlook is None and request.cause:
            rival = self._fit_of_cause(request.cause)
            return rival._intervals(replace(request, hazard=rival._hazard))
        return self._intervals(request)

    def _fit_of_cause(self, place: int) -> SandwichResults:
        """The same model and covariance, for a competing cause."""
        model = self.model._from_study(self._hazard.study.of_cause(place))
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return model._fit(self.cov_type, None, None, self._small is not None)._results

    @cached_property
    def _failures_of_other_causes(self) -> list[str]:
        return [
            f"In the model of {quote(rival.study.facts.causes[0])}: {note}"
            for place, rival in enumerate(self._hazard.causes[1:], 1)
            if rival.study.facts.n_events > len(rival.params)
            for note in self._fit_of_cause(place)._failures()
        ]

    def _intervals(self, request: Request) -> PredictionResults:
        which, outlook, rows = request.which, request.outlook, request.subjects.values
        if which == "linear":
            values = request.values()
            errors = np.sqrt(np.einsum("ij,ij->i", rows @ self._sandwich.cov, rows))
        elif outlook is None or request.is_one_curve:
            values, errors = request.hazards(), self._hazard_errors(request)
        elif which == "median":
            values, doubt = outlook.quantiles(LEVELS), OutlookErrors(self._hazard, self._units)
            errors = doubt.of_rows(outlook, "survival", 0, values[:, [HALF]])[:, 0]
        else:
            times = np.broadcast_to(request.times, (len(rows), len(request.times)))
            doubt = OutlookErrors(self._hazard, self._units)
            errors = doubt.of_rows(outlook, which, request.cause, times)
            values, errors = as_kept(which, request.values(), errors)
        is_raw = which == "linear" or not request.monotone
        return PredictionResults(
            which, values, errors, request.subjects.index, request.labels, is_raw
        )

    def _hazard_errors(self, request: Request) -> Floats:
        hazard, variances, times = self._hazard, self._hazard_variances(), request.times
        errors = np.full((len(request.subjects.values), len(times)), np.nan)
        for stratum, rows, centred in hazard.by_stratum(request.subjects):
            errors[rows] = np.sqrt(variances(stratum, centred, times))
            if request.which != "cumhaz" and hazard.periods is not None:
                # Ties stretch the curve. The model-based variance of their jumps is too large by
                # the same factor, so it has half of the stretch already.
                errors[rows] *= hazard.stretch(stratum, times) ** (
                    1 if self._units.is_robust else 0.5
                )
        return errors

    @property
    def by_cause(self) -> pd.DataFrame:
        """The constant effects on each cause's hazard, and on ``"any"`` event, which is their sum.

        The rows are labelled by cause and term, and the columns are those of `summary`.
        """
        if self._by_cause is None:
            with single_threaded_blas():
                self._by_cause = effects_by_cause(self._hazard, self._sandwich, self._units)
        return self._by_cause.copy()

    def get_margeff(
        self,
        variable: Any,
        which: str = "incidence",
        times: Any = None,
        *,
        values: Any = None,
        cause: Any = None,
        given: float | None = None,
    ) -> MargeffResults:
        """The difference that a treatment makes to the risk, averaged over the fitted rows.

        Every row is predicted for with each value of the treatment in turn, and all terms that
        read it are coded afresh. The intervals allow for the sampling of the rows' covariates.

        Parameters
        ----------
        variable : label
            A variable of the formula, or a column of the model.
        which : {"incidence", "survival", "rmst"}
        times : array_like, optional
            By default the quartiles of the event times.
        values : list, optional
            The values to compare, of which the first is the reference. By default the levels of a
            factor, or of a number that has just two.
        cause, given
            As for `predict`.

        Returns
        -------
        MargeffResults
        """
        options.choice(which, "which", ("incidence", "survival", "rmst"))
        times = usual_times(self._hazard, given) if times is None else times
        request = Request.read(self._hazard, Reader(None), which, times, cause=cause, given=given)
        report_lumping(self._hazard)
        frame = getattr(self._whole_model.data, "frame", None)
        settings = counterfactuals(self._hazard.study, frame, variable, values)
        notes = [*self._failures(), *self._failures_of_other_causes]
        if self._small is not None:
            notes.append("These intervals are not corrected for a small sample.")
        with single_threaded_blas():
            return standardise(request, self._units, variable, settings, notes)

    def plot_survival(
        self,
        exog: Any,
        *,
        strata: Any = None,
        alpha: float | None = 0.05,
        at_risk: bool = True,
        ax: Any = None,
    ) -> Any:
        """Plot the predicted survival of some rows, with pointwise confidence bands.

        Parameters
        ----------
        exog, strata
            As for `predict`. The index names the curves.
        alpha : float or None
            One minus the coverage; None for no bands.
        at_risk : bool
            Show how many of the fitted rows are at risk, unless they have been removed.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        request = self._drawn(exog, "survival", strata)
        return self._plot_survival(request, self._bands(request, alpha), at_risk, ax)

    def _bands(self, request: Request, alpha: float | None) -> Any:
        if alpha is None:
            return None
        times = request.times
        if not request.is_one_curve:  # Each time costs a pass over the rows.
            times = np.linspace(0, times[-1], _BAND_POINTS)
        sparse = replace(request, times=times, labels=pd.Index(times))
        return times, self._intervals(sparse).conf_int(alpha)
