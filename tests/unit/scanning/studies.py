"""Small cohorts with several outcomes."""

import numpy as np
import pandas as pd

from statsmodels_fast import Surv


def outcome(state, linear, rate=0.15):
    death, end = (
        state.exponential(1 / (rate * np.exp(linear))),
        state.uniform(0.5, 1.5, len(linear)),
    )
    return Surv(np.minimum(death, end), death <= end)


def atlas(n=1500, p=40, m=3, seed=0):
    """Proteins that go with age. Disease j follows protein j, and lacks every (j + 5)th person."""
    state, ids = np.random.RandomState(seed), [f"P{i}" for i in range(n)]
    age, own = state.randn(n), state.randn(n, p)
    outcomes = {}
    for j in range(m):
        table = outcome(state, 0.5 * age + 0.5 * (-1) ** j * own[:, j]).to_frame().set_axis(ids)
        table = table[np.arange(n) % (j + 5) > 0]
        outcomes[f"d{j}"] = Surv(table["time"], table["status"])
    proteins = pd.DataFrame(3 + own + 0.5 * age[:, None], ids).add_prefix("p")
    return outcomes, proteins, pd.DataFrame({"age": age}, ids)


def genome(n=4001, p=60, seed=0):
    """Hard calls, rare and common, with 1% missing. The first four matter to both outcomes."""
    state = np.random.RandomState(seed)
    ancestry = state.uniform(size=(n, 1))
    frequencies = np.resize([0.3, 0.8, 0.03, 0.1, 0.004, 0.98], p) * (1 - 0.2 * ancestry)
    counts = state.binomial(2, frequencies).astype(np.float32)
    linear = ancestry[:, 0] + (counts - counts.mean(axis=0))[:, :4] @ [0.4, -0.4, 0.8, 0.5]
    outcomes = {name: outcome(state, linear, rate) for name, rate in (("a", 0.05), ("b", 0.2))}
    counts[state.uniform(size=(n, p)) < 0.01] = np.nan
    return outcomes, counts, ancestry
