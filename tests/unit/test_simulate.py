import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from statsmodels_fast import simulate

N = 40_000
NOISE = 5 / np.sqrt(N)  # five standard errors of a correlation


@pytest.mark.parametrize(("link", "rate"), [("logit", 0.12), ("cox", 0.3), ("log", 0.17)])
def test_links_censor_a_quarter_as_the_paper_says(link, rate):
    outcome = simulate.outcome(stats.norm.rvs(size=N, random_state=0), link=link, rng=0)
    exact = stats.norm.expect(lambda x: rate / (rate + simulate.hazard(x, link)), lb=-9, ub=9)
    assert exact == pytest.approx(0.25, abs=0.01)
    assert 1 - outcome.status.mean() == pytest.approx(exact, abs=NOISE / 2)


def test_table_1_design():
    study = simulate.sis_design(n=N, p=60, s=3, rho=0.5, rng=0)
    assert_array_equal(study.coefs[:4], [1, 1.3, 1, 0])
    assert_array_equal(study.true_features, [0, 1, 2])
    assert_allclose(np.corrcoef(study.exog.T)[0, [14, 15]], [0.5, 0], atol=NOISE)
    assert_allclose(study.exog[:, [0, 19, 20, 39, 40]].var(axis=0), [1, 1, 2, 2, 1.75], 2 * NOISE)


@pytest.mark.parametrize("distribution", ["normal", "t", "exponential"])
def test_table_2_design(distribution):
    study = simulate.censoring_design(n=N, p=20, distribution=distribution, dependence=0.5, rng=0)
    laws = {"normal": stats.norm(), "t": stats.t(4, scale=0.5**0.5), "exponential": stats.expon(-1)}
    assert stats.kstest(study.exog[:, 19], laws[distribution].cdf).pvalue > 1e-3
    assert_allclose(np.corrcoef(study.exog.T)[0, [14, 15]], [0.125, 0], atol=NOISE)
    death, dropout = (simulate.hazard(k * study.exog @ study.coefs, "log") for k in (1, 0.5))
    assert study.endog.status.mean() == pytest.approx(
        np.mean(death / (death + dropout)), abs=NOISE / 2
    )


@pytest.mark.parametrize(
    ("case", "size", "correlations"),
    [
        ("a", 6, [0, 0, 0]),
        ("b", 6, [0.5] * 3),
        ("c", 4, [0.5**0.5, 0.5, 0.5]),
        ("d", 5, [0.5**0.5, 0, 0.5]),
    ],
)
def test_table_3_design(case, size, correlations):
    study = simulate.isis_design(case, n=N, p=8, rng=0)
    assert len(study.true_features) == size
    assert_allclose(np.corrcoef(study.exog.T)[0, [3, 4, 7]], correlations, atol=NOISE)
    if case in "cd":
        assert abs(np.corrcoef(study.exog[:, 3], study.exog @ study.coefs)[0, 1]) < NOISE


def test_a_seed_repeats_a_study():
    first, again, other = (simulate.isis_design(rng=seed).endog.time for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).all()


def test_minimum_model_size():
    assert simulate.minimum_model_size([-5, 1, 3, np.nan, 4], [0, 2]) == 3
    assert simulate.minimum_model_size([2, 2, 1], [0]) == 2
