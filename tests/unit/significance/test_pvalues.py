import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from statsmodels.stats.multitest import multipletests

from statsmodels_fast import DataWarning, Surv, fast_sis, simulate

from ...literal import Literal
from ...synthetic import make


def cumulant(data, j):
    """K(t) of feature j's score, one risk set at a time."""
    slow = Literal(data.but(X=data.X[:, [j]]))
    sets = [(slow.w[r], x[:, 0], slow.w[r] @ f) for r, x, f, *_ in slow.moments() if f.any()]
    return lambda t: sum(events * special.logsumexp(t * x, b=w / w.sum()) for w, x, events in sets)


@pytest.mark.parametrize("variant", [[], ["entry"], ["strata"], ["entry", "weights", "strata"]])
def test_the_far_tail_is_barndorff_nielsens(variant):
    data = make(0, n=250, p=3, **dict.fromkeys(variant, True))
    data = data.but(X=np.exp(data.X / data.X.std(axis=0)))
    K, slow, h = cumulant(data, 0), Literal(data), 1e-3 / data.X[:, 0].std()
    # An event of weight 2 is a tie, so the score's variance is a little below K''(0).
    d = slow.d[0] * np.sqrt((K(h) + K(-h)) / h**2 / slow.V[0, 0])
    best = optimize.minimize_scalar(lambda t: K(t) - t * d, (0, 100 * h))
    root, curvature = np.sqrt(-2 * best.fun), (K(best.x + h) - 2 * K(best.x) + K(best.x - h)) / h**2
    expected = root + np.log(best.x * np.sqrt(curvature) / root) / root
    sis = fast_sis(data.surv, data.X, statistic="logrank", cov_type="nonrobust", **data.sides)
    assert expected > 3.5
    assert sis.scores[0] == pytest.approx(expected, 1e-4)
    assert sis.pvalues[0] == pytest.approx(2 * stats.norm.sf(sis.scores[0]))


def rare_study():
    """100 events at time 1 among 2,000 rows, so that a carrier's chance of an event is 5%."""
    return Surv(np.ones(2000), np.arange(2000) < 100)


@pytest.mark.parametrize("events", [4, 6, 9])
def test_a_rare_variant_has_the_poisson_tail(events):
    x = np.zeros(2000)
    x[:events] = x[100 : 120 - events] = 1
    sis = fast_sis(rare_study(), np.c_[x, 7 - x])
    # The saddlepoint of a count lies between the tails with and without the count itself.
    assert stats.poisson.sf(events, 1) < sis.pvalues[0] / 2 < stats.poisson.sf(events - 1, 1)
    assert sis.pvalues[1] == pytest.approx(sis.pvalues[0])


def test_the_most_extreme_score_has_its_exact_probability():
    # In each of 20 pairs the row with x = 1 fails first.
    x, pairs = np.tile([1.0, 0.0], 20), np.arange(40) // 2
    with pytest.warns(DataWarning, match="own status"):
        sis = fast_sis(Surv(2 - x, x), x, strata=pairs)
    assert sis.pvalues[0] == pytest.approx(2 * 0.5**20, 1e-6)


def test_z_warns_when_it_misleads_and_logrank_does_not_follow_it():
    rng = np.random.default_rng(0)
    X = (rng.random((1000, 3000)) < 0.01).view(np.int8)
    outcome = simulate.outcome(6.0 * X[:, 0], censoring_rate=5, rng=rng)
    with pytest.warns(DataWarning, match='statistic="z" misleads.*"logrank"'):
        assert 0 not in fast_sis(outcome, X, statistic="z").ranking[:10]
    assert fast_sis(outcome, X, statistic="logrank").ranking[0] == 0
    study = simulate.sis_design(p=3000, s=6, rho=0.5, rng=0)
    fast_sis(study.endog, study.exog, statistic="z")  # no warning


class TestCox:
    def test_without_a_maximum_the_estimate_is_firths(self):
        data = make(0, p=2, ties=True)
        data.X[:, 1] = (data.status == 0) & (np.arange(60) < 30)
        with pytest.warns(DataWarning, match="no maximum for 1 feature: 1"):
            sis = fast_sis(data.surv, data.X, statistic="cox", standardize=False)
        K, d, h = cumulant(data, 1), Literal(data).d[1], 1e-2

        def penalised(t):
            return K(t) - t * d - np.log(K(t + h) - 2 * K(t) + K(t - h)) / 2

        assert sis.scores[1] == pytest.approx(optimize.minimize_scalar(penalised, (-1, -2)).x, 1e-4)

    @pytest.mark.filterwarnings("ignore:The outcome's own time")
    def test_perfect_ordering_and_a_huge_outlier_stay_finite(self):
        data = make(0, n=80, p=2, entry=True)
        data.X[:, 1] = -data.time
        data.X[np.argmax(data.entry * data.status), 0] = 1e3
        with pytest.warns(DataWarning, match="no maximum for 1 feature: 1"):
            sis = fast_sis(data.surv, data.X, statistic="cox", standardize=False)
        K, d = cumulant(data, 0), Literal(data).d[0]
        best = optimize.minimize_scalar(lambda t: K(t) - t * d, (0, 1), tol=1e-10)
        assert sis.scores[0] == pytest.approx(best.x, 1e-5)
        assert 10 < sis.scores[1] < np.inf


class TestSelection:
    data = make(0, n=200, p=300, rho=0.0)

    def test_by_threshold(self):
        sis = fast_sis(self.data.surv, self.data.X, statistic="loss", threshold=0.12)
        assert list(sis.selected) == list(sis.ranking[: (sis.scores.abs() > 0.12).sum()])
        assert 3 < len(sis.selected) < 100

    def test_by_false_discovery_rate(self):
        sis = fast_sis(self.data.surv, self.data.X, fdr=0.3, adjust=[299])
        rejected, corrected, *_ = multipletests(sis.pvalues[:299], 0.3, "fdr_bh")
        assert_array_equal(np.sort(sis.selected_idx), np.flatnonzero(rejected))
        assert_allclose(sis.table["corrected pvalue"].sort_index(), corrected)
        assert "FDR 0.3" in str(sis.summary())

    @pytest.mark.slow
    def test_family_wise_error_against_shuffling_the_rows(self):
        data, rng = make(0, n=60, p=30, strata=True), np.random.default_rng(0)
        sis = fast_sis(data.surv, data.X, fwer=0.5, n_permutations=5000, rng=1, **data.sides)
        maxima = []
        for _ in range(500):
            rows = np.arange(60)
            for stratum in range(3):
                rows[data.strata == stratum] = rng.permutation(rows[data.strata == stratum])
            maxima.append(fast_sis(data.surv, data.X[rows], **data.sides).scores.abs().max())
        expected = np.mean(np.array(maxima)[:, None] >= sis.table["score"].abs().to_numpy(), axis=0)
        # The Dvoretzky-Kiefer-Wolfowitz bounds for both samples, at 0.1%.
        assert_allclose(sis.table["corrected pvalue"], expected, 0, 0.09 + 0.03)
        assert list(sis.selected) == list(sis.table.query("`corrected pvalue` <= 0.5").index) != []
        again = fast_sis(
            data.surv, data.X, fwer=0.5, n_permutations=5000, rng=1, n_jobs=1, **data.sides
        )
        assert again.table.equals(sis.table)

    def test_too_few_draws_for_the_level(self):
        with pytest.raises(ValueError, match="n_permutations of 20 or more"):
            fast_sis(self.data.surv, self.data.X, fwer=0.05, n_permutations=10)
