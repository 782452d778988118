"""P-values hold in designs that are not additive, independent or equally weighted."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

from benchmarks import null_pvalues
from statsmodels_fast import DataWarning, Surv, fast_interactions, fast_isis, fast_sis, simulate

from ...synthetic import make

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be selected")


def screen(design, kind, p=3000, **options):
    study, X = null_pvalues.draw(design, kind, run=0, p=p)
    return fast_sis(study.outcome, X, adjust=study.adjust, **study.options | options), study, X


def assert_level(pvalues, least=0.006):
    """The shares 0.6% and 1.5%, widened by the chance variation of a count."""
    hits, p = np.sum(pvalues < 0.01), len(pvalues)
    assert stats.binom.ppf(0.001, p, least) <= hits <= stats.binom.isf(0.001, p, 0.015)
    assert pvalues.min() > 0.001 / p


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "kind"),
    [
        ("500 rows, uncensored", "independent"),
        ("500 rows, censored at 3", "log-normal"),
        ("accelerated", "log-normal"),
        ("U-shaped", "log-normal"),
        ("U-shaped", "rare"),
        ("three covariates, U-shaped", "log-normal"),
        ("eight covariates, U-shaped", "log-normal"),
        ("nine mixed covariates, V-shaped", "log-normal"),
        ("flchain, age", "log-normal"),
        ("150 families of four", "independent"),
        ("recurrent events", "independent"),
        ("weights of 1 and 5", "independent"),
        ("case-cohort", "independent"),
        ("case-cohort", "rare"),
        ("whole years", "rare"),
        ("whole years, no covariates", "independent"),
    ],
)
def test_null_features_are_not_discovered(design, kind):
    sis, study, X = screen(design, kind, p=1000 if "flchain" in design else 3000, fdr=0.001)
    assert_level(sis.pvalues, least=0 if kind == "rare" else 0.006)
    assert len(sis.selected) == 0
    assert kind == "rare" or sis.inflation == pytest.approx(1, abs=0.25)
    assert len(fast_isis(study.outcome, X, keep=study.adjust, **study.options).selected) <= 2


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ("100 covariates in 300 rows", r"\d+ events, and 100 covariates"),
        ("one event, two covariates", "1 event, and 2 covariates.*fewer covariates"),
        ("eight centres", "8 clusters with events.*as strata="),
        ("30 centres", r"\d+ clusters with events.*as strata="),
    ],
)
def test_a_study_that_is_too_small_warns_and_errs_on_the_safe_side(design, message):
    with pytest.warns(DataWarning, match=message):
        sis, study, X = screen(design, "independent")
    assert_level(sis.pvalues, least=0)
    assert "too small" in str(sis.summary())
    with pytest.warns(DataWarning, match=message):
        assert len(fast_isis(study.outcome, X, keep=study.adjust, **study.options).selected) == 0


def test_the_covariates_order_and_units_do_not_matter_where_the_hazard_bends():
    sis, study, X = screen("eight covariates, U-shaped", "log-normal", p=50)
    moved = 3 + study.adjust[:, ::-1] * np.arange(1, 9)
    assert_allclose(fast_sis(study.outcome, X, adjust=moved).pvalues, sis.pvalues, 1e-5)


def test_few_centres_as_strata_hold_their_level():
    study, X = null_pvalues.draw("eight centres", "independent", run=0, p=3000)
    strata = study.options["groups"]
    assert_level(fast_sis(study.outcome, X, adjust=study.adjust, strata=strata).pvalues)


def test_the_adjusted_score_is_the_documented_one():
    """Two binary covariates and their product, with n x n matrices and a general optimiser."""
    data = make(1, n=150, p=12, rho=0.1)
    a, b = (data.X[:, :2] > np.median(data.X[:, :2], axis=0)).T * 1.0
    X, status, terms = data.X[:, 3:], data.status, np.c_[a, b, a * b]
    at_risk = data.time >= data.time[status == 1, None]

    def whitened(weights):
        centred = terms - weights @ terms
        return centred @ linalg.inv(linalg.sqrtm(centred.T @ (weights[:, None] * centred)))

    def penalised(loss):
        return optimize.minimize(lambda c: loss(c) + c @ c / 2, np.zeros(3), tol=1e-9).x

    def form(hazards):
        sets = zip(at_risk * hazards, jumps, strict=True)
        return sum(jump * (np.diag(h) - np.outer(h, h) / h.sum()) for h, jump in sets)

    Z = whitened(np.full(150, 1 / 150))
    hazards = np.exp(
        Z @ penalised(lambda c: np.log(at_risk @ np.exp(Z @ c)).sum() - status @ Z @ c)
    )
    jumps = 1 / (at_risk @ hazards)
    expected = hazards * (jumps @ at_risk)
    Z = whitened(expected / expected.sum())
    leaves = np.eye(150) - Z @ Z.T * expected / expected.sum()
    residuals = leaves.T @ (status - expected)

    modelled = np.diag(form(hazards)) * np.diag(leaves @ leaves.T)
    offset, target = modelled / modelled.sum(), residuals**2 / (residuals @ residuals)
    Z = whitened(offset)
    tilt = penalised(lambda c: status.sum() * (np.log(offset @ np.exp(Z @ c)) - target @ Z @ c))
    A = form(hazards * np.exp(Z @ tilt) * (residuals @ residuals) / (modelled @ np.exp(Z @ tilt)))
    A -= A @ terms @ np.linalg.solve(terms.T @ A @ terms, terms.T @ A)
    z = residuals @ X / np.sqrt(np.diag(X.T @ A @ X))

    got = fast_sis(data.surv, X, statistic="logrank", adjust=np.c_[a, b]).scores.to_numpy()
    assert (abs(z) < 2).sum() >= 5
    assert_allclose(got[abs(z) < 2], z[abs(z) < 2], 1e-5)


def test_power_is_that_of_coxs_score_test():
    ours, cox, _ = np.mean(
        [null_pvalues.signal_study(1000, 1, 3, "correlated", run, 1) for run in range(8)], axis=0
    )
    assert ours[0] >= 0.95 * cox[0] > 0.5


@pytest.mark.parametrize("groups", [None, np.arange(2000) // 2], ids=["rows", "clusters"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", None])
def test_a_rare_variant_keeps_its_evidence_with_covariates(cov_type, groups):
    """Eight of 20 carriers have an event, where one is expected. A sandwich gives z = 2.6."""
    rng = np.random.default_rng(0)
    rows = rng.permutation(2000)
    outcome, x = Surv(rng.uniform(0.99, 1, 2000) + (rows >= 100), rows < 100), np.zeros(2000)
    x[(rows < 8) | (rows >= 1988)] = 1
    sis = fast_sis(outcome, x, adjust=rng.normal(size=(2000, 1)), cov_type=cov_type, groups=groups)
    assert stats.hypergeom.sf(8, 2000, 100, 20) < sis.pvalues[0] / 2 < 10 * stats.poisson.sf(7, 1)


@pytest.mark.parametrize("cov_type", ["robust", "cluster"])
def test_sampling_weights_have_no_scale_and_rows_no_order(variant, cov_type):
    data, order = make(0, n=240, p=40, **variant), np.random.RandomState(0).permutation(240)
    groups, weights = np.arange(240) // 3, np.ones(240) if data.weights is None else data.weights
    first, second = (
        fast_sis(d.surv, d.X, adjust=[0, 5], groups=g, cov_type=cov_type, **d.sides).pvalues
        for d, g in ((data, groups), (data.but(weights=37 * weights).rows(order), groups[order]))
    )
    assert first.min() < 1e-3
    assert_allclose(second, first, 1e-7)


def test_a_subject_listed_twice_counts_once():
    data, twice = make(0, n=300, p=200), np.repeat(np.arange(300), 2)
    once = fast_sis(data.surv, data.X, statistic="logrank", cov_type="robust").scores
    doubled = fast_sis(data.surv[twice], data.X[twice], statistic="logrank", groups=twice).scores
    assert_allclose(doubled[once.abs() < 2], once[once.abs() < 2], 1e-9)
    assert_allclose(doubled, once, 0.05)


def test_which_covariance_is_chosen():
    data = make(0, n=200)

    def chosen(**options):
        return fast_sis(data.surv, data.X, **options).cov_type

    assert chosen() == chosen(weights=np.arange(200) % 3) == "nonrobust"
    assert chosen(groups=np.arange(200)) == "cluster"
    assert chosen(weights=np.linspace(1, 2, 200)) == "robust"
    assert chosen(groups=np.arange(200) // 2, weights=np.linspace(1, 2, 200)) == "cluster"
    with pytest.raises(ValueError, match="needs groups="):
        chosen(cov_type="cluster")
    with pytest.raises(ValueError, match="cov_type must be one of"):
        fast_isis(data.surv, data.X, cov_type="HC0")


def test_inflation_shows_ignored_families():
    sis, *_ = screen("150 families of four", "independent", cov_type="nonrobust")
    assert sis.inflation == pytest.approx(stats.chi2.isf(sis.pvalues.median(), 1) / 0.4549, 1e-3)
    assert sis.inflation > 1.4
    summary = " ".join(str(sis.summary()).split())
    assert f"Inflation: {sis.inflation:.3f}" in summary
    assert 'Use cov_type="cluster"' in summary


class TestFamilyWise:
    @pytest.mark.parametrize("design", ["U-shaped", "families of one to six", "case-cohort"])
    def test_copies_of_a_feature_count_once(self, design):
        """Twenty independent features, five times over, give Sidak's correction for twenty."""
        study, X = null_pvalues.draw(design, "correlated", run=0, p=20)
        options = {"fwer": 0.05, "n_permutations": 4000, "rng": 0} | study.options
        table = fast_sis(study.outcome, np.tile(X, 5), adjust=study.adjust, **options).table
        # The Dvoretzky-Kiefer-Wolfowitz bound at 0.1%.
        assert_allclose(table["corrected pvalue"], 1 - (1 - table["pvalue"]) ** 20, 0, 0.031)

    def test_it_finds_true_features_beyond_the_resolution_of_the_draws(self):
        data = make(0, n=300, p=50, rho=0.0)
        sis = fast_sis(data.surv, data.X, adjust=[0], groups=np.arange(300) // 2, fwer=0.01, rng=0)
        assert sorted(sis.selected) == [1, 2]
        assert_allclose(sis.table.loc[[1, 2], "corrected pvalue"], 49 * sis.pvalues[[1, 2]])

    def test_many_rows_take_little_memory(self):
        data = make(0, n=40_000, p=8)
        fast_sis(data.surv, data.X, fwer=0.05, n_permutations=19)
        tracemalloc.start()
        fast_sis(data.surv, data.X, fwer=0.05)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 100e6


def test_the_summary_of_rare_features_tells_one_story():
    sis, *_ = screen("no covariates, 15% events", "rare", threshold=0)
    wald = (sis.table["coef"] / sis.table["std err"]).abs()
    assert ((wald > 5) & (sis.table["pvalue"] > 0.05)).any()
    summary = " ".join(str(sis.summary(top=None)).split())
    assert "std err" not in summary
    assert "overstates the evidence" in summary
    study = simulate.sis_design(p=300, link="cox", rng=0)
    assert "overstates" not in str(fast_sis(study.endog, study.exog).summary())


class TestPairs:
    @pytest.mark.slow
    def test_clusters_are_allowed_for(self):
        study, X = null_pvalues.draw("150 families of four", "independent", run=0, p=25)
        table = fast_interactions(study.outcome, X, k=300, **study.options).table
        for column in ("pvalue", "adjusted pvalue"):
            assert np.mean(table[column] < 0.05) < 0.09

    @pytest.mark.parametrize("scale", ["additive", "proportional"])
    def test_two_main_effects_are_no_interaction_on_either_scale(self, scale):
        rng = np.random.default_rng(0)
        X = rng.uniform(size=(4000, 2))
        hazard = np.exp(3 * X.sum(axis=1)) if scale == "proportional" else 0.1 + X.sum(axis=1)
        pair = fast_interactions(Surv(rng.exponential(1 / hazard), np.ones(4000)), X).table
        assert pair["adjusted pvalue"].item() > 0.001
        hazard = hazard * np.exp(4 * np.prod(X - 0.5, axis=1) + 2 * special.expit(X.prod(axis=1)))
        pair = fast_interactions(Surv(rng.exponential(1 / hazard), np.ones(4000)), X).table
        assert pair["adjusted pvalue"].item() < 1e-6


@pytest.mark.filterwarnings("ignore:The study is too small", "ignore:Covariates that are constant")
@pytest.mark.filterwarnings("ignore:The outcome's own status")
@pytest.mark.parametrize("seed", range(60))
def test_awkward_little_studies_give_valid_p_values(seed):
    rng = np.random.default_rng(seed)
    n, switches = int(rng.integers(12, 80)), rng.random(4) < 0.5
    data = make(seed, n, 9, *switches)
    data.status[1:] *= rng.random(n - 1) < rng.choice([0.1, 1])
    data.status[np.argmin(data.time)] = 1
    weights = rng.integers(3, size=n) + data.status if rng.random() < 0.5 else data.weights
    data.X[:, 1], data.X[:, 2], data.X[:, 3] = 1 - data.status, np.arange(n) == 3, data.X[:, 0] ** 2
    if weights is not None:
        data.X[weights == 0] = np.nan
    options = data.but(weights=weights).sides
    options["groups"] = [None, np.arange(n) // 3, data.strata][rng.integers(3)]
    covariates = list(np.flatnonzero(rng.random(5) < 0.4))
    table = fast_sis(data.surv, data.X, adjust=covariates, fwer=0.1, rng=0, **options).table
    assert (table["pvalue"] > 0).all()
    assert table["corrected pvalue"].between(table["pvalue"], 1).all()
    assert np.isfinite(fast_isis(data.surv, data.X, keep=covariates, **options).params).all()
