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
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv as SksurvSurv

from statsmodels_fast import CV, SCAD, fast_sis
from statsmodels_fast.sklearn import FASTSelector, PenalizedLinYing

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


def test_without_scikit_learn_the_error_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import statsmodels_fast.sklearn"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "[sklearn]" in done.stderr.splitlines()[-1]
