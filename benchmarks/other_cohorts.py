"""Models in another cohort: python -m benchmarks.other_cohorts [part ...]

The parts are `pairs`, which needs R's glmnet, `alarms`, `censoring` and `skewed`.
"""

import sys
import warnings
from collections import Counter
from itertools import permutations

import numpy as np
import pandas as pd
from sksurv.metrics import brier_score, concordance_index_censored
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv as Outcome
from SurvSet.data import SurvLoader

from statsmodels_fast import LinYingHazards, Surv, fast_signature, validate

from .real_studies import STUDIES, Cox, load
from .timing import heading, row

SEED = 2026
BREAST = ["gse1992", "gse3143", "gse4335"]
HORIZON = 36  # months


def breast_cancer(name):
    data = SurvLoader().load_dataset(name)["df"]
    genes = data.filter(like="num_HS_")
    outcome = Outcome.from_arrays(data["event"] == 1, np.maximum(data["time"], 1e-6))
    return outcome, genes.fillna(genes.mean()).loc[:, genes.std() > 0]


def standardised(X):
    return ((X - X.mean()) / X.std()).to_numpy()


def predictions(y, X, new, seed):
    """Each method's scores in the new cohort, and its survival at the horizon."""
    signature, panel = (fast_signature(y, X, k=k, rng=seed) for k in (None, 50))
    ridge, lasso = (Cox(y, standardised(X), seed, mix) for mix in (0, 1))
    methods = [(signature, new, {}), *((own, new, {"rescale": True}) for own in (signature, panel))]
    methods += [(own, standardised(new), {}) for own in (ridge, lasso)]
    for model, rows, options in methods:
        yield model.predict(rows, **options), model.predict(rows, "survival", [HORIZON], **options)
    times, survival = kaplan_meier_estimator(y["event"], y["time"])
    yield np.zeros(len(new)), np.full((len(new), 1), survival[times <= HORIZON][-1])


def pairs(seeds=3):
    """Concordance and Brier score, by scikit-survival, on the genes that both cohorts have."""
    names = "As measured", "Rescaled", "Rescaled, `k=50`", "Cox ridge", "Cox lasso", "Kaplan-Meier"
    heading("Fitted to, judged in", *names)
    cohorts, found = {name: breast_cancer(name) for name in BREAST}, {}
    for first, second in permutations(cohorts, 2):
        (y, X), (own, new) = cohorts[first], cohorts[second]
        genes = X.columns.intersection(new.columns)
        with warnings.catch_warnings(action="ignore"):
            scores = [
                (
                    concordance_index_censored(own["event"], own["time"], linear)[0],
                    brier_score(own, own, np.asarray(survival), [HORIZON])[1].item(),
                )
                for seed in range(seeds)
                for linear, survival in predictions(y, X[genes], new[genes], seed)
            ]
        found[first, second] = np.reshape(scores, (seeds, -1, 2)).mean(axis=0)
        row(f"{first}, {second}", *(f"{c:.3f} ({b:.3f})" for c, b in found[first, second]))
    row("**Mean**", *(f"{c:.3f} ({b:.3f})" for c, b in np.mean(list(found.values()), axis=0)))


KINDS = {
    "range": "The new values",
    "lost": "missing in every row",
    "unit": "unit",
    "overlap": "not external",
}


