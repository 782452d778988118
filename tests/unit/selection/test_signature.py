import pickle
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

from statsmodels_fast import DataWarning, Surv, fast_signature, simulate
from statsmodels_fast.penalized import ridge
from statsmodels_fast.storage import source

from ...literal import Literal
from ...synthetic import VARIANTS, make
from ..conftest import GENES


def weak(n=120, p=150, **variant):
    """Features that all go with survival a little, through a common factor."""
    data = make(0, n=n, p=3, **variant)
    state = np.random.RandomState(1)
    factor = (data.X / data.X.std(axis=0)) @ [0.8, -0.7, 0.6]
    return data.but(X=0.15 * np.outer(factor, state.randn(p)) + state.randn(n, p))


def assert_proportional(got, expected):
    assert_allclose(got / np.linalg.norm(got), expected / np.linalg.norm(expected), 0, 1e-10)


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
@pytest.mark.parametrize("k", [None, 100])
def test_many_weak_features_give_the_literal_ridge_or_its_imitation(variant, k):
    data = weak(**variant)
    res, sums = fast_signature(data.surv, data.X, k=k, rng=0, **data.sides), Literal(data)
    chosen = res.tuning[res.tuning["chosen"]].iloc[0]
    size, likeliest = int(chosen["n_features"]), res.tuning["alpha"].iloc[1]
    assert_allclose(chosen["alpha"] / likeliest, 2.5 if size == 150 else 1)
    assert len(res.selected) == size >= 30

    standard = sums.within / sums.spread
    links = ((standard.T @ (sums.w[:, None] * standard)) ** 2).sum(axis=0)
    scale = (links / links.mean()) ** 0.25 / sums.spread
    V, d = sums.V * np.outer(scale, scale), sums.d * scale
    own, middle = (
        np.linalg.solve(V + alpha * sums.w.sum() * np.eye(150), d)
        for alpha in (chosen["alpha"], likeliest)
    )
    top = np.sort(np.argsort(-np.abs(middle))[:size])
    if size < 150:
        part = V[np.ix_(top, top)]
        own = np.linalg.solve(part + 1.5 * np.trace(part) / 120 * np.eye(size), V[top] @ own)
    assert_array_equal(res.selected_idx, top)
    assert_proportional(res.params, own * scale[top])


@pytest.mark.slow
@pytest.mark.parametrize("case", "abcd")
def test_a_few_strong_features_are_found(case):
    study = simulate.isis_design(case, n=600, link="cox", rng=0)
    res = fast_signature(study.endog, study.exog, rng=0)
    assert set(study.true_features) <= set(res.selected)
    assert len(res.selected) < 15
    assert len(fast_signature(study.endog, study.exog, k=2, rng=0).selected) <= 2


def test_the_highest_risks_are_calibrated_when_a_feature_has_a_long_tail():
    rng = np.random.default_rng(0)
    X = np.exp(rng.normal(size=(12_000, 2)))
    rates = (
        0.1 * np.minimum(X[:, 0], 6) ** 1.5
    )  # The hazard levels off, as a laboratory value's may.
    death = rng.exponential(1 / rates)
    res = fast_signature(Surv(np.minimum(death, 2), death < 2)[:6000], X[:6000], rng=0)
    risks = res.predict(X[6000:], "incidence", [1]).to_numpy()[:, 0]
    for rows in (risks > np.quantile(risks, 0.97), risks > np.quantile(risks, 0.85)):
        assert abs(np.mean(risks[rows] + np.expm1(-rates[6000:][rows]))) < 0.04


@pytest.mark.parametrize("link", ["cox", "logit"])
def test_survival_is_calibrated_whatever_the_link(link):
    study = simulate.isis_design("a", n=6000, p=30, link=link, rng=0)
    res = fast_signature(study.endog[:3000], study.exog[:3000], rng=0)
    predicted = res.predict(study.exog[3000:], "survival", [1.5])[1.5]
    true = np.exp(-1.5 * simulate.hazard(study.exog[3000:] @ study.coefs, link))
    tenths = predicted.rank(pct=True).mul(9.999).astype(int)
    assert (predicted - true).groupby(tenths).mean().abs().max() < 0.05
    assert ("straight line" in res.summary().extra_txt) == (link == "logit")


def test_on_noise_no_fold_has_helped_to_screen_and_all_get_about_the_same_curve():
    data = make(0, n=200, p=3)
    noise = stats.norm.rvs(size=(400, 2000), random_state=0)
    res = fast_signature(data.surv, noise[:200], k=30, rng=0)
    assert res.tuning["score"].max() < 4  # It would be about 10.
    assert res.predict(noise[200:], "survival", [1]).std().item() < 0.05


