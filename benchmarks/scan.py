"""Many outcomes at once: python -m benchmarks.scan [name of a part] [words of a design's name]

The other sides need grab2 and plink2 on the PATH, and R's survival. Set BASELINE to the folder of
another version of this package, for the loop of `fast_sis` to be that version's. The genotypes take
1.3 GB in a temporary folder.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from statsmodels_fast import DataWarning, Surv, fast_scan, fast_sis, open_genotypes
from tests.parity import bridge

from . import cohorts, scan_designs
from .null_pvalues import FIRST_REPORTED, generator
from .scale import in_new_process
from .timing import describe_machine, heading, medians, row, show

LEVELS = np.array([1e-2, 1e-4, 1e-6])


def null_pvalues(design, run, p, m):
    study = scan_designs.DESIGNS[design](generator(design, run), p)
    outcomes = {j: study.draw_outcome() for j in range(m)}
    pvalues = fast_scan(outcomes, study.features, **study.options).pvalues.to_numpy()
    return pvalues[~np.isnan(pvalues)]


def levels(*words, first=FIRST_REPORTED, studies=5):
    """Each study has 20,000 features and 100 outcomes."""
    heading("Design", "Below 0.01", "Below 1e-4, per 10,000", "Below 1e-6, per million")
    for design in scan_designs.DESIGNS:
        if all(word in design for word in words):
            runs = [null_pvalues(design, first + run, 20_000, 100) for run in range(studies)]
            near, far, farthest = np.mean(np.concatenate(runs)[:, None] < LEVELS, axis=0)
            row(design, f"{near:.2%}", f"{far * 1e4:.2f}", f"{farthest * 1e6:.1f}")


def outcomes_of(table):
    """The names of a table's times, of its statuses and of its covariates."""
    return (table.filter(regex=f"^{start}").columns for start in ("time", "status", "c"))


def from_files(genotypes, method=fast_scan):
    """From the files to each outcome's table of summary statistics."""
    table = pd.read_csv(Path(genotypes).with_suffix(".txt"), sep="\t", index_col=0)
    times, statuses, covariates = outcomes_of(table)
    outcomes = {t: Surv(table[t], table[s]) for t, s in zip(times, statuses, strict=True)}
    options = {"exog": open_genotypes(genotypes), "adjust": table[covariates], "impute": "mean"}
    if method is fast_sis:
        return [fast_sis(outcome, **options).gwas_table() for outcome in outcomes.values()]
    scan = fast_scan(outcomes, **options)
    return [scan.gwas_table(name) for name in outcomes]


def grab(genotypes, table):
    """GRAB's SPACox, with chunks small enough for both of its threads to have work."""
    times, statuses, covariates = outcomes_of(table)
    source = "--bfile cohort" if genotypes.suffix == ".bed" else "--bgen cohort.bgen ref-first"
    words = (
        f"--method SPACox {source} --pheno cohort.txt --threads 2 --chunk-size 256 --out out "
        f"--pheno-name {','.join(times + ':' + statuses)} --covar-name {','.join(covariates)}"
    )
    subprocess.run(["grab2", *words.split()], cwd=genotypes.parent, check=True, capture_output=True)
    return genotypes.parent / f"out.{times[0]}_{statuses[0]}.SPACox"


def beside_grab(name, genotypes, table, repeats):
    table.to_csv(genotypes.with_suffix(".txt"), sep="\t")
    code = f"from benchmarks.scan import from_files\nfrom_files({str(genotypes)!r})\nprint(peak())"
    (peak,) = in_new_process(code)  # This also compiles the kernels.
    jobs = [partial(from_files, genotypes)]
    jobs += [partial(grab, genotypes, table)] if shutil.which("grab2") else []
    own, *theirs = medians(*jobs, repeats=repeats)
    faster = [f"{show(time)}: {time / own:.3g}x faster" for time in theirs] or ["not installed"]
    row(name, show(own), f"{peak:.0f} MB", *faster)


def genotypes():
    heading("100,000 people, 12 covariates", "Time", "Memory", "GRAB")
    with tempfile.TemporaryDirectory() as folder:
        bed = Path(folder, "cohort.bed")
        table = cohorts.write_genotypes(bed.with_suffix(""), 100_000, 50_000)
        beside_grab("50,000 variants, one outcome", bed, table, 3)
        beside_grab("50,000 variants, 20 outcomes", bed, cohorts.more_outcomes(table, 20), 1)


def dosages():
    heading("100,000 people, 12 covariates", "Time", "Memory", "GRAB")
    with tempfile.TemporaryDirectory() as folder:
        table = cohorts.write_genotypes(f"{folder}/cohort", 100_000, 5000)
        cohorts.impute(f"{folder}/cohort")
        bgen = Path(folder, "cohort.bgen")
        beside_grab("5,000 BGEN dosages, one outcome", bgen, table, 3)
        beside_grab("5,000 BGEN dosages, 20 outcomes", bgen, cohorts.more_outcomes(table, 20), 1)


LOOP = """
import sys, time, warnings, numpy as np
from statsmodels_fast import Surv, fast_sis
warnings.simplefilter("ignore")
X, covariates, outcomes = (np.load(f"{sys.argv[1]}/{name}.npy") for name in "XZY")
def screen(time, status):
    return fast_sis(Surv(time, status), X, adjust=covariates, missing="drop").table
screen(*outcomes[0])
start = time.perf_counter()
for outcome in outcomes:
    screen(*outcome)
print(time.perf_counter() - start)
"""


