"""New rows from another platform, or with features missing. Any other warning fails a test."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import statsmodels_fast as fast
from statsmodels_fast import DataWarning

from ...saved.write import genotypes, study
from .cohorts import FITS, FORMULA, GENES, cohort, on_another_platform, outcome, with_moments_of

OLD, NEW = cohort(0), cohort(1)


@pytest.fixture(
    scope="module", params=[(name, bare) for name in FITS for bare in (False, True)], ids=str
)
def res(request):
    name, is_bare = request.param
    fitted = FITS[name](OLD)
    if is_bare:
        fitted.remove_data()
    return pickle.loads(pickle.dumps(fitted))


def test_rows_of_the_same_population_draw_no_alarm(res):
    for rows in [*(NEW[i : i + 1] for i in range(15)), NEW[:2], NEW[:5], NEW[:20], NEW]:
        assert np.isfinite(res.predict(rows)).all(axis=None)


def test_rescaling_moves_the_features_and_not_the_covariates(res):
    older = NEW.assign(age=NEW["age"] + 5)
    expected = res.predict(with_moments_of(older, OLD))
    assert_allclose(res.predict(on_another_platform(older), rescale=True), expected, 1e-9)


@pytest.mark.parametrize("rows", [1, 5, 250])
def test_values_far_outside_their_range_are_named(res, rows):
    with pytest.warns(DataWarning, match="far outside.*rescale=True"):
        res.predict(NEW.assign(**2 ** NEW[GENES])[:rows])
    with pytest.warns(DataWarning, match="The median of 'age' is") as caught:
        res.predict(NEW.assign(age=NEW["age"] * 365)[:rows])
    assert "rescale" not in str(caught[0].message)


def test_absent_features_are_filled_and_their_weight_is_reported(res):
    absent = ["G0", "G1"]
    with pytest.raises(ValueError, match='impute="mean"'):
        res.predict(NEW.drop(columns=absent))
    with pytest.warns(DataWarning, match="2 features missing in every row") as caught:
        got = res.predict(NEW.drop(columns=absent), impute="mean")
    assert_allclose(got, res.predict(NEW.assign(**OLD[absent].mean())), 1e-9)
    params = res.params if res.params.ndim == 1 else res.params.iloc[-1]
    sizes = params.abs() * OLD[params.index].std()
    share = float(re.search(r"([\d.]+)% of", str(caught[0].message))[1])
    assert share == pytest.approx(100 * sizes[absent].sum() / sizes.sum(), abs=0.06)


def test_a_feature_that_is_all_gaps_is_named(res):
    with pytest.warns(DataWarning, match="'G0'. The predictions are missing too"):
        assert np.isnan(res.predict(NEW.assign(G0=np.nan))).all(axis=None)


def test_a_platform_with_overlapping_values_is_noticed():
    res = FITS["ridge"](OLD)
    with pytest.warns(DataWarning, match="another scale.*rescale=True"):
        res.predict(NEW.assign(**NEW[GENES] + 1.5))
    with pytest.warns(DataWarning, match="another scale"):
        res.predict(NEW.assign(**8 + (NEW[GENES] - 8) / 3))


def test_a_model_that_imputes_says_so_unless_the_gaps_are_usual():
    gaps = np.random.default_rng(0).random((250, 30)) < 0.05
    res = fast.fast_signature(outcome(OLD), OLD[GENES].mask(gaps), impute="mean", rng=0)
    new = NEW[GENES].mask(gaps)
    assert all(res.predict(new[i : i + 1]).notna().all() for i in range(40))
    with pytest.warns(DataWarning, match="'G0'. The fitted rows' means are filled in"):
        res.predict(new.assign(G0=np.nan))


def test_r_s_missing_values_do_not_cut_the_fitted_range_short():
    X = OLD[GENES].to_numpy(copy=True)
    X[-3] = np.array([0x7FF00000000007A2]).view(float)[0]
    res = fast.fast_signature(outcome(OLD), X, impute="mean", rng=0)
    assert_allclose(res.score_sheet().features["scale"], np.delete(X, -3, 0).std(axis=0))
    assert res.predict(NEW[GENES].to_numpy()).std() > 0


def test_a_feature_that_is_constant_in_the_cohort_counts_as_lost():
    res = FITS["ridge"](OLD)
    with pytest.warns(DataWarning, match="or constant.*'G0'"):
        got = res.predict(NEW.assign(G0=0.0), rescale=True)
    assert_allclose(got, res.predict(with_moments_of(NEW, OLD).assign(G0=OLD["G0"].mean())))


def test_a_covariate_is_filled_only_if_it_is_absent_altogether():
    res = fast.fast_signature("Surv(time, status) ~ age + GENES", OLD, rng=0)
    new = NEW.assign(age=NEW["age"].mask(np.arange(250) < 9), G0=NEW["G0"].mask(NEW["arm"] == 1))
    assert fast.validate(res, "Surv(time, status)", new, impute="mean").risk_scores.size == 241
    with pytest.warns(DataWarning, match="'age'"):
        checked = fast.validate(res, "Surv(time, status)", NEW.drop(columns="age"), impute="mean")
    assert checked.added_value.loc["Harrell's C", "clinical"] == 0.5


def test_plain_terms_may_be_absent_or_rescaled():
    old, new = (data.assign(stage=np.resize(list("abc"), 250)) for data in (OLD, NEW))
    res = smf.linying("Surv(time, status) ~ G0 + G1 + arm + C(stage)", old).fit()
    expected = res.predict(with_moments_of(new, old))
    assert_allclose(res.predict(on_another_platform(new), rescale=True), expected)
    with pytest.warns(DataWarning, match=r"C\(stage\)"):
        got = res.predict(new.drop(columns="stage"), impute="mean")
    shares = old["stage"].value_counts(normalize=True)
    assert_allclose(got, sum(res.predict(new.assign(stage=s)) * shares[s] for s in "abc"))


def test_intervals_and_competing_causes_follow_the_rescaling():
    data = OLD.assign(cause=OLD["status"] * (1 + (OLD["G5"] > 8)))
    formula = "Surv(time, cause, event=1, censored=0) ~ age + arm + GENES"
    moved, by_hand = on_another_platform(NEW), with_moments_of(NEW, OLD)
    signature = fast.fast_signature(formula, data, rng=0)
    expected = signature.predict(by_hand, "incidence", [3])
    assert_allclose(signature.predict(moved, "incidence", [3], rescale=True), expected)
    fit = smf.linying(formula, data).fit()
    expected = fit.get_prediction(by_hand).conf_int()
    assert_allclose(fit.get_prediction(moved, rescale=True).conf_int(), expected)


def test_variants_may_be_absent(tmp_path):
    file, y = genotypes(tmp_path / "x.bed"), fast.Surv(*study()[["time", "status"]].to_numpy().T)
    res, counts = fast.LinYingHazards(y, file).fit(), np.array(file[:, :], dtype=float)
    counts[:, 2] = counts[:, 2].mean()
    fewer = genotypes(tmp_path / "y.bed", swapped=True)[:, np.arange(8) != 2]
    with pytest.warns(DataWarning, match="'rs2'"):
        assert_allclose(res.predict(fewer, impute="mean"), counts @ res.params)


def test_years_asked_of_a_model_in_days():
    res = fast.fast_signature(FORMULA, OLD.assign(time=OLD["time"] * 365 + 30), rng=0)
    with pytest.warns(DataWarning, match="multiply them by 365.25"):
        res.predict(NEW, "survival", [1, 5])
    assert res.predict(NEW, "survival", [5 * 365.25]).mean().item() < 0.5


class TestPooledCohorts:
    parts = (OLD.assign(site="a"), NEW.assign(site="b"), cohort(2, 150).assign(site="c"))
    alike = pd.concat([with_moments_of(part, OLD) for part in parts])
    apart = pd.concat([on_another_platform(part, seed) for seed, part in enumerate(parts)])

    def test_each_is_fitted_and_predicted_on_its_own_scale(self):
        res, plain = (
            fast.fast_signature(FORMULA, d, strata="site", rng=0) for d in (self.apart, self.alike)
        )
        assert "same mean and spread" in " ".join(str(res.summary()).split())
        assert "same mean and spread" not in " ".join(str(plain.summary()).split())
        expected = plain.predict(self.alike, "survival", [3])
        assert_allclose(res.predict(self.apart, "survival", [3]), expected, 1e-7)
        assert_allclose(res.predict(self.apart[-1:], "survival", [3]), expected[-1:], 1e-7)

        fourth = cohort(3).assign(site="d")
        with pytest.warns(DataWarning) as caught:
            res.predict(fourth)
        assert "none of those strata" in str(caught[0].message)
        got, expected = (own.predict(fourth, rescale=True) for own in (res, plain))
        assert_allclose(got - got.mean(), expected - expected.mean(), atol=1e-7)

    def test_cohorts_that_are_not_strata_or_lose_all_rows_are_noticed(self):
        options = {"folds": "site", "method": "sis", "k": 3, "tune": "bic"}
        with pytest.warns(DataWarning, match="cohorts as strata= too"):
            fast.cross_validate(FORMULA, self.apart, **options)
        assert fast.cross_validate(FORMULA, self.alike, **options).concordance > 0.6
        data = self.apart.assign(age=self.apart["age"].mask(self.apart["site"] == "c"))
        with pytest.warns(DataWarning, match="No row of the strata 'c' is left.*age"):
            fast.cross_validate(FORMULA, data, strata="site", **options)

    def test_leaving_one_out_is_a_validation_in_it(self):
        options = {"strata": "site", "method": "sis", "k": 3, "tune": "bic"}
        res = fast.cross_validate(FORMULA, self.apart, folds="site", **options)
        plain = fast.cross_validate(FORMULA, self.alike, folds="site", rescale=False, **options)
        assert_allclose(res.by_stratum, plain.by_stratum, 1e-7)
        assert res.by_stratum["rows"].to_dict() == {"a": 250, "b": 250, "c": 150}
        for site, data in self.alike.groupby("site"):
            alone = fast.validate(res.risk_scores[data.index], outcome(data))
            assert_allclose(
                res.by_stratum["Harrell's C"].loc[site], alone.metrics.loc["Harrell's C"]
            )
        ax = res.plot_by_stratum().axes[0]
        assert_allclose(ax.lines[0].get_xdata(), res.by_stratum["Harrell's C"]["estimate"])
        assert ax.lines[1].get_xdata()[0] == res.concordance
