"""The short cuts that tall studies take give what the plain ways give."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from statsmodels_fast import CV, DataWarning, LinYingHazards, fast_interactions, fast_isis, fast_sis
from statsmodels_fast.analysis import Analysis
from statsmodels_fast.penalized import problem
from statsmodels_fast.screening import interactions
from statsmodels_fast.significance import saddlepoint
from statsmodels_fast.storage import blocks, columns
from statsmodels_fast.survival import cox, grams

from ...literal import Literal
from ...synthetic import make


def genotypes(data, dtype):
    """Rare and common variants, some counted by their common allele, and the gaps as NaN."""
    state = np.random.RandomState(0)
    counts = state.binomial(2, [0.02, 0.1, 0.2, 0.5, 0.97] * 4, (len(data.time), 20))
    counts[:, 1] += (counts[:, 1] == 0) & (data.status == 1) & (state.rand(len(counts)) < 0.3)
    gaps = state.rand(*counts.shape) < 0.02
    stored = np.where(gaps, -127 if dtype == np.int8 else np.nan, counts).astype(dtype, order="F")
    return stored, np.where(gaps, np.nan, counts)


class TestCarriers:
    @pytest.fixture(autouse=True)
    def _in_small_studies_too(self, monkeypatch):
        monkeypatch.setattr(blocks, "_WORTH_CARRIERS", 1)

    @pytest.mark.slow
    @pytest.mark.parametrize("dtype", [np.int8, np.float32])
    def test_their_sums_are_the_literal_ones(self, variant, dtype, monkeypatch):
        monkeypatch.setattr(Analysis, "filler", None)  # With strata too, gaps take the mean.
        data = make(0, n=300, **variant)
        stored, X = genotypes(data, dtype)
        assert blocks.Reading().block(stored)._has_few_carriers
        weights = np.ones(300) if data.weights is None else data.weights
        means = weights @ np.nan_to_num(X) / (weights @ ~np.isnan(X))
        slow = Literal(data.but(X=np.where(np.isnan(X), means, X)))
        table = fast_sis(data.surv, stored, impute="mean", **data.sides).table.sort_index()
        assert_allclose(table[["d", "D", "B"]].T, [slow.d, np.diag(slow.D), np.diag(slow.B)], 1e-9)

    @pytest.mark.slow
    def test_many_covariates_and_rows_of_weight_zero(self, variant):
        data = make(0, n=5000, p=20, **variant).but(weights=np.arange(5000) % 3.0)
        stored, X = genotypes(data, np.int8)
        options = {"impute": "mean", "adjust": data.X, "fwer": 0.1, "rng": 0} | data.sides
        ours, plain = (
            fast_sis(data.surv, G, n_permutations=19, **options).table for G in (stored, X)
        )
        assert plain["pvalue"].min() < 1e-6
        assert_allclose(ours.astype(float), plain.astype(float), 1e-7)

    @pytest.mark.parametrize("form", [np.asfortranarray, sparse.csc_array])
    def test_what_is_constant_in_the_risk_sets_is_seen_to_be(self, form):
        data = make(0, n=300, strata=True).but(weights=1.0 * (np.arange(300) % 4 == 0))
        X = genotypes(data, np.float64)[1]
        X[:, 0], X[:, 5] = 0.3 * (data.strata == 1), np.where(data.weights, 0.7 + 0 * X[:, 5], 0)
        with pytest.warns(DataWarning, match="constant among those at risk"):
            sis = fast_sis(data.surv, form(X), impute="mean", **data.sides)
        assert {0, 5} <= set(sis.constant)

    def test_gaps_are_an_error_unless_they_are_imputed(self):
        data = make(0, n=300)
        with pytest.raises(ValueError, match="Missing values in 20 features"):
            fast_sis(data.surv, genotypes(data, np.int8)[0])


@pytest.mark.slow
@pytest.mark.parametrize("order", "CF")
def test_columns_that_are_read_in_place_and_in_pieces(monkeypatch, variant, order):
    data = make(0, n=400, p=300, **variant)
    X = np.where(np.eye(400, 300), np.nan, data.X).astype(np.float32, order=order)
    options = {"impute": "mean"} | data.sides

    def fits():
        path = LinYingHazards(data.surv, X, **options).fit_path(n_alphas=30, min_ratio=0.05)
        return path.params, fast_isis(data.surv, X, keep=[7], **options).params

    expected = fits()
    for module, name in (
        (columns, "_COPIED_ELEMENTS"),
        (columns, "_CHUNK_ELEMENTS"),
        (grams, "_VECTOR_ELEMENTS"),
    ):
        monkeypatch.setattr(module, name, 100)
    for ours, theirs in zip(fits(), expected, strict=True):
        assert_allclose(ours, theirs, 1e-7, 1e-10)


class TestALongPath:
    data = make(0, n=600, p=300)

    def fit(self, **options):
        return self.data.model().fit_regularized(alpha=CV(rng=0), n_alphas=40, **options)

    def test_stops_once_the_held_out_loss_has_turned(self, monkeypatch):
        whole = self.fit()
        monkeypatch.setattr(problem, "_LONG_PATH", 0)
        short = self.fit()
        assert len(short.tuning) < len(whole.tuning) / 2 == 20
        assert_allclose(short.tuning, whole.tuning.iloc[: len(short.tuning)], 1e-7, 1e-10)
        assert_allclose(short.params, whole.params, 1e-7)
        assert "clearly turned" in " ".join(str(short.summary()).split())
        assert len(self.fit(min_ratio=1e-4).tuning) == 40

    def test_still_heeds_max_features(self, monkeypatch):
        whole = self.fit(max_features=2)
        monkeypatch.setattr(problem, "_LONG_PATH", 0)
        assert_allclose(self.fit(max_features=2).tuning, whole.tuning, 1e-7, 1e-10)


@pytest.mark.parametrize("adjust", [None, [3]])
def test_many_events_spare_the_saddlepoint_where_it_changes_little(monkeypatch, adjust):
    state = np.random.RandomState(0)
    data = make(0, n=4000, p=4, rho=0.0)
    signal = data.X[:, [0]] / data.X[:, 0].std() * np.linspace(0.05, 0.3, 20)
    X = np.c_[data.X, signal + state.randn(4000, 20), np.exp(signal + state.randn(4000, 20))]
    quick = fast_sis(data.surv, X, statistic="logrank", adjust=adjust).scores[4:]
    monkeypatch.setattr(saddlepoint, "AMPLE_EVENTS", np.inf)
    exact = fast_sis(data.surv, X, statistic="logrank", adjust=adjust).scores[4:]
    assert (quick != exact).sum() > 10 > 0.8 * exact.max()
    assert_allclose(quick, exact, 0.02)


def test_a_large_cox_fit_keeps_its_information_for_some_steps(monkeypatch):
    data = make(0, n=300, p=20)
    expected = fast_sis(data.surv, data.X, adjust=[0, 1, 2]).pvalues
    monkeypatch.setattr(cox, "_COSTLY_INFORMATION", 0)
    assert_allclose(fast_sis(data.surv, data.X, adjust=[0, 1, 2]).pvalues, expected, 1e-7)


@pytest.mark.parametrize("most_copied", [0, 10**6])
def test_later_pairs_do_not_depend_on_what_becomes_of_the_matrix(monkeypatch, most_copied):
    data = make(0, n=200, p=12)
    expected, X = fast_interactions(data.surv, data.X, adjust=[0]).table, data.X.copy()
    monkeypatch.setattr(interactions, "_TESTED_AT_ONCE", 0)
    monkeypatch.setattr(interactions, "_MOST_COPIED", most_copied)
    pairs = fast_interactions(data.surv, X, adjust=[0])
    X[:] = X[::-1]
    assert_allclose(pairs.table, expected, 1e-9)


def test_later_pairs_are_tested_when_they_are_needed(monkeypatch):
    data = make(0, n=200, p=12)
    expected = fast_interactions(data.surv, data.X)
    monkeypatch.setattr(interactions, "_TESTED_AT_ONCE", 0)
    first, second, third = (fast_interactions(data.surv, data.X) for _ in range(3))
    assert_array_equal(first.selected_idx, expected.selected_idx)
    assert "table" not in vars(first)
    assert str(first.summary(top=25)) == str(expected.summary(top=25))
    third.remove_data()
    assert "_untested" not in vars(third)
    for res in (first, pickle.loads(pickle.dumps(second)), third):
        assert res.table.index.equals(expected.table.index)
        assert_allclose(res.table, expected.table, 1e-9)
