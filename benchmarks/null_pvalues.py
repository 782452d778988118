"""P-values of features that have nothing to do with survival: python -m benchmarks.null_pvalues

Each cell is 50 studies of 1,000 rows, about 15% events and 20,000 features.
"""

import warnings

import numpy as np
from scipy import stats

from statsmodels_fast import DataWarning, Surv, fast_sis

from .timing import heading, row

N, P, STUDIES = 1000, 20_000, 50
LEVELS = np.array([1e-2, 1e-3, 1e-4, 1e-5])


def alleles(rng, frequency, p):
    return (rng.random((2, N, p), dtype=np.float32) < frequency).sum(axis=0, dtype=np.int8)


FEATURES = {
    "normal": lambda rng, group, p: rng.standard_normal((N, p)),
    "log-normal": lambda rng, group, p: np.exp(rng.standard_normal((N, p))),
    "allele frequency 5%": lambda rng, group, p: alleles(rng, 0.05, p),
    "allele frequency 0.5%": lambda rng, group, p: alleles(rng, 0.005, p),
    "0.5%, nearly all in the high-risk group": lambda rng, group, p: alleles(
        rng, np.where(group, 0.022, 0.0007)[:, None], p
    ),
}


def null_study(rng, kind, adjusted, p=P):
    """With adjustment, a fifth of the rows have four times the hazard, and age matters too."""
    group, age = rng.random(N) < 0.2, rng.random(N)
    hazard = (0.5 + 3.0 * group + age) / 1.55 if adjusted else 1.0
    death, dropout = rng.standard_exponential(N) / hazard, rng.uniform(0, 0.335, N)
    covariates = np.c_[group, age] if adjusted else None
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        outcome = Surv(np.minimum(death, dropout), death <= dropout)
        return fast_sis(outcome, FEATURES[kind](rng, group, p), adjust=covariates)


if __name__ == "__main__":
    heading(
        "Features",
        "Adjusted",
        *(f"p < {level:.0e}" for level in LEVELS),
        "the paper's z, p < 1e-04",
    )
    for number, kind in enumerate(FEATURES):
        for adjusted in (True,) if "group" in kind else (False, True):
            rng, below, by_z = np.random.default_rng([number, adjusted]), 0, 0
            for _ in range(STUDIES):
                table = null_study(rng, kind, adjusted).table
                below += (table["pvalue"].to_numpy()[:, None] < LEVELS).sum(axis=0)
                by_z += (table["z"].abs() > stats.norm.isf(1e-4 / 2)).sum()
            row(
                kind,
                "yes" if adjusted else "no",
                *(f"{hits / (P * STUDIES):.1e}" for hits in (*below, by_z)),
            )
