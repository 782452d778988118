import pickle
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from statsmodels_fast import CV, DataWarning, LinYingHazards
from statsmodels_fast.penalized import problem, ridge
from statsmodels_fast.storage import source

from ...literal import Literal
from ...synthetic import VARIANTS, make
from ..conftest import GENES


@pytest.fixture(params=["primal", "dual", "iterative", "iterative, narrow"])
def width(request, monkeypatch):
    """A number of features for 60 rows, with the form that is to solve them."""
    if request.param.startswith("iterative"):
        monkeypatch.setattr(ridge, "LARGEST_DECOMPOSITION", 5)
    return 12 if request.param.endswith(("primal", "narrow")) else 90


def literal_ridge(data, alphas, keep=(), standardize=True):
    sums = Literal(data)
    weights = sums.spread**2 if standardize else np.ones(len(sums.d))
    weights[list(keep)] = 0
    penalty = sums.w.sum() * np.diag(weights)
    return np.array([np.linalg.solve(sums.D + alpha * penalty, sums.d) for alpha in alphas])


def assert_same_paths(got, expected):
    sizes = np.abs(expected).max(axis=1, keepdims=True)
    assert_allclose(got / sizes, expected / sizes, 0, 1e-10)


@pytest.mark.parametrize("variant", VARIANTS.values(), ids=VARIANTS)
@pytest.mark.parametrize("options", [{}, {"keep": [1, 5]}, {"standardize": False}], ids=str)
def test_the_whole_path_is_the_literal_solution(width, variant, options):
    data = make(0, p=width, **variant)
    path = data.model().fit_path("ridge", n_alphas=8, **options)
    expected = literal_ridge(data, path.alphas, **options)
    assert_same_paths(path.params, expected)
    for linear in (path.predict(), path.predict(data.X)):
        assert_same_paths(linear.T, expected @ data.X.T)


def test_cross_validation_standardises_and_imputes_in_each_fold(width):
    data, folds = make(1, p=width, **VARIANTS["all"]), np.arange(60) % 3
    X = data.X.copy()
    X[::7, :3] = np.nan
    model = data.but(X=X).model(impute="mean")
    res = model.fit_regularized(L1_wt=0, alpha=CV(folds), keep=[1], n_alphas=6)
    losses = []
    for fold in range(3):
        rows = folds != fold
        means = np.ma.average(np.ma.masked_invalid(X[rows]), 0, data.weights[rows])
        filled = data.but(X=np.where(np.isnan(X), means, X))
        held_out = Literal(filled.rows(~rows))
        path = literal_ridge(filled.rows(rows), res.path.alphas, keep=[1])
        losses.append([b @ held_out.D @ b - 2 * b @ held_out.d for b in path])
    assert_allclose(res.tuning["score"], np.mean(losses, axis=0), 1e-8)
    assert res.alpha == res.path.alphas[np.mean(losses, axis=0).argmin()]
    assert_allclose(res.predict(X), res.fittedvalues, 0, 1e-10)


def test_rows_of_weight_zero_and_constant_features_play_no_part(width):
    data = make(2, p=width, weights=True)
    X, weights = np.c_[data.X, np.full(60, 7.0)], data.weights * (np.arange(60) >= 4)
    X[0, 3], X[1, 4] = np.inf, np.nan
    with pytest.warns(DataWarning, match="constant"):
        res = data.but(X=X, weights=weights).model().fit_regularized("ridge", alpha=0.3)
    (expected,) = literal_ridge(data.rows(weights > 0), [0.3])
    assert_allclose(res.params, np.r_[expected, 0], 1e-9)
    assert_allclose(res.fittedvalues[2:], data.X[2:] @ expected, 1e-9)
    assert list(res.selected) == list(range(width))


def test_far_from_the_origin_no_digits_are_lost(width):
    data = make(0, p=width)
    data = data.but(X=np.round(data.X * 64) / 64)
    moved = data.but(X=data.X + 2.0**26).model().fit_regularized("ridge", alpha=0.3)
    assert_same_paths(moved.params.to_numpy()[None], literal_ridge(data, [0.3]))


def test_without_a_penalty_it_is_the_plain_fit_with_its_curves():
    data = make(0, **VARIANTS["all"])
    plain, res = data.model().fit(), data.model().fit_regularized("ridge", alpha=0)
    assert_allclose(res.params, plain.params, 1e-10)
    assert_allclose(res.martingale_residuals, plain.martingale_residuals, 0, 1e-10)
    assert_allclose(res.baseline_cumhaz([0.5, 1]), plain.baseline_cumhaz([0.5, 1]), 1e-9)
    new = data.X[:5], "survival", [0.5, 1]
    assert_allclose(res.predict(*new, strata=1), plain.predict(*new, strata=1), 1e-10)


def test_a_formula_predicts_after_saving_without_data(frame):
    genes = GENES  # noqa: F841
    model = smf.linying("Surv ~ age + C(stage) + genes", frame)
    res = model.fit_regularized(L1_wt=0, alpha=CV(rng=0), keep=["age"])
    expected = res.predict(frame, "survival", [1])
    assert_allclose(res.predict(frame), model.exog @ res.params)
    res.remove_data()
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(res)).predict(frame, "survival", [1]), expected
    )


def test_reports_and_files_stay_small():
    data = make(0, n=200, p=3000)
    res = data.model().fit_regularized("ridge", alpha=CV(rng=0), n_alphas=20)
    largest = np.argsort(-np.abs(res.params * data.X.std(axis=0)))[:20]
    assert [int(row[0].data) for row in res.summary().tables[1][1:]] == list(largest)
    assert "largest 20 of 3,000" in str(res.summary())
    assert len(str(res.path.summary()).splitlines()) < 40
    assert len(res.path.plot().axes[0].lines) == 200
    assert len(res.plot().axes[0].lines[0].get_xdata()) == 20
    plt.close("all")
    assert len(pickle.dumps(res)) < data.X.nbytes / 5


def test_threads_change_nothing_and_the_matrix_is_not_copied(monkeypatch):
    monkeypatch.setattr(source, "_FEWEST_ELEMENTS", 1)
    monkeypatch.setattr(problem, "_PATH_ELEMENTS", 1)
    data = make(0, n=300, p=30_000)
    model = LinYingHazards(data.surv, data.X)
    expected = model.fit_regularized("ridge", alpha=CV(2, rng=0), n_jobs=1)
    tracemalloc.start()
    res = model.fit_regularized("ridge", alpha=CV(2, rng=0), n_jobs=2)
    res.predict(data.X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(res.params, expected.params)
    assert len(res.path.alphas) == 20
    assert peak < data.X.nbytes / 2
