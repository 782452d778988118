"""P-values for features that the data choose: select on one half, and test on the other.

The method is that of Meinshausen, Meier and Buehlmann. A half's test knows nothing of the other
half's selection, so it needs correcting only for the few features that were selected.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..analysis import read_analysis
from ..inputs import options
from ..penalized.tuning import check_splittable, with_named_folds
from ..selection.procedures import Procedure, draw_halves
from ..significance.working_model import EVENTS_PER_COLUMN
from ..storage.parallel import single_threaded_blas
from .split_tests import examine_other_halves
from .splitting_results import MultiSplitResults


def multi_split(
    endog: Any,
    exog: Any,
    *,
    method: str = "isis",
    n_splits: int = 50,
    alpha: float = 0.05,
    statistic: str | None = None,
    k: int | None = None,
    max_iter: int | None = None,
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
) -> MultiSplitResults:
    """Select features and confirm them, with p-values that are corrected for all features.

    Many times, features are selected on half of the rows, and each is tested on the other
    half. The test adjusts for the rest of that selection, and for the features that predict the
    tested one. It does not assume that the hazard is additive. If either set has what matters, the
    chance of confirming any feature that does not is at most `alpha`.

    Parameters
    ----------
    endog, exog
        As for `fast_sis`. A formula's terms outside its blocks are kept.
    method : {"isis", "sis", "lasso"}
        As for `stability_selection`.
    n_splits : int
        Each split of the rows serves twice, once in each direction.
    alpha : float
        The family-wise error rate.
    k : int, optional
        The most features that a half selects. For "sis" and "lasso" the default is one for every
        ten of its events.
    statistic, max_iter, penalty, tune, keep, standardize
        As for `fast_isis`, where the method has them.
    groups : array_like or str, optional
        The subject or cluster of each row. A group's rows stay in one half.
    rng : int or numpy.random.Generator, optional
        Give it for a repeatable result.
    impute, status, entry, weights, strata, cov_type, subset, missing, n_jobs, progress
        As for `fast_sis`.

    Returns
    -------
    MultiSplitResults

    See Also
    --------
    LinYingHazards.fit_debiased : For features that are named beforehand.

    Examples
    --------
    >>> from statsmodels_fast import simulate
    >>> study = simulate.isis_design("a", link="cox", rng=0)
    >>> sorted(multi_split(study.endog, study.exog, rng=0).selected)
    [0, 1, 2, 3, 4, 5]
    """
    tune = with_named_folds(tune, endog, exog)
    procedure = Procedure(method, statistic, k, max_iter, penalty, tune, standardize)
    procedure.check(fits=False)
    n_splits = options.whole_number(n_splits, "n_splits")
    alpha = options.number(alpha, "alpha", 0, 1)
    analysis = read_analysis(locals())
    study, generator = analysis.study, np.random.default_rng(rng)
    check_splittable(study.sample)
    if k is None and method != "isis":
        procedure = replace(procedure, k=max(study.facts.n_events // (2 * EVENTS_PER_COLUMN), 1))
    halves = draw_halves(study.sample, n_splits, generator)
    with single_threaded_blas():
        selections = procedure.repeat(
            lambda own, part, _: np.sort(own.select(part)), analysis, halves, generator
        )
        tests = examine_other_halves(analysis, selections, halves)
    return MultiSplitResults(analysis, selections, tests, alpha, str(procedure))
