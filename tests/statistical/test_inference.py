"""Coverage and level in simulation from a known additive model. Run with -s for the figures."""

import numpy as np
import pytest

from benchmarks import varying
from statsmodels_fast import LinYingHazards, Surv

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive]

BETA = np.array([0.5, -0.3, 0.0])
ROW, TIMES = np.array([1.0, 0.5, 0.5]), np.array([0.3, 0.8])


def additive(rng, n, scenario):
    """The hazard is t + 0.5 + z'beta. In a cluster, features are alike and so is the luck."""
    X = np.c_[rng.integers(2, size=n), rng.uniform(size=(n, 2))]
    luck, options = rng.standard_exponential(n), {}
    if scenario == "cluster":
        options["groups"] = groups = np.arange(n) // 2
        X[:, 0] = X[groups, 0]
        luck = np.where(rng.uniform(size=n)[groups] < 0.7, luck[groups], luck)
    rate = 0.5 + X @ BETA
    death, dropout = np.sqrt(rate**2 + 2 * luck) - rate, rng.uniform(0, 3, n)
    time, status = np.minimum(death, dropout), death <= dropout
    if scenario != "entry":
        return LinYingHazards(Surv(time, status), X, **options)
    entry = rng.uniform(0, 0.6, n) * rng.integers(2, size=n)
    seen = entry < time
    return LinYingHazards(Surv(entry[seen], time[seen], status[seen]), X[seen])


SCENARIOS = [("plain", "nonrobust"), ("entry", "robust"), ("cluster", "cluster")]


@pytest.mark.parametrize(("scenario", "cov_type"), SCENARIOS)
def test_intervals_cover(scenario, cov_type):
    rng, hits = np.random.default_rng(0), []
    truth = np.r_[BETA, np.exp(-(TIMES**2) / 2 - (0.5 + ROW @ BETA) * TIMES)]
    for _ in range(1500):
        res = additive(rng, 400, scenario).fit(cov_type)
        limits = np.r_[res.conf_int(), res.get_prediction(ROW, "survival", TIMES).conf_int()[0]]
        hits.append((limits[:, 0] <= truth) & (truth <= limits[:, 1]))
    coverage = np.mean(hits, axis=0)
    print(f"\n{scenario}: coefficients {coverage[:3].round(3)}, survival {coverage[3:].round(3)}")
    assert ((coverage >= 0.93) & (coverage <= 0.97)).all()


@pytest.mark.parametrize(("scenario", "cov_type"), SCENARIOS)
def test_the_constancy_test_holds_its_level(scenario, cov_type):
    rng = np.random.default_rng(0)
    fits = (additive(rng, 200, scenario).fit(cov_type) for _ in range(500))
    level = np.mean([res.test_constancy(n_draws=99, rng=rng).pvalues <= 0.05 for res in fits])
    print(f"\n{scenario}: level {level:.3f}")
    assert abs(level - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 1500)


def test_the_constancy_test_finds_an_effect_that_wears_off():
    rng = np.random.default_rng(0)
    X, luck = rng.integers(2, size=(600, 2)), rng.standard_exponential(600)
    early = 0.5 + 2.0 * X[:, 0] + 0.5 * X[:, 1]  # until time 0.3
    time = np.where(
        luck < 0.3 * early, luck / early, 0.3 + (luck - 0.3 * early) / (0.5 + 0.5 * X[:, 1])
    )
    res = LinYingHazards(Surv(np.minimum(time, 2), time < 2), X).fit()
    test = res.test_constancy(rng=1, n_jobs=1)
    assert test.pvalues["x1"] == 1 / 1001
    assert test.pvalues["x2"] > 0.01
    assert test.process["x1"].idxmax() == pytest.approx(0.3, abs=0.05)
    assert test.pvalues.equals(res.test_constancy(rng=1, n_jobs=3).pvalues)


@pytest.mark.parametrize("design", ["400 rows", "clusters of four", "tied, 8 times"])
def test_bands_and_tests_of_varying_effects(design):
    truth = varying.rounded_truth(design) if design in varying.ROUNDED else None
    shares = np.mean([varying.varying_study(design, run, truth) for run in range(200)], axis=0)
    print(design, shares)
    # Three effects, or three tests, in 200 studies: a mean's Monte Carlo error is about 0.01.
    assert 0.92 <= shares[:3].mean() <= 0.98
    assert 0.02 <= shares[3:6].mean() <= 0.08
    assert shares[6] > 0.4
