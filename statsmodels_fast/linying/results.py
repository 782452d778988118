"""The results of an unpenalised fit."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper

from ..inputs import options
from ..inputs.study import Study
from ..numerics.arrays import Floats
from ..numerics.linalg import quadratic_form
from ..saving import Saved
from ..survival.bands import HazardVariance
from .coefficients import CoefficientResults
from .constancy import ConstancyResults, resample_scores
from .hazard import FittedHazard, Subjects
from .prediction import PredictionMixin, PredictionResults, wants_curves
from .unpenalized import Sandwich


class LinYingResults(Saved, PredictionMixin, CoefficientResults, kind="fit"):
    """A fitted Lin-Ying model, as `LinYingHazards.fit` returns it.

    As in statsmodels, results are pandas objects unless all inputs were plain arrays. The model
    has no likelihood, so there is no ``llf``, AIC or BIC.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        A coefficient is the difference in events per unit of time for one unit of the feature.
    d : Series
    D, B : DataFrame
        Plain sums, as in R's ahaz. ``params`` is ``inv(D) @ d`` and ``cov_params()`` is
        ``inv(D) @ B @ inv(D)``, where B is the one that `cov_type` asks for.
    cov_type : str
    nobs, n_events, n_dropped : int
        Rows and events of positive weight, and rows left out for missing values.
    n_groups : int or None
        The number of clusters.
    wald_statistic, wald_pvalue : float
        The test ``d' inv(B) d`` that all coefficients are zero.
    """

    _TITLE = "Lin-Ying Additive Hazards Results"

    def __init__(
        self, model: Any, hazard: FittedHazard, sandwich: Sandwich, selected_by: str | None = None
    ) -> None:
        self._hazard, self._sandwich, self._selected_by = hazard, sandwich, selected_by
        self.d, self.D, self.B = sandwich.d, sandwich.D, sandwich.B
        wald = quadratic_form(self.B, self.d)
        super().__init__(
            model, hazard.params, sandwich.cov, wald, sandwich.cov_type, sandwich.n_groups
        )

    @property
    def _study(self) -> Study:
        return self._hazard.study

    def _remarks(self) -> list[str]:
        note = (
            f"The features were selected by {self._selected_by} on these same data. P-values "
            "and intervals ignore the selection, and so overstate the evidence. For ones that "
            "hold, use multi_split, or fit_debiased for features named beforehand."
        )
        return [note] if self._selected_by else []

    def _saved_state(self) -> dict[str, Any]:
        # statsmodels' own attributes are made afresh, so a file opens under any version of it.
        return {
            "model": self.model._from_study(self._hazard.study),
            "hazard": self._hazard,
            "sandwich": self._sandwich,
            "selected_by": self._selected_by,
            "use_t": self.use_t,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        use_t = state.pop("use_t")
        LinYingResults.__init__(self, **state)
        self.use_t = use_t

    def remove_data(self) -> None:
        """Forget the rows. Summaries, tests and predictions for new data still work.

        Residuals, confidence bands and the constancy test do not. The model that was fitted
        is left as it is.
        """
        self._hazard = self._hazard.without_data()
        self.model = self.model._from_study(self._hazard.study)
        self._labels = self.model._labels

    def get_robustcov_results(
        self, cov_type: str = "robust", use_t: bool | None = None, *, groups: Any = None
    ) -> LinYingResultsWrapper:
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
        LinYingResults
        """
        own = self._hazard.study.sample.groups if cov_type == "cluster" else None
        groups = own if groups is None and self.model.groups is None else groups
        results = self.model._fit(
            "robust" if cov_type == "HC0" else cov_type, groups, self._selected_by
        )
        results._results.use_t = self.use_t if use_t is None else options.flag(use_t, "use_t")
        return results

    def test_constancy(
        self,
        *,
        n_draws: int = 1000,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> ConstancyResults:
        """Test whether each effect is constant in time.

        The cumulative score process ``d(t) - D(t) @ params`` wanders around zero if the model
        holds. Its largest excursion is compared with those of resampled processes, in which
        each row's part (each cluster's, in a clustered fit) is multiplied by a normal draw.

        Parameters
        ----------
        n_draws : int
        rng : int or numpy.random.Generator, optional
        n_jobs : int, optional
            Threads; all cores by default. The result does not depend on it.
        progress : bool, optional
            By default a bar appears on long work, in a terminal or notebook.

        Returns
        -------
        ConstancyResults
        """
        n_draws = options.whole_number(n_draws, "n_draws")
        workers = options.workers(n_jobs, progress)
        return resample_scores(self._hazard, self._sandwich, self._labels, n_draws, rng, workers)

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
        hazard, is_curve = self._hazard, wants_curves(which, times)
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
        hazard, sandwich, sample = self._hazard, self._sandwich, self._hazard.study.sample
        variance = HazardVariance(
            sample.risk,
            hazard.centred,
            hazard.linear,
            sandwich.inverse_d,
            sandwich.cov,
            None if self.cov_type == "nonrobust" else hazard.score_residuals(),
            sample.group_codes if self.cov_type == "cluster" else None,
        )
        hazards = hazard.cumulative_hazards(subjects, times, monotone)
        errors = np.full_like(hazards, np.nan)
        for stratum, rows, centred in hazard.by_stratum(subjects):
            errors[rows] = np.sqrt(variance.at(stratum, centred, times))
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


class LinYingResultsWrapper(Saved, LikelihoodResultsWrapper, kind="labelled fit"):
    """Attaches labels to the arrays of `LinYingResults`."""

    _wrap_attrs: ClassVar[dict[str, str]] = {
        **dict.fromkeys(["params", "bse", "tvalues", "pvalues", "d"], "columns"),
        **dict.fromkeys(["normalized_cov_params", "D", "B"], "cov"),
    }

    _wrap_methods: ClassVar[dict[str, str]] = {"conf_int": "columns"}

    def cov_params(self, *args: Any, **options: Any) -> Any:
        """The covariance of the coefficients. statsmodels' options give a plain array."""
        cov = self._results.cov_params(*args, **options)
        return cov if args or options else self._results.model.data.wrap_output(cov, "cov")

    def _saved_state(self) -> dict[str, Any]:
        return {"_results": self._results}

    def _restore(self, state: dict[str, Any]) -> None:
        LikelihoodResultsWrapper.__init__(self, state["_results"])


wrapper.populate_wrapper(LinYingResultsWrapper, LinYingResults)
