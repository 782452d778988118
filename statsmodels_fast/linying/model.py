"""The Lin-Ying additive hazards model."""

from __future__ import annotations

from contextlib import nullcontext
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from ..analysis import Analysis
from ..formula.data import FormulaData
from ..formula.newdata import NewData
from ..formula.resolving import caller_scope
from ..formula.study import study_from_formula
from ..inputs import options
from ..inputs.arrays import study_from_arrays
from ..inputs.study import MOST_DENSE_ELEMENTS, Study
from ..numerics.arrays import Floats
from ..penalized.penalties import as_penalty
from ..penalized.problem import read_grid
from ..penalized.tuning import seeded, with_named_folds
from ..saving import Saved
from ..storage.parallel import blas_threads, single_threaded_blas
from ..survival.equations import WIDEST_FOR_THREADS, Equations
from ..survival.units import COV_TYPES
from .debiased import debias
from .interop import LearntFormula, Times
from .path_results import PathResults
from .penalizing import PenalizedFit
from .regularized import RegularizedResults
from .results import LinYingResults, LinYingResultsWrapper
from .unpenalized import check_size, for_small_sample, partial_equations, solve_equations
from .varying import fit_varying

_SMALL_ELEMENTS = 1 << 20


class LinYingHazards(Saved, Model, kind="model"):
    """The additive hazards model of Lin and Ying: ``hazard(t) = baseline(t) + exog @ params``.

    Parameters
    ----------
    endog : Surv, structured array or array_like
        A `Surv`, a scikit-survival outcome, or times with `status`.
    exog : matrix
        A row for each observation and a column for each feature, without an intercept. A NumPy,
        SciPy sparse, zarr, HDF5 or Dask array; a pandas, polars or pyarrow frame; AnnData; or
        what `open_genotypes` returns. Inputs that have row IDs are lined up by them.
    status, entry : array_like, optional
        The event indicator and the entry times, when `endog` is plain times.
    strata : array_like or DataFrame, optional
        Each stratum has its own baseline hazard.
    weights : array_like, optional
        A weight of 2 counts a row twice, and a weight of 0 leaves it out. For sampling weights
        use ``fit(cov_type="robust")``.
    missing : {"none", "raise", "drop"}
        A missing value is an error, unless this is "drop".
    groups : array_like, optional
        The subject or cluster of each row, for ``cov_type="cluster"`` and cross-validation.
    impute : {None, "mean"}
        Replace missing values in `exog` by each feature's weighted mean.
    varying : list, optional
        Labels of the features whose effects are free functions of time.
    formula : str, optional
        Ignored. statsmodels passes it when it rebuilds a model from `endog` and `exog`.

    See Also
    --------
    from_formula : The same model from a formula; ``smf.linying`` is another name for it.

    References
    ----------
    Lin, D. Y. and Ying, Z. (1994). Semiparametric analysis of the additive risk model.
    Biometrika 81, 61-71.

    Examples
    --------
    >>> from statsmodels_fast import Surv
    >>> outcome = Surv([1, 2, 2, 2, 3, 5], [1, 1, 1, 0, 1, 0])
    >>> LinYingHazards(outcome, [1, 0, 1, 1, 2, 0]).fit().params.round(4)
    array([0.0742])
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        weights: Any = None,
        missing: str = "none",
        *,
        groups: Any = None,
        impute: str | None = None,
        varying: Any = None,
        formula: str | None = None,
    ) -> None:
        sides = {"status": status, "entry": entry, "strata": strata, "weights": weights}
        sides["groups"] = groups
        if status is None and isinstance(endog, Times):
            sides |= {name: value for name, value in endog.sides().items() if sides[name] is None}
        choices = {"missing": missing, "impute": impute, "varying": varying}
        self._adopt(study_from_arrays(endog, {"exog": exog}, **choices, **sides))
        self._validate_early()

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        weights: Any = None,
        groups: Any = None,
        missing: str | None = None,
        impute: str | None = None,
        eval_env: Any = None,
    ) -> Self:
        """Build the model from a formula. ``smf.linying`` is another name for this.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, status) ~ age + C(stage) + genes"``. A name that stands for a
            matrix, or for a list of the data's columns, is a block: one term whose columns keep
            their own names. A dot stands for all columns that are not otherwise used. The
            effect of a term inside ``varying()`` is a free function of time. A list may also
            name a factor's levels, as in ``stage[T.II]``, so a screen's selection can go back into
            a formula. With `status`, the left side may be just the time, as in ``PHReg``.
        data : DataFrame or mapping
            A flat DataFrame, one with two levels of columns, or a mapping from names to
            columns, matrices and outcomes.
        subset : array_like, optional
            A mask, or the labels of the rows to use.
        status, entry, strata, weights, groups : str or array_like, optional
            As for `LinYingHazards`, or the names of columns. `strata` may be a list of names.
        missing : {"drop", "raise", "none"}, optional
            By default a row is dropped if its outcome, a term, its weight, stratum or group is
            missing. A missing value in a named block is an error, unless it is imputed or this
            is "drop".
        impute : {None, "mean"}
            Replace missing values in blocks by each feature's weighted mean.
        eval_env : int, mapping or patsy.EvalEnvironment, optional
            Where to find names that are not in `data`: by default the caller's scope; else that
            many frames further up, or these names. -1 means nowhere.

        Returns
        -------
        LinYingHazards
        """
        sides = {"status": status, "entry": entry, "strata": strata, "weights": weights}
        if isinstance(formula, LearntFormula):
            return cls._from_study(formula.applied_to(data))
        study, _ = study_from_formula(
            formula,
            data,
            caller_scope(eval_env),
            subset=subset,
            missing=missing,
            impute=impute,
            groups=groups,
            **sides,
        )
        model = cls._from_study(study)
        model.data.frame = data
        model._validate_early()
        return model

    @classmethod
    def _from_study(cls, study: Study) -> Self:
        model = cls.__new__(cls)
        model._adopt(study)
        return model

    def _adopt(self, study: Study) -> None:
        self._study, facts = study, study.facts
        # statsmodels gets the times alone: it would copy a wide matrix and search it for constants.
        times = study.sample.surv.time if study.has_rows else np.zeros(2)
        index = study.sample.rows.index if study.has_rows else None
        super().__init__(pd.Series(times, index) if facts.labelled else times, hasconst=False)
        self.data.ynames = facts.outcome
        self.nobs = facts.nobs
        if facts.formula is not None:
            self.formula = facts.formula
        self.endog = self.status = self.entry = self.weights = self.strata = self.groups = None
        if study.has_rows:
            sample, surv = study.sample, study.sample.surv
            self.endog, self.status, self.entry = Times.of(sample), surv.status, surv.entry
            self.weights, self.strata, self.groups = sample.weights, sample.strata, sample.groups

    @cached_property
    def _labels(self) -> pd.Index:
        """The coefficients' names. As in statsmodels, those of plain arrays are x1, x2 and on."""
        labels = self._study.design.labels
        if not self._study.facts.labelled:
            labels = pd.Index([f"x{j + 1}" for j in self._study.design.positions])
        self.data.xnames = labels.tolist()
        return labels

    @property
    def exog_names(self) -> list[Any]:
        """The names of the features."""
        return self._labels.tolist()

    def _validate_early(self) -> None:
        """Find bad feature values now if the matrix is small; a large one's first use does."""
        features = self._study.features
        small = features.in_memory and features.nobs * features.width <= _SMALL_ELEMENTS
        if small and self._study.can_gather(features.width):
            _ = self._dense

    @cached_property
    def _dense(self) -> Study:
        return self._study.dense()

    @property
    def exog(self) -> Floats | None:
        """The features as one float64 array. Asking for it may copy a wide matrix."""
        if not self._study.has_rows:
            return None
        if self.nobs * self._study.features.width > MOST_DENSE_ELEMENTS:
            raise AttributeError("The features are too many to hold as one dense array.")
        return self._dense.features.to_array()

    @exog.setter
    def exog(self, value: Any) -> None:
        if value is not None:  # statsmodels' constructor sets it to None
            raise AttributeError("exog cannot be replaced. Build a new model.")

    def _saved_state(self) -> dict[str, Any]:
        return {"study": self._study}

    def _restore(self, state: dict[str, Any]) -> None:
        self._adopt(state["study"])

    def _get_init_kwds(self) -> dict[str, Any]:
        design = self._study.design
        if design.varying:
            raise ValueError(
                "Mediation needs each effect to be one coefficient, and this model has varying "
                "ones. Leave varying out."
            )
        keywords: dict[str, Any] = {}
        if self._study.facts.formula is not None:
            keywords["formula"] = LearntFormula.of(self._study)
        return keywords

    def _grouped(self, study: Study, groups: Any) -> Study:
        if isinstance(groups, str):
            if not hasattr(self.data, "frame"):
                raise ValueError(f"This model has no data to find {groups!r} in. Pass the column.")
            groups = FormulaData(self.data.frame)[groups]
        return study if groups is None else study.with_groups(groups)

    def fit(
        self,
        cov_type: str = "nonrobust",
        *,
        groups: Any = None,
        cov_kwds: Any = None,
        small_sample: bool = False,
        start_params: Any = None,
    ) -> LinYingResultsWrapper:
        """Solve the estimating equations ``D @ params = d``.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust", "cluster"}
            Each is a sandwich ``inv(D) @ B @ inv(D)``. For "nonrobust", B sums over the events.
            For "robust" it is the cross-product of the score residuals, and for "cluster" these
            are first added within each group.
        groups : array_like or str, optional
            The clusters, if the model was not given them. A name is a column of a formula's data.
        cov_kwds : dict, optional
            ``{"groups": ...}``, statsmodels' spelling of `groups`.
        small_sample : bool
            Give tests, intervals and bands that hold with a rare or skewed feature, or with few
            clusters. The estimates stay as they are. A robust or clustered covariance becomes the
            jackknife's, with Student's t.
        start_params : array_like, optional
            Ignored, since the solution is direct. statsmodels' MICE passes it.

        Returns
        -------
        LinYingResults
            Or `VaryingResults`, if some effects vary with time.
        """
        small_sample = options.flag(small_sample, "small_sample")
        return self._fit(cov_type, _read_groups(groups, cov_kwds), None, small_sample)

    def _analysis(
        self, study: Study, cov_type: str, groups: Any, workers: Any = None, keep: Any = None
    ) -> Analysis:
        options.choice(cov_type, "cov_type", COV_TYPES)
        if groups is not None and cov_type != "cluster":
            raise ValueError('groups has no effect without cov_type="cluster". Pass that too.')
        return Analysis.of(self._grouped(study, groups), cov_type, workers, keep)

    def _fit(
        self, cov_type: str, groups: Any, selected_by: str | None, small_sample: bool = False
    ) -> LinYingResultsWrapper:
        check_size(self._study)
        analysis = self._analysis(self._dense, cov_type, groups)
        study, units = analysis.study, analysis.units
        model = (
            self
            if len(study.sample.rows) == len(self._study.sample.rows)
            else self._from_study(study)
        )
        if hasattr(self.data, "frame"):
            model.data.frame = self.data.frame
        # A narrow fit uses the threads that BLAS may have, and better: its matrices are too small.
        n_jobs, narrow = blas_threads(), study.features.width <= WIDEST_FOR_THREADS
        with single_threaded_blas() if narrow else nullcontext():
            if study.design.varying:
                return LinYingResultsWrapper(fit_varying(model, study, units, n_jobs, small_sample))
            hazard, sandwich = solve_equations(study, units, n_jobs)
            if small_sample:
                sandwich = for_small_sample(hazard, sandwich, units)
        return LinYingResultsWrapper(LinYingResults(model, hazard, sandwich, selected_by))

    def fit_debiased(
        self,
        features: Any,
        cov_type: str = "nonrobust",
        *,
        keep: Any = None,
        groups: Any = None,
        cov_kwds: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LinYingResultsWrapper:
        """Estimate some effects, adjusted for all other features however many.

        Each effect is fitted beside the features that predict the outcome and those that predict
        its own feature. Those need not act additively, so this is also the remedy for a fit that
        fails the check of confounding. The interval holds if few of the other features matter, and
        if this one was chosen before seeing the outcome. With at most one further feature for every
        ten events, all are adjusted for.

        Parameters
        ----------
        features : list
            Labels, or terms of the formula. A term stands for all of its columns.
        cov_type, groups, cov_kwds
            As for `fit`.
        keep : list or DataFrame, optional
            What to adjust for in any case: labels, terms, or a frame of other covariates. A
            formula's terms outside its blocks are always adjusted for.
        n_jobs, progress
            As for `fit_path`.

        Returns
        -------
        DebiasedResults

        See Also
        --------
        multi_split : For features that the data choose.
        """
        groups, workers = _read_groups(groups, cov_kwds), options.workers(n_jobs, progress)
        analysis = self._analysis(self._study, cov_type, groups, workers, keep)
        with single_threaded_blas():
            return LinYingResultsWrapper(debias(self, analysis, features))

    def predict(self, params: Any, exog: Any = None) -> Floats:
        """The linear predictor for any coefficients. A result's own ``predict`` does more.

        Parameters
        ----------
        params : array_like
        exog : DataFrame, mapping or matrix, optional

        Returns
        -------
        ndarray
        """
        self._study.design.refuse_varying("A linear predictor")
        values = self.exog if exog is None else NewData(self._study.design, exog).values
        return values @ np.asarray(params)

    def estimating_equations(
        self, features: Any, *, n_jobs: int | None = None, progress: bool | None = None
    ) -> Equations:
        """Some rows of d, D and B, from a model of any width.

        Parameters
        ----------
        features : list
            Labels.
        n_jobs, progress
            As for `fit_path`.

        Returns
        -------
        d : Series
            For these features.
        D, B : DataFrame
            These features by all features.
        """
        return partial_equations(self._study, features, options.workers(n_jobs, progress))

    def fit_path(
        self,
        penalty: Any = "lasso",
        *,
        alphas: Any = None,
        n_alphas: int = 100,
        min_ratio: float | None = None,
        keep: Any = None,
        max_features: int | None = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> PathResults:
        """Minimise ``(b'Db / 2 - b'd) / W + penalty`` along a grid of alphas, at any width.

        A path ends early if the model saturates, grows past what a dense model may hold, or does
        not converge. Options that count features do not apply to a ridge.

        Parameters
        ----------
        penalty : {"lasso", "ridge", "scad"}, ElasticNet or SCAD
        alphas : array_like, optional
            The grid; R's ahaz calls it lambda. By default it is log-spaced, and starts just
            above the alpha at which the first feature enters, or where a ridge is nearly empty.
        n_alphas : int
            The size of the default grid. A ridge of over 40,000 features takes fewer than 100.
        min_ratio : float, optional
            Its last alpha as a share of its first: 1e-4, or 0.05 with more features than rows.
            For a ridge it is 1e-3 over the number of rows.
        keep : list or DataFrame, optional
            What is always in the model, free of the lasso or SCAD term: labels, terms, or a frame
            of other covariates. The ridge spares them too, but an elastic net's ridge term does
            not. A formula's terms outside its blocks are penalised unless they are named here.
        max_features : int, optional
            End the path before the first model that has more features.
        standardize : bool
            Penalise the coefficients of features with unit variance. They are returned on the
            features' own scale either way.
        n_jobs : int, optional
            Threads; all cores by default. The result does not depend on it.
        progress : bool, optional
            By default a bar appears on long work, in a terminal or notebook.

        Returns
        -------
        PathResults

        Warns
        -----
        statsmodels.tools.sm_exceptions.ConvergenceWarning
            If the path ends early, as it does when the model saturates.
        """
        penalty, grid = as_penalty(penalty, "penalty"), read_grid(alphas, n_alphas, min_ratio)
        analysis = Analysis.of(self._study, None, options.workers(n_jobs, progress), keep)
        return PenalizedFit(self, analysis, penalty, grid, max_features, standardize).path()

    def fit_regularized(
        self,
        method: Any = "elastic_net",
        *,
        alpha: Any = "cv",
        L1_wt: float = 1.0,
        refit: bool = False,
        groups: Any = None,
        alphas: Any = None,
        n_alphas: int = 100,
        min_ratio: float | None = None,
        keep: Any = None,
        max_features: int | None = None,
        standardize: bool = True,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> RegularizedResults:
        """A penalised fit at one alpha, given or tuned, at any width.

        Random folds get about equally many events. Where rows times features squared reach 1e10,
        cross-validation follows the default grid only until the best alpha lies three back, and the
        held-out loss has since risen by two standard errors. Give `min_ratio` for a whole path.

        Parameters
        ----------
        method : {"elastic_net", "lasso", "ridge", "scad"}, ElasticNet or SCAD
        alpha : float, {"cv", "bic"}, CV or PBIC
            The strength of the penalty, or how to choose it.
        L1_wt : float
            The lasso's share of an elastic net. With 0 it is the ridge.
        refit : bool
            Replace the nonzero coefficients by their unpenalised estimates.
        groups : array_like or str, optional
            Cross-validation keeps each group's rows in one fold. As for `fit`.
        rng : int or numpy.random.Generator, optional
            Draws the folds, unless `CV` has its own. Give it for a repeatable result.
        alphas, n_alphas, min_ratio, keep, max_features, standardize, n_jobs, progress
            As for `fit_path`.

        Returns
        -------
        RegularizedResults
        """
        penalty, grid = as_penalty(method, "method", L1_wt), read_grid(alphas, n_alphas, min_ratio)
        study, workers = self._grouped(self._study, groups), options.workers(n_jobs, progress)
        analysis = Analysis.of(study, None, workers, keep)
        fit = PenalizedFit(self, analysis, penalty, grid, max_features, standardize)
        frame = getattr(self.data, "frame", None)
        return fit.at(with_named_folds(seeded(alpha, rng), study.facts.formula, frame), refit)


def _read_groups(groups: Any, cov_kwds: Any) -> Any:
    extra = dict(cov_kwds or {})
    groups = extra.pop("groups", None) if groups is None else groups
    if extra:
        raise ValueError(f'cov_kwds takes only "groups", and in place of groups=; got {[*extra]}.')
    return groups
