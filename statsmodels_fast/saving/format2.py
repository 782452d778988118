"""Opening format 2: what each kind of object lacks of today's fields."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

State = dict[str, Any]


def upgrade(kind: str, state: State) -> State:
    """An object's state in format 2, as its state in today's format."""
    return _UPGRADES[kind](state) if kind in _UPGRADES else state


def _screen(state: State) -> State:
    values, choices = state["_values"], {}
    if "df" in values:
        choices["df"] = np.nan_to_num(values.pop("df")).astype(int)
    if "time weight" in values:
        codes = np.nan_to_num(values.pop("time weight")).astype(int)
        choices["time weight"] = pd.Categorical.from_codes(codes, ["early", "late", "crossing"])
    return state | {"_choices": choices, "_has_coefs": "df" not in choices, "_is_refilled": False}


def _with_cov_type(state: State) -> State:
    """Only a stepwise screen recorded it. The others took what the design suggests."""
    facts = state.get("_facts") or state["_hazard"].study.facts
    has_groups = facts.shared_groups or getattr(state.get("_sample"), "groups", None) is not None
    suggested = "cluster" if has_groups else "robust" if facts.fractional_weights else "nonrobust"
    return state | {"cov_type": dict(state.get("_settings", ())).get("Covariance Type", suggested)}


def _with_kept(state: State) -> State:
    """The design did not note the kept covariates, but they are the clinical model's columns."""
    if (clinical := state.get("_clinical")) is not None:
        design = (state.get("_study") or state["_hazard"].study).design
        vars(design)["kept"] = clinical.study.design.positions
    return state


def _path(state: State) -> State:
    return _with_kept(state) | {"_penalised_terms": []}


def _hazard(state: State) -> State:
    """Its survival stays ``exp(-cumhaz)``, so that a saved model predicts what it did."""
    return state | {"_allows_for_ties": False, "periods": None}


def _validation(state: State) -> State:
    absent = dict.fromkeys(["by_stratum", "risk_groups", "_groups"])
    calibration = {"calibration_measures": state["metrics"][:0], "calibration_slope": np.nan}
    return _with_cov_type(state) | absent | calibration | {"_notes": []}


def _prediction(state: State) -> State:
    return state | {"_is_raw": state["_which"] == "linear" or bool((state["_values"] < 0).any())}


_UPGRADES = {
    **dict.fromkeys(["hazard", "index hazard", "calibrated hazard", "varying hazard"], _hazard),
    "prediction": _prediction,
    "genotypes": lambda state: state | {"left_out": state["variants"][:0].assign(reason="")},
    "debiased fit": lambda state: state | {"doubtful": []},
    "constancy test": lambda state: state | {"_confounding": []},
    "screen": _screen,
    **dict.fromkeys(["path", "ridge path"], _path),
    **dict.fromkeys(["interactions", "signature", "stability"], _with_cov_type),
    "validation": _validation,
    "iterated screen": lambda state: _with_cov_type(_with_kept(state)),
    "penalised fit": _with_kept,
}
