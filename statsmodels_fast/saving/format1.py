"""Opening format 1, which pickled objects by their class names and attributes.

`moved` makes the old names lead to today's classes, so that plain ``pickle.load`` finds them.
Each object's old attributes then pass through `upgrade`. Nothing else knows of this format.
"""

from __future__ import annotations

import dis
import pickletools
import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .foreign import Foreign, this_python

_RENAMED = {"_fitted": "_hazard", "_transforming_code": "_learnt_code"}


def upgrade(kind: str, old: dict[str, Any]) -> dict[str, Any]:
    """An object's attributes in format 1, as its state in format 2."""
    state = {_RENAMED.get(name, name): value for name, value in old.items()}
    state.pop("format_version", None)
    return _UPGRADES[kind](state) if kind in _UPGRADES else state


def _fit(state: dict[str, Any]) -> dict[str, Any]:
    model_class, hazard, sandwich, selected_by = state.pop("parts")
    model = model_class._from_study(hazard.study)
    return {
        "model": model,
        "hazard": hazard,
        "sandwich": sandwich,
        "selected_by": selected_by,
        **state,
    }


def _screen(state: dict[str, Any]) -> dict[str, Any]:
    absent = dict.fromkeys(["_caution", "_subject", "_variants"])
    return state | absent | {"cov_type": "nonrobust", "_left_out": {}}


def _validation(state: dict[str, Any]) -> dict[str, Any]:
    """Of today's measures it had Harrell's C, without an error, and the hazard ratio."""
    limits = stats.norm.interval(0.95, state.pop("_log_ratio"), state.pop("_error"))
    columns = ["estimate", "std err", "lower", "upper"]
    return state | {
        "metrics": pd.DataFrame(
            {"estimate": state["concordance"]}, ["Harrell's C"], columns, float
        ),
        "added_value": None,
        "times": np.empty(0),
        "curves": pd.DataFrame(),
        "_ratio_limits": np.exp(limits),
        "_repeats": 1,
        "_sample": None,
        "_survival": np.empty((0, 0)),
        "_left_out": "In this older result the interval and p-value take the scores as fixed.",
    }


def _sparse_store(state: dict[str, Any]) -> dict[str, Any]:
    return {part: getattr(state["values"], part) for part in ("data", "indices", "indptr", "shape")}


def _factor(state: dict[str, Any]) -> dict[str, Any]:
    words = re.findall(r"\w+", state["_learnt_code"] or state["code"])
    for name, pickled in state.pop("_unloaded").items():
        if name in words:  # A transform's function was saved too, and is no longer called.
            needs = _python_needed(pickled) if pickled else None
            state["constants"][name] = Foreign(pickled, needs, name).restored_or_self()
    for name, (cls, learnt) in state["_transforms"].items():
        state["_transforms"][name] = transform = object.__new__(cls)
        vars(transform).update(learnt)
    return state


def _python_needed(pickled: bytes) -> str | None:
    """Which Python a function needs. Format 1 did not say, so its bytecode is examined."""
    bytecodes, numbers = [], 0
    for operation, argument, _ in pickletools.genops(pickled):
        # A code object is saved as six numbers and then its bytecode.
        if isinstance(argument, bytes) and numbers >= 6:
            bytecodes.append(argument)
        if operation.name != "FRAME":
            numbers = numbers + 1 if operation.name.startswith("BININT") else 0
    if not bytecodes:
        return None
    return this_python() if all(map(_fits_this_python, bytecodes)) else "another Python"


def _fits_this_python(bytecode: bytes) -> bool:
    """Whether each instruction is known here, and has the room after it that this Python needs.

    Both the numbers of the instructions and that room change from one version to the next.
    """
    room, operations, place = dis._inline_cache_entries, bytecode[::2], 0  # type: ignore[attr-defined]
    while place < len(operations):
        name = dis.opname[operations[place]]
        size = room.get(name, 0) if isinstance(room, dict) else room[operations[place]]
        following = operations[place + 1 : place + 1 + size]
        if name == "CACHE" or name not in dis.opmap or following != bytes(size):
            return False
        place += 1 + size
    return dis.opmap["RESUME"] in operations


_UPGRADES = {
    "fit": _fit,
    "screen": _screen,
    "validation": _validation,
    "factor": _factor,
    "sparse store": _sparse_store,
}
