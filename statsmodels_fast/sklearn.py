"""scikit-learn adapters. All take scikit-survival's structured array as ``y``, or a `Surv`."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from .extras import require
from .inputs.arrays import study_from_arrays
from .inputs.genotypes import GenotypeArray, Genotypes
from .inputs.ids import row_ids
from .inputs.matrix import as_matrix
from .inputs.rows import Rows
from .inputs.variants import match_variants
from .linying.model import LinYingHazards
from .numerics.arrays import Bools, Floats, Ints
from .prediction.hazard import FittedHazard, Subjects
from .prediction.reader import Reader
from .screening.sis import fast_sis
from .selection.signature import fast_signature
from .survival.concordance import concordance

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.validation import (  # noqa: E402
    check_array,
    check_is_fitted,
    check_random_state,
    validate_data,
)

__all__ = ["FASTSelector", "FASTSignature", "PenalizedLinYing", "PredictedCurve"]


class _SurvivalEstimator(BaseEstimator):
    impute: str | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.impute is not None
        return tags

    def _check_training(self, X: Any, y: Any) -> None:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None. "
                "Pass the survival outcome."
            )
        _check_array(X, fitting=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"impute": None} | state)  # An older pickle may lack it.


def _rng(random_state: Any) -> Any:
    """In scikit-learn, None means NumPy's global state, which ``np.random.seed`` sets."""
    return check_random_state(None).randint(2**31) if random_state is None else random_state


def _check_array(X: Any, fitting: bool) -> None:
    """Give scikit-learn's own errors for a plain array. Others are read where they lie."""
    if isinstance(X, np.ndarray | list) and not getattr(getattr(X, "dtype", None), "names", None):
        check_array(
            X, ensure_2d=not fitting, ensure_all_finite=False, ensure_min_samples=1 + fitting
        )


class PredictedCurve:
    """One row's survival or cumulative hazard. Call it with a time, or with an array of times.

    It is used like scikit-survival's step functions, but is exact between their steps.

    Attributes
    ----------
    x, y : ndarray
        The entry and exit times that were fitted, and the curve there.
    domain : tuple
        From zero to the end of follow-up.
    """

    def __init__(self, hazard: FittedHazard, row: Floats, which: str) -> None:
        self._hazard, self._which = hazard, which
        self._subject = Subjects(row[None], None, np.zeros(1, np.intp))
        self.x = hazard.curve.knots
        self.domain = 0.0, float(self.x[-1])

    @property
    def y(self) -> Floats:  # noqa: D102
        return self(self.x)

    def __call__(self, times: Any) -> Any:  # noqa: D102
        at = np.asarray(times, dtype=float)
        if not ((at >= 0) & (at <= self.x[-1])).all():
            raise ValueError(f"Follow-up runs from 0 to {self.x[-1]:g}. Give times within that.")
        is_survival = self._which == "survival"
        values = self._hazard.cumulative_hazards(self._subject, at.ravel(), True, is_survival)
        return (np.exp(-values) if is_survival else values).reshape(at.shape)[()]


class FASTSelector(SelectorMixin, _SurvivalEstimator):
    """Keep the features that `~statsmodels_fast.fast_sis` ranks best.

    Parameters
    ----------
    k, statistic, standardize, impute, n_jobs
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
        impute: str | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.k = k
        self.statistic = statistic
        self.standardize = standardize
        self.impute = impute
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
        self._check_training(X, y)
        self.results_ = fast_sis(y, X, weights=sample_weight, **self.get_params())
        self.scores_ = self.results_.scores.to_numpy()
        self.pvalues_ = self.results_.pvalues.to_numpy()
        validate_data(self, X, skip_check_array=True)
        return self

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Screen the features, and return the selected ones.

        Parameters
        ----------
        X, y
            As for `fit`.
        **fit_params
            ``sample_weight``.

        Returns
        -------
        matrix
        """
        selected = self.fit(X, y, **fit_params).transform(X)
        # `fit` lines rows up by ID, but the next step of a pipeline may get none.
        has_ids = row_ids(selected) is not None or getattr(selected, "samples", None) is not None
        ids = None if has_ids else as_matrix(X, "X").index
        for other in map(row_ids, (y, *fit_params.values())) if ids is not None else ():
            if (
                other is not None
                and Rows(other, True, "y").locate(pd.Series(0, ids), "X") is not None
            ):
                raise ValueError(
                    "X and y have their rows in different orders, and scikit-learn pairs rows "
                    "by position. Put them in one order, as with X.loc[y.index]."
                )
        return selected

    def transform(self, X: Any) -> Any:
        """Keep the selected features.

        Parameters
        ----------
        X : matrix
            Genotypes keep their identity, and their variants are found by position and alleles.

        Returns
        -------
        matrix
        """
        if not isinstance(X, Genotypes | GenotypeArray) or X.samples is None:
            return super().transform(X)
        selected: Ints = np.flatnonzero(self._get_support_mask())
        if (variants := self.results_._variants) is not None:
            selected, _ = match_variants(X.variants, variants.drop(columns="column"), selected)
        return X[:, selected]

    def _get_support_mask(self) -> Bools:
        check_is_fitted(self)
        return np.isin(np.arange(len(self.scores_)), self.results_.selected_idx)


