"""Cohorts with many rows: python -m benchmarks.biobank [names of parts]

The other sides need R's glmnet, and adelie. Set ADELIE_PYTHON if that is in another environment.
"""

import io
import os
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import statsmodels_fast as fast
from statsmodels_fast import CV, DataWarning, LinYingHazards, Surv, fast_isis, fast_sis

from . import cohorts
from .timing import describe_machine, heading, medians, row, seconds_of, show

study = cache(cohorts.proteomics)


def beside(name, ours, other, floor, repeats):
    own, least = medians(ours, floor, repeats=repeats)
    row(name, show(own), f"{other}: {show(least)}", f"{own / least:.2g}x as long")


def compile_kernels():
    y, X = cohorts.proteomics(5000, 600)
    fast_isis(y, X), fast_sis(y, np.exp(X)), LinYingHazards(y, X).fit_path(max_features=9)


def proteomics():
    heading("50,000 x 3,000 proteins", "Time", "Beside", "Ratio")
    compile_kernels()
    (y, X), v = study(), np.ones(50_000, np.float32)
    assert 0.3 < np.mean(fast_sis(y, X).pvalues < 0.05 / 3000) < 0.36
    beside("`fast_sis`", partial(fast_sis, y, X), "`v @ X`", partial(np.matmul, v, X), 9)
    skewed = partial(fast_sis, y, np.exp(X / 2))
    beside("the same, log-normal", skewed, "`v @ X`", partial(np.matmul, v, X), 3)
    wide = X.astype(float)
    gram = "`X.T @ X`", lambda: wide.T @ wide
    beside("`fast_isis`", partial(fast_isis, y, X), *gram, 3)
    beside("`fit()`", lambda: LinYingHazards(y, X).fit(), *gram, 3)
    tracemalloc.start()
    found = fast_isis(y, X).selected_idx
    share = tracemalloc.get_traced_memory()[1] / X.nbytes
    tracemalloc.stop()
    print(f"\nfast_isis finds {np.sum(found < 60)} true and {np.sum(found >= 60)} other features.")
    print(f"Its extra memory is {share:.0%} of the matrix.")


ADELIE = """
import sys, time, adelie, numpy as np
X, (stop, status) = np.asfortranarray(np.load("X.npy")), np.load("y.npy").astype(np.float32)
print(flush=True)
start, cox = time.perf_counter(), adelie.glm.cox(0 * stop, stop, status)
adelie.cv_grpnet(X, cox, n_threads=2, seed=0, progress_bar=False, **{grid})
print(time.perf_counter() - start)
"""
GLMNET = """
suppressPackageStartupMessages(library(glmnet))
X <- matrix(readBin("X.bin", "double", 1.5e8, size=4), 50000)
y <- matrix(readBin("y.bin", "double", 1e5), 50000, dimnames=list(NULL, c("time", "status")))
cat("\\n"); flush(stdout())
tune <- function() cv.glmnet(X, y, family="cox", nfolds=5, nlambda={size}, lambda.min.ratio={ratio})
cat(system.time(tune())[3])
"""


def within(limit, command, folder):
    """The seconds that a command reports after its first line; None if it overruns the limit."""
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as child:
        child.stdout.readline()
        try:
            return float(child.communicate(timeout=limit)[0])
        except subprocess.TimeoutExpired:
            child.kill()


def lasso():
    """The others get the stretch of the grid that we needed, and may take six times as long."""
    heading("50,000 x 3,000 proteins", "Time", "Beside", "Ratio")
    compile_kernels()
    (y, X), fits = study(), []
    tune = partial(LinYingHazards(y, X).fit_regularized, alpha=CV(rng=0))
    (own,) = medians(lambda: fits.append(tune()), repeats=3)
    wide, alphas, name = X.astype(float), fits[0].path.alphas, ("`fit_regularized()`", show(own))
    (gram,) = medians(lambda: wide.T @ wide, repeats=3)
    row(*name, f"`X.T @ X`: {show(gram)}", f"{own / gram:.2g}x as long")
    size, ratio = len(alphas), float(alphas[-1] / alphas[0])
    adelie = [os.environ.get("ADELIE_PYTHON", sys.executable), "-c"], "import adelie"
    glmnet = ["Rscript", "-e"], "library(glmnet)"
    others = {
        "adelie, its default grid": (*adelie, ADELIE.format(grid={})),
        "adelie, our grid": (
            *adelie,
            ADELIE.format(grid={"lmda_path_size": size, "min_ratio": ratio}),
        ),
        "glmnet, our grid": (*glmnet, GLMNET.format(size=size, ratio=ratio)),
    }
    with tempfile.TemporaryDirectory() as folder:
        for stem, values in (("X", X), ("y", np.array([y.time, y.status]))):
            np.save(f"{folder}/{stem}.npy", values)
            (values.T.copy() if stem == "X" else values).tofile(f"{folder}/{stem}.bin")
        for other, (run, check, code) in others.items():
            if (
                not shutil.which(run[0])
                or subprocess.run([*run, check], capture_output=True).returncode
            ):
                row(*name, f"{other}: not installed", "")
            elif (theirs := within(6 * own, [*run, code], folder)) is None:
                row(*name, f"{other}: stopped after {show(6 * own)}", "over 6x faster")
            else:
                row(*name, f"{other}: {show(theirs)}", f"{theirs / own:.2g}x faster")


