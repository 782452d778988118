"""The corrections for few events and few clusters."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_fast import LinYingHazards, Surv

from ...synthetic import make

GROUPS = np.arange(120) // 10


@pytest.fixture(params=["nonrobust", "robust", "cluster"])
def res(request, variant):
    data = make(0, n=120, **variant)
    data.X[:, 3] = np.arange(120) % 17 == 0
    return data.model(groups=GROUPS).fit(request.param, small_sample=True)


def test_an_interval_holds_the_values_that_its_test_does_not_reject(res):
    for alpha in (0.05, 0.3):
        for limits in res.conf_int(alpha).T:
            assert_allclose(res.t_test((np.eye(4), limits)).pvalue, alpha, 1e-8)
    assert_allclose(res.t_test(np.eye(4)).pvalue, res.pvalues, 1e-10)
    contrast = np.array([[1.0, 0, 0, -2]])
    for limit in res.t_test(contrast).conf_int()[0]:
        assert res.t_test((contrast, [limit])).pvalue == pytest.approx(0.05)
        assert res.wald_test((contrast, [limit])).pvalue == pytest.approx(0.05)


def test_it_survives_saving_without_the_rows(res):
    def answers(res):
        tests = res.t_test("x1 = x4").pvalue, res.wald_test("x1, x4").pvalue, res.wald_pvalue
        return np.r_[np.ravel(res.conf_int()), np.hstack(tests)]

    before, text = answers(res), str(res.summary())
    res.remove_data()
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(answers(again), before, 1e-9)
    assert str(again.summary()) == text


def test_an_exposure_without_events_has_the_poisson_score_limit():
    """Ten exposed are followed for 2 years each. The score limit of their rate is 1.96^2 / 20."""
    death = np.r_[np.full(10, 9.0), np.random.default_rng(0).exponential(200, 50_000)]
    model = LinYingHazards(Surv(np.minimum(death, 2), death < 2), np.arange(50_010) < 10)
    plain, res = model.fit(), model.fit(small_sample=True)
    assert res.params == plain.params
    assert plain.pvalues < 1e-50
    assert res.conf_int()[0, 1] - res.params[0] == pytest.approx(1.96**2 / 20, 0.01)


@pytest.mark.parametrize("is_stratified", [False, True])
def test_the_covariance_is_close_to_leaving_out_each_cluster(is_stratified):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(10), rng.integers(20, 120, 10))
    X = np.c_[groups % 2, rng.normal(size=len(groups))]
    death = rng.exponential(5 / rng.gamma(8, 1 / 8, 10)[groups])
    y, strata = Surv(np.minimum(death, 3), death < 3), groups // 5 * is_stratified
    res = LinYingHazards(y, X, strata=strata, groups=groups).fit("cluster", small_sample=True)
    refits = [LinYingHazards(y, X, strata=strata, weights=groups != g).fit() for g in range(10)]
    moves = np.array([refit.params - res.params for refit in refits])
    assert_allclose(res.bse, np.sqrt(np.sum(moves**2, axis=0)), 0.04)


def test_equal_clusters_have_one_degree_of_freedom_less_than_their_number():
    groups = np.arange(8000) // 1000
    death = np.random.default_rng(0).exponential(50, 8000)
    model = LinYingHazards(Surv(np.minimum(death, 1), death < 1), groups % 2, groups=groups)
    res = model.fit("cluster", small_sample=True)
    assert res.pvalues == pytest.approx(2 * stats.t.sf(abs(res.tvalues), 7), 1e-3)
    assert "Each t has 7 degrees" in res.summary().extra_txt
    assert "small sample" in res.get_robustcov_results("robust").summary().extra_txt


def test_a_large_study_is_hardly_changed():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(5000, 2))
    death = rng.exponential(1 / (0.5 + X[:, 0]))
    model = LinYingHazards(Surv(np.minimum(death, 2), death < 2), X)
    for cov_type in ("nonrobust", "robust"):
        plain, res = model.fit(cov_type), model.fit(cov_type, small_sample=True)
        assert_allclose(res.conf_int(), plain.conf_int(), atol=0.02 * plain.bse.min())


@pytest.mark.filterwarnings("ignore:The fit runs from")
@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_a_varying_fits_bands_and_tests_only_widen(variant, cov_type):
    model = make(0, n=120, **variant).model(groups=GROUPS, varying=[0])
    plain, res = model.fit(cov_type), model.fit(cov_type, small_sample=True)
    for simultaneous in (False, True):
        narrow, wide = (
            r.cumulative_conf_int(simultaneous=simultaneous)["x1"] for r in (plain, res)
        )
        assert (wide["upper"] - wide["lower"] > narrow["upper"] - narrow["lower"]).all()
    assert (res.varying_tests >= plain.varying_tests * (1 - 1e-9)).all().all()
    assert_allclose(res.t_test((np.eye(3), res.conf_int()[:, 1])).pvalue, 0.05)
