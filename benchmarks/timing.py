"""Timing two things side by side, and printing the table."""

import os
import platform
import statistics
import time
import warnings
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from statsmodels_fast import DataWarning
from tests.parity import bridge

# OpenBLAS's threads spin for a while after a call, and would slow whatever is timed next.
PAUSE = 0.15
LONG = 0.5


def seconds_of(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def medians(*jobs, repeats=5):
    """Each job's median seconds. They take turns, so that a busy spell hits all alike.

    After the other side's turn the caches are cold, so a short job's first run does not count.
    """
    seconds = [[] for _ in jobs]
    for _ in range(repeats):
        for job, record in zip(jobs, seconds, strict=True):
            time.sleep(PAUSE)
            first = seconds_of(job)
            record += [first] if first > LONG else [seconds_of(job), seconds_of(job)]
    return [statistics.median(record) for record in seconds]


def show(seconds):
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def heading(*columns):
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def describe_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next(
        (x.partition(": ")[2] for x in lines if x.startswith("model name")), platform.processor()
    )
    blas = ", ".join(sorted({f"{x['internal_api']} {x['version']}" for x in threadpool_info()}))
    print(
        f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, "
        f"NumPy {np.__version__} ({blas})"
    )
    if bridge.session():
        print(f"R {bridge.r_version()} with {bridge.session().r('sessionInfo()$BLAS')[0]}")


def _quietly():
    warnings.simplefilter("ignore", DataWarning)
    threadpool_limits(1)


def in_parallel(job, runs):
    """A simulation's results: a row for each number that a run gives, and a column for each run."""
    with Pool(initializer=_quietly) as pool:
        return np.array(pool.map(job, range(runs)), float).T
