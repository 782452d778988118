"""A scan's numbers, beside a screen of each outcome, and the forms that outcomes take."""

import bed_reader
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from statsmodels.duration.hazard_regression import PHReg

from statsmodels_fast import DataWarning, LinYingHazards, Surv, fast_scan, fast_sis, open_genotypes
from statsmodels_fast.scanning import hard_calls, scan

from ...synthetic import make
from .studies import atlas, genome, outcome

OUTCOMES, PROTEINS, AGE = atlas()
DISEASES, COUNTS, ANCESTRY = genome()
TIMES, STATUSES = (
    pd.DataFrame({name: y.to_frame()[part] for name, y in OUTCOMES.items()}).reindex(AGE.index)
    for part in ("time", "status")
)


@pytest.fixture(scope="module")
def res():
    return fast_scan(OUTCOMES, PROTEINS, adjust=AGE)


def assert_like_a_screen(z, *study, **options):
    """Hits agree within 5%. Other z differ by about sqrt(terms / events), here under 0.15."""
    z, expected = np.asarray(z), fast_sis(*study, statistic="logrank", **options).scores.to_numpy()
    are_hits = np.abs(expected) > 4
    assert are_hits.any()
    assert_allclose(z[are_hits], expected[are_hits], 0.05)
    assert np.sqrt(np.mean((z - expected)[~are_hits] ** 2)) < 0.15


def test_each_outcome_has_its_own_rows(res):
    for name, y in OUTCOMES.items():
        assert_like_a_screen(res.z[name], y, PROTEINS, adjust=AGE)
        assert list(res.outcomes.loc[name, ["rows", "events"]]) == [len(y), y.status.sum()]
    assert_allclose(res.pvalues, 2 * stats.norm.sf(res.z.abs()))


@pytest.mark.parametrize("clustered", [False, True])
def test_entry_times_ties_weights_strata_and_groups(variant, clustered):
    data = make(0, n=2000, p=20, rho=0.05, **variant)
    X = data.X / data.X.std(axis=0) + 2 * np.random.RandomState(1).randn(2000, 20)
    options = data.sides | {
        "adjust": X[:, -2:],
        "groups": np.arange(2000) // 2 if clustered else None,
    }
    z = fast_scan(data.surv, X[:, :-2], **options).z.iloc[:, 0]
    assert_like_a_screen(z, data.surv, X[:, :-2], **options)


def test_effects_are_those_of_a_fit_of_each_pair(res):
    hits = res.hits(fwer=0.01, per=1000).set_index(["outcome", "feature"])
    assert sorted(hits.index) == [("d0", "p0"), ("d1", "p1"), ("d2", "p2")]
    for (name, feature), hit in hits.iterrows():
        y = OUTCOMES[name]
        X = PROTEINS[[feature]].join(AGE).loc[y.index]
        cox, additive = PHReg(y.time, X.to_numpy(), y.status).fit(), LinYingHazards(y, X).fit()
        assert abs(np.log(hit["hazard ratio"]) - cox.params[0]) < 0.5 * cox.bse[0]
        assert_allclose(np.log(hit["upper"] / hit["lower"]), 3.92 * cox.bse[0], 0.1)
        assert (
            abs(hit["extra events"] / 1000 - additive.params[feature]) < additive.bse[feature] / 2
        )


def test_outcomes_in_several_batches_and_on_one_thread(res, monkeypatch):
    monkeypatch.setattr(scan, "_BATCH_ELEMENTS", 1)
    assert_allclose(fast_scan(OUTCOMES, PROTEINS, adjust=AGE, n_jobs=1).z, res.z, atol=1e-4)


def test_an_outcome_of_one_sex_has_its_own_slopes():
    state = np.random.RandomState(0)
    female, age = state.uniform(size=3000) < 0.5, state.randn(3000)
    X, y = (female * age)[:, None] + state.randn(3000, 300), outcome(state, age)
    outcomes = {"all": y, "women": Surv(np.where(female, y.time, np.nan), y.status)}
    z = fast_scan(outcomes, X, adjust=np.c_[female, age]).z["women"]
    assert abs(z.mean()) < 0.3
    assert 0.85 < z.std() < 1.15


