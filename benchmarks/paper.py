"""The paper's Tables 1, 2 and 3, beside its printed values: python -m benchmarks.paper

An entry reads "ours ± Monte Carlo error (the paper's)". A star marks a difference of more than
two standard errors, counting both studies' errors and the paper's rounding. Table 3's Cox column
needs R's SIS package, at version 0.8-8.
"""

import argparse
import warnings
import zlib
from multiprocessing import Pool
from pathlib import Path

import numpy as np
import pandas as pd

from statsmodels_fast import PBIC, SCAD, DataWarning, fast_isis, fast_sis, simulate
from tests.parity import bridge

from .timing import heading, row, seconds_of, show

PRINTED = pd.read_csv(Path(__file__).with_name("paper_values.csv"), comment="#")
PAPER_RUNS = 100
CELL_NAMES = {1: "Link, correlation, true features", 2: "Distribution, dependence", 3: "Link, case"}


def draw(table, cell, run):
    rng, words = np.random.default_rng([table, zlib.crc32(cell.encode()), run]), cell.split()
    if table == 1:
        return simulate.sis_design(link=words[0], rho=float(words[1]), s=int(words[2]), rng=rng)
    if table == 2:
        return simulate.censoring_design(distribution=words[0], dependence=float(words[1]), rng=rng)
    return simulate.isis_design(words[1], link=words[0], rng=rng)


def one_run(table, cell, measures, run):
    """Minimum model sizes; for iterated screens, the true features found and the model's size."""
    study, out = draw(table, cell, run), {}
    for statistic, *iterated in map(str.split, measures):
        options = {"statistic": statistic, "n_jobs": 1}
        if not iterated:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                scores = fast_sis(study.endog, study.exog, **options).scores
            out[statistic] = simulate.minimum_model_size(scores, study.true_features)
        elif iterated == ["true"]:
            isis = fast_isis(study.endog, study.exog, k=17, penalty=SCAD(), tune=PBIC(), **options)
            out[f"{statistic} true"] = np.isin(isis.selected_idx, study.true_features).sum()
            out[f"{statistic} size"] = len(isis.selected)
    return out


def compare(values, measure, printed):
    """Our estimate, its Monte Carlo error, and whether it differs from the printed value."""
    if " " in measure:
        estimate, error, rounding = values.mean(), values.std(ddof=1) / np.sqrt(len(values)), 0.05
    else:
        resampled = np.random.default_rng(0).choice(values, (2000, len(values)))
        estimate, error, rounding = np.median(values), np.median(resampled, axis=1).std(), 0.5
    both = error * np.sqrt(1 + len(values) / PAPER_RUNS)
    return estimate, error, abs(estimate - printed) > 2 * both + rounding


def reproduce(table, runs, pool):
    printed = PRINTED[(PRINTED["table"] == table) & ~PRINTED["measure"].str.startswith("Cox")]
    measures, far, largest = list(printed["measure"].unique()), 0, 0.0
    print(f"\n### Table {table}")
    heading(CELL_NAMES[table], *measures)
    for cell, values in printed.groupby("cell", sort=False):
        ours = pd.DataFrame(
            pool.starmap(one_run, [(table, cell, measures, r) for r in range(runs)])
        )
        entries = []
        for measure, value in zip(values["measure"], values["value"], strict=True):
            estimate, error, differs = compare(ours[measure].to_numpy(), measure, value)
            digits = 2 if " " in measure else 1 if estimate < 20 else 0
            entries.append(
                f"{round(estimate, digits):g} ± {error:.{digits}f} ({value:g})"
                + r"\*" * int(differs)
            )
            far += differs
            if table == 1 and cell.split()[1] != "0":
                largest = max(largest, abs(estimate - value))
        row(cell.replace(" ", ", "), *entries)
    print(f"\n{far} of {len(printed)} entries have a star.", end=" " if table == 1 else "\n")
    if table == 1:
        print(f"With correlation, the largest difference is {largest:g}.")


COX_ISIS = """
invisible(capture.output(fit <- suppressWarnings(
    SIS(X, survival::Surv(time, status), family="cox", penalty="lasso", tune="bic", nsis=17))))
list(selected=fit$ix - 1)
"""


def beside_cox(cell, run):
    """True features, model size and seconds: of R's iterated Cox screen, and of our default."""
    study, found = draw(3, cell, run), []
    data = {"X": study.exog, "time": study.endog.time, "status": study.endog.status}
    scope = bridge.environment("SIS", **data)
    fast_isis(study.endog, study.exog[:, :50], n_jobs=1)  # loads the kernels
    seconds = [
        seconds_of(lambda: found.append(bridge.evaluate(COX_ISIS, scope)["selected"])),
        seconds_of(
            lambda: found.append(fast_isis(study.endog, study.exog, k=17, n_jobs=1).selected_idx)
        ),
    ]
    return [
        [np.isin(own, study.true_features).sum(), len(own), time]
        for own, time in zip(found, seconds, strict=True)
    ]


def cox_column(runs, pool):
    if not (version := pool.apply(bridge.version, ["SIS"])):
        print("\nR's SIS package is not installed, so Table 3 has no Cox column.")
        return
    printed = PRINTED[PRINTED["measure"].str.startswith("Cox")].pivot(
        index="cell", columns="measure", values="value"
    )
    cells = PRINTED.query("table == 3")["cell"].unique()
    results = np.array(
        [pool.starmap(beside_cox, [(cell, r) for r in range(runs)]) for cell in cells]
    )
    print(f"\n### Table 3's Cox column, by SIS {version}")
    heading("Link, case", "Cox true", "Cox size", "Our default: true", "size")
    lines = [(cell, own, printed.loc[cell]) for cell, own in zip(cells, results, strict=True)]
    for name, own, theirs in [*lines, ("**all**", np.vstack(results), printed.mean())]:
        counts = own[:, :, :2].reshape(len(own), -1)
        entries = [f"{x.mean():.2f} ± {x.std(ddof=1) / np.sqrt(len(x)):.2f}" for x in counts.T]
        cox = (
            f"{entry} ({theirs[m]:.2g})"
            for entry, m in zip(entries, ("Cox true", "Cox size"), strict=False)
        )
        row(name.replace(" ", ", "), *cox, *entries[2:])
    cox, ours = results[..., 2].mean(axis=(0, 1))
    print(f"\nA study takes {show(cox)} in SIS and {show(ours)} here, on one core each.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", type=int, default=[1, 2, 3])
    parser.add_argument("--runs", type=int, default=PAPER_RUNS)
    parser.add_argument("--cox-runs", type=int, default=10)
    arguments = parser.parse_args()
    with Pool() as processes:
        for number in arguments.tables:
            reproduce(number, arguments.runs, processes)
        if 3 in arguments.tables:
            cox_column(arguments.cox_runs, processes)