def test_kept_covariates_alone_are_coxs_model():
    data = make(0, n=2000, p=2, strata=True)
    res = fast_signature(data.surv, data.X, keep=[0, 1], strata=data.strata, rng=0)
    cox = PHReg(data.time, data.X, data.status, strata=data.strata).fit()
    assert_allclose(res.params, cox.params, 1e-3)  # A weak prior keeps the fit finite.
    rows = data.strata == 1
    ratios = np.exp(data.X[rows] @ res.params)
    events = data.time[rows & (data.status == 1) & (data.time <= 1)]
    breslow = sum(1 / ratios[data.time[rows] >= time].sum() for time in events)
    assert res.baseline_cumhaz([1]).iloc[0, 1] == pytest.approx(breslow)
    assert_allclose(res.predict(data.X[rows], "cumhaz", [1], strata=1)[1.0], ratios * breslow)
    assert res.martingale_residuals.groupby(data.strata).sum().abs().max() < 1e-9


def test_units_origins_and_the_time_scale_change_nothing():
    data = weak(weights=True, ties=True)
    units, options = np.geomspace(1e-4, 1e4, 150), {"keep": [3], "rng": 0}
    first = fast_signature(data.surv, data.X, weights=data.weights, **options)
    moved, outcome = (data.X + 50) * units, Surv(data.time**2, data.status)
    second = fast_signature(outcome, moved, weights=data.weights, **options)
    assert_allclose(second.params * units[second.selected_idx], first.params, 1e-7)
    assert_allclose(second.predict(moved, "survival", [4]), first.predict(None, "survival", [2]))


def test_rows_of_weight_zero_and_constant_features_play_no_part():
    data, folds = weak(weights=True), np.arange(120) % 4
    rows = np.arange(120) >= 5
    X = np.c_[data.X, np.ones(120)]
    X[0, :2], X[1, 5] = np.inf, np.nan
    with pytest.warns(DataWarning, match="constant"):
        res = fast_signature(data.surv, X, keep=[0], weights=data.weights * rows, folds=folds)
    part = data.rows(rows)
    expected = fast_signature(part.surv, part.X, keep=[0], weights=part.weights, folds=folds[rows])
    assert_allclose(res.params, expected.params, 1e-8)
    assert_allclose(res.fittedvalues[2:], data.X[2:, res.selected_idx] @ res.params, 0, 1e-10)


def test_the_iterative_ridge_gives_the_same_models(monkeypatch):
    # That form knows no evidence, so its penalties are the prior's.
    monkeypatch.setattr(ridge._Decomposed, "log_evidence", ridge.Ridge.log_evidence)
    data = weak(n=300, p=60)
    expected = fast_signature(data.surv, data.X, folds=3, rng=0)
    monkeypatch.setattr(ridge, "LARGEST_DECOMPOSITION", 20)
    res = fast_signature(data.surv, data.X, folds=3, rng=0)
    assert_allclose(res.tuning["score"], expected.tuning["score"], 1e-9)
    assert_allclose(res.params, expected.params, 1e-9)


def test_a_formula_with_its_summary_plot_and_file(frame):
    genes = GENES  # noqa: F841
    res = fast_signature("Surv ~ age + C(stage) + genes", frame, strata="site", rng=0)
    assert list(res.params.index[-3:]) == ["C(stage)[T.II]", "C(stage)[T.III]", "age"]
    assert set(res.selected) <= set(GENES)
    expected = res.predict(None, "survival", [1])
    res.plot_survival(frame[:2]), res.plot_baseline()
    res.remove_data()
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.predict(frame, "survival", [1]), expected)
    assert "Kept without a penalty: 'C(stage)', 'age'" in again.summary().extra_txt
    assert again.plot().axes[0].lines[0].get_ydata()[0] in set(res.tuning["score"])
    plt.close("all")


@pytest.mark.slow
def test_threads_change_nothing_and_the_matrix_is_not_copied(monkeypatch):
    monkeypatch.setattr(source, "_FEWEST_ELEMENTS", 1)
    data = weak(n=300, p=40_000)
    expected = fast_signature(data.surv, data.X, folds=2, rng=0, n_jobs=1)
    tracemalloc.start()
    res = fast_signature(data.surv, data.X, folds=2, rng=0, n_jobs=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(res.params, expected.params)
    assert peak < data.X.nbytes / 2
    assert len(pickle.dumps(res)) < data.X.nbytes / 20
