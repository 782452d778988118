import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from statsmodels_fast import DataWarning, fast_isis, fast_sis, multi_split, simulate
from statsmodels_fast.resampling import split_tests
from statsmodels_fast.resampling.split_tests import SplitTests

from ...synthetic import make
from ..conftest import GENES


def test_splits_are_combined_as_worked_on_paper():
    # Two of twenty must agree. Times the sizes, the p-values are 0.004, 0.002 and 0.0005.
    z, coefs, errors = np.full((3, 20, 2), np.nan)
    z[:3, 0] = stats.norm.isf(np.array([0.001, 0.001, 0.0001]) / 2)
    coefs[:3, 0], errors[:3, 0] = [5, 4, 9], 1
    z[0, 1], coefs[0, 1], errors[0, 1] = -9, -9, 1
    tests = SplitTests(np.arange(2), z, coefs, errors, np.r_[4, 2, 5, [0] * 17], False)
    assert_allclose(tests.pvalues(), [0.02, 1])
    reach = stats.norm.isf(0.05 * 0.1 / 4 / 2)
    assert_allclose(tests.limits(0.05), [[5 - reach, 5 + reach], [-np.inf, np.inf]])
    # Zero is inside just when the p-value says so.
    assert tests.limits(0.01)[0, 0] == 0
    vague = SplitTests(np.arange(2), z, coefs, 3 * errors, tests.sizes, False)
    assert vague.limits(0.05)[0, 0] == 0 > vague.limits(0.01)[0, 0]


@pytest.mark.parametrize("cov_type", ["robust", "cluster"])
def test_one_split_is_a_screen_of_one_half_and_tests_on_the_other(cov_type, parts, monkeypatch):
    monkeypatch.setattr(split_tests, "_FALSE_PREDICTORS", 1e-9)  # The features are independent.
    data = make(0, n=500, p=60, rho=0.0, weights=True, strata=True, entry=True, ties=True)
    groups = np.arange(500) // 2 if cov_type == "cluster" else None
    res = multi_split(data.surv, data.X, n_splits=1, groups=groups, keep=[2], rng=0, **data.sides)
    (rows,) = parts
    first, second = data.rows(rows), data.rows(~rows)
    ours, theirs = (None, None) if groups is None else (groups[rows], groups[~rows])
    assert groups is None or not set(ours) & set(theirs)
    model = fast_isis(first.surv, first.X, keep=[2], groups=ours, **first.sides).selected_idx
    fit = second.but(X=second.X[:, model]).model().fit(cov_type, groups=theirs)
    size = len(model) - 1
    assert size >= 2
    for place, feature in enumerate(model):
        if feature != 2:
            others = [2, *(j for j in model if j not in (2, feature))]
            screen = fast_sis(second.surv, second.X, adjust=others, groups=theirs, **second.sides)
            assert res.pvalues[feature] == pytest.approx(
                min(size * screen.pvalues[feature], 1), 1e-6
            )
            assert res.params[feature] == pytest.approx(fit.params[place])
    assert_allclose(res.conf_int().loc[0], fit.conf_int(0.05 / size)[0])
    assert np.isnan(res.pvalues[2])
    assert (res.pvalues.drop(model) == 1).all()


def test_whole_weights_count_as_rows(parts):
    data, counts = make(0, n=300, p=1), 1 + np.arange(300) % 3
    res = multi_split(data.surv, data.X, n_splits=1, weights=counts, rng=0)
    repeated = data.rows(np.repeat(np.arange(300), counts * ~parts[0]))
    assert_allclose(res.conf_int(), repeated.model().fit("robust").conf_int())


def test_sparing_the_costly_tests_can_only_raise_a_p_value(monkeypatch):
    data = make(0, n=200, p=40)
    spared = multi_split(data.surv, data.X, n_splits=10, rng=0).pvalues
    monkeypatch.setattr(split_tests, "_TESTS_PER_NEEDED", 10)
    full = multi_split(data.surv, data.X, n_splits=10, rng=0).pvalues
    assert (spared >= full).all()
    assert_array_equal(spared < 0.05, full < 0.05)


def test_a_feature_is_not_confirmed_in_place_of_one_that_the_halves_miss():
    state = np.random.RandomState(0)
    X = state.randn(600, 20)
    X[:, 1] = X[:, 0] + 0.7 * state.randn(600)
    y = simulate.outcome(1.5 * X[:, 0], rng=0)
    X[:, 1] *= 5  # Unstandardised, it ranks first.
    res = multi_split(y, X, method="sis", k=1, standardize=False, n_splits=10, rng=0)
    assert res.frequencies[1] == 1
    assert res.pvalues[1] > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("method", ["isis", "sis", "lasso"])
def test_true_features_are_confirmed_and_threads_change_nothing(method):
    data = make(0, n=400, p=100, rho=0.0)
    X = pd.DataFrame(data.X).mask(np.arange(400)[:, None] % 50 == np.arange(100))
    first, second = (
        multi_split(data.surv, X, method=method, n_splits=6, impute="mean", rng=0, n_jobs=n)
        for n in (1, 2)
    )
    assert sorted(first.selected) == [0, 1, 2]
    assert first.pvalues[first.selected].is_monotonic_increasing
    assert_array_equal(np.sign(first.conf_int().loc[:2]), [[1, 1], [-1, -1], [1, 1]])
    assert_array_equal(first.pvalues, second.pvalues)


def test_summary_plot_and_saving(frame):
    genes = GENES  # noqa: F841
    res = pickle.loads(pickle.dumps(multi_split("Surv ~ age + genes", frame, n_splits=10, rng=0)))
    assert list(res.pvalues.index) == GENES
    assert "Always in the model: 'age'" in res.summary().extra_txt
    assert "fits best" in res.summary().extra_txt
    assert res.summary().tables[1][1][0].data == res.pvalues.idxmin()
    assert set(res.plot().axes[0].lines[0].get_xdata()) == set(res.params.dropna())
    plt.close("all")


def test_it_says_when_nothing_can_be_confirmed():
    data, noise = make(0, n=200), stats.norm.rvs(size=(200, 300), random_state=0)
    res = multi_split(data.surv, noise, n_splits=10, rng=0)
    assert not len(res.selected)
    assert "does not show that none matters" in res.summary().extra_txt
    res.plot()
    plt.close("all")
    small = make(0, n=30)
    with pytest.warns(DataWarning, match="hardly confirm anything"):
        res = multi_split(small.surv, small.X, rng=0)
    assert "hardly confirm" in res.summary().extra_txt
