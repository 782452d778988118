"""Competing causes: the coverage of intervals, prediction on mgus2, and speed.

python -m benchmarks.competing [part ...]

The parts are `coverage`, `mgus2` and `speed`. `mgus2` needs R's survival and riskRegression.
"""

import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from statsmodels_fast import DataWarning, LinYingHazards, Surv, fast_signature
from tests.parity import bridge

from .inference import generator
from .timing import heading, in_parallel, medians, row, seconds_of, show

GRID = np.linspace(0, 8, 401)
TIME, GIVEN, PATIENT = 3.0, 1.0, {"arm": 1, "age": 0.7, "site": 1}
DESIGNS = {
    "500 rows": {},
    "200 rows": {"n": 200},
    "5,000 rows": {"n": 5000},
    "late entry and strata": {"entry": True, "strata": True},
    "sampling weights": {"sampled": True, "n": 800},
    "families with a frailty": {"frailty": 0.1},
    "a varying effect": {"varying": True},
    "times in months": {"months": True},
    "one cause": {"competes": False},
    "proportional hazards, robust": {"proportional": True},
}


def hazards(arm, age, site, design):
    """Both causes' hazards on the grid, without any frailty."""
    arm, age, site = (np.reshape(column, (-1, 1)) for column in (arm, age, site))
    if design.get("proportional"):  # Here the additive model is wrong.
        return (0.04 + 0.02 * GRID) * np.exp(0.5 * arm + age), 0.05 * np.exp(2 * age + 0 * GRID)
    effect = 0.12 * (GRID < 1.5) if design.get("varying") else 0.06
    event = 0.05 + 0.02 * GRID + effect * arm + 0.08 * age + 0.05 * site * ("strata" in design)
    return event, (0.08 + 0.03 * arm + 0.12 * age + 0 * GRID) * design.get("competes", True)


def curves(arm, age, site, design):
    """True incidence and survival. A family adds an exponential amount to the second hazard."""
    event, other = hazards(arm, age, site, design)
    total = np.cumsum((event + other)[:, :-1], axis=1) * GRID[1]
    survival = np.exp(-np.c_[np.zeros(len(total)), total]) / (1 + design.get("frailty", 0) * GRID)
    middle = (survival[:, 1:] + survival[:, :-1]) / 2 * GRID[1]
    integrals = (np.cumsum(own, axis=1) for own in (middle * event[:, :-1], middle))
    incidence, mean = (np.c_[np.zeros(len(total)), own] for own in integrals)
    return incidence, survival, mean


def truth(design):
    at, given = np.searchsorted(GRID, [TIME - 1e-9, GIVEN - 1e-9])
    incidence, survival, mean = (own[0] for own in curves(*PATIENT.values(), design))
    ages, sites = np.tile((np.arange(50) + 0.5) / 50, 2), np.repeat([0, 1], 50)
    control, treated = (
        np.mean(curves(np.full(100, arm), ages, sites, design), axis=1)[[0, 2], at]
        for arm in (0, 1)
    )
    median = np.interp(-0.5, -survival, GRID)
    own = [incidence[at], survival[at], survival[at] / survival[given], mean[at], median]
    return np.r_[own, treated - control]


def draw(design, rng):
    n = design.get("n", 500)
    age, family = rng.uniform(size=n), np.arange(n) // 4
    data = pd.DataFrame({"age": age, "arm": 1 * (rng.random(n) < 0.25 + age / 2), "family": family})
    data["site"] = rng.integers(2, size=n)
    frailty = design.get("frailty", 0) * rng.exponential(size=n)[family, None]
    event, other = hazards(data["arm"], age, data["site"], design)
    entry = rng.uniform(0, 2, n) * (rng.random(n) < 0.5) * design.get("entry", False)
    times = [
        [np.interp(rng.exponential(), own, GRID, right=99) for own in totals]
        for hazard in (event, other + frailty)
        for totals in [np.c_[np.zeros(n), np.cumsum(hazard[:, :-1], axis=1)] * GRID[1]]
    ]
    times = np.array([rng.uniform(2, 10, n).clip(max=6), *times])
    data = data.assign(entry=entry, time=times.min(axis=0), cause=times.argmin(axis=0))
    if design.get("months"):
        data["time"] = np.ceil(12 * data["time"]) / 12
    data["weight"] = np.where(design.get("sampled", False) & (data["cause"] != 1), 2.5, 1.0)
    return data[(data["time"] > entry) & (rng.random(n) < 1 / data["weight"])]


def covers(name, true_values, run):
    design = DESIGNS[name]
    data, arm = draw(design, generator(name, run)), "varying(arm)" if "varying" in design else "arm"
    sides = {"strata": "site"} if "strata" in design else {}
    sides |= {"weights": "weight"} if "sampled" in design else {}
    sides |= {"groups": "family"} if "frailty" in design else {}
    is_robust = "weights" in sides or "proportional" in design
    cov_type = "cluster" if "groups" in sides else "robust" if is_robust else "nonrobust"
    outcome = f"Surv({'entry, ' * ('entry' in design)}time, cause, event=1, censored=0)"
    res = smf.linying(f"{outcome} ~ {arm} + age", data, **sides).fit(cov_type)
    found = [
        res.get_prediction(PATIENT, "incidence", TIME),
        res.get_prediction(PATIENT, "survival", TIME),
        res.get_prediction(PATIENT, "survival", TIME, given=GIVEN),
        res.get_prediction(PATIENT, "rmst", TIME),
        res.get_prediction(PATIENT, "median"),
        *(res.get_margeff("arm", which, TIME) for which in ("incidence", "rmst")),
    ]
    lower, upper = np.transpose([np.ravel(own.conf_int()) for own in found])
    return (lower <= true_values) & ~(upper < true_values)