def test_a_sicker_wave_that_lacks_the_features_makes_no_discoveries():
    state = np.random.RandomState(0)
    wave = state.uniform(size=3000) < 0.3
    age = state.randn(3000, 1) + wave[:, None]
    X = np.where(wave[:, None], np.nan, np.exp(0.3 * age + 0.7 * state.randn(3000, 300)))
    outcomes = {j: outcome(state, 0.6 * age[:, 0] + 0.7 * wave) for j in range(4)}
    z = fast_scan(outcomes, X, adjust=age, impute="mean").z
    assert (z.mean().abs() < 0.3).all()
    assert 0.9 < z.to_numpy().std() < 1.1


class TestForms:
    def test_frames_with_gaps(self, res):
        for given in (
            {"endog": TIMES, "status": STATUSES},
            {"endog": (TIMES, STATUSES.iloc[:, ::-1])},
        ):
            z = fast_scan(exog=PROTEINS[::-1], adjust=AGE, **given).z
            assert_allclose(z[res.z.columns], res.z, atol=1e-4)

    def test_arrays(self, res):
        z = fast_scan(TIMES.values, PROTEINS.values, status=STATUSES.values, adjust=AGE.values).z
        assert_allclose(z, res.z, atol=1e-4)

    def test_a_formula(self, res):
        data = {"diseases": OUTCOMES, "proteins": PROTEINS, "age": AGE["age"]}
        assert_allclose(fast_scan("diseases ~ age + proteins", data).z.dropna(), res.z, atol=1e-4)
        assert_allclose(fast_scan("OUTCOMES ~ age + PROTEINS", AGE).z.dropna(), res.z, atol=1e-4)

    def test_one_column_of_entry_times_serves_all(self):
        entry = TIMES.min(axis=1).fillna(0) / 2
        late = {name: Surv(entry, TIMES[name], STATUSES[name]) for name in TIMES}
        z = fast_scan(TIMES, PROTEINS, status=STATUSES, entry=entry).z
        assert_array_equal(z, fast_scan(late, PROTEINS).z)

    def test_a_sparse_matrix(self):
        X = PROTEINS.clip(lower=3) - 3
        z = fast_scan(TIMES.values, sparse.csr_array(X.values), status=STATUSES.values).z
        assert_allclose(z, fast_scan(OUTCOMES, X).z, atol=1e-4)

    def test_outcomes_with_too_few_events_are_reported_and_skipped(self, res):
        few = STATUSES["d0"] * (STATUSES["d0"].cumsum() <= 5)
        statuses = STATUSES.assign(few=few, none=0 * few, nobody=np.nan)
        times = TIMES.assign(few=TIMES["d0"], none=TIMES["d0"], nobody=np.nan)
        with pytest.warns(DataWarning, match="3 outcomes of 6 .*'few', 'none', 'nobody'"):
            found = fast_scan(times, PROTEINS, status=statuses, adjust=AGE)
        assert_allclose(found.z, res.z.reindex(columns=times.columns), atol=1e-4)
        assert list(found.outcomes["events"][3:]) == [5, 0, 0]
        assert list(found.outcomes["left out"]) == [""] * 3 + ["fewer than 20 events"] * 3
        assert "3 outcomes had too few events" in str(found.summary())

    def test_all_outcomes_may_be_skipped(self):
        with pytest.warns(DataWarning, match="3 outcomes of 3"):
            found = fast_scan(OUTCOMES, PROTEINS, min_events=1000)
        assert found.n_tests == len(found.hits()) == 0
        assert "No pair is significant" in str(found.summary())

    def test_a_status_that_only_the_dead_have(self, res):
        causes = STATUSES.assign(d1=STATUSES["d1"].where(STATUSES["d1"] == 1))
        with pytest.warns(DataWarning, match=r"In 'd1', rows with a time.*fillna\(0\)"):
            fast_scan(TIMES, PROTEINS, status=causes, adjust=AGE)
        z = fast_scan(TIMES, PROTEINS, status=causes.fillna(0), adjust=AGE).z
        assert_allclose(z, res.z, atol=1e-4)

    def test_a_bad_outcome_is_named(self):
        with pytest.raises(ValueError, match=r"In the outcome 'd1'.*negative"):
            fast_scan(TIMES.assign(d1=-TIMES["d1"]), PROTEINS, status=STATUSES)

    def test_too_many_covariates_for_an_outcome(self):
        few = Surv(TIMES["d0"], STATUSES["d0"] * (STATUSES["d0"].cumsum() <= 20))
        with pytest.warns(DataWarning, match="too small for reliable p-values of 1 outcome: 'few'"):
            fast_scan(OUTCOMES | {"few": few}, PROTEINS, adjust=list(PROTEINS)[20:])


