"""In an adjusted screen, who lacks a feature must say nothing about it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from benchmarks import checks
from statsmodels_fast import Surv, fast_interactions, fast_isis, fast_sis, multi_split
from statsmodels_fast.significance import gaps, regression
from statsmodels_fast.significance.working_model import WorkingModel
from statsmodels_fast.survival.units import Units

from ...synthetic import make


def test_gaps_get_the_least_squares_fit_of_the_observed_rows(variant, monkeypatch):
    monkeypatch.setattr(regression, "_RIDGE", 0.0)
    data = make(0, n=200, p=5, **variant)
    risk, terms = data.model()._study.sample.risk, data.X[:, :2]
    working = WorkingModel(risk, Units("robust", risk.weights), terms)
    X = np.where(np.random.RandomState(0).rand(200, 3) < 0.3, np.nan, data.X[:, 2:])
    filled = gaps.Filler(working).refill(np.nan_to_num(X), X).values
    design, roots = np.c_[terms, np.eye(3)[risk.strata]], np.sqrt(working.expected)
    for column, got in zip(X.T, filled.T, strict=True):
        seen = ~np.isnan(column)
        coefs = np.linalg.lstsq(
            (design * roots[:, None])[seen], (column * roots)[seen], rcond=None
        )[0]
        # A row that is never at risk at an event has no part in any score.
        assert_allclose(got[roots > 0], np.where(seen, column, design @ coefs)[roots > 0], 1e-8)


def sicker_wave(seed, p):
    """A quarter of the patients are older and sicker, and lack all features."""
    rng = np.random.default_rng(seed)
    late = rng.random(3000) < 0.25
    age = rng.normal(size=3000) + late
    death = rng.exponential(20 / np.exp(0.7 * age + 0.7 * late))
    X = age[:, None] + 0.8 * rng.normal(size=(3000, p))
    return Surv(np.minimum(death, 4), death < 4), np.where(late[:, None], np.nan, X), age[:, None]


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "robust"}, {"time_weight": "any"}, {"spline_df": 3}, {"statistic": "z"}],
    ids=str,
)
def test_a_wave_without_the_panel_makes_no_discoveries(options):
    y, X, age = sicker_wave(0, 300)
    sis = fast_sis(y, X, adjust=age, impute="mean", **options)
    assert np.mean(sis.pvalues < 0.01) < 0.03
    assert "filled from the covariates" in sis.summary().extra_txt
    by_hand = fast_sis(y, np.where(np.isnan(X), np.nanmean(X, axis=0), X), adjust=age, **options)
    assert np.mean(by_hand.pvalues < 0.01) > 0.3


def test_nor_in_the_other_tools():
    y, X, age = sicker_wave(1, 100)
    options = {"keep": age, "impute": "mean"}
    assert len(fast_isis(y, X, **options).selected) <= 1
    assert len(fast_isis(y, X, penalty="scad", **options).selected) <= 1
    assert not len(multi_split(y, X, method="lasso", k=3, n_splits=2, rng=0, **options).selected)
    pairs = fast_interactions(y, X[:, :6], adjust=age, impute="mean", k=15).table
    assert pairs[["pvalue", "adjusted pvalue"]].min().min() > 1e-3


def test_nor_with_strata_as_the_only_covariate():
    y, X, age = sicker_wave(2, 300)
    strata = np.digitize(age[:, 0], [-1, 0, 1, 2])
    X = X - age + 3 * strata[:, None]
    assert np.mean(fast_sis(y, X, strata=strata, impute="mean").pvalues < 0.01) < 0.03


def test_a_true_feature_with_gaps_is_found_in_any_storage():
    data = make(0, n=400, p=30)
    X = np.where(np.random.RandomState(0).rand(400, 30) < 0.2, np.nan, data.X)
    dense, other = (
        fast_sis(data.surv, form(X), adjust=data.X[:, [29]], impute="mean", k=3)
        for form in (np.asarray, sparse.csr_array)
    )
    assert sorted(dense.selected) == [0, 1, 2]
    assert_allclose(other.pvalues, dense.pvalues, 1e-8)


@pytest.mark.parametrize("design", checks.FOLLOW_UP)
def test_a_robust_screen_allows_for_carriers_with_longer_follow_up(design):
    rng = np.random.default_rng(0)
    assert np.mean([checks.follow_up_level(design, rng) for _ in range(8)]) < 0.015
