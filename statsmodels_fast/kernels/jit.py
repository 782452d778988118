"""Compilation. Modules that import this one are themselves imported only when needed."""

import gc
import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from importlib import resources
from typing import Any

import numpy as np

# Loading Numba makes so many objects that garbage collection would take a quarter of the time.
_collecting = gc.isenabled()
gc.disable()
try:
    import numba
    from numba.core.caching import FunctionCache
    from numba.core.registry import cpu_target

    cpu_target.target_context.refresh()  # the first call of any kernel would do this
finally:
    if _collecting:
        gc.enable()


def _fingerprint() -> str:
    """A hash of all the code that a kernel can depend on. A test keeps the imports within it."""
    package, hashed = resources.files(__package__.rpartition(".")[0]), hashlib.sha256()
    for folder in ("numerics", "kernels"):
        for file in sorted((package / folder).iterdir(), key=lambda file: file.name):
            if file.name.endswith(".py"):
                hashed.update(file.read_bytes())
    return hashed.hexdigest()[:12]


_FINGERPRINT = _fingerprint()
COMPILING = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


class _ForgivingCache(FunctionCache):
    """The cache only saves time. So if it is full or damaged, the kernel is compiled again."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Callable[..., Any], *, fastmath: Any = False) -> Callable[..., Any]:
    """Compile a function that releases the GIL, cached on disk where that is possible."""
    if not COMPILING:
        return _without_warnings(function)
    # Numba watches only the kernel's own file, yet constants and helpers from other files are
    # compiled in, and pip leaves the cache behind. Its files are named after the function.
    function.__qualname__ += f"_{_FINGERPRINT}"
    compiled: Any = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)
    with suppress(RuntimeError):  # Numba found no folder that it can write to.
        compiled._cache = _ForgivingCache(function)
    return compiled


def _without_warnings(function: Callable[..., Any]) -> Callable[..., Any]:
    """Kernels rely on infinities and NaN arising silently, as they do in machine code."""

    @wraps(function)
    def quiet(*args: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*args)

    return quiet


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, but sums may be reordered so that they vectorise."""
    return kernel(function, fastmath={"reassoc", "contract"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper whose machine code becomes part of the kernels that call it."""
    return numba.njit(forceinline=True)(function)
