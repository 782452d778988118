"""Compiled code is never stale, and is not needed for the right answer."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import statsmodels_fast
from statsmodels_fast import LinYingHazards, fast_sis
from statsmodels_fast.kernels import calls

from ...synthetic import make


def run(code, folder, **environment):
    environment = (
        os.environ | {"PYTHONPATH": str(folder), "PYTHONDONTWRITEBYTECODE": "1"} | environment
    )
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", code]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment, text=True))


@pytest.mark.slow
def test_an_upgrade_that_changes_only_constants_compiles_again(tmp_path):
    package = tmp_path / "statsmodels_fast"
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(statsmodels_fast.__file__).parent, package, ignore=skip)
    code = """
import json
from statsmodels_fast import Surv, fast_sis
from statsmodels_fast.kernels import scan_dense
sis = fast_sis(Surv([1, 2, 2, 2, 3, 5], [1, 1, 1, 0, 1, 0]), [1, 0, 1, 1, 2, 0], statistic="z")
print(json.dumps([sis.scores[0], len(scan_dense._walk.stats.cache_hits)]))
"""
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    score, _ = run(code, tmp_path, **cache)
    assert run(code, tmp_path, **cache) == [score, 1]
    walk = package / "kernels" / "walk.py"
    walk.write_text(walk.read_text().replace("TO_SCORE, TO_D, TO_B,", "TO_SCORE, TO_B, TO_D,"))
    assert run(code, tmp_path, **cache) == [score, 0]


def every_kernel():
    data = make(0, n=100, p=9, ties=True, entry=True, weights=True, strata=True)
    X = np.c_[data.X, np.arange(100) < 4, data.status * (np.arange(100) < 9)]
    gaps = np.where(np.eye(*X.shape), np.nan, X)
    answers = [
        fast_sis(data.surv, matrix, adjust=[1], impute="mean", **data.sides).pvalues.drop(1)
        for matrix in (gaps, np.asfortranarray(gaps), sparse.csc_array(gaps))
    ]
    answers.append(fast_sis(data.surv, data.X, statistic="cox", **data.sides).scores)
    answers.append(fast_sis(data.surv, X, groups=np.arange(100) // 2).pvalues)
    answers.append(fast_sis(data.surv, X, spline_df=3, **data.sides).pvalues)
    answers.append(LinYingHazards(data.surv, X).fit_path("scad", n_alphas=5).params)
    return np.concatenate([np.ravel(answer) for answer in answers]).tolist()


def test_sums_over_the_classes_of_hard_calls():
    state = np.random.RandomState(0)
    for n, q in ((70, 32), (2500, 64), (4096, 32)):
        values = state.choice([0, 1, 2, -9], (6, n), p=[0.5, 0.3, 0.15, 0.05]).astype(np.int8)
        values[4, -1], rare = 3, np.resize([0, 2], 6).astype(np.int8)
        # Small whole numbers add up exactly. Ten stored rows are not in the sample.
        vectors, places = (
            state.randint(-9, 9, (n - 10, q)),
            np.maximum(state.permutation(n) - 10, -1),
        )
        sums, are_calls = np.zeros((6, 3, q), np.float32), np.ones(6, bool)
        calls.class_sums(values, -9, rare, vectors.astype(np.float32), places, sums, are_calls)
        classes = np.stack([values == 1, values == rare[:, None], values == -9], axis=1)
        assert_array_equal(sums, (classes & (places >= 0)) @ vectors[places])
        assert_array_equal(are_calls, np.arange(6) != 4)


@pytest.mark.slow
def test_the_answers_are_the_same_without_compiling():
    code = (
        f"import json, {__name__} as tests; tests.test_sums_over_the_classes_of_hard_calls(); "
        "print(json.dumps(tests.every_kernel()))"
    )
    interpreted = run(code, Path(__file__).parents[3], NUMBA_DISABLE_JIT="1")
    assert_allclose(interpreted, every_kernel(), 1e-8, 1e-12)
