"""What `validate` adds for another cohort. Any other warning fails a test."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import statsmodels_fast as fast
from statsmodels_fast import DataWarning, Surv, validate
from statsmodels_fast.sklearn import FASTSignature

from ..prediction.cohorts import (
    FITS,
    FORMULA,
    GENES,
    OUTCOME,
    cohort,
    on_another_platform,
    outcome,
    with_moments_of,
)

OLD, NEW = cohort(0), cohort(1, rate=0.15)


@pytest.fixture(scope="module")
def signature():
    return FITS["signature"](OLD)


def notes(res):
    return " ".join(str(res.summary()).split())


def risk_by(data, time):
    curve = SurvfuncRight(data["time"], data["status"])
    return 1 - curve.surv_prob[curve.surv_times <= time][-1]


def test_the_slope_and_the_ratio_of_observed_to_expected(signature):
    table = validate(signature, OUTCOME, NEW, times=[3]).calibration_measures
    cox = PHReg(NEW["time"], signature.predict(NEW).to_numpy()[:, None], NEW["status"])
    robust = cox.fit(groups=np.arange(250))
    assert_allclose(table.loc["Calibration slope", "estimate"], robust.params[0], 1e-6)
    assert table.loc["Calibration slope", "std err"] == pytest.approx(robust.bse[0], rel=0.15)
    expected = signature.predict(NEW, "incidence", [3]).mean().item()
    assert_allclose(table.loc["Observed/expected at 3", "estimate"], risk_by(NEW, 3) / expected)


def test_an_additive_model_has_an_additive_slope():
    res = FITS["lasso"](OLD)
    expected = fast.LinYingHazards(outcome(NEW), res.predict(NEW)).fit("robust")
    row = validate(res, OUTCOME, NEW).calibration_measures.iloc[0]
    assert_allclose(row[:2], [*expected.params, *expected.bse])


def test_only_the_rows_in_use_are_rescaled_and_each_stratum_by_itself(signature):
    parts = NEW.assign(site=1), cohort(2).assign(site=2), cohort(3).assign(site=3)
    apart = pd.concat([on_another_platform(own, seed) for seed, own in enumerate(parts)])
    alike = pd.concat([with_moments_of(own, OLD) for own in parts])
    for options in ({"subset": apart["site"] == 2}, {"strata": "site"}):
        got = validate(signature, OUTCOME, apart, rescale=True, **options)
        expected = validate(signature, OUTCOME, alike, **options)
        assert_allclose(got.metrics, expected.metrics)
        assert_allclose(got.added_value, expected.added_value)
    alone = validate(signature, OUTCOME, alike[alike["site"] == 3], times=got.times)
    for measure in ("Harrell's C", f"Brier at {got.times[0]:g}"):
        assert_allclose(got.by_stratum[measure].loc[3], alone.metrics.loc[measure])


def test_doubts_are_in_the_summary_too(signature):
    with pytest.warns(DataWarning, match="far outside"):
        assert "rescale=True" in notes(validate(signature, OUTCOME, on_another_platform(NEW)))
    with pytest.warns(DataWarning, match="'G0'"):
        res = validate(signature, OUTCOME, NEW.drop(columns="G0"), impute="mean")
    assert "% of the model's weight" in notes(res)
    with (
        pytest.warns(DataWarning, match="'G0'"),
        pytest.raises(Exception, match="No row is complete"),
    ):
        validate(signature, OUTCOME, NEW.assign(G0=np.nan))


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [(365.25, 12, "multiply.*30.44"), (1, 12, "divide.*12"), (365.25, 1, "days.*years.*365.25")],
)
def test_another_unit_of_time_is_suggested(old, new, advice):
    res = fast.fast_signature(FORMULA, OLD.assign(time=OLD["time"] * old), rng=0)
    other = cohort(1)
    with pytest.warns(DataWarning, match=advice):
        validate(res, OUTCOME, other.assign(time=other["time"] * new))
    assert "unit" not in notes(validate(res, OUTCOME, other.assign(time=other["time"] * old)))


def test_a_short_or_a_sick_cohort_is_no_other_unit(signature):
    short = NEW.assign(time=NEW["time"].clip(0, 1), status=NEW["status"] * (NEW["time"] <= 1))
    for data in (short, cohort(5, rate=1.5)):
        assert "unit" not in notes(validate(signature, OUTCOME, data))


@pytest.mark.parametrize("name", ["fit", "ridge", "signature", "recalibrated"])
def test_rows_that_trained_the_model_are_noticed(name):
    res, mixed = FITS[name](OLD), pd.concat([OLD[:12], NEW])
    for data, options in (
        (mixed.reset_index(drop=True), {}),
        (on_another_platform(mixed), {"rescale": True}),
    ):
        assert "fitted to 12 of these 262 rows" in notes(validate(res, OUTCOME, data, **options))
    assert "not external" not in notes(validate(res, OUTCOME, NEW))
    res.remove_data()
    assert "250 of these 250" in notes(validate(res, OUTCOME, OLD))


@pytest.mark.parametrize("seed", range(8))
def test_rows_that_match_by_chance_are_not(seed):
    old, new = (
        data.assign(time=np.ceil(data["time"] * 12), age=data["age"].round()).reset_index(drop=True)
        for data in (cohort(2 * seed, 100 * 2 ** (seed % 4)), cohort(2 * seed + 1, 400))
    )
    res = fast.LinYingHazards(outcome(old), old[["age", "arm"]]).fit()
    assert "not external" not in notes(validate(res, outcome(new), new))


def test_scores_and_estimators_are_judged_like_a_result(signature):
    expected, scores = validate(signature, OUTCOME, NEW), signature.predict(NEW)
    for arguments in (
        (scores[::-1], outcome(NEW)),
        (list(scores), Surv(NEW["time"].to_numpy(), NEW["status"].to_numpy())),
        (scores.to_numpy(), OUTCOME, NEW),
        ("score", OUTCOME, NEW.assign(score=scores)),
    ):
        res = validate(*arguments)
        assert_allclose(res.metrics, expected.metrics[:5])
        assert res.calibration_slope == pytest.approx(expected.calibration_slope)
    assert "Scores give no chances" in notes(res)

    estimator = FASTSignature(random_state=0).fit(OLD[GENES], outcome(OLD))
    expected = validate(
        fast.fast_signature(outcome(OLD), OLD[GENES], rng=0), outcome(NEW), NEW[GENES]
    )
    assert_allclose(validate(estimator, outcome(NEW), NEW[GENES]).metrics, expected.metrics)
    pipeline = make_pipeline(StandardScaler(), FASTSignature(random_state=0)).fit(
        OLD[GENES], outcome(OLD)
    )
    assert_allclose(validate(pipeline, outcome(NEW), NEW[GENES]).metrics, expected.metrics[:5])


@pytest.mark.parametrize("endog", [OUTCOME, outcome(NEW)], ids=["formula", "Surv"])
def test_two_models_are_compared_on_the_rows_that_both_have(signature, endog):
    other, scores = FITS["lasso"](OLD), NEW["G0"].mask(np.arange(250) < 10)
    options = {"times": [3], "missing": "drop"}
    for against, rows in ((other, NEW), (scores, NEW[10:])):
        table = validate(signature, endog, NEW, against=against, **options).added_value
        ours, theirs = (
            validate(own, OUTCOME, rows, **options).metrics["estimate"].loc[table.index]
            for own in (signature, against)
        )
        assert_allclose(table["against"], theirs)
        assert_allclose(table["difference"], ours - theirs)
    assert list(table.index) == ["Harrell's C", "Uno's C", "AUC at 3"]
    same = validate(signature, endog, NEW, against=signature).added_value
    assert (same["pvalue"] == 1).all()


def test_risk_groups_at_given_cut_points(signature):
    cuts = signature.fittedvalues.quantile([0.2, 0.9])
    res = validate(signature, OUTCOME, NEW, times=[2], cuts=cuts)
    groups = pd.cut(
        signature.predict(NEW), [-np.inf, *cuts, np.inf], labels=["low", "middle", "high"]
    )
    for name, row in res.risk_groups.iterrows():
        data = NEW[groups == name]
        assert_allclose(row[:3], [len(data), data["status"].sum(), risk_by(data, 2)])
    both = NEW[groups != "middle"]
    cox = PHReg(
        both["time"], 1.0 * (groups[both.index] == "high").to_numpy()[:, None], both["status"]
    )
    expected = np.exp(cox.fit(start_params=[3.0]).params[0])
    assert_allclose(res.risk_groups.loc["high", "hazard ratio"], expected, 1e-6)
    texts = [text.get_text() for text in res.plot_risk_groups().axes[0].texts]
    assert {str(size) for size in res.risk_groups["rows"]} <= set(texts)
    assert "risk at 2" in notes(res)


def test_censoring_that_depends_on_the_risk_is_weighed_for():
    def draw(seed, n, rate):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n, 2))
        ratios = np.exp(X @ [0.8, 0.4])
        death, end = rng.exponential(10 / ratios), np.fmin(rng.exponential(1 / (rate * ratios)), 8)
        return Surv(np.minimum(death, end), death <= end), X

    model = fast.fast_signature(*draw(0, 600, 1e-9), rng=0)
    complete, censored = (validate(model, *draw(1, 20_000, r), times=[4]) for r in (1e-9, 0.12))
    tables = [pd.concat([own.metrics, own.calibration_measures]) for own in (complete, censored)]
    for name in ("Brier at 4", "AUC at 4", "Observed/expected at 4"):
        truth, row = tables[0].loc[name, "estimate"], tables[1].loc[name]
        assert abs(row["estimate"] - truth) < 2 * row["std err"]
    plain = float(notes(censored).partition("a Brier score of ")[2].split()[0])
    assert (
        abs(plain - tables[0].loc["Brier at 4", "estimate"])
        > 4 * tables[1].loc["Brier at 4", "std err"]
    )
    assert "Censoring" not in notes(complete)
