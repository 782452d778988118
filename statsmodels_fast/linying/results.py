"""The results of an unpenalised fit."""

from __future__ import annotations

from typing import Any, ClassVar

import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper

from ..inputs import options
from ..inputs.study import Study
from ..prediction.hazard import FittedHazard
from ..saving import SaveableResults
from ..survival.bands import HazardVariance
from .check_results import CheckResults
from .constancy import ConstancyResults, resample_scores
from .sandwich_results import SandwichResults, Variances
from .unpenalized import Sandwich


class LinYingResults(SandwichResults, kind="fit"):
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
        self,
        model: Any,
        hazard: FittedHazard,
        sandwich: Sandwich,
        selected_by: str | None = None,
        checks: CheckResults | None = None,
        by_cause: pd.DataFrame | None = None,
    ) -> None:
        self._selected_by = selected_by
        super().__init__(model, model, hazard, hazard.params, sandwich, checks, by_cause)

    @property
    def _study(self) -> Study:
        return self._hazard.study

    def _remarks(self) -> list[str]:
        note = (
            f"The features were selected by {self._selected_by} on these same data. P-values "
            "and intervals ignore the selection, and so overstate the evidence. For ones that "
            "hold, use multi_split, or fit_debiased for features named beforehand."
        )
        return ([note] if self._selected_by else []) + self._failures()

    def _saved_state(self) -> dict[str, Any]:
        # statsmodels' own attributes are made afresh, so a file opens under any version of it.
        return {
            "model": self.model._from_study(self._hazard.study),
            "hazard": self._hazard,
            "sandwich": self._sandwich,
            "selected_by": self._selected_by,
            "use_t": self.use_t,
            "checks": None if self._hazard.study.has_rows else self._checks,
            "by_cause": None if self._hazard.study.has_rows else self._by_cause,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        use_t = state.pop("use_t")
        LinYingResults.__init__(self, **state)
        self.use_t = use_t

    def remove_data(self) -> None:
        """Forget the rows. Summaries, checks, tests and predictions for new data still work.

        Residuals, confidence bands and the constancy test do not. The model that was fitted
        is left as it is.
        """
        self._restore(self._saved_state() | self._state_without_data())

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
        An effect that is not constant can be fitted inside ``varying()``.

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
        return resample_scores(
            self._hazard, self._sandwich.inverse_d, self._units, self.check(), n_draws, rng, workers
        )

    def _hazard_variances(self) -> Variances:
        hazard, sandwich, sample = self._hazard, self._sandwich, self._hazard.study.sample
        return HazardVariance(
            sample.risk,
            hazard.centred,
            hazard.linear,
            sandwich.inverse_d,
            sandwich.cov,
            self._units,
        ).at

    def _refitted(self, cov_type: str, groups: Any) -> Any:
        return self.model._fit(cov_type, groups, self._selected_by, self._small is not None)


class LinYingResultsWrapper(SaveableResults, LikelihoodResultsWrapper, kind="labelled fit"):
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

    def remove_data(self) -> None:
        """Forget the rows, as `LinYingResults.remove_data` does."""
        self._results.remove_data()

    def _without_data(self) -> LinYingResultsWrapper:
        return LinYingResultsWrapper(self._results._without_data())

    def _saved_state(self) -> dict[str, Any]:
        return {"_results": self._results}

    def _restore(self, state: dict[str, Any]) -> None:
        LikelihoodResultsWrapper.__init__(self, state["_results"])


wrapper.populate_wrapper(LinYingResultsWrapper, LinYingResults)
