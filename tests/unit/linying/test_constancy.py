"""Under constant effects the test's p-values are uniform, however the times were recorded."""

import numpy as np
import pytest

from statsmodels_fast import LinYingHazards, Surv


def study(rng, n, record, until=np.inf):
    """The baseline hazard rises. The first feature's effect ends at `until`."""
    X = np.c_[rng.integers(2, size=n), rng.uniform(size=n)]

    def draw(rate):
        return (np.sqrt(rate**2 + 0.2 * rng.exponential(size=n)) - rate) / 0.1

    by_first = rng.exponential(1 / 0.3, n)
    by_first[(X[:, 0] == 0) | (by_first > until)] = np.inf
    death, dropout = np.minimum(draw(0.1 + 0.2 * X[:, 1]), by_first), rng.uniform(0, 10, n)
    return LinYingHazards(Surv(record(np.minimum(death, dropout)), death <= dropout), X).fit()


@pytest.mark.slow
@pytest.mark.parametrize("record", [np.asarray, np.ceil, np.floor, np.round])
def test_the_null_distribution(record):
    rng = np.random.default_rng(0)
    tests = (study(rng, 200, record).test_constancy(n_draws=19, rng=rng) for _ in range(200))
    pvalues = np.concatenate([test.pvalues for test in tests])
    # They are uniform on 1/20 to 1. A null distribution 10% too wide or narrow fails this.
    assert abs(pvalues.mean() - 0.525) < 3.3 * np.sqrt(1 / 12 / 400)
    assert np.mean(pvalues <= 0.05) < 0.05 + 3.3 * np.sqrt(0.05 * 0.95 / 400)


def test_whole_years_still_show_an_effect_that_ends():
    test = study(np.random.default_rng(0), 2000, np.ceil, until=1.5).test_constancy(rng=0)
    assert test.pvalues["x1"] == 1 / 1001
    assert test.pvalues["x2"] > 0.001
