"""Memory, scaling, start-up and a biobank-sized file: python -m benchmarks.scale [names of parts]

The PLINK part writes 1.25 GB to a temporary folder. Peak memory is read from Linux's /proc.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from statsmodels_fast import (
    CV,
    DataWarning,
    LinYingHazards,
    Surv,
    fast_isis,
    fast_signature,
    fast_sis,
    simulate,
)

from .timing import describe_machine, heading, medians, row, show

PRELUDE = """
import time, numpy as np
from statsmodels_fast import *
def peak():
    line = next(x for x in open("/proc/self/status") if x.startswith("VmHWM"))
    return int(line.split()[1]) / 1024
def timed(job):
    start = time.perf_counter()
    result = job()
    print(time.perf_counter() - start)
    return result
"""


def in_new_process(code, **environment):
    command, environment = [sys.executable, "-c", PRELUDE + code], os.environ | environment
    done = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
    return [float(word) for word in done.stdout.split()]


def normal(n, p):
    study = simulate.isis_design("a", n=n, p=p, link="cox", rng=0)
    return study.endog, study.exog


def memory():
    outcome, X = normal(300, 200_000)

    def tuned_ridge(outcome, X):
        return LinYingHazards(outcome, X).fit_regularized("ridge", alpha=CV(rng=0))

    for screen in (fast_sis, fast_isis, fast_signature, tuned_ridge):
        screen(outcome, X)
        tracemalloc.start()
        screen(outcome, X)
        share = tracemalloc.get_traced_memory()[1] / X.nbytes
        tracemalloc.stop()
        name = "a tuned ridge" if screen is tuned_ridge else f"`{screen.__name__}`"
        row(f"extra memory of {name}, 300 x 200,000", f"{share:.1%} of the matrix")
    code = """
X = np.random.default_rng(0).standard_normal((300, 20_000))
fast_interactions(simulate.outcome(X[:, 0] * X[:, 1], rng=0), X)
print(peak())"""
    row("process memory of `fast_interactions`, 300 x 20,000", f"{in_new_process(code)[0]:.0f} MB")


def scaling():
    small = partial(fast_sis, *normal(300, 100_000))
    for label, shape in (("rows", (3000, 100_000)), ("features", (300, 1_000_000))):
        base, larger = medians(small, partial(fast_sis, *normal(*shape)))
        row(f"ten times the {label} of 300 x 100,000", f"{larger / base:.1f}x the time")


def storage():
    rng = np.random.default_rng(0)
    outcome, X = normal(2000, 50_000)
    late = Surv(outcome.time * rng.uniform(size=2000), outcome.time, outcome.status)
    sides = {"weights": rng.uniform(1, 2, 2000), "strata": rng.integers(3, size=2000)}
    thin = [sparse.random_array(X.shape, density=d, format="csc", rng=rng) for d in (0.01, 0.001)]
    for label, job in {
        "float32": partial(fast_sis, outcome, X.astype(np.float32)),
        "int8": partial(fast_sis, outcome, (3 * X).astype(np.int8)),
        "sparse, 1% nonzero": partial(fast_sis, outcome, thin[0]),
        "sparse, 0.1% nonzero": partial(fast_sis, outcome, thin[1]),
        "start/stop rows, sampling weights and strata": partial(fast_sis, late, X, **sides),
        '`impute="mean"`': partial(fast_sis, outcome, X, impute="mean"),
        "adjusted for five covariates": partial(fast_sis, outcome, X, adjust=[0, 1, 2, 3, 4]),
        '`cov_type="robust"`': partial(fast_sis, outcome, X, cov_type="robust"),
        "clusters of four": partial(fast_sis, outcome, X, groups=np.arange(len(X)) // 4),
    }.items():
        plain, own = medians(partial(fast_sis, outcome, X), job, repeats=3)
        row(f"2,000 x 50,000, {label}", f"{own / plain:.2f}x the time of float64")


def calibration():
    from statsmodels_fast.significance import saddlepoint as module

    screen, original = partial(fast_sis, *normal(300, 200_000)), module.needs_saddlepoint

    def uncalibrated():
        module.needs_saddlepoint = lambda *sums: np.empty(0, int)
        screen()
        module.needs_saddlepoint = original

    with_it, without = medians(lambda: screen().pvalues, uncalibrated, repeats=9)
    row("calibrated p-values, normal features, 300 x 200,000", f"{with_it / without:.2f}x the time")


def start_up():
    code = """
