"""Checks of scalar options."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..messages import quote
from ..storage.parallel import Workers, available_cores


def choice(value: Any, name: str, allowed: Sequence[Any]) -> Any:
    """Check that an option is one of a few values."""
    if not (value is None or isinstance(value, str)) or value not in allowed:
        listed = ", ".join(map(repr, allowed))
        raise ValueError(f"{name} must be one of {listed}; got {quote(value)}.")
    return value


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """Check a count."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {quote(value)}.")
    return int(value)


def number(
    value: Any, name: str, above: float, below: float = np.inf, *, closed: str = ""
) -> float:
    """Check that a number is in an interval, `closed` at neither end, "left", "right" or "both"."""
    left, right = closed in ("left", "both"), closed in ("right", "both")
    if isinstance(value, Real) and not isinstance(value, bool):
        x = float(value)
        if above < x < below or (left and x == above) or (right and x == below):
            return x
    wanted = f"{'at least' if left else 'above'} {above:g}"
    if np.isfinite(below):
        wanted += f" and {'at most' if right else 'below'} {below:g}"
    raise ValueError(f"{name} must be a finite number {wanted}; got {quote(value)}.")


def flag(value: Any, name: str) -> bool:
    """Check a switch, so that a string such as "no" is not read as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {quote(value)}.")
    return bool(value)


def generators(rng: Any, number: int) -> list[np.random.Generator]:
    """Independent generators for parallel tasks. Unlike ``spawn``, this takes a RandomState too."""
    seeds = np.random.default_rng(rng).integers(2**63, size=number)
    return [np.random.default_rng(seed) for seed in seeds]


def workers(n_jobs: int | None, progress: bool | None) -> Workers:
    """Read `n_jobs` and `progress`. As in joblib, -1 is all cores and -2 all but one."""
    if n_jobs is None:
        n_jobs = -1
    if isinstance(n_jobs, Integral) and n_jobs < 0:
        n_jobs = max(available_cores() + 1 + n_jobs, 1)
    shown = None if progress is None else flag(progress, "progress")
    return Workers(whole_number(n_jobs, "n_jobs"), shown)