def jobs_on(n):
    """Every public job, with its defaults but for the number of resamples.

    Five strong features matter, so that the selected models are as large with fewer rows.
    """
    _, X = cohorts.proteomics(n, 100)
    y = cohorts.outcome(0.4 * X[:, :5].sum(axis=1, dtype=float), np.random.default_rng(0))
    rows, few = np.arange(n), X[:, :5]
    model, res = LinYingHazards(y, X), LinYingHazards(y, few).fit()
    matched = partial(LinYingHazards, y, few, strata=rows // 20, groups=rows // 20)
    return {
        "`fit`": lambda: LinYingHazards(y, X).fit().summary(),
        "clustered `fit`, strata of 20": lambda: matched().fit("cluster"),
        "`fit`, two varying effects": LinYingHazards(y, few, varying=[0, 1]).fit,
        "the same, clustered in strata": partial(matched(varying=[0, 1]).fit, "cluster"),
        "`predict`": partial(res.predict, few, "survival", [5, 10]),
        "`get_prediction`, strata of 20": partial(
            matched().fit().get_prediction, None, "cumhaz", [5]
        ),
        "the same, clustered": partial(
            matched().fit("cluster").get_prediction, None, "cumhaz", [5]
        ),
        "`test_constancy`": partial(res.test_constancy, n_draws=20, rng=0),
        "`fit_path`": model.fit_path,
        "`fit_regularized`": partial(model.fit_regularized, alpha=CV(rng=0)),
        "a tuned ridge": partial(model.fit_regularized, "ridge", alpha=CV(rng=0)),
        "`fit_debiased`": partial(model.fit_debiased, [0, 1]),
        "`fast_sis`, adjusted": partial(fast_sis, y, X, adjust=[0, 1]),
        "`fast_sis`, clustered": partial(fast_sis, y, X, groups=rows // 4),
        "`fast_sis`, `fwer=`": partial(fast_sis, y, X, fwer=0.05, n_permutations=199, rng=0),
        "`fast_sis`, `interact=`": partial(fast_sis, y, X, interact=rows % 2),
        '`fast_sis`, `time_weight="any"`': partial(fast_sis, y, X, time_weight="any"),
        "`fast_sis`, `spline_df=4`": partial(fast_sis, y, X, spline_df=4),
        "`fast_isis`": partial(fast_isis, y, X),
        "`fast_interactions`": lambda: fast.fast_interactions(y, X).summary(),
        "`fast_signature`": partial(fast.fast_signature, y, X, rng=0),
        "`stability_selection`": partial(fast.stability_selection, y, X, n_subsamples=4, rng=0),
        "`multi_split`": partial(fast.multi_split, y, X, n_splits=4, rng=0),
        "`cross_validate`": partial(fast.cross_validate, y, X, folds=3, rng=0),
        "`validate`": partial(fast.validate, res, y, few),
    }


def rows():
    heading("Job, with 100 features", "5,000 rows", "50,000 rows", "Ratio")
    small, large = jobs_on(5000), jobs_on(50_000)
    for name, job in small.items():
        job()
        few, many = medians(job, large[name], repeats=2)
        row(name, show(few), show(many), f"{many / few:.1f}")


def plots():
    """A real screen's result, stretched to ten million variants with null p-values."""
    heading("Ten million variants", "Drawn and saved in")
    with tempfile.TemporaryDirectory() as folder:
        table, p = cohorts.write_genotypes(f"{folder}/cohort", 1000, 1000), 10_000_000
        outcome = Surv(table["time"], table["status"])
        bed = fast.open_genotypes(f"{folder}/cohort.bed")
        sis = fast_sis(outcome, bed, impute="mean")
    numbers = np.arange(p)
    chromosomes = pd.Categorical.from_codes(numbers * 22 // p, [str(c + 1) for c in range(22)])
    sis._variants = pd.DataFrame(
        {"chromosome": chromosomes, "position": 300 * numbers, "column": numbers}
    )
    sis._values["calibrated"] = np.random.default_rng(0).standard_normal(p)
    sis._eligible = np.ones(p, bool)
    for plot in (sis.plot_manhattan, sis.plot_qq):
        seconds = seconds_of(lambda plot=plot: plot(ax=Figure().subplots()).savefig(io.BytesIO()))
        row(f"`{plot.__name__}`", show(seconds))


PARTS = [proteomics, lasso, rows, plots]

if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    describe_machine()
    for part in PARTS:
        if not sys.argv[1:] or part.__name__ in sys.argv[1:]:
            part()
