"""Cohorts with log expression near 8, of which G0, G1 and G2 matter. Times are in years."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import statsmodels_fast as fast

GENES = [f"G{j}" for j in range(30)]
FORMULA = "Surv(time, status) ~ age + arm + GENES"
OUTCOME = "Surv(time, status)"


def cohort(seed, n=250, rate=0.25, strength=1.0):
    rng = np.random.default_rng(seed)
    genes = pd.DataFrame(rng.normal(size=(n, 30)), [f"{seed}-{i}" for i in range(n)], GENES)
    age, arm = rng.normal(60, 10, n), rng.integers(2, size=n)
    index = genes.iloc[:, :3].to_numpy() @ [0.7, -0.6, 0.5] + 0.03 * (age - 60)
    death, end = rng.exponential(np.exp(-strength * index) / rate), rng.uniform(1, 10, n)
    return (genes + 8).assign(
        time=np.minimum(death, end), status=1 * (death <= end), age=age, arm=arm
    )


def on_another_platform(data, seed=0):
    rng = np.random.default_rng(seed)
    return data.assign(**data[GENES] * rng.uniform(2, 6, 30) + rng.uniform(-90, -50, 30))


def with_moments_of(data, other):
    """Rescaling by hand."""
    z = (data[GENES] - data[GENES].mean()) / data[GENES].std(ddof=0)
    return data.assign(**z * other[GENES].std(ddof=0) + other[GENES].mean())


def outcome(data):
    return fast.Surv(data["time"], data["status"])


def model(data):
    return smf.linying(FORMULA, data)


def screened(data):
    return fast.fast_sis(outcome(data), data[[*GENES, "age", "arm"]], k=6, adjust=["age", "arm"])


KEPT = ["age", "arm"]
# Every kind of result that predicts.
FITS = {
    "fit": lambda data: model(data).fit(),
    "lasso": lambda data: model(data).fit_regularized(alpha=0.02, keep=KEPT),
    "ridge": lambda data: model(data).fit_regularized("ridge", alpha=1.0, keep=KEPT),
    "lasso path": lambda data: model(data).fit_path(n_alphas=5, min_ratio=0.1),
    "ridge path": lambda data: model(data).fit_path("ridge", n_alphas=3),
    "refit": lambda data: screened(data).refit(),
    "iterated": lambda data: fast.fast_isis(FORMULA, data),
    "signature": lambda data: fast.fast_signature(FORMULA, data, rng=0),
    "recalibrated": lambda data: fast.fast_signature(FORMULA, cohort(9), rng=0).recalibrate(
        OUTCOME, data
    ),
}