def atlas():
    heading("50,000 people, 10 covariates", "Time", "Significant", "A loop of `fast_sis`")
    outcomes, X, covariates = cohorts.atlas()
    scan = partial(fast_scan, outcomes, X, adjust=covariates)
    share = len(scan().hits()) / (len(outcomes) * X.shape[1])
    (own,) = medians(lambda: scan().hits(), repeats=3)
    with tempfile.TemporaryDirectory() as folder:
        times = [(y.time, y.status) for y in outcomes.values()]
        for name, values in zip("XZY", (X, covariates, times), strict=True):
            np.save(f"{folder}/{name}.npy", values)
        command = [sys.executable, "-c", LOOP, folder]
        loop = float(subprocess.check_output(command, cwd=os.environ.get("BASELINE")))
    cells = show(own), f"{share:.1%}", f"{show(loop)}: {loop / own:.3g}x faster"
    row("3,000 proteins, 300 outcomes", *cells)


COXPH = """
fits <- apply(G, 2, function(g) summary(coxph(Surv(time, status) ~ g + Z))$coefficients[1, c(1, 3)])
list(coef=fits[1, ], se=fits[2, ])
"""


def gaps_to_screens(name, z, screened):
    """A hit is beyond 4 in either. The gap is relative to the screen's z."""
    gaps = np.abs(z / screened - 1)[np.fmax(np.abs(z), np.abs(screened)) > 4]
    cells = f"{np.mean(gaps <= 0.05):.1%}", f"{np.median(gaps):.1%}", f"{gaps.max():.1%}"
    row(name, f"{len(gaps):,}", *cells)


def agreement():
    heading("Features", "Hits", "Within 5% of `fast_sis`'s z", "Typical gap", "Largest gap")
    outcomes, X, covariates = cohorts.atlas(m=40, seed=FIRST_REPORTED)
    z = fast_scan(outcomes, X, adjust=covariates).z.to_numpy()
    screen = partial(fast_sis, exog=X, adjust=covariates, statistic="logrank", missing="drop")
    screened = np.array([screen(outcome).scores for outcome in outcomes.values()]).T
    gaps_to_screens("normal proteins", z[1::2], screened[1::2])
    gaps_to_screens("log-normal proteins", z[::2], screened[::2])
    with tempfile.TemporaryDirectory() as folder:
        effects = np.random.default_rng(5).uniform(-0.3, 0.3, 200)
        table = cohorts.write_genotypes(f"{folder}/cohort", 100_000, 2000, FIRST_REPORTED, effects)
        y, bed = Surv(table["time"], table["status"]), open_genotypes(f"{folder}/cohort.bed")
        options = {"adjust": table.iloc[:, 2:], "impute": "mean"}
        screened = fast_sis(y, bed, statistic="logrank", **options).scores.to_numpy()
        gaps_to_screens("variants", fast_scan(y, bed, **options).z.to_numpy()[:, 0], screened)


def hazard_ratios():
    """Thirty variants matter. `coxph` fits those and 90 others, with straight covariates."""
    names = "Largest z", "Largest gap to `coxph`", "Typical gap", "Correlation with GRAB"
    heading("Rows, covariates, events", "Function", "Variants", *names)
    effects = np.random.default_rng(5).uniform(-0.4, 0.4, 30)
    for n, k, events in ((100_000, 12, 0.11), (20_000, 4, 0.11), (5000, 2, 0.5)):
        with tempfile.TemporaryDirectory() as folder:
            bed = Path(folder, "cohort.bed")
            table = cohorts.write_genotypes(bed.with_suffix(""), n, 2000, 5, effects, events, k)
            table.to_csv(bed.with_suffix(".txt"), sep="\t")
            found = {
                method.__name__: from_files(bed, method)[0] for method in (fast_sis, fast_scan)
            }
            G, theirs = np.asarray(open_genotypes(bed)[:, :120]), pd.Series(dtype=float)
            if shutil.which("grab2"):
                theirs = pd.read_csv(grab(bed, table), sep="\t", index_col="ID")["P"]
        common = np.flatnonzero((G > 0).sum(axis=0) >= 100)
        G = np.where(np.isnan(G), np.nanmean(G, axis=0), G)[:, common]
        data = {"time": table["time"], "status": table["status"], "Z": table.iloc[:, 2:], "G": G}
        cox = bridge.evaluate(COXPH, bridge.environment("survival", **data))
        inside = np.abs(cox["coef"]) <= np.log(1.5)
        largest = np.abs(cox["coef"] / cox["se"])[inside].max()
        for name, ours in found.items():
            gaps = np.abs(np.log(ours["hazard_ratio"].iloc[common]) - cox["coef"]) / cox["se"]
            correlation = np.log(theirs[theirs > 0]).corr(-ours["neg_log_10_p_value"])
            cells = (
                f"{gaps[inside].max():.2f}",
                f"{gaps[inside].median():.2f}",
                f"{correlation:.4f}",
            )
            study = f"{n:,}, {k}, {events:.0%}"
            row(study, f"`{name}`", str(inside.sum()), f"{largest:.0f}", *cells)


PARTS = [genotypes, dosages, atlas, agreement, hazard_ratios, levels]

if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    describe_machine()
    for part in PARTS:
        if sys.argv[1:2] in ([], [part.__name__]):
            part(*sys.argv[2:])
