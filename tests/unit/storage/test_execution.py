"""Threads, processes, the compilation cache, progress bars and Ctrl-C."""

import io
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

from statsmodels_fast import fast_sis
from statsmodels_fast.storage import parallel
from statsmodels_fast.storage.blocks import DenseBlock

from ...synthetic import make

SCREEN = """
import numpy as np
from statsmodels_fast import fast_sis, simulate
study = simulate.sis_design(n=200, p=20_000, link="cox", rng=0)
def screen(_=None):
    return sorted(fast_sis(study.endog, study.exog, k=3, n_jobs=2).selected)
assert screen() == [0, 1, 2]
"""


@pytest.fixture(scope="module")
def data():
    return make(0, n=100, p=50_000)


def blas_threads():
    return {library["num_threads"] for library in parallel._blas().info()}


def test_calls_from_several_threads_leave_blas_as_it_was(data):
    expected = fast_sis(data.surv, data.X, adjust=[0]).scores
    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        for scores in pool.map(lambda _: fast_sis(data.surv, data.X, adjust=[0]).scores, range(8)):
            assert_array_equal(scores, expected)
        assert blas_threads() == {2}


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_n_jobs_bounds_the_threads_and_blas_adds_none(data, n_jobs, monkeypatch):
    seen, scan = set(), DenseBlock.scan

    def watched(block, walk):
        seen.add((threading.get_ident(), *blas_threads()))
        return scan(block, walk)

    monkeypatch.setattr(DenseBlock, "scan", watched)
    fast_sis(data.surv, data.X, n_jobs=n_jobs)
    assert 1 <= len(seen) <= n_jobs
    assert {entry[1:] for entry in seen} == {(1,)}


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_workers():
    code = """
import multiprocessing
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(screen, range(4)).get(60) == [[0, 1, 2]] * 4
"""
    subprocess.run([sys.executable, "-c", SCREEN + code], check=True)


@pytest.mark.slow
def test_no_writable_cache_folder():
    # Permissions do not stop root, so make every folder refuse as a read-only one does.
    code = """
import tempfile
def refuse(*args, **kwargs):
    raise PermissionError(13, "Read-only file system")
tempfile.TemporaryFile = refuse
"""
    check = """
from statsmodels_fast.kernels import scan_dense
assert scan_dense._walk.stats.cache_path is None
"""
    subprocess.run([sys.executable, "-c", code + SCREEN + check], check=True)


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_the_bar_is_silent_in_logs(data, monkeypatch, progress, terminal, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(parallel, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    fast_sis(data.surv, data.X, progress=progress)
    assert ("Reading features" in stream.getvalue()) == shown


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_outer_and_inner_loops(n_jobs):
    workers, done = parallel.Workers(n_jobs), []

    def step(item):
        done.append(item)
        if item == (0, 3):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        threading.Event().wait(0.005)

    def task(outer):
        workers.nested().map(step, [(outer, inner) for inner in range(1000)], "")

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            workers.map(task, range(10), "")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(done) < 1000
    assert workers.map(np.negative, [1, 2], "") == [-1, -2]
