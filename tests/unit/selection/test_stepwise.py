import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_fast import PBIC, Stepwise, fast_isis, simulate

from ...literal import Literal
from ...synthetic import make


def literal_stepwise(data, k, level):
    """The documented procedure, with every score from its own small solve."""
    slow, p = Literal(data), data.X.shape[1]
    observed = by_events = slow.mean_tie_factor * slow.B
    if slow.mean_tie_factor < 0.9:
        residuals, _ = slow.residuals(np.zeros(p))
        shares = (slow.strata[:, None] == slow.strata) * slow.w * (data.status - residuals)
        centred = data.X - shares @ data.X / shares.sum(axis=1, keepdims=True)
        observed = centred.T @ ((slow.w * residuals**2)[:, None] * centred)

    def z(j, given, B=observed):
        members = [*given, j]
        both = np.ix_(members, members)
        row = np.linalg.inv(slow.V[both])[-1]
        return abs(row @ slow.d[members]) / np.sqrt(row @ (2 * slow.V + B)[both] @ row / 3)

    def passes(value, size):
        return 2 * stats.norm.sf(value) <= level * size / p

    first = np.nan_to_num(np.abs(slow.scores("fast")))
    pool, tried, history = set(np.argsort(-first)[: 2 * k // 3]), [], []
    for _ in range(5):
        chosen, failures = [], 0
        while len(chosen) < min(k, len(pool)):
            j = max(pool - set(chosen), key=lambda j: z(j, chosen))
            failures = 0 if passes(z(j, chosen), len(chosen) + 1) else failures + 1
            if failures == 2:
                break
            chosen.append(j)
        opener = chosen[:1]
        while chosen:
            value, j = min((z(j, [i for i in chosen if i != j]), j) for j in chosen)
            if passes(value, len(chosen)):
                break
            chosen.remove(j)
        history.append(sorted(chosen))
        given = sorted(chosen or opener)
        if given in tried or len(chosen) == k:
            break
        tried.append(given)
        others = set(range(data.X.shape[1])) - set(given)
        pool |= set(sorted(others, key=lambda j: -z(j, given, by_events))[: k - len(given)])
    return history


@pytest.mark.parametrize("level", [0.15, 0.6])
def test_the_default_is_the_documented_procedure(variant, level):
    data = make(2, n=130, p=40, rho=0.5, **variant)
    tune = None if level == 0.15 else Stepwise(level)
    isis = fast_isis(data.surv, data.X, k=7, tune=tune, cov_type="nonrobust", **data.sides)
    assert list(isis.history["selected"]) == literal_stepwise(data, 7, level)
    assert_allclose(isis.params, isis.refit().params)


@pytest.mark.parametrize("groups", [None, np.arange(600) // 2], ids=["rows", "clusters"])
def test_features_that_only_follow_a_kept_covariate_give_way_to_true_ones(groups):
    rng = np.random.default_rng(0)
    z, noise = rng.standard_normal((600, 1)), rng.standard_normal((600, 300))
    X = np.c_[noise[:, :2], np.exp(0.8 * z + 0.6 * noise[:, 2:])]
    outcome = simulate.outcome(np.log(0.3 + z[:, 0] ** 2) + 0.7 * (X[:, 0] - X[:, 1]), rng=rng)
    isis = fast_isis(outcome, X, keep=z, groups=groups, tune=Stepwise(0.01))
    assert list(isis.selected) == [0, 1]


def test_it_finds_the_feature_that_has_no_marginal_effect():
    studies = [simulate.isis_design("c", link="cox", rng=seed) for seed in range(20)]
    assert sum(3 in fast_isis(s.endog, s.exog, k=17).selected for s in studies) >= 17


def test_rare_noise_does_not_fool_it():
    rng = np.random.default_rng(0)
    X = (rng.random((1000, 5000)) < 0.01).view(np.int8)
    outcome = simulate.outcome(5.0 * X[:, 0], censoring_rate=5, rng=rng)
    assert list(fast_isis(outcome, X).selected) == [0]


def test_of_duplicates_one_is_chosen_and_k_is_a_limit():
    data = make(0, n=200, p=20)
    isis = fast_isis(data.surv, np.c_[data.X, -3 * data.X[:, :3]])
    assert sorted(isis.selected_idx[isis.selected_idx % 20 < 3] % 20) == [0, 1, 2]
    assert len(fast_isis(data.surv, data.X, k=2).selected) == 2


def test_what_the_other_defaults_are():
    data = make(0, n=100, p=20)
    assert "one-step SCAD" in str(fast_isis(data.surv, data.X, tune="bic").summary())
    implicit, explicit = (
        fast_isis(data.surv, data.X, penalty="lasso", tune=t) for t in (None, PBIC(refit=True))
    )
    assert implicit.params.equals(explicit.params)
    with pytest.raises(ValueError, match="has no penalty"):
        fast_isis(data.surv, data.X, penalty="lasso", tune=Stepwise())
    with pytest.raises(ValueError, match="Rescale them"):
        fast_isis(data.surv, data.X, weights=np.full(100, 0.01))