class TestGenotypes:
    def scan(self, exog, rows=True, **options):
        some = {
            name: Surv(np.where(rows, y.time, np.nan), y.status) for name, y in DISEASES.items()
        }
        return fast_scan(some, exog, adjust=ANCESTRY, impute="mean", **options)

    def test_hard_calls_agree_with_a_screen(self):
        res = self.scan(COUNTS)
        for name, y in DISEASES.items():
            assert_like_a_screen(res.z[name], y, COUNTS, adjust=ANCESTRY, impute="mean")

    @pytest.mark.parametrize(
        "options",
        [
            {},
            {"strata": np.arange(4001) % 3, "weights": np.arange(4001) % 4},
            {"weights": np.linspace(1, 3, 4001)},
            {"rows": np.arange(4001) % 5 > 0, "min_count": 50},
        ],
    )
    def test_the_quick_way_gives_what_the_general_one_does(self, monkeypatch, options):
        # A dosage, and a variant with many gaps, go the general way in both.
        X = np.c_[COUNTS, 0.9 * COUNTS[:, 0], np.where(np.arange(4001) % 9, COUNTS[:, 1], np.nan)]
        X = np.c_[X, np.tile(COUNTS, 2)]
        quick = self.scan(X, **options)
        monkeypatch.setattr(hard_calls, "_FEWEST_ROWS", np.inf)
        general = self.scan(X, **options)
        assert_allclose(quick.z, general.z, 0.03, 0.25)
        assert_allclose(quick.z[60:62], general.z[60:62], atol=1e-4)
        assert (quick.z[:60] - general.z[:60]).abs().max().max() > 1e-3

    def test_a_file_with_its_filters_and_sex_chromosomes(self, tmp_path):
        sex, chromosomes = np.arange(4001) % 2 + 1, np.repeat(["1", "X", "Y"], [48, 6, 6])
        counts = np.where(np.outer(sex == 1, chromosomes != "1"), 2 * np.ceil(COUNTS / 2), COUNTS)
        counts[np.ix_(sex == 2, chromosomes == "Y")] = np.nan
        variants = {"chromosome": chromosomes, "bp_position": 1 + np.arange(60), "sex": sex}
        bed_reader.to_bed(tmp_path / "x.bed", counts, variants)
        options = {"adjust": ANCESTRY, "impute": "mean", "min_count": 40, "max_missing": 0.012}
        bed, y, has = open_genotypes(tmp_path / "x.bed"), DISEASES["b"], np.arange(4001) % 10 > 0
        some = {"a": DISEASES["a"], "b": Surv(np.where(has, y.time, np.nan), y.status)}
        got = fast_scan(some, bed, **options).gwas_table("b")
        expected = fast_sis(y, bed, weights=1 * has, **options).gwas_table()
        assert 30 < len(expected) < 50
        numbers = got.filter(regex="hazard_ratio|standard_error|p_value|ci_").columns
        pd.testing.assert_frame_equal(
            got.drop(columns=numbers), expected.drop(columns=numbers), rtol=1e-5
        )
        gaps = np.log(got["hazard_ratio"] / expected["hazard_ratio"]) / expected["standard_error"]
        assert gaps[expected["effect_allele_frequency"] > 0.02].abs().max() < 0.3

    def test_a_variant_with_gaps_needs_imputation(self):
        with pytest.raises(ValueError, match=r'Missing values in 60 features.*impute="mean"'):
            fast_scan(DISEASES, COUNTS)

    def test_a_constant_variant(self):
        with pytest.warns(DataWarning, match="1 feature cannot be selected"):
            res = self.scan(np.c_[COUNTS, np.full(4001, 2)])
        assert_array_equal(res.z.isna().any(axis=1), np.arange(61) == 60)


def test_a_leak_is_told_from_a_rare_variant_that_a_few_patients_carry():
    rng = np.random.default_rng(0)
    status = np.arange(5000) % 250 == 0
    outcomes = {name: Surv(rng.exponential(size=5000), status) for name in "ab"}
    carriers = (np.arange(5000)[:, None] % 2750 == np.arange(0, 2750, 250)) * 1.0
    X = pd.DataFrame(carriers).add_prefix("variant")
    with pytest.warns(DataWarning) as caught:
        fast_scan(outcomes, X.assign(died=status * 1.0))
    leaks = {str(w.message).split(".")[0] for w in caught if "own status" in str(w.message)}
    assert leaks == {"The outcome's own status seems to be among the predictors, as 'died'"}
