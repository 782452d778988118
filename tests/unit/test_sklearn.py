import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import (
    as_cumulative_dynamic_auc_scorer,
    as_integrated_brier_score_scorer,
    concordance_index_censored,
    integrated_brier_score,
)
from sksurv.util import Surv as SksurvSurv

from statsmodels_fast import CV, SCAD, Surv, fast_signature, fast_sis
from statsmodels_fast.sklearn import FASTSelector, FASTSignature, PenalizedLinYing

from ..synthetic import make

DATA = make(0, n=200, p=100, ties=True, rho=0.0)
X, Y = pd.DataFrame(DATA.X).add_prefix("g"), SksurvSurv.from_arrays(DATA.status == 1, DATA.time)


def test_the_selector_is_fast_sis():
    selector = FASTSelector(k=5, statistic="logrank").set_output(transform="pandas").fit(X, Y)
    sis = fast_sis(DATA.surv, X, k=5, statistic="logrank")
    assert_array_equal(selector.scores_, sis.scores)
    assert selector.transform(X).equals(X.iloc[:, np.sort(sis.selected_idx)])
    assert sparse.issparse(FASTSelector(k=5).fit_transform(sparse.csr_array(DATA.X), Y))


def test_the_estimator_is_fit_regularized():
    weights = np.linspace(0.5, 2, 200)
    estimator = PenalizedLinYing(method=SCAD(), random_state=3, max_features=10).fit(X, Y, weights)
    reg = (
        DATA.but(weights=weights).model().fit_regularized("scad", alpha=CV(rng=3), max_features=10)
    )
    again = pickle.loads(pickle.dumps(estimator))
    assert_allclose(again.coef_, reg.params, 1e-9)
    assert_allclose(again.predict(X), reg.predict())
    assert_allclose(again.predict_survival(X, [1]), reg.predict(None, "survival", [1]))
    expected = concordance_index_censored(Y["event"], Y["time"], estimator.predict(X))[0]
    assert estimator.score(X, Y) == pytest.approx(expected)


def test_the_signature_is_fast_signature():
    estimator = FASTSignature(10, keep=["g7"], random_state=3).fit(X, Y)
    res = fast_signature(DATA.surv, X, k=10, keep=["g7"], rng=3)
    again = pickle.loads(pickle.dumps(estimator))
    assert_allclose(again.predict(X), X @ again.coef_)
    assert_allclose(again.predict(X), res.predict())
    curves = again.predict_survival_function(X)
    assert_allclose([curve(1) for curve in curves], res.predict(None, "survival", [1])[1.0])
    (score,) = cross_val_score(estimator, X, Y, cv=[(np.arange(150), np.arange(150, 200))])
    part = fast_signature(Y[:150], X[:150], k=10, keep=["g7"], rng=3).predict(X[150:])
    assert score == pytest.approx(
        concordance_index_censored(Y["event"][150:], Y["time"][150:], part)[0]
    )


@pytest.mark.parametrize("last", [CoxPHSurvivalAnalysis(), PenalizedLinYing(0.01)])
def test_in_a_pipeline_and_a_grid_search(last):
    search = GridSearchCV(
        make_pipeline(FASTSelector(), last),
        {"fastselector__k": [1, 3, 40]},
        cv=3,
        error_score="raise",
    )
    assert search.fit(X, Y).best_params_ == {"fastselector__k": 3}
    assert list(search.best_estimator_[0].get_feature_names_out()) == ["g0", "g1", "g2"]


def test_a_surv_serves_as_y():
    pipeline = make_pipeline(FASTSelector(3), PenalizedLinYing("bic"))
    assert_allclose(
        cross_val_score(pipeline, X, DATA.surv, cv=3), cross_val_score(pipeline, X, Y, cv=3)
    )


def test_the_estimator_conventions():
    for estimator, method in ((FASTSelector(2), "transform"), (PenalizedLinYing(0.1), "predict")):
        assert clone(estimator).get_params() == estimator.get_params()
        with pytest.raises(NotFittedError):
            getattr(estimator, method)(DATA.X)
        with pytest.raises(ValueError, match="expecting 100 features"):
            getattr(estimator.fit(DATA.X, Y), method)(DATA.X[:, :5])