study = simulate.sis_design(p=5000, link="cox", rng=0)
timed(lambda: fast_sis(study.endog, study.exog))"""
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (in_new_process(code, NUMBA_CACHE_DIR=cache)[0] for _ in range(6))
    row("the first screen ever", show(first))
    row("the first screen of a later process", show(np.median(later)))


def write_plink(stem, n, p):
    """Random genotypes with 1% missing, and an outcome that depends on the first five."""
    rng, codes = np.random.default_rng(0), np.array([0b11, 0b10, 0b00, 0b01], np.uint8)
    with open(f"{stem}.bed", "wb") as bed:
        bed.write(bytes([0x6C, 0x1B, 0x01]))
        for start in range(0, p, 5000):
            cut = rng.integers(13, 128, (5000, 1), dtype=np.uint8)
            first, second, gaps = rng.integers(256, size=(3, 5000, n), dtype=np.uint8)
            counts = (first < cut).view(np.uint8) + (second < cut)
            if not start:
                outcome = simulate.outcome(0.5 * counts[:5].sum(axis=0), rng=rng)
            packed = codes[np.maximum(counts, 3 * (gaps < 3).view(np.uint8))]
            bed.write(
                packed[:, ::4] | packed[:, 1::4] << 2 | packed[:, 2::4] << 4 | packed[:, 3::4] << 6
            )
    Path(f"{stem}.fam").write_text("".join(f"f{i} i{i} 0 0 0 0\n" for i in range(n)))
    Path(f"{stem}.bim").write_text("".join(f"1\trs{j}\t0\t{j}\tA\tG\n" for j in range(p)))
    np.save(f"{stem}.npy", [outcome.time, outcome.status])


def plink():
    with tempfile.TemporaryDirectory() as folder:
        write_plink(f"{folder}/cohort", 5000, 1_000_000)
        opening = f"""
from bed_reader import open_bed
outcome, path = Surv(*np.load("{folder}/cohort.npy")), "{folder}/cohort.bed"
"""
        for opener, function, more in (
            ("open_genotypes", "fast_sis", ", k=5"),
            ("open_bed", "fast_sis", ", k=5"),
            ("open_genotypes", "fast_isis", ""),
        ):
            call = f'{function}(outcome, {opener}(path), impute="mean"{more})'
            check = "assert {f'rs{j}' for j in range(5)} <= set(found.selected)"
            seconds, peak = in_new_process(
                f"{opening}found = timed(lambda: {call})\n{check}\nprint(peak())"
            )
            row(
                f"`{function}`, 5,000 x 1,000,000 PLINK file, by `{opener}`",
                f"{show(seconds)}, {peak:.0f} MB",
            )

        screen = 'fast_sis(outcome, bed, impute="mean")'
        code = f"{opening}bed = open_genotypes(path); print(flush=True); {screen}"
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        hears = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        with subprocess.Popen(
            [sys.executable, "-c", PRELUDE + code], preexec_fn=hears, **pipes
        ) as child:
            child.stdout.readline()
            time.sleep(2)
            start = time.perf_counter()
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate()[1]
        row("from Ctrl-C in that screen to the process's end", show(time.perf_counter() - start))


PARTS = [memory, scaling, storage, calibration, start_up, plink]

if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)  # Very sparse matrices have empty columns.
    describe_machine()
    heading("What", "Measured")
    for part in PARTS:
        if not sys.argv[1:] or part.__name__ in sys.argv[1:]:
            part()
