"""The compiled shortcuts to a score's variance and its tail agree with the literal sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special

from statsmodels_fast import fast_sis
from statsmodels_fast.significance import moments

from ...synthetic import VARIANTS, make


@pytest.mark.filterwarnings("ignore::statsmodels_fast.DataWarning")
@pytest.mark.parametrize("variant", ["plain", "all"])
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sparse.csc_array])
@pytest.mark.parametrize("size", [1, 3])
def test_robust_pvalues_are_those_of_features_that_are_formed(variant, form, size, monkeypatch):
    data, state = make(0, n=2100, p=12, **VARIANTS[variant]), np.random.RandomState(1)
    calls = np.where(state.rand(2100, 30) < 0.01, np.nan, state.binomial(2, 0.05, (2100, 30)))
    nearly_a_covariate = data.X[:, 0] + 1e-4 * state.randn(2100)
    X = form(np.c_[calls, data.X[:, 2:] + 1e6, nearly_a_covariate])
    weights = (state.rand(2100) > 0.1) * (1.0 if data.weights is None else data.weights)
    options = {"weights": weights, "strata": data.strata, "groups": state.permutation(2100) // size}

    def pvalues():
        return fast_sis(data.surv, X, adjust=data.X[:, :2], impute="mean", **options).pvalues

    quick = pvalues()
    monkeypatch.setattr(moments, "_MOST_STRATA", 0)
    assert_allclose(quick, pvalues(), 1e-7)


@pytest.mark.parametrize("variant", VARIANTS)
def test_cox_coefficients_of_ordinary_and_wild_features_side_by_side(variant):
    data, state = make(2, n=150, p=9, **VARIANTS[variant]), np.random.RandomState(3)
    start = np.zeros(150) if data.entry is None else data.entry
    # The rows that enter last dwarf the others, and one feature nearly orders the events.
    X = np.c_[data.X, 40 * start + data.X[:, 0], 0.01 * state.randn(150) - data.time]
    weights = np.ones(150) if data.weights is None else data.weights
    strata = np.zeros(150) if data.strata is None else data.strata
    events = np.flatnonzero(data.status)
    at_risk = (data.time >= data.time[events, None]) & (start < data.time[events, None])
    at_risk &= strata == strata[events, None]

    def score(t, x):
        chances = special.softmax(np.where(at_risk, t * x + np.log(weights), -np.inf), axis=1)
        return weights[events] @ (x[events] - chances @ x)

    expected = [optimize.brentq(score, -1e3, 1e3, (x,), 1e-13) for x in X.T]
    found = fast_sis(data.surv, X, statistic="cox", standardize=False, **data.sides).scores
    assert_allclose(found, expected, 1e-8)
