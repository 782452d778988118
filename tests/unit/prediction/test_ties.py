"""Survival when times are rounded, and what `predict` says of negative hazards."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_fast import DataWarning, LinYingHazards, Surv, fast_isis, fast_signature

from ...synthetic import make

FITS = {
    "fit": lambda y, X, **sides: LinYingHazards(y, X, **sides).fit(),
    "varying": lambda y, X, **sides: LinYingHazards(y, X, varying=[0], **sides).fit(),
    "ridge": lambda y, X, **sides: LinYingHazards(y, X, **sides).fit_regularized("ridge", rng=0),
    "isis": fast_isis,
    "signature": lambda y, X, **sides: fast_signature(y, X, rng=0, **sides),
}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
@pytest.mark.parametrize("is_stratified", [False, True])
def test_yearly_curves_are_right_on_average(fit, is_stratified):
    rng = np.random.default_rng(0)
    X, strata = rng.uniform(size=(4000, 3)), rng.integers(2, size=4000) * is_stratified
    year = np.ceil(rng.exponential(1 / (0.2 + 0.6 * X[:, 0] + 0.3 * strata)))
    res = fit(Surv(np.minimum(year, 4), year <= 4), X, strata=strata)
    curves = res.predict(X, "survival", [1, 2, 4], strata=strata)
    assert_allclose(curves.mean(), np.mean(year[:, None] > [1, 2, 4], axis=0), atol=0.01)
    res.remove_data()
    again = pickle.loads(pickle.dumps(res)).predict(X, "survival", [1, 2, 4], strata=strata)
    assert_allclose(again, curves)


def test_a_tie_is_efrons():
    """The feature does not vary at the tie, where 3 of 4 fail: the jump is 1/4 + 1/3 + 1/2."""
    res = LinYingHazards(
        Surv([0, 0, 0, 2, 1, 3], [1, 1, 1, 0, 1, 1]), [0, 0, 0, 0, 1, 2], strata=[0] * 4 + [1] * 2
    ).fit()
    assert res.predict([0], "survival", [0], strata=0).iloc[0, 0] == pytest.approx(np.exp(-13 / 12))


def test_counts_are_ties_and_other_weights_are_not():
    data, counts = make(0, n=80), np.arange(80) % 3 + 1

    def curves(data, which="survival"):
        return data.model().fit().predict(data.X[:1], which, [0.5, 1], monotone=False)

    assert_allclose(
        curves(data.but(weights=counts)), curves(data.rows(np.repeat(np.arange(80), counts)))
    )
    sampled = data.but(weights=counts + 0.5)
    assert_allclose(curves(sampled), np.exp(-curves(sampled, "cumhaz")))


def test_clipping_is_reported_and_the_advice_works():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 1))
    death = rng.exponential(20 / np.exp(1.2 * X[:, 0]))
    y = Surv(np.minimum(death, 4), death < 4)
    res = LinYingHazards(y, X).fit()
    for predict in (res.predict, res.get_prediction):
        with pytest.warns(DataWarning, match=r"gives \d+ of 1,000 rows a negative.*fast_signature"):
            predict(X, "survival", [3])
    with warnings.catch_warnings(action="error"):
        res.predict(X, "survival", [3], monotone=False)
        res.predict(X[X[:, 0] > 0], "survival")
        risks = 1 - fast_signature(y, X, rng=0).predict(X[X[:, 0] < -1], "survival", [4])
    assert risks.mean().item() == pytest.approx(np.mean(death[X[:, 0] < -1] < 4), abs=0.03)


@pytest.mark.parametrize("which", ["cumhaz", "survival"])
def test_a_raw_interval_surrounds_its_estimate(which):
    data = make(0, n=150)
    res = data.model().fit()
    table = res.get_prediction(data.X, which, [1], monotone=False).summary_frame()
    assert (res.predict(data.X, "cumhaz", [1], monotone=False) < 0).any().item()
    assert table["mean"].between(table["mean_ci_lower"], table["mean_ci_upper"], "neither").all()
