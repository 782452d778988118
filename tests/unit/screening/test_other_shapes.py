"""Screens for effects that change with time, or are not linear."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

from benchmarks import null_pvalues, varying
from statsmodels_fast import Surv, fast_sis
from statsmodels_fast.screening.splines import chi_square_quantile
from statsmodels_fast.screening.time_weights import best_of_three

from ...literal import Literal
from ...synthetic import make

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be selected")


def weight(time):
    return 1 - time if time < 2 else -1.0


def test_weighted_sums_are_those_of_a_feature_times_a_function_of_time(variant):
    data = make(0, n=80, p=6, **variant)
    slow, (d, D, B, V) = Literal(data), np.zeros((4, 6))
    for rows, centred, failing, _, duration in slow.moments():
        # Without late entry, a risk set lasts until its first exit.
        w, factor = slow.w[rows], weight(slow.time[rows].min())
        d += factor * (w * failing) @ centred
        B += factor**2 * (w * failing) @ centred**2
        ties = (w.sum() - w @ failing) / (w.sum() - 1) if w @ failing > 1 else 1
        V += factor**2 * ties * (w @ failing) / w.sum() * w @ centred**2
        D += factor**2 * duration * w @ centred**2
    options = {"time_weight": weight, "statistic": "logrank", "cov_type": "nonrobust"}
    for X in (data.X, sparse.csc_array(data.X)):
        table = fast_sis(data.surv, X, **options, **data.sides).table.sort_index()
        assert_allclose(table[["d", "B"]].T, [d, B], 1e-9)
        if data.entry is None:
            assert_allclose(table["D"], D, 1e-9)
        if not variant.get("ties"):
            central = np.abs(d / np.sqrt(V)) < 2
            assert central.any()
            assert_allclose(table["score"][central], (d / np.sqrt(V))[central], 1e-9)


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "cluster"])
def test_a_constant_weight_is_the_plain_screen(variant, cov_type):
    data = make(0, n=200, p=20, **variant)
    options = {"adjust": [0, 5], "groups": np.arange(200) // 2, "cov_type": cov_type} | data.sides
    plain, same = (
        fast_sis(data.surv, data.X, time_weight=w, **options) for w in (None, lambda t: 3)
    )
    assert_allclose(same.pvalues, plain.pvalues, 1e-6)
    assert_allclose(3 * same.table["coef"], plain.table["coef"], 1e-8)


def test_any_takes_the_best_weight_and_pays_for_it():
    data = make(0, n=150, p=40, ties=True)
    events = np.sort(data.time[data.status == 1])

    def share(time):
        return (np.sum(events < time) + np.sum(events <= time)) / 2 / len(events)

    weights = {
        "early": lambda t: 1 - share(t),
        "late": share,
        "crossing": lambda t: 1 - 2 * share(t),
    }
    each = {}
    for name, function in weights.items():
        each[name] = fast_sis(data.surv, data.X, time_weight=name).pvalues
        by_hand = fast_sis(data.surv, data.X, time_weight=np.vectorize(function))
        assert_allclose(each[name], by_hand.pvalues, 1e-9)
    each, table = (
        pd.DataFrame(each),
        fast_sis(data.surv, data.X, time_weight="any").table.sort_index(),
    )
    assert list(table["time weight"]) == list(each.idxmin(axis=1))
    assert table["pvalue"].between(each.min(axis=1), 3.0001 * each.min(axis=1)).all()


def test_the_combined_p_values_against_their_definitions():
    angles, draws = np.radians([0, 60, 120]), np.random.default_rng(0).standard_normal((2, 200_000))
    z = best_of_three(np.abs(np.c_[np.cos(angles), np.sin(angles)] @ draws).max(axis=0))
    assert stats.kstest(z, stats.halfnorm.cdf).pvalue > 0.001
    assert_allclose(*best_of_three(np.array([11.9999, 12.0001])), 1e-4)
    statistics = np.array([0.5, 30, 1500, 9000])  # With two degrees of freedom p is exp(-x / 2).
    z = chi_square_quantile(statistics, np.full(4, 2.0))
    assert_allclose(special.log_ndtr(-z) + np.log(2), -statistics / 2, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("df", [2, 4, 7])
def test_a_splines_p_value_is_close_to_the_score_test_of_its_columns(df):
    data = make(0, n=400, p=30, rho=0.0)
    sis, knots = (
        fast_sis(data.surv, data.X, spline_df=df),
        special.ndtri(np.linspace(0.05, 0.95, df + 1)),
    )
    for j in range(3, 9):
        x = stats.zscore(data.X[:, j])
        basis = np.asarray(
            patsy.cr(x, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1])
        )
        slow = Literal(data.but(X=basis[:, 1:]))
        chi2 = slow.d @ np.linalg.solve(slow.V, slow.d)
        if stats.chi2.sf(chi2, df) > 0.05:
            assert 0.998 * chi2 < stats.chi2.isf(sis.pvalues[j], df) <= chi2 * (1 + 1e-9)
    assert (sis.table["df"] == df).all()


def test_few_values_have_few_degrees_of_freedom(variant):
    data = make(0, n=300, p=5, **variant)
    X = np.c_[
        data.X[:, 0] > np.median(data.X[:, 0]), np.arange(300) % 3, np.ones(300), data.X[:, 1]
    ]
    options = {"statistic": "logrank", "adjust": data.X[:, 4:]} | data.sides
    sis, plain = (fast_sis(data.surv, X, spline_df=df, **options) for df in (4, None))
    assert list(sis.table["df"].sort_index()) == [1, 2, 0, 4]
    assert sis.scores[0] == pytest.approx(abs(plain.scores[0]), 1e-7)
    moved = fast_sis(data.surv, sparse.csc_array(5 - 100 * X), spline_df=4, **options)
    assert_allclose(moved.pvalues, sis.pvalues, 1e-6)


@pytest.mark.parametrize("width", [16, 19])
@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray, sparse.csc_array])
def test_a_spline_reads_gaps_and_rows_of_weight_zero_as_any_screen(store, width):
    data, used = make(0, n=150, p=width + 2), np.arange(150) % 7 > 0
    covariates, X = data.X[:, :2], data.X[:, 2:].astype(np.float32)
    X[5:9, 3], X[~used] = np.nan, np.inf
    sis = fast_sis(
        data.surv, store(X), adjust=covariates, weights=1 * used, impute="mean", spline_df=4
    )
    rest = data.surv[used], X[used].astype(float)
    plain = fast_sis(*rest, adjust=covariates[used], impute="mean", spline_df=4)
    assert_allclose(sis.table[["score", "pvalue"]], plain.table[["score", "pvalue"]], 1e-7)


@pytest.mark.parametrize(("shape", "screen"), [("crossing", "any"), ("U-shaped", "spline")])
def test_they_find_what_the_plain_screen_misses(shape, screen):
    found = np.sum([varying.signal_screens(shape, run, p=2000) for run in range(8)], axis=0)
    assert found[0] <= 2
    assert found[1 + list(varying.SCREENS).index(screen)] >= 7


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"time_weight": "any"}, {"spline_df": 4}], ids=["any", "spline"]
)
@pytest.mark.parametrize(
    ("design", "kind"),
    [
        ("accelerated", "log-normal"),
        ("U-shaped", "rare"),
        ("150 families of four", "independent"),
        ("whole years", "independent"),
    ],
)
def test_null_features_are_not_discovered(options, design, kind):
    study, X = null_pvalues.draw(design, kind, run=0, p=2000)
    sis = fast_sis(study.outcome, X, adjust=study.adjust, fwer=0.001, **options, **study.options)
    assert 0 < np.sum(sis.pvalues < 0.01) <= stats.binom.isf(0.001, 2000, 0.015)
    assert len(sis.selected) == 0


def test_events_at_one_time_cannot_cross():
    data = make(0, n=100)
    outcome = Surv(np.ones(100), data.status)
    assert (fast_sis(outcome, data.X, time_weight="any").table["time weight"] == "early").all()
    with pytest.raises(ValueError, match="zero at every event"):
        fast_sis(outcome, data.X, time_weight="crossing")
    for options in ({"time_weight": "middle"}, {"spline_df": 1}, {"spline_df": 11}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
            fast_sis(outcome, data.X, **options)


@pytest.mark.parametrize("weight", ["early", "late", "any"])
def test_carriers_without_events_are_no_rarer_than_they_can_be(weight):
    """When follow-up ends together, k carriers all survive with the chance survival ** k."""
    death = np.random.RandomState(0).exponential(size=1000)
    survivors, sizes = np.flatnonzero(death > 1.5), np.arange(2, 7)
    X = np.column_stack([np.isin(np.arange(1000), survivors[:k]) for k in sizes])
    sis = fast_sis(Surv(np.minimum(death, 1.5), death <= 1.5), X, time_weight=weight)
    assert (sis.pvalues > 0.5 * (len(survivors) / 1000) ** sizes).all()
