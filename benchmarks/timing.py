"""Timing two things side by side, and printing the table."""

import os
import platform
import statistics
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from tests.parity import bridge

# OpenBLAS's threads spin for a while after a call, and would slow whatever is timed next.
PAUSE = 0.15


def medians(*jobs, repeats=5):
    """Each job's median seconds. They take turns, so that a busy spell hits all alike."""
    seconds = [[] for _ in jobs]
    for _ in range(repeats):
        for job, record in zip(jobs, seconds, strict=True):
            time.sleep(PAUSE)
            start = time.perf_counter()
            job()
            record.append(time.perf_counter() - start)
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
        f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, NumPy {np.__version__} ({blas})"
    )
    if bridge.session():
        print(f"R {bridge.r_version()} with {bridge.session().r('sessionInfo()$BLAS')[0]}")
