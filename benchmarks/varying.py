"""Effects that vary in time, or are not linear: python -m benchmarks.varying [names of parts]"""

import sys
import warnings
from functools import partial
from multiprocessing import Pool

import numpy as np
from scipy import special

from statsmodels_fast import DataWarning, LinYingHazards, Surv, fast_sis

from .null_designs import DESIGNS, FEATURES, censored
from .null_pvalues import FIRST_REPORTED, below, generator
from .timing import heading, row

STUDIES = 1000
CHANGE = 0.7  # the time at which the third effect stops


def cohort(rng, design):
    """Four effects: none, a constant one, one that stops, and another constant one.

    Returns the model's inputs, with the first three as varying.
    """
    n = {"150 rows": 150, "2,000 rows": 2000}.get(design, 400)
    X, options = rng.uniform(size=(n, 4)), {}
    X[:, 0] = rng.lognormal(size=n) if design == "skewed" else X[:, 0] + X[:, 3]
    X[:, 1] = rng.random(n) < 0.4
    base, draws = 0.3, rng.exponential(size=n)
    if design == "clusters of four":
        options["groups"] = groups = np.arange(n) // 4
        X[:, :2], base = X[groups, :2], rng.exponential(0.3, n)[groups]
    if design == "strata and late entry":
        options["strata"] = np.arange(n) % 3
        base = 0.2 + 0.2 * options["strata"]
    late, early = (base + X @ [0, 0.4, third, 0.3] for third in (0, 0.8))
    death = np.where(
        draws < CHANGE * early, draws / early, CHANGE + (draws - CHANGE * early) / late
    )
    outcome, kept = censored(death, rng.uniform(0.5, 4, n)), np.ones(n, bool)
    if design == "strata and late entry":
        entry = rng.uniform(size=n) * (rng.random(n) < 0.5)
        kept = entry < outcome.time
        outcome = Surv(entry[kept], outcome.time[kept], outcome.status[kept])
    elif design == "sampling weights":
        options["weights"] = np.where(outcome.status, 1.0, 2.0)
        kept = rng.random(n) * options["weights"] < 1
        outcome = outcome[kept]
    elif design in ROUNDED:
        steps = ROUNDED[design]
        outcome = censored(np.ceil(steps * death) / steps, rng.integers(1, 4 * steps, n) / steps)
    return outcome, X[kept], {name: values[kept] for name, values in options.items()}


ROUNDED = {"tied, 24 times": 6, "tied, 8 times": 2}
COV_TYPES = {"clusters of four": "cluster", "sampling weights": "robust", "robust": "robust"}
COHORTS = (
    *("400 rows", "150 rows", "2,000 rows", "robust", "skewed"),
    *("strata and late entry", "sampling weights", "clusters of four", *ROUNDED),
)


def varying_study(design, run, truth=None):
    """Whether each band covers at all event times, and each test rejects at 5%."""
    outcome, X, options = cohort(generator(design, run), design)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        model = LinYingHazards(outcome, X, varying=[0, 1, 2], **options)
        res = model.fit(COV_TYPES.get(design, "nonrobust"))
    limits = res.cumulative_conf_int(simultaneous=True)
    times = limits.index.to_numpy()
    truth = (
        np.c_[0 * times, 0.4 * times, 0.8 * np.minimum(times, CHANGE)]
        if truth is None
        else truth(times)
    )
    lower, upper = limits.to_numpy().reshape(len(times), 3, 2).T
    rejects = res.varying_tests.filter(like="pvalue").to_numpy() < 0.05
    covered = ((lower <= truth.T) & (truth.T <= upper)).all(axis=1)
    return [*covered, rejects[0, 0], rejects[0, 1], rejects[1, 1], rejects[2, 1]]


def rounded_truth(design):
    """What the estimate converges to when times are rounded: the mean of many studies' pooled."""
    rng = generator(design, "truth")
    parts = [cohort(rng, design) for _ in range(2500)]
    outcome = Surv(*np.hstack([[part[0].time, part[0].status] for part in parts]))
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        model = LinYingHazards(outcome, np.vstack([part[1] for part in parts]), varying=[0, 1, 2])
        return partial(_at, model.fit().cumulative_params())


