"""Ordinary studies that are easy to misread."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from statsmodels_fast import CV, DataWarning, LinYingHazards, Surv, cross_validate, fast_sis

from ...entry_points import ENTRY_POINTS
from ...synthetic import make

N, DATA = 240, make(3, n=240, p=8)
X = pd.DataFrame(DATA.X).add_prefix("g")
CENTRE = np.arange(N) % 3
STUDY = X.assign(time=DATA.time, status=DATA.status, centre=CENTRE, arm=np.arange(N) // 3 % 2)
CAUSE = pd.Series(np.resize(["cancer", "heart"], N)).where(DATA.status == 1)
# What else these tests' odd columns and small folds may provoke is tested elsewhere.
OTHER_WARNINGS = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(formula, data=STUDY):
    return smf.linying(formula, data).fit()


@OTHER_WARNINGS
@pytest.mark.parametrize(
    ("kind", "column"), [("time", np.log(30 * DATA.time)), ("status", 2.0 - DATA.status)]
)
def test_the_outcome_among_the_features(entry, kind, column):
    with pytest.warns(DataWarning, match=f"own {kind} seems to be .* as 'extra'"):
        entry(DATA.surv, X.assign(extra=column))


@pytest.mark.parametrize("term", ["arm:np.log(time)", "I(arm * (time > 1))", "arm:months"])
def test_a_term_of_the_exit_time_points_to_varying(term):
    with pytest.warns(DataWarning, match=r"own time .* write varying\(x\)"):
        fit(f"Surv(time, status) ~ arm + {term}", STUDY.assign(months=12 * STUDY["time"]))
    assert fit("Surv(time, status) ~ g0 + varying(arm)").nobs == N


def test_a_strong_predictor_or_an_entry_time_is_no_leak():
    noisy = np.log(DATA.time) + np.random.default_rng(0).normal(0, 0.2, N)
    assert fast_sis(DATA.surv, X.assign(strong=noisy)).ranking[0] == "strong"
    ages = STUDY.assign(start=40 + np.arange(N) % 30)
    assert fit("Surv(start, start + time, status) ~ g0 + start", ages).nobs == N


@pytest.mark.parametrize(
    "status",
    [
        "(status == 1) & (cause == 'cancer')",
        "~((status == 0) | (cause != 'cancer'))",
        "np.where(status == 1, cause == 'cancer', 0)",
        "cause.fillna('none'), event='cancer'",
    ],
)
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_cause_that_only_the_dead_have(status, dtype):
    cause = CAUSE.astype(dtype)
    cause = cause.cat.add_categories("none") if dtype == "category" else cause
    res = fit(f"Surv(time, {status}) ~ g0", STUDY.assign(cause=cause))
    expected = LinYingHazards(Surv(DATA.time, CAUSE == "cancer"), X[["g0"]]).fit()
    assert res.nobs == N
    assert_allclose(res.params, expected.params)


def test_a_gap_still_counts_where_the_other_side_does_not_decide():
    flags = pd.Series(np.resize([0, 1, np.nan], N))
    data = STUDY.assign(a=flags, b=np.repeat([0, 1, np.nan], N // 3))
    for operator in "&|":
        known = eval(f"a {operator} b", dict(data[["a", "b"]].astype("boolean"))).notna().sum()
        assert fit(f"Surv(time, status) ~ I((a == 1) {operator} (b == 1))", data).nobs == known


@OTHER_WARNINGS
def test_a_status_that_is_missing_for_the_living(entry):
    with pytest.warns(DataWarning, match="dropped for a missing status, and 0 censored"):
        entry(Surv(DATA.time, np.where(DATA.status, 1, np.nan)), X, missing="drop")


def test_a_factor_as_the_status_points_to_event():
    with pytest.raises(ValueError, match="event="):
        fit("Surv(time, C(centre)) ~ g0")
    assert fit("Surv(time, centre, event=1) ~ g0").n_events == N / 3


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_gap_that_a_term_makes_in_a_nullable_column():
    formula = "Surv(time, status) ~ np.sqrt(g0 - cut)"
    data = STUDY.assign(cut=X["g0"].quantile(0.1))
    res = fit(formula, nullable := data.convert_dtypes())
    assert res.n_dropped == N / 10
    assert_allclose(res.params, fit(formula, data).params)
    assert res.predict(nullable).isna().sum() == N / 10


def test_a_mask_in_new_data_gives_a_missing_prediction():
    res = smf.linying("Surv(time, status) ~ genes", dict(STUDY, genes=DATA.X)).fit()
    masked = np.ma.masked_array(DATA.X[:3], np.arange(24).reshape(3, 8) == 9)
    assert list(np.isnan(res.predict({"genes": masked}))) == [False, True, False]


def test_printed_labels_name_features():
    model = smf.linying("Surv(time, status) ~ arm * g0 + rest", dict(STUDY, rest=X.iloc[:, 1:]))
    assert list(model.fit_debiased(["arm:g0"]).params.index) == ["arm:g0"]
    assert model.fit_regularized(alpha=100, keep=["arm:g0"]).params["arm:g0"] != 0
    unnamed = LinYingHazards(DATA.surv, DATA.X)
    kept = unnamed.fit_regularized(alpha=100, keep=[unnamed.exog_names[2]])
    assert list(np.flatnonzero(kept.params)) == [2]


def test_leaving_out_one_centre_at_a_time():
    options = {"method": "ridge", "times": [0.5], "rng": 0}
    named = cross_validate(
        "Surv(time, status) ~ g0 + g1", STUDY, folds="centre", strata="centre", **options
    )
    assert list(named.metrics.index) == ["Harrell's C", "Uno's C", "AUC at 0.5"]
    given = cross_validate(DATA.surv, X[["g0", "g1"]], folds=CENTRE, strata=CENTRE, **options)
    assert_allclose(named.metrics, given.metrics)
    model = smf.linying("Surv(time, status) ~ g0 + g1", STUDY)
    assert len({model.fit_regularized(alpha=CV(own)).alpha for own in ("centre", CENTRE)}) == 1


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_strata_that_are_also_the_groups(entry):
    centres = np.arange(N) % 12
    assert np.isfinite(entry(DATA.surv, X, strata=centres, groups=centres)).all()


SHIFTED = X + 20 * np.outer(CENTRE == 1, np.arange(8) % 2 == 0)


# multi_split adjusts for curves of the selected features, and covariates keep their own scale.
@pytest.mark.parametrize("name", sorted(ENTRY_POINTS.keys() - {"multi_split"}))
def test_a_shift_within_a_stratum_changes_nothing(name):
    before, after = (ENTRY_POINTS[name](DATA.surv, own, strata=CENTRE) for own in (X, SHIFTED))
    assert_allclose(after, before, 1e-6, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "question", [{"spline_df": 3}, {"interact": STUDY["arm"]}, {"time_weight": "any"}]
)
def test_a_shift_within_a_stratum_changes_no_other_screen(question):
    carriers = 1.0 * (X["g0"] > X["g0"].median())
    before, after = (
        fast_sis(DATA.surv, own, strata=CENTRE, **question)
        for own in (X.assign(snp=carriers), SHIFTED.assign(snp=carriers + 0.3 * CENTRE))
    )
    assert_allclose(after.scores, before.scores, 1e-6)


def test_names_of_two_levels_are_text_in_summary2():
    names = pd.MultiIndex.from_product([["<b>", "rna"], list("wxyz")])
    html = LinYingHazards(DATA.surv, X.set_axis(names, axis=1)).fit().summary2().as_html()
    assert "<b>" not in html
    assert "&lt;b&gt;" in html
