"""Synthetic studies. They use RandomState, whose streams NumPy promises never to change."""

from dataclasses import dataclass, replace

import numpy as np

from statsmodels_fast import LinYingHazards, Surv


@dataclass(frozen=True)
class Data:
    time: np.ndarray
    status: np.ndarray
    X: np.ndarray
    entry: np.ndarray | None = None
    weights: np.ndarray | None = None
    strata: np.ndarray | None = None

    @property
    def surv(self):
        if self.entry is None:
            return Surv(self.time, self.status)
        return Surv(self.entry, self.time, self.status)

    @property
    def sides(self):
        return {"weights": self.weights, "strata": self.strata}

    def model(self, **options):
        return LinYingHazards(self.surv, self.X, **self.sides, **options)

    def rows(self, rows):
        return Data(**{name: None if v is None else v[rows] for name, v in vars(self).items()})

    def but(self, **changes):
        return replace(self, **changes)


def make(seed, n=60, p=4, entry=False, weights=False, strata=False, ties=False, rho=0.3):
    """Correlated features of unequal scale and centre, of which the first three matter."""
    state = np.random.RandomState(seed)
    standard = np.sqrt(1 - rho) * state.randn(n, p) + np.sqrt(rho) * state.randn(n, 1)
    effects = np.array([0.8, -0.7, 0.6])[:p]
    death = state.exponential(size=n) / np.exp(standard[:, :3] @ effects)
    dropout = state.exponential(3.0, size=n)
    time = np.minimum(death, dropout)
    start = time * state.uniform(size=n) * (state.uniform(size=n) < 0.6)
    if ties:
        time, start = np.ceil(4 * time) / 4, np.floor(4 * start) / 4
    return Data(
        time,
        (death <= dropout).astype(int),
        standard * state.uniform(0.5, 3, p) + state.uniform(-2, 2, p),
        start if entry else None,
        state.uniform(0.4, 2.5, n) if weights else None,
        state.randint(3, size=n) if strata else None,
    )


# Every feature of the risk sets alone, and all of them at once.
VARIANTS = {
    "plain": {},
    "ties": {"ties": True},
    "entry": {"entry": True},
    "weights": {"weights": True},
    "strata": {"strata": True},
    "all": {"ties": True, "entry": True, "weights": True, "strata": True},
}
