import copy
import pickle
import threading

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from statsmodels_fast import CV, PBIC, ElasticNet, fast_isis, fast_sis, saving

from ...synthetic import make
from ..conftest import GENES

FORMULA = "Surv(time, status) ~ bs(age, df=3) + C(stage) + halved(np.log(w)) + genes"
SCOPE = {"genes": GENES, "halved": lambda x: x / 2, "np": np}


@pytest.fixture(params=["fit", "regularized", "isis", "refit"])
def res(request, frame):
    genes, halved = SCOPE["genes"], SCOPE["halved"]  # noqa: F841
    model = smf.linying(FORMULA, frame, strata="site", groups="family")
    if request.param == "fit":
        return model.fit("cluster")
    if request.param == "regularized":
        return model.fit_regularized(ElasticNet(weights=lambda m: np.ones(12)), alpha=CV(rng=0))
    if request.param == "isis":
        return fast_isis(FORMULA, frame, strata="site", tune=PBIC(lambda n: 2.0))
    return fast_sis(FORMULA, frame, strata="site", k=2).refit()


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_reloaded_result_predicts_and_prints_as_before(res, frame, tmp_path, remove_data):
    before = (
        res.params,
        res.predict(frame, "survival", [0.3, 1]),
        res.baseline_cumhaz(),
        str(res.summary()),
    )
    res.save(tmp_path / "result.pickle", remove_data=remove_data)
    for again in (
        type(res).load(tmp_path / "result.pickle"),
        sm.load(tmp_path / "result.pickle"),
        copy.deepcopy(res),
    ):
        assert_series_equal(again.params, before[0])
        assert_frame_equal(again.predict(frame, "survival", [0.3, 1]), before[1])
        assert_frame_equal(again.baseline_cumhaz(), before[2])
        assert str(again.summary()) == before[3]
        if remove_data:
            with pytest.raises(ValueError, match="remove_data"):
                again.martingale_residuals  # noqa: B018
        else:
            assert_series_equal(again.martingale_residuals, res.martingale_residuals)


def test_removed_data_is_not_in_the_file(res, frame):
    def leaks():
        saved = pickle.dumps(res)
        return b"P17" in saved, frame.loc["P17", "HLA-A"].tobytes() in saved

    assert leaks() == (True, True)
    res.remove_data()
    assert leaks() == (False, False)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_reloaded_result_tests_as_before(frame, remove_data):
    model = smf.linying(FORMULA, frame, eval_env=SCOPE)
    res, other = model.fit(), model.fit()
    if remove_data:
        other.remove_data()
    again = pickle.loads(pickle.dumps(other))
    assert_frame_equal(
        again.t_test_pairwise("C(stage)").result_frame, res.t_test_pairwise("C(stage)").result_frame
    )
    assert_frame_equal(again.wald_test_terms().table, res.wald_test_terms().table)
    assert again.t_test("HLA-A = 7SK").pvalue == res.t_test("HLA-A = 7SK").pvalue
    assert_series_equal(pickle.loads(pickle.dumps(model)).fit().params, res.params)


def test_no_saved_result_carries_the_wide_matrix():
    data = make(0, n=400, p=3000)
    wide = pd.DataFrame(data.X).add_prefix("g").assign(time=data.time, status=data.status)
    model = smf.linying("Surv ~ .", wide)
    sis = fast_sis("Surv ~ .", wide)
    for res in (
        sis,
        sis.refit(),
        fast_isis("Surv ~ .", wide),
        model.fit_path(max_features=9),
        model.fit_regularized(alpha=0.2),
    ):
        assert len(pickle.dumps(res)) < data.X.nbytes / 10
    again = pickle.loads(pickle.dumps(sis))
    assert_frame_equal(again.table, sis.table)
    assert_allclose(again.refit().predict(wide), sis.refit().predict())


def test_a_function_that_cannot_be_saved_costs_only_predictions(frame):
    lock = threading.Lock()

    def guarded(x):
        with lock:
            return x

    res = smf.linying("Surv ~ guarded(age)", frame).fit()
    again = pickle.loads(pickle.dumps(res))
    assert str(again.summary()) == str(res.summary())
    with pytest.raises(ValueError, match="'guarded', which could not be restored"):
        again.predict(frame)
    assert_allclose(again.predict(frame[["age"]].to_numpy()), res.predict())


def test_a_file_from_a_later_release_is_refused(res, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT_VERSION", saving.FORMAT_VERSION + 1)
        saved = pickle.dumps(res)
    with pytest.raises(ValueError, match="Upgrade statsmodels-fast"):
        pickle.loads(saved)
