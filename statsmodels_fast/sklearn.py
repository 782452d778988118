"""scikit-learn adapters. Both take scikit-survival's structured array as ``y``, or a `Surv`."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from .extras import require
from .inputs.arrays import study_from_arrays
from .linying.model import LinYingHazards
from .numerics.arrays import Bools, Floats
from .penalized.tuning import CV
from .screening.sis import fast_sis
from .survival.concordance import concordance

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["FASTSelector", "PenalizedLinYing"]


class _SurvivalEstimator(BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        return tags


class FASTSelector(SelectorMixin, _SurvivalEstimator):
    """Keep the features that `~statsmodels_fast.fast_sis` ranks best.

    Parameters
    ----------
    k, statistic, standardize, n_jobs
        As for `~statsmodels_fast.fast_sis`.

    Attributes
    ----------
    scores_, pvalues_ : ndarray
    results_ : SISResults
    """

    def __init__(
        self,
        k: int | None = None,
        *,
        statistic: str = "fast",
        standardize: bool = True,
        n_jobs: int | None = None,
    ) -> None:
        self.k = k
        self.statistic = statistic
        self.standardize = standardize
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Screen the features.

        Parameters
        ----------
        X : matrix
        y : structured array or Surv
        sample_weight : array_like, optional

        Returns
        -------
        self
        """
        self.results_ = fast_sis(y, X, weights=sample_weight, **self.get_params())
        self.scores_, self.pvalues_ = (
            self.results_.scores.to_numpy(),
            self.results_.pvalues.to_numpy(),
        )
        validate_data(self, X, skip_check_array=True)
        return self

    def _get_support_mask(self) -> Bools:
        check_is_fitted(self)
        return np.isin(np.arange(len(self.scores_)), self.results_.selected_idx)


class PenalizedLinYing(_SurvivalEstimator):
    """A penalised Lin-Ying model, fitted by `~statsmodels_fast.LinYingHazards.fit_regularized`.

    Parameters
    ----------
    alpha, method, L1_wt, max_features, standardize, n_jobs
        As for `~statsmodels_fast.LinYingHazards.fit_regularized`.
    random_state : int, optional
        Seeds the folds of ``alpha="cv"``.

    Attributes
    ----------
    coef_ : ndarray
    alpha_ : float
    results_ : RegularizedResults
    """

    def __init__(
        self,
        alpha: Any = "cv",
        *,
        method: Any = "elastic_net",
        L1_wt: float = 1.0,
        max_features: int | None = None,
        standardize: bool = True,
        random_state: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.method = method
        self.L1_wt = L1_wt
        self.max_features = max_features
        self.standardize = standardize
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : matrix
        y : structured array or Surv
        sample_weight : array_like, optional

        Returns
        -------
        self
        """
        options = self.get_params(deep=False)
        seed = options.pop("random_state")
        if isinstance(self.alpha, str) and self.alpha == "cv":
            options["alpha"] = CV(rng=seed)
        self.results_ = LinYingHazards(y, X, weights=sample_weight).fit_regularized(**options)
        self.coef_, self.alpha_ = self.results_.params.to_numpy(), self.results_.alpha
        validate_data(self, X, skip_check_array=True)
        return self

    def _predict(self, X: Any, *what: Any) -> Any:
        check_is_fitted(self)
        validate_data(self, X, skip_check_array=True, reset=False)
        return self.results_.predict(X, *what)

    def predict(self, X: Any) -> Floats:
        """Risk scores: higher means an earlier event.

        Parameters
        ----------
        X : matrix

        Returns
        -------
        ndarray
        """
        return np.asarray(self._predict(X))

    def predict_survival(self, X: Any, times: Any = None) -> pd.DataFrame:
        """Survival curves.

        Parameters
        ----------
        X : matrix
        times : array_like, optional

        Returns
        -------
        DataFrame
            Rows by times.
        """
        return self._predict(X, "survival", times)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance of the predictions.

        Parameters
        ----------
        X : matrix
        y : structured array or Surv
        sample_weight : array_like, optional

        Returns
        -------
        float
        """
        study = study_from_arrays(y, {"exog": self._predict(X)}, weights=sample_weight).dense()
        return concordance(study.sample.risk, study.features.to_array()[:, 0])
