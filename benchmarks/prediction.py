"""Signatures and their validation in simulation: python -m benchmarks.prediction [part ...]

The parts are `sparse`, `coverage` and `noise`.
"""

import sys

import numpy as np
import pandas as pd
from SurvSet.data import SurvLoader

from statsmodels_fast import Surv, cross_validate, fast_isis, fast_signature, simulate, validate

from .timing import heading, row

SEED = 2026


def sparse(runs=30):
    """Concordance and calibration on 1,000 new rows."""
    heading("Design", "Signature", "`fast_isis`", "Median size", "Calibration error")
    for case in "abcd":
        found = {}
        for link in ("logit", "cox", "log"):
            for run in range(runs):
                study = simulate.isis_design(case, n=1300, link=link, rng=[SEED, run])
                old, new = ((study.endog[rows], study.exog[rows]) for rows in np.s_[:300, 300:])
                signature = fast_signature(*old, rng=run)
                time = np.median(old[0].time)
                predicted = signature.predict(new[1], "survival", [time])[time]
                true = np.exp(-time * simulate.hazard(new[1] @ study.coefs, link))
                fifths = pd.qcut(predicted.rank(method="first"), 5, labels=False)
                found[link, run] = [
                    *(validate(res, *new).concordance for res in (signature, fast_isis(*old))),
                    len(signature.selected),
                    (predicted - true).groupby(fifths).mean().abs().mean(),
                ]
        table = pd.DataFrame(found).T
        ours, theirs = (
            " / ".join(f"{c:.3f}" for c in table[j].groupby(level=0, sort=False).mean())
            for j in (0, 1)
        )
        row(f"case {case}", ours, theirs, f"{table[2].median():g}", f"{table[3].mean():.3f}")


def cohort(design, n, rng):
    """An outcome, 100 features of which the first is clinical, and further options."""
    X, options = rng.standard_normal((n, 100)), {}
    if design == "clusters of four":
        options["groups"] = groups = np.arange(n) // 4
        X = np.sqrt(0.3) * X + np.sqrt(0.7) * X[groups]
    if design == "skewed, log-normal times, ties":
        X = np.exp(0.7 * X)
    index = {"noise": 0 * X[:, 0], "many weak": X[:, 0] + 0.15 * X.sum(axis=1)}.get(
        design, X[:, :4] @ [1, 1, -1, 0.7]
    )
    if "groups" in options:
        index = index + rng.standard_normal(n)[groups]
    if design == "skewed, log-normal times, ties":
        death = np.ceil(4 * np.exp(1 - 0.6 * index + rng.standard_normal(n))) / 4
        dropout = np.ceil(rng.uniform(0, 16, n)) / 4
        return Surv(np.minimum(death, dropout), death <= dropout), X, options
    rate = 0.3
    if design == "strata and sampling weights":
        options["strata"] = strata = np.arange(n) % 2
        index, rate = index + strata, 0.15 + 0.45 * strata
    y = simulate.outcome(
        index, link="logit" if design == "few strong" else "cox", censoring_rate=rate, rng=rng
    )
    if design == "strata and sampling weights":
        rows = np.flatnonzero(rng.uniform(size=n) < np.where(X[:, 0] > 0, 1, 0.4))
        return (
            y[rows],
            X[rows],
            {"weights": np.where(X[rows, 0] > 0, 1, 2.5), "strata": strata[rows]},
        )
    return y, X, options


DESIGNS = [
    "noise",
    "few strong",
    "many weak",
    "skewed, log-normal times, ties",
    "clusters of four",
    "strata and sampling weights",
]


def intervals(result):
    """The estimates and the two limits, of ten measures and then of their added values."""
    added = result.added_value.rename(columns={"difference": "estimate"})
    table = pd.concat([result.metrics, added])
    return table["estimate"], table["lower"] - 1e-12, table["upper"] + 1e-12


def describe(hits):
    """The mean and the lowest coverage among the measures, and among their added values."""
    return "; ".join(f"{part.mean():.2f} ({part.min():.2f})" for part in np.split(hits, [10]))


def coverage(runs=80, designs=DESIGNS):
    """A model's true performance is that on 10,000 more rows.

    Ten folds estimate the mean for models of 90% of the rows. That is compared too with the one
    model of all rows, which is a little better and varies.
    """
    heading("Design", "Another cohort", "Out of fold", "Out of fold, for the final model")
    for design in designs:
        # The worse stratum's follow-up can end before time 1.
        times = {"times": [0.25, 0.5] if design.startswith("strata") else [0.5, 1]}
        rng, found = np.random.default_rng([SEED, DESIGNS.index(design)]), []
        *population, sides = cohort(design, 10_000, rng)
        for _ in range(runs):
            (*old, own), (*new, others), (*fewer, theirs) = (
                cohort(design, n, rng) for n in (200, 200, 180)
            )
            final = fast_signature(*old, keep=[0], rng=rng, **own)
            smaller = fast_signature(*fewer, keep=[0], rng=rng, **theirs)
            results = [
                validate(final, *new, **others, **times),
                cross_validate(*old, method="signature", keep=[0], rng=rng, **own, **times),
                *(validate(model, *population, **sides, **times) for model in (final, smaller)),
            ]
            found.append([intervals(result) for result in results])
        outside, held_out, final, smaller = np.transpose(found, (1, 2, 0, 3))
        pairs = (outside, final[0]), (held_out, smaller[0].mean(axis=0)), (held_out, final[0])
        shares = [
            ((lower <= true) & (true <= upper)).mean(axis=0) for (_, lower, upper), true in pairs
        ]
        row(design, *map(describe, shares))


CLINICAL = {
    "nki70": "num_Age + fac_Diam + fac_N + fac_ER + fac_Grade",
    "veteran": "num_karno + num_age + fac_celltype",
}


def noise(runs=150):
    """How often 500 features of noise change a measure at the 5% level, for better or worse."""
    heading(
        "Study",
        "Method",
        "Harrell's C: better",
        "worse",
        "Any one measure, at most: better",
        "worse",
    )
    for name, terms in CLINICAL.items():
        data = SurvLoader().load_dataset(name)["df"]
        for method in ("signature", "isis"):
            rng, verdicts = np.random.default_rng(SEED), []
            for _ in range(runs):
                genes = rng.standard_normal((len(data), 500))  # noqa: F841
                formula = f"Surv(time, event) ~ {terms} + genes"
                table = cross_validate(formula, data, method=method, folds=5, rng=rng).added_value
                gain = table["difference"] * np.where(table.index.str.contains("Brier"), -1, 1)
                verdicts.append([(table["pvalue"] < 0.05) & side for side in (gain > 0, gain < 0)])
            shares = np.mean(verdicts, axis=0)
            row(name, method, *(f"{x:.3f}" for x in (*shares[:, 0], *shares.max(axis=1))))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["sparse", "coverage", "noise"]:
        {"sparse": sparse, "coverage": coverage, "noise": noise}[part]()