def doubts(job, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = job(*arguments)
    said = [str(w.message) for w in caught] + getattr(result, "_notes", [])
    return [kind for kind, words in KINDS.items() if any(words in message for message in said)]


def clinical_studies():
    """SurvSet's studies with few covariates, as measured, and with their gaps."""
    loader = SurvLoader()
    for name in loader.df_ds.query("~is_td and 2 <= n_num < 40 and n >= 150")["ds"]:
        data = loader.load_dataset(name)["df"].head(5000)
        X = data.filter(regex="^num_")
        yield Surv(data["time"].clip(1e-6).to_numpy(), data["event"].to_numpy() == 1), X.to_numpy()


def alarms():
    """A ridge of half of a study meets rows of the other half, so every alarm is false."""
    sizes = 1, 3, 10, 30
    heading("Studies", *(f"`predict`, {size} rows" for size in sizes), "`validate`")
    rng = np.random.default_rng(SEED)
    expression = [(Surv(y["time"], y["event"]), X) for y, X in map(load, STUDIES["test"])]
    for kind, studies in (("expression", expression), ("clinical", list(clinical_studies()))):
        fired, tried = Counter(), Counter()
        for y, X in studies * 5:
            old, new = np.array_split(rng.permutation(len(X)), 2)
            with warnings.catch_warnings(action="ignore"):
                res = LinYingHazards(y[old], X[old], impute="mean").fit_regularized(
                    "ridge", alpha=1
                )
            jobs = [
                (n, res.predict, X[rng.choice(new, n, False)]) for n in sizes for _ in range(20)
            ]
            for key, *job in [*jobs, (0, validate, res, y[new], X[new])]:
                fired[key] += bool(doubts(*job))
                tried[key] += 1
        row(f"{len(studies)} {kind}", *(f"{fired[n]} of {tried[n]:,}" for n in (*sizes, 0)))


def censoring(runs=400):
    """Coverage on 1,000 rows, where the hazard of censoring is a function of the true index."""
    names = ["Brier at 4", "AUC at 4", "Observed/expected at 4", "Calibration slope"]
    heading("Censoring's hazard", "Modelled", *names)
    designs = {
        "constant": lambda index: 0.12,
        "a little higher at high risk": lambda index: 0.12 * np.exp(0.15 * index),
        "in proportion to the event's": lambda index: 0.12 * np.exp(index),
        "lower at high risk": lambda index: 0.12 * np.exp(-0.7 * index),
        "four times as high in the top third": lambda index: np.where(index > 0.4, 0.28, 0.07),
    }
    rng = np.random.default_rng(SEED)

    def cohort(n, rate):
        X = rng.standard_normal((n, 2))
        index = X @ [0.8, 0.4]
        death, end = rng.exponential(10 / np.exp(index)), rng.exponential(1 / rate(index), n)
        return Surv(np.minimum(death, end), death <= end), X

    def table(res):
        return pd.concat([res.metrics, res.calibration_measures]).loc[names]

    model = fast_signature(*cohort(600, designs["constant"]), rng=0)
    truth = table(validate(model, *cohort(400_000, lambda index: 1e-9), times=[4]))["estimate"]
    for name, rate in designs.items():
        results = [validate(model, *cohort(1000, rate), times=[4]) for _ in range(runs)]
        covered = [(t["lower"] <= truth) & (truth <= t["upper"]) for t in map(table, results)]
        modelled = np.mean(["Censoring depends" in str(res.summary()) for res in results])
        row(name, *(f"{share:.0%}" for share in (modelled, *np.mean(covered, axis=0))))


def skewed():
    """Out of fold, on laboratory values as they are measured, at the median event time."""
    heading("Study", "Top 3%: predicted", "observed", "Top 20%: predicted", "observed")
    for name in ("flchain", "support2", "rott2"):
        data = SurvLoader().load_dataset(name)["df"]
        X = pd.get_dummies(data.filter(regex="^(num_|fac_sex)"), drop_first=True)
        X = X.fillna(X.median()).to_numpy(float)
        y = Surv(data["time"].to_numpy(), data["event"].to_numpy() == 1)
        time, risks = np.median(y.time[y.status == 1]), np.empty(len(X))
        folds = np.random.default_rng(SEED).permutation(len(X)) % 5
        for rows in folds == np.arange(5)[:, None]:
            res = fast_signature(y[~rows], X[~rows], rng=0)
            risks[rows] = res.predict(X[rows], "incidence", [time])[time]
        cells = []
        for top in risks > np.quantile(risks, [[0.97], [0.8]]):
            times, survival = kaplan_meier_estimator(y.status[top] == 1, y.time[top])
            cells += [risks[top].mean(), 1 - survival[times <= time][-1]]
        row(f"{name}, {len(X):,} rows", *(f"{risk:.2f}" for risk in cells))


if __name__ == "__main__":
    for part in (pairs, alarms, censoring, skewed):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
