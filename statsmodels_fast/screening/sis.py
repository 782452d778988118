"""Sure independence screening."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..analysis import Analysis, read_analysis
from ..messages import count, some, warn
from ..numerics.arrays import divide
from ..storage.parallel import single_threaded_blas
from .question import Question
from .sis_results import SISResults
from .sis_rule import Screen, SISRule
from .splines import AnyShape
from .time_weights import TimeWeighted
from .treatment import Interaction
from .variant_filter import Filters


def fast_sis(
    endog: Any,
    exog: Any,
    *,
    statistic: str = "fast",
    k: int | None = None,
    threshold: float | None = None,
    fdr: float | None = None,
    fwer: float | None = None,
    adjust: Any = None,
    interact: Any = None,
    time_weight: Any = None,
    spline_df: int | None = None,
    min_count: float | None = None,
    max_missing: float | None = None,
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
    n_permutations: int = 999,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SISResults:
    """Rank features by their association with survival, one at a time, and select the best.

    The matrix is read once, where it lies, and is neither sorted nor copied.

    Parameters
    ----------
    endog : Surv, structured array, array_like or str
        The outcome, as for `LinYingHazards`; or a formula. A formula's blocks are screened,
        adjusted for its other terms.
    exog : matrix, DataFrame or mapping
        The features, as for `LinYingHazards`; or the formula's data.
    statistic : {"fast", "z", "coef", "loss", "logrank", "cox"}
        With W the total weight, "fast" is ``d / W``, "z" is ``d / sqrt(B)``, "coef" is ``d / D``
        and "loss" is ``d / sqrt(W * D)``. "logrank" is the signed normal quantile of the
        calibrated p-value, and is the one to use for rare or skewed features. "cox" is the
        marginal Cox coefficient, for comparison.
    k : int, optional
        Select the best k. This is the default rule, with ``k = floor(n / log(n))``.
    threshold : float, optional
        Instead, select the features whose absolute score is above this.
    fdr : float, optional
        Instead, select at this false discovery rate, by Benjamini and Hochberg's rule.
    fwer : float, optional
        Instead, select at this family-wise error rate, the chance of any false selection. The
        scores are resampled under the null, which allows for any correlation among the features.
        With `interact`, `time_weight` or `spline_df` it is Holm's rule.
    adjust : list or DataFrame, optional
        Covariates that are in every feature's model: labels, terms, or a frame of others. The
        scores adjust for them additively. The p-values and "logrank" allow any smooth effect.
    interact : array_like or label, optional
        Screen each feature's interaction with this variable, such as a treatment, adjusted for
        both main effects. It is numbers or two levels, or the name of a column.
    time_weight : {"early", "late", "crossing", "any"} or callable, optional
        Screen for effects that follow this function of time. With F the share of the events that
        have happened, the first three are ``1 - F``, ``F`` and ``1 - 2F``. "any" takes the best of
        them for each feature, with a p-value that allows for it. A function of yours is evaluated
        at the entry and exit times.
    spline_df : int, optional
        Screen for effects of any shape, by a natural spline with 2 to 10 degrees of freedom. Its
        knots lie at a normal feature's quantiles, and its scores have no sign. With this option or
        the two above, ``refit()`` has just the plain terms.
    min_count : float, optional
        Leave out the variants with fewer copies of their minor allele in the rows used.
    max_missing : float, optional
        Leave out the features that are missing in a larger share of the rows used.
    standardize : bool
        Divide each feature by its standard deviation. It affects "fast", "coef" and "cox".
    impute : {None, "mean"}
        Replace missing values by each feature's weighted mean.
    status, entry, weights, strata, groups : array_like or str, optional
        As for `LinYingHazards`; with a formula, also names of columns.
    cov_type : {"nonrobust", "robust", "cluster"}, optional
        What the p-values take as independent: rows, with weights as counts; rows, with sampling
        weights; or groups. By default "cluster" with `groups`, "robust" with
        fractional weights, and else "nonrobust". Whole-number sampling weights need "robust".
    subset : array_like, optional
        With a formula: a mask, or the labels of the rows to use.
    missing : {"none", "raise", "drop"}, optional
        By default a formula drops incomplete rows, and otherwise they are an error.
    n_permutations : int
        The number of resamples for `fwer`.
    rng : int or numpy.random.Generator, optional
        For `fwer`.
    n_jobs : int, optional
        Threads; all cores by default. The result does not depend on it.
    progress : bool, optional
        By default a bar appears on long work, in a terminal or notebook.

    Returns
    -------
    SISResults

    Warns
    -----
    DataWarning
        If features are constant, if "z" has put features on top that show no real evidence, or if
        there are too few events or clusters for reliable p-values.

    References
    ----------
    Gorst-Rasmussen, A. and Scheike, T. H. Independent screening for single-index hazard rate
    models with ultra-high dimensional features.

    Examples
    --------
    >>> from statsmodels_fast import simulate
    >>> study = simulate.sis_design(p=2000, s=3, link="cox", rng=0)
    >>> sorted(fast_sis(study.endog, study.exog, k=3).selected)
    [0, 1, 2]
    """
    rule = SISRule(
        statistic,
        k,
        threshold,
        fdr,
        fwer,
        standardize,
        n_permutations,
        Filters(min_count, max_missing),
        _question(interact, time_weight, spline_df),
    )
    analysis = read_analysis(locals())
    with single_threaded_blas():
        screen = rule.apply(analysis, rng, report=True)
    analysis.report_unusable(screen.screened & ~screen.eligible)
    _warn_of_misleading_scores(screen, analysis, statistic)

    return SISResults(analysis, screen, rule, analysis.report_doubts())


def _question(interact: Any, time_weight: Any, spline_df: int | None) -> Question:
    asked: list[Question] = [] if interact is None else [Interaction()]
    asked += [] if time_weight is None else [TimeWeighted(time_weight)]
    asked += [] if spline_df is None else [AnyShape(spline_df)]
    if len(asked) > 1:
        names = " and ".join(str(question.option) for question in asked)
        raise ValueError(f"{names} ask different questions. Give one.")
    return asked[0] if asked else Question()


def _warn_of_misleading_scores(screen: Screen, analysis: Analysis, statistic: str) -> None:
    marginals, selected = screen.marginals, screen.selected
    if statistic == "cox" and (unbounded := np.flatnonzero(marginals.unbounded)).size:
        warn(
            f"Cox's likelihood has no maximum for {count(len(unbounded), 'feature')}: "
            f"{some(analysis.labels[unbounded[:5]], len(unbounded))}. Their scores are Firth's "
            'finite estimates. For rare features, rank by statistic="logrank".'
        )
    if statistic == "z":
        z = np.abs(marginals.score[selected])
        inflated = selected[(z > 3) & (divide(np.abs(marginals.calibrated[selected]), z) < 0.5)]
        if 10 * len(inflated) > len(selected):
            warn(
                f'statistic="z" misleads here: {len(inflated)} of the {len(selected)} selected '
                f"features, such as {some(analysis.labels[inflated[:3]])}, have a z more than "
                "twice their calibrated one. This happens with rare or skewed features, and with "
                'few events. Rank by statistic="logrank".'
            )
