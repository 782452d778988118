"""Iterated screening: recruit by a marginal statistic, select among the recruits, and repeat."""

from __future__ import annotations

from typing import Any

from ..analysis import read_analysis
from ..penalized.tuning import seeded, with_named_folds
from ..storage.parallel import single_threaded_blas
from .isis_results import ISISResults
from .iteration import ISISRule
from .stepwise import Stepwise


def fast_isis(
    endog: Any,
    exog: Any,
    *,
    statistic: str = "fast",
    k: int | None = None,
    max_iter: int = 5,
    penalty: Any = None,
    tune: Any = None,
    keep: Any = None,
    standardize: bool = True,
    impute: str | None = None,
    status: Any = None,
    entry: Any = None,
    weights: Any = None,
    strata: Any = None,
    groups: Any = None,
    cov_type: str | None = None,
    subset: Any = None,
    missing: str | None = None,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ISISResults:
    """Select a small model by iterated screening.

    The best two thirds of `k` features are recruited, and some are selected among them. All other
    features are then ranked adjusted for the selected ones, the best fill the set up to `k`, and
    the selection is made again. This finds features that matter only jointly, and drops those
    that merely go along with others.

    By default the selection is `Stepwise`, among all recruits so far. Giving `penalty`, or a
    `tune` of another kind, runs the paper's Algorithm 1, as R's ahaz does. On real studies
    that selects little or nothing with `PBIC`. With `CV` it tends to keep all `k`, since the
    held-out rows helped to recruit them.

    Parameters
    ----------
    endog, exog
        As for `fast_sis`. A formula's terms outside its blocks are kept.
    statistic : {"fast", "z", "coef", "loss", "logrank"}
        The first round's ranking, as for `fast_sis`. Stepwise selection recruits by its own score
        after that. Algorithm 1 goes on with this statistic, or with "z" after "fast".
    k : int, optional
        The most features in the model, not counting kept ones. By default
        ``floor(n / (1.5 * log(n)))``, but at most 500.
    max_iter : int
        The most selections. Iteration also stops when the selected set repeats, is empty or
        has `k` members.
    penalty : {"scad", "lasso"}, SCAD or ElasticNet, optional
        If only `tune` is given, one-step SCAD.
    tune : Stepwise, {"bic", "cv"}, PBIC or CV, optional
        If only `penalty` is given, ``PBIC(refit=True)``.
    keep : list or DataFrame, optional
        Covariates that are always in the model: labels, terms, or a frame of others.
    cov_type : {"nonrobust", "robust", "cluster"}, optional
        As for `fast_sis`. It affects stepwise selection and "logrank".
    rng : int or numpy.random.Generator, optional
        Draws the folds of ``tune="cv"``, unless `CV` has its own. Nothing else is random.
    standardize, impute, status, entry, weights, strata, groups, subset, missing, n_jobs, progress
        As for `fast_sis`.

    Returns
    -------
    ISISResults

    Examples
    --------
    The fourth feature of this design has no marginal association with survival. It is found in
    most such studies, though not in all:

    >>> from statsmodels_fast import simulate
    >>> study = simulate.isis_design("c", link="cox", rng=0)
    >>> 3 in fast_isis(study.endog, study.exog).selected
    True
    """
    tune = with_named_folds(seeded(tune, rng), endog, exog)
    rule = ISISRule(statistic, k, max_iter, penalty, tune, standardize)
    analysis = read_analysis(locals())
    with single_threaded_blas():
        run = rule.apply(analysis)
    analysis.report_unusable(run.unusable)
    if isinstance(rule.selector(), Stepwise):
        analysis.report_doubts()
    return ISISResults(analysis, rule, run)