def coverage(runs=800):
    kinds = "Incidence", "Survival", "`given`", "`rmst`", "Median", "Difference: risk", "`rmst`"
    heading("Design", *kinds)
    for name, design in DESIGNS.items():
        covered = in_parallel(partial(covers, name, truth(design)), runs)
        row(name, *(f"{share:.3f}" for share in covered.mean(axis=1)))


MGUS2 = """
with(mgus2[!is.na(mgus2$mspike + mgus2$hgb + mgus2$creat), ], list(
    time=ifelse(pstat == 1, ptime, futime) / 12, cause=ifelse(pstat == 1, 1, 2 * death),
    X=cbind(age, sex == "M", mspike, hgb, creat)))
"""
COX = """
frame <- data.frame(time, cause, X)
fit <- CSC(Hist(time, cause) ~ X1 + X2 + X3 + X4 + X5, frame[train == 1, ])
list(risk=predictRisk(fit, frame[train == 0, ], times=times, cause=1, product.limit=FALSE))
"""
SCORE = """
out <- Score(list(model=risk), Hist(time, cause) ~ 1, data.frame(time, cause), cause=1,
             times=times, se.fit=FALSE, contrasts=FALSE)
list(brier=out$Brier$score$Brier, auc=out$AUC$score$AUC)
"""


def mgus2(times=(5.0, 10.0, 20.0), repeats=5):
    data = bridge.evaluate(MGUS2, bridge.environment("survival"))
    y, X = Surv(data["time"], data["cause"], event=1, censored=0), data["X"]

    def in_r(code, **arrays):
        return bridge.evaluate(code, bridge.environment("riskRegression", **data, **arrays))

    def predicted(res, train, which="incidence"):
        return res.predict(X[~train], which, times).to_numpy()

    def one_minus_survival(train):
        res = LinYingHazards(Surv(y.time, y.status)[train], X[train]).fit()
        return 1 - predicted(res, train, "survival")

    methods = {
        "cause-specific Cox models": lambda train: in_r(COX, train=train, times=times)["risk"],
        "`fit`": lambda train: predicted(LinYingHazards(y[train], X[train]).fit(), train),
        "`fast_signature`": lambda train: predicted(
            fast_signature(y[train], X[train], rng=0), train
        ),
        "`fit`, with deaths as censoring": one_minus_survival,
    }
    heading("Method", *(f"Brier at {t:g}" for t in times), *(f"AUC at {t:g}" for t in times))
    for name, method in methods.items():
        scores = []
        for repeat in range(repeats):
            folds, risk = generator("mgus2", repeat).permutation(len(X)) % 10, np.empty((len(X), 3))
            for fold in range(10):
                risk[folds == fold] = method(folds != fold)
            found = in_r(SCORE, risk=risk, times=times)
            scores.append(np.r_[found["brier"], found["auc"]])
        plain, brier, auc = np.split(np.mean(scores, axis=0), 3)
        row(name, *(f"{x:.4f}" for x in brier), *(f"{x:.3f}" for x in auc))
    row("no covariates", *(f"{x:.4f}" for x in plain), "", "", "")


def speed(n=100_000, p=20):
    rng = generator("speed")
    X = np.c_[rng.integers(2, size=n), rng.uniform(size=(n, p - 1))]
    death, end = rng.exponential(1 / (0.1 + 0.05 * X[:, 0] + 0.1 * X[:, 1])), rng.uniform(2, 8, n)

    def fit(n_causes, cov_type="nonrobust"):
        y = Surv(
            np.minimum(death, end),
            (death < end) * (1 + np.arange(n) % n_causes),
            event=1,
            censored=0,
        )
        return lambda: LinYingHazards(y, X).fit(cov_type)

    heading(f"{n:,} x {p}", "Five causes", "One cause", "Ratio", "To a fit alone")
    for cov_type in ("nonrobust", "robust"):
        fits = fit(5, cov_type), fit(1, cov_type)
        five, one, alone = medians(*(lambda own=own: own().by_cause for own in fits), fits[1])
        row(
            f"`by_cause`, {cov_type}",
            show(five),
            show(one),
            f"{five / one:.2f}",
            f"{five / alone:.2f}",
        )

    heading("`get_margeff` at five times", "Time", "Memory")
    for n_causes, cov_type in ((2, "nonrobust"), (2, "robust"), (5, "nonrobust")):
        job = partial(fit(n_causes, cov_type)().get_margeff, 0, times=[1, 2, 3, 4, 5])
        seconds = seconds_of(job)
        tracemalloc.start()
        job()
        row(
            f"{n_causes} causes, {cov_type}",
            show(seconds),
            f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB",
        )
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    for part in (coverage, mgus2, speed):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