def _at(table, times):
    return table.loc[times].to_numpy()


def bands(pool, studies=STUDIES):
    names = "Level: no effect", "Level: constant, for none", "for a constant", "Power: constant"
    heading("Design", "Coverage: no effect", "a constant one", "one that stops", *names)
    for design in COHORTS:
        truth = rounded_truth(design) if design in ROUNDED else None
        runs = pool.starmap(varying_study, [(design, run, truth) for run in range(studies)])
        row(design, *(f"{share:.3f}" for share in np.mean(runs, axis=0)))


SCREENS = {
    "early": {"time_weight": "early"},
    "late": {"time_weight": "late"},
    "any": {"time_weight": "any"},
    "spline": {"spline_df": 4},
}


def null_screens(design, run, each=250):
    """For each screen and kind of feature, the shares of null p-values below 0.01 and 1e-4."""
    rng, (make, kinds) = generator(design, "screens", run), DESIGNS[design]
    study = make(rng)
    X = np.hstack([FEATURES[kind](study.z, study.noise(rng, each)) for kind in kinds])
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        screen = partial(fast_sis, study.outcome, X, adjust=study.adjust, n_jobs=1, **study.options)
        found = [screen(**options).pvalues.to_numpy() for options in SCREENS.values()]
    return [[below(pvalues) for pvalues in own.reshape(-1, each)] for own in found]


def levels(pool, studies=60, designs=None):
    heading("Design", *(f"{name}: % below 0.01" for name in SCREENS), "Per 10,000 below 1e-4")
    for design in designs or DESIGNS:
        jobs = [(design, FIRST_REPORTED + run) for run in range(studies)]
        shares = np.mean(pool.starmap(null_screens, jobs), axis=0)
        cells = [f"{100 * own.min():.2f} to {100 * own.max():.2f}" for own in shares[..., 0]]
        row(design, *cells, f"{1e4 * shares[..., 1].mean(axis=1).max():.1f}")


# A standard normal feature's hazards before and after the time 0.6, when half have failed.
SHAPES = {
    "crossing": lambda x: (np.exp(0.5 * x), np.exp(-0.65 * x)),
    "early": lambda x: (np.exp(0.4 * x), 1 + 0 * x),
    "late": lambda x: (1 + 0 * x, np.exp(0.4 * x)),
    "U-shaped": lambda x: (np.exp(0.9 * (np.abs(x) - 0.8)),) * 2,
    "threshold": lambda x: (np.exp(1.2 * (x > special.ndtri(0.85)) - 0.2),) * 2,
    "ordinary": lambda x: (np.exp(0.27 * x),) * 2,
}


def signal_screens(shape, run, p=20_000):
    """Whether each screen, with its defaults, selects the one feature of 300 rows that matters."""
    rng = generator(shape, run)
    X, draws = rng.standard_normal((300, p), np.float32), rng.exponential(size=300)
    early, late = SHAPES[shape](X[:, 0].astype(float))
    death = np.where(draws < 0.6 * early, draws / early, 0.6 + (draws - 0.6 * early) / late)
    outcome = censored(death, rng.uniform(1, 6, 300))
    return [
        0 in fast_sis(outcome, X, n_jobs=1, **options).selected
        for options in ({}, *SCREENS.values())
    ]


def power(pool, studies=200):
    heading("Effect", "plain", *SCREENS)
    for shape in SHAPES:
        runs = pool.starmap(signal_screens, [(shape, run) for run in range(studies)])
        row(shape, *(f"{share:.2f}" for share in np.mean(runs, axis=0)))


if __name__ == "__main__":
    with Pool() as processes:
        for part in (bands, levels, power):
            if not sys.argv[1:] or part.__name__ in sys.argv[1:]:
                part(processes)
