"""Running R through rpy2. The benchmarks use this too."""

import os
import warnings
from functools import cache

import numpy as np


@cache
def session():
    """rpy2's high-level interface, or None if R cannot be reached."""
    libraries = os.environ.get("LD_LIBRARY_PATH", "")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from rpy2 import robjects
    except Exception:  # rpy2 has many ways to say that R is absent or too old
        return None
    finally:
        # With the folders that rpy2 adds, a child process could load another Python's library.
        os.environ["LD_LIBRARY_PATH"] = libraries
    return robjects


@cache
def version(package):
    """An R package's version, or None if it is not installed."""
    if session() is None or not session().r(f'nzchar(system.file(package="{package}"))')[0]:
        return None
    return session().r(f'packageDescription("{package}")$Version')[0]


def r_version():
    return session().r("as.character(getRversion())")[0]


def environment(package, **arrays):
    """A new R environment that holds the arrays, after attaching the package."""
    from rpy2 import rinterface

    robjects = session()
    robjects.r(f"suppressPackageStartupMessages(library({package}))")
    scope = robjects.r("new.env()")
    for name, values in arrays.items():
        values = np.asarray(values, dtype=float)
        vector = rinterface.FloatSexpVector.from_memoryview(memoryview(values.ravel("F")))
        if values.ndim > 1:
            vector.do_slot_assign("dim", rinterface.IntSexpVector(values.shape))
        scope[name] = vector
    return scope


def evaluate(code, scope):
    """Run code that gives a named list of numeric vectors and matrices."""
    robjects = session()
    result = robjects.r["eval"](robjects.r["parse"](text=code), envir=scope)
    return {
        name: np.array(value, dtype=float) for name, value in zip(result.names, result, strict=True)
    }
