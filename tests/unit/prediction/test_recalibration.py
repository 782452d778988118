"""Recalibrating a model, and writing a signature out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import statsmodels_fast as fast
from statsmodels_fast import DataWarning

from .cohorts import (
    FITS,
    FORMULA,
    GENES,  # noqa: F401 (the formula names it)
    OUTCOME,
    cohort,
    on_another_platform,
    outcome,
    with_moments_of,
)

OLD, MILDER = cohort(0), cohort(1, 400, rate=0.08, strength=0.6)


def test_a_signature_becomes_cox_s_model_of_its_index():
    signature = FITS["signature"](OLD)
    index = signature.predict(with_moments_of(MILDER, OLD))
    cox = PHReg(MILDER["time"], index.to_numpy()[:, None], MILDER["status"]).fit()
    moved = on_another_platform(MILDER)
    res = signature.recalibrate(OUTCOME, moved, rescale=True)
    assert_allclose(res.slope, cox.params[0], 1e-6)
    assert res.slope_se == pytest.approx(cox.bse[0], rel=0.15)
    ratios, times = np.exp(cox.params[0] * index), MILDER["time"]
    breslow = sum(
        1 / ratios[times >= t].sum() for t in times[(MILDER["status"] == 1) & (times <= 4)]
    )
    assert_allclose(res.predict(moved, "survival", [4])[4], np.exp(-breslow * ratios), 1e-6)
    assert_allclose(res.predict(moved[:1]), moved[res.params.index][:1] @ res.params)
    assert fast.validate(res, OUTCOME, moved).calibration_slope == pytest.approx(1)
    assert "Slope:" in str(res.summary())
    assert_allclose(
        res.plot().axes[0].lines[0].get_xdata()[0], res.params["G0"] * moved["G0"].std(ddof=0)
    )


@pytest.mark.parametrize("name", ["fit", "ridge", "iterated"])
def test_an_additive_model_becomes_the_fit_of_its_linear_predictor(name):
    model = FITS[name](OLD)
    linear = model.predict(MILDER).to_frame("linear")
    expected = fast.LinYingHazards(outcome(MILDER), linear).fit("robust")
    res = model.recalibrate(outcome(MILDER), MILDER)
    assert_allclose([res.slope, res.slope_se], [*expected.params, *expected.bse])
    assert_allclose(
        res.predict(MILDER, "survival", [2, 5]), expected.predict(linear, "survival", [2, 5])
    )


def test_it_is_calibrated_in_further_rows_of_that_population():
    signature, further = FITS["signature"](OLD), cohort(2, 4000, rate=0.08, strength=0.6)
    res = signature.recalibrate(OUTCOME, cohort(3, 2000, rate=0.08, strength=0.6))
    before, after = (fast.validate(own, OUTCOME, further, times=[4]) for own in (signature, res))
    assert (before.calibration_measures["upper"] < 0.8).all()
    assert_allclose(after.calibration_measures["estimate"], 1, atol=0.15)
    assert after.concordance == pytest.approx(before.concordance)


def test_a_reversed_ranking_leaves_the_baseline():
    reversed_ = cohort(1, strength=-1)
    with pytest.warns(DataWarning, match="baseline alone"):
        res = FITS["signature"](OLD).recalibrate(OUTCOME, reversed_)
    assert res.slope < 0
    assert res.predict(reversed_, "survival", [2])[2].nunique() == 1


def test_absent_features_are_left_out_and_each_stratum_keeps_its_scale():
    parts = [cohort(seed).assign(site=seed) for seed in (1, 2)]
    apart = pd.concat([on_another_platform(own, seed) for seed, own in enumerate(parts)])
    alike = pd.concat([with_moments_of(own, OLD) for own in parts]).assign(G0=OLD["G0"].mean())
    signature, apart = FITS["signature"](OLD), apart.drop(columns="G0")
    with pytest.warns(DataWarning, match="'G0'"):
        res = signature.recalibrate(OUTCOME, apart, strata="site", rescale=True, impute="mean")
    expected = signature.recalibrate(OUTCOME, alike, strata="site").predict(alike, "survival", [3])
    assert_allclose(res.predict(apart, "survival", [3]), expected)


@pytest.mark.parametrize("knows_both", [True, False])
def test_each_cause_gets_the_cohort_s_level(knows_both):
    old, new = (
        d.assign(cause=d["status"] * (1 + (d["G5"] > 8))) for d in (OLD, cohort(4, 2000, 0.1))
    )
    causes = "Surv(time, cause, event=1, censored=0)"
    left = causes if knows_both else "Surv(time, cause == 1)"
    res = fast.fast_signature(FORMULA.replace(OUTCOME, left), old, rng=0).recalibrate(causes, new)
    for cause in (1, 2):  # Nobody is censored in the first year.
        seen = np.mean((new["cause"] == cause) & (new["time"] <= 1))
        assert res.predict(new, "incidence", [1], cause=cause).mean().item() == pytest.approx(
            seen, rel=0.1
        )


def by_hand(sheet, row, time, stratum=None):
    """The printed steps."""
    table = sheet.features
    index = sum(f.weight * (row[name] - f.centre) / f.scale for name, f in table.iterrows())
    baseline = sheet.baseline.loc[time if stratum is None else (stratum, time)]
    index -= baseline.get("offset", 0)
    if sheet.link is not None:
        index = np.interp(index, sheet.link.index, sheet.link["log hazard ratio"])
    return baseline["survival"] ** np.exp(index)


@pytest.mark.parametrize("kind", ["plain", "strata", "ties", "bent", "recalibrated"])
def test_a_score_sheet_gives_the_predictions(kind):
    data, options = (
        cohort(0, 3000 if kind == "bent" else 250).assign(site=lambda d: d["arm"] * 7),
        {},
    )
    if kind == "strata":
        data["site"], options = np.resize(["north", "south"], 250), {"strata": "site"}
    if kind == "ties":
        data["time"] = np.ceil(data["time"])
    if kind == "bent":
        data["G0"] = np.exp(data["G0"] - 8) ** 1.5
    res = fast.fast_signature(FORMULA, data, k=5, rng=0, **options)
    res = res.recalibrate(OUTCOME, MILDER) if kind == "recalibrated" else res
    res.remove_data()
    sheet, expected = res.score_sheet([2, 5]), res.predict(data[:40], "survival", [2, 5])
    assert (sheet.link is not None) == (kind == "bent")
    for label, row in data[:40].iterrows():
        got = [by_hand(sheet, row, time, row["site"] if options else None) for time in (2, 5)]
        assert_allclose(got, expected.loc[label], 1e-8, 1e-12)
    table = sheet.features
    index = ((data[table.index] - table["centre"]) / table["scale"]) @ table["weight"]
    assert_allclose(index[:40] + sheet.shift, res.predict(data[:40]))
    assert "weight * (value - centre) / scale" in str(sheet)
    assert len(res.score_sheet().baseline) >= 2
