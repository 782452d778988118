"""Compilation. Modules that import this one are themselves imported only when needed."""

import gc
from collections.abc import Callable
from functools import partial
from typing import Any

# Loading Numba makes so many objects that garbage collection would take a quarter of the time.
_collecting = gc.isenabled()
gc.disable()
try:
    import numba
    from numba.core.registry import cpu_target

    cpu_target.target_context.refresh()  # the first call of any kernel would do this
finally:
    if _collecting:
        gc.enable()


def kernel(function: Callable[..., Any], *, fastmath: Any = False) -> Callable[..., Any]:
    """Compile a function that releases the GIL, cached on disk where that is possible."""
    compile_with = partial(numba.njit, nogil=True, error_model="numpy", fastmath=fastmath)
    try:
        return compile_with(cache=True)(function)
    except RuntimeError:  # Numba found no folder that it can write to.
        return compile_with()(function)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, but sums may be reordered so that they vectorise."""
    return kernel(function, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper whose machine code becomes part of the kernels that call it."""
    return numba.njit(forceinline=True)(function)