class _RiskModel(_SurvivalEstimator):
    """What an estimator offers once it has its ``results_``."""

    results_: Any

    @property
    def unique_times_(self) -> Floats:
        """The entry and exit times that were fitted."""
        return self.results_._hazard.curve.knots

    def _check_new(self, X: Any) -> None:
        check_is_fitted(self)
        _check_array(X, fitting=False)
        validate_data(self, X, skip_check_array=True, reset=False)

    def _predict(self, X: Any, *what: Any) -> Any:
        self._check_new(X)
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

    def predict_survival_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """Survival curves, in the form that scikit-survival's scorers and pipelines take.

        Parameters
        ----------
        X : matrix
        return_array : bool
            Give the values at `unique_times_`, and not functions.

        Returns
        -------
        ndarray
            A `PredictedCurve` for each row, or rows by times.
        """
        return self._curves(X, "survival", return_array)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """Cumulative hazards, in the form that scikit-survival's pipelines take.

        Parameters
        ----------
        X, return_array
            As for `predict_survival_function`.

        Returns
        -------
        ndarray
        """
        return self._curves(X, "cumhaz", return_array)

    def _curves(self, X: Any, which: str, return_array: bool) -> np.ndarray:
        check_is_fitted(self)
        if which == "survival" and self.results_._hazard.study.facts.competes:
            raise ValueError("These functions know of only one cause. Use predict_survival.")
        if return_array:
            return self._predict(X, which).to_numpy()
        self._check_new(X)
        hazard, reader = self.results_._hazard, Reader(X)
        rows = reader.subjects(hazard).values
        reader.report()
        return np.array([PredictedCurve(hazard, row, which) for row in rows], dtype=object)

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
        return concordance(study.sample.risk, study.features.to_array()[:, 0]).value


class PenalizedLinYing(_RiskModel):
    """A penalised Lin-Ying model, fitted by `~statsmodels_fast.LinYingHazards.fit_regularized`.

    Parameters
    ----------
    alpha, method, L1_wt, max_features, standardize, n_jobs
        As for `~statsmodels_fast.LinYingHazards.fit_regularized`.
    impute : {None, "mean"}
        As for `~statsmodels_fast.LinYingHazards`.
    random_state : int, optional
        Seeds the folds of cross-validation.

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
        impute: str | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.method = method
        self.L1_wt = L1_wt
        self.max_features = max_features
        self.standardize = standardize
        self.random_state = random_state
        self.impute = impute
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
        self._check_training(X, y)
        options = self.get_params(deep=False)
        options["rng"] = _rng(options.pop("random_state"))
        model = LinYingHazards(y, X, weights=sample_weight, impute=options.pop("impute"))
        self.results_ = model.fit_regularized(**options)
        self.coef_, self.alpha_ = self.results_.params.to_numpy(), self.results_.alpha
        validate_data(self, X, skip_check_array=True)
        return self


class FASTSignature(_RiskModel):
    """A calibrated risk model, built by `~statsmodels_fast.fast_signature`.

    Parameters
    ----------
    k, keep, folds, repeats, standardize, impute, n_jobs
        As for `~statsmodels_fast.fast_signature`. `keep` lists columns of ``X``.
    random_state : int, optional
        Seeds the folds.

    Attributes
    ----------
    coef_ : ndarray
        For every feature; zero if it is not in the signature.
    results_ : SignatureResults
    """

    def __init__(
        self,
        k: int | None = None,
        *,
        keep: Any = None,
        folds: int = 5,
        repeats: int = 1,
        standardize: bool = True,
        random_state: int | None = None,
        impute: str | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.k = k
        self.keep = keep
        self.folds = folds
        self.repeats = repeats
        self.standardize = standardize
        self.random_state = random_state
        self.impute = impute
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Build the signature.

        Parameters
        ----------
        X : matrix
        y : structured array or Surv
        sample_weight : array_like, optional

        Returns
        -------
        self
        """
        self._check_training(X, y)
        options = self.get_params(deep=False)
        options["rng"] = _rng(options.pop("random_state"))
        # As a list it can only mean labels. A frame of covariates would not be split with X.
        options["keep"] = list(self.keep) if pd.api.types.is_list_like(self.keep) else self.keep
        self.results_ = fast_signature(y, X, weights=sample_weight, **options)
        self.coef_ = np.zeros(self.results_._width)
        self.coef_[self.results_.selected_idx] = self.results_.params
        validate_data(self, X, skip_check_array=True)
        return self
