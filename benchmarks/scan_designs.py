"""Studies with many outcomes, in which no feature matters given the covariates."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_fast import Surv

from .cohorts import outcome

N = 5000


class Study(NamedTuple):
    """`draw_outcome` makes one more outcome for the same people."""

    draw_outcome: object
    features: np.ndarray
    options: dict


def variants(rng, frequencies, missing=0.0):
    """Hard calls. The frequencies are variants by people."""
    shape = len(frequencies), N
    calls = sum((rng.random(shape, np.float32) < frequencies).astype(np.int8) for _ in range(2))
    return np.where(rng.random(shape, np.float32) < missing, np.float32("nan"), calls).T


def frequencies(rng, p, highest=0.5):
    return np.exp(rng.uniform(np.log(0.002), np.log(highest), (p, 1)))


def skewed(rng, z, p):
    """Log-normal, and the more varied the higher z is."""
    return np.exp(0.6 * z[:, None] + 0.7 * rng.standard_normal((N, p), np.float32), dtype="f4")


def plain(rng, p, kind, events):
    covariates = rng.standard_normal((N, 3))
    z = covariates.sum(axis=1) / np.sqrt(3)
    X = skewed(rng, z, p) if kind == "skewed" else variants(rng, frequencies(rng, p, 0.02))
    return Study(partial(outcome, 0.7 * z, rng, events), X, {"adjust": covariates})


def other_hazards(rng, p, shape):
    """The hazards are not proportional, or not monotone, in the covariates."""
    covariates = rng.standard_normal((N, 3))
    z = covariates.sum(axis=1) / np.sqrt(3)

    def draw():
        if shape == "U-shaped":
            return outcome(np.log(0.3 + z**2), rng, 0.2)
        death, end = np.exp(-z + 0.8 * rng.standard_normal(N)), rng.uniform(0, 1, N)
        return Surv(np.minimum(death, end), death <= end)

    return Study(draw, skewed(rng, z, p), {"adjust": covariates})


def ancestry(rng, p):
    """Three admixed populations with an Fst of 0.1. One has five times the hazard of another."""
    shares, common = rng.dirichlet([0.6, 0.2, 0.1], N), frequencies(rng, p)
    own = rng.beta(9 * common, 9 * (1 - common), (p, 3))
    X = variants(rng, own @ shares.T, missing=0.01)
    draw = partial(outcome, shares @ np.log([1, 2, 5]), rng, 0.1)
    return Study(draw, X, {"adjust": shares[:, :2], "impute": "mean"})


def gaps(rng, p):
    """A wave of 30% lacks the features. It is older, and sicker than its age explains."""
    wave = rng.random(N) < 0.3
    age = rng.standard_normal(N) + wave
    X = np.where(wave[:, None], np.float32("nan"), skewed(rng, 0.5 * age, p))
    draw = partial(outcome, 0.6 * age + 0.7 * wave, rng, 0.15)
    return Study(draw, X, {"adjust": age[:, None], "impute": "mean"})


def families(rng, p):
    """Four siblings share their parents' alleles, and a frailty for each disease."""
    groups, age = np.arange(N) // 4, rng.standard_normal(N)
    parents = variants(rng, frequencies(rng, p)).T[:, : N // 2] / 2
    X = sum(rng.random((p, N), np.float32) < parents[:, 2 * groups + side] for side in (0, 1))

    def draw():
        return outcome(0.5 * age + np.log(rng.gamma(1.0, size=N // 4))[groups], rng, 0.15)

    return Study(draw, X.astype(np.int8).T, {"adjust": age[:, None], "groups": groups})


def one_sex(rng, p):
    """Only women have the outcomes, and the features follow age only in them."""
    female, age = rng.random(N) < 0.5, rng.standard_normal(N)
    X, has = skewed(rng, female * (1 + age), p), iter([np.ones(N, bool)])

    def draw():  # The first outcome keeps the men in the study.
        own = outcome(0.7 * age, rng, 0.1)
        return Surv(np.where(next(has, female), own.time, np.nan), own.status)

    return Study(draw, X, {"adjust": np.c_[female, age]})


def age_scale(rng, p):
    """Age is the time scale, and the features follow the age at entry, which is no covariate."""
    entry, covariate = rng.uniform(40, 70, N), rng.standard_normal(N)

    def draw():
        gained = rng.exponential(np.exp(-0.5 * covariate)) * 1500
        death, end = 10 * np.log(np.exp(entry / 10) + 4 * gained), entry + rng.uniform(5, 15, N)
        return Surv(entry, np.minimum(death, end), death <= end)

    return Study(draw, skewed(rng, (entry - 55) / 9, p), {"adjust": covariate[:, None]})


def sampled(rng, p):
    """Those with a high z were sampled up to five times as often. There are five strata."""
    z, strata = rng.standard_normal(N), rng.integers(5, size=N)
    options = {"adjust": z[:, None], "weights": 5.0 - 4 * special.ndtr(z), "strata": strata}
    X = variants(rng, frequencies(rng, p))
    return Study(partial(outcome, 0.5 * z + 0.2 * strata, rng, 0.1), X, options)


DESIGNS = {
    "rare variants, 500 events": partial(plain, kind="rare", events=0.1),
    "rare variants, 50 events": partial(plain, kind="rare", events=0.01),
    "log-normal, 2,000 events": partial(plain, kind="skewed", events=0.4),
    "log-normal, 50 events": partial(plain, kind="skewed", events=0.01),
    "log-normal, accelerated times": partial(other_hazards, shape="accelerated"),
    "log-normal, U-shaped hazard": partial(other_hazards, shape="U-shaped"),
    "variants that go with ancestry": ancestry,
    "a sicker wave lacks the features": gaps,
    "variants in families": families,
    "outcomes of one sex": one_sex,
    "age as the time scale": age_scale,
    "sampling weights and strata": sampled,
}