@pytest.mark.slow
def test_without_scikit_learn_the_error_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import statsmodels_fast.sklearn"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "[sklearn]" in done.stderr.splitlines()[-1]


def test_curves_in_scikit_survivals_form():
    pipeline, times = (
        make_pipeline(FASTSelector(3), PenalizedLinYing(0.01)).fit(X, Y),
        [0.3, 0.6, 1],
    )
    last, reduced = pipeline[-1], pipeline[0].transform(X)
    expected = last.predict_survival(reduced, times).to_numpy()
    curves = pipeline.predict_survival_function(X)
    assert_allclose([curve(times) for curve in curves], expected)
    cumulative = last.results_.predict(reduced, "cumhaz", [1]).iloc[4]
    assert_allclose(pipeline.predict_cumulative_hazard_function(X)[4](1), cumulative)
    assert_allclose(last.predict_survival_function(reduced, return_array=True)[4], curves[4].y)
    assert_array_equal(curves[4].x, last.unique_times_)
    scorer = as_integrated_brier_score_scorer(pipeline, times=times).fit(X, Y)
    assert scorer.score(X, Y) == pytest.approx(-integrated_brier_score(Y, Y, expected, times))
    assert as_cumulative_dynamic_auc_scorer(pipeline, times=times).fit(X, Y).score(X, Y) > 0.7


def test_a_pipeline_never_pairs_rows_that_are_in_different_orders():
    weights = pd.Series(np.linspace(1, 2, 200))
    y = Surv(pd.Series(DATA.time), DATA.status)
    pipeline = make_pipeline(FASTSelector(3), PenalizedLinYing(0.01))
    expected = clone(pipeline).fit(X, y)[-1].coef_
    with pytest.raises(ValueError, match="different orders"):
        pipeline.fit(X[::-1], y)
    with pytest.raises(ValueError, match="different orders"):
        pipeline.fit(X, y, fastselector__sample_weight=weights[::-1])
    assert_allclose(pipeline.set_output(transform="pandas").fit(X[::-1], y)[-1].coef_, expected)


def as_outcome(y):
    """The checks make up labels or numbers. Their ranks serve as the times of events."""
    if y is None:
        return None
    _, ranks = np.unique(np.asarray(y).reshape(len(np.asarray(y)), -1)[:, 0], return_inverse=True)
    return Surv(1.0 + ranks, np.ones(len(ranks)))


class Selector(FASTSelector):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, as_outcome(y), sample_weight)


class OfRanks:
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, as_outcome(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, as_outcome(y), sample_weight)


class Estimator(OfRanks, PenalizedLinYing):
    pass


class Signature(OfRanks, FASTSignature):
    pass


ONE_FEATURE = {"check_fit1d": "The outcome gives the number of rows, so a vector is one feature."}
FOLDS = {
    f"check_sample_weight_equivalence_on_{form}_data": "Repeated rows fall into different folds."
    for form in ("dense", "sparse")
}
NAN_OUT = {"check_estimators_nan_inf": "fit refuses gaps, but predict gives NaN for such a row."}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("estimator", "exempt"),
    [
        (Selector(2), ONE_FEATURE),
        (Estimator(0.2), ONE_FEATURE | NAN_OUT),
        (Signature(folds=2), ONE_FEATURE | NAN_OUT | FOLDS),
    ],
)
def test_scikit_learns_own_checks(estimator, exempt):
    results = check_estimator(estimator, expected_failed_checks=exempt)
    assert {r["check_name"] for r in results if r["status"] == "xfail"} == set(exempt)
    assert sum(r["status"] == "passed" for r in results) > 35


def test_without_a_random_state_numpys_seed_repeats_a_fit():
    data, found = make(0, n=150, p=6), []
    for seed in (0, 0, 1):
        np.random.seed(seed)  # noqa: NPY002
        found.append(PenalizedLinYing().fit(data.X, data.surv).results_.tuning["score"].tolist())
    assert found[0] == found[1] != found[2]
