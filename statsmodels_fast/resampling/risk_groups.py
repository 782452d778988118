"""Groups of rows by their predicted risk, and what became of each."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..inputs import options
from ..inputs.columns import as_floats, as_series
from ..inputs.study import Sample
from ..numerics.arrays import Bools, Floats
from ..survival import kaplan_meier
from ..survival.calibration import calibration_slope
from ..survival.risksets import RiskSets
from .measures import Uncertainty

Groups = dict[str, Bools]
_NAMES = {1: ["all"], 2: ["low", "high"], 3: ["low", "middle", "high"]}


def _names(number: int) -> list[str]:
    return _NAMES.get(number, [f"group {i + 1}" for i in range(number)])


def equal_groups(scores: Floats, risk: RiskSets, number: int) -> Groups:
    """Rows by rising score, cut at weighted quantiles."""
    number, rows = options.whole_number(number, "n_groups"), risk.active
    ranks = np.unique(scores[rows], return_inverse=True)[1]
    shares = np.bincount(ranks, risk.shares[rows])
    labels = np.full(len(scores), -1)
    labels[rows] = ((np.cumsum(shares) - shares / 2) * number).astype(int)[ranks]
    found = np.unique(labels[rows])
    return {name: labels == own for name, own in zip(_names(len(found)), found, strict=True)}


def groups_at(scores: Floats, risk: RiskSets, cuts: Any) -> Groups:
    """Rows by rising score. One that equals a cut-point is in the lower group."""
    points = as_floats(
        as_series(cuts if pd.api.types.is_list_like(cuts) else [cuts], "cuts"), "cuts"
    )
    if not (len(points) and np.isfinite(points).all() and (np.diff(points) > 0).all()):
        raise ValueError("cuts must be one or more numbers in rising order. Put them in order.")
    labels = np.where(risk.active, np.searchsorted(points, scores), -1)
    if len(np.unique(labels[risk.active])) < 2:
        raise ValueError(
            f"cuts put every row in one group: the scores run from {scores[risk.active].min():.4g} "
            f"to {scores[risk.active].max():.4g}. Give cut-points on the scale of predict's linear "
            "predictor, such as quantiles of the model's fittedvalues."
        )
    return {name: labels == own for own, name in enumerate(_names(len(points) + 1))}


def pooled_risk(sample: Sample) -> RiskSets:
    """The risk sets without strata, with the events of all causes."""
    derived, surv = sample.risk.derived, sample.surv
    if "pooled" not in derived:  # Every group and time needs them, and they cost a sort.
        derived["pooled"] = RiskSets(surv.time, sample.any_event, surv.entry, sample.weights)
    return derived["pooled"]


def observed_risk(sample: Sample, rows: Bools, time: float, doubt: Uncertainty) -> list[float]:
    """Some rows' incidence by a time, with its limits."""
    own, events = pooled_risk(sample).restrict(rows), sample.surv.status == 1
    row = doubt.row(kaplan_meier.failure_chance(own, events, time), is_share=True)
    return [row["estimate"], row["lower"], row["upper"]]


def outcomes(sample: Sample, groups: Groups, times: Floats, doubt: Uncertainty) -> pd.DataFrame:
    """Each group's size, its observed risks, and its hazard ratio to the lowest group with rows."""
    risk, table = sample.risk, {}
    lowest = next(rows for rows in groups.values() if rows.any())
    for name, rows in groups.items():
        table[name] = own = {"rows": rows.sum(), "events": np.count_nonzero(risk.status[rows])}
        for time in times if rows.any() else ():
            own[f"risk at {time:g}"] = observed_risk(sample, rows, time, doubt)[0]
        if rows is lowest:
            own |= {"hazard ratio": 1.0, "lower": np.nan, "upper": np.nan}
        elif rows.any():
            both = risk.restrict(rows | lowest)
            row = doubt.exponentiated(calibration_slope(both, both.centre(1.0 * rows), True))
            own |= {"hazard ratio": row["estimate"], "lower": row["lower"], "upper": row["upper"]}
    return pd.DataFrame(list(table.values()), pd.Index(table, name="group"))


def curve_of(sample: Sample, rows: Bools, as_incidence: bool) -> pd.DataFrame:
    """Some rows' survival or incidence by time, and how many are censored then."""
    own = pooled_risk(sample).restrict(rows)
    risks = np.r_[0, kaplan_meier.incidence(own, sample.surv.status == 1)]
    censored = np.r_[0, own.sum_exits(1.0 * (rows & ~own.status)) * (not own.has_entry)]
    columns = {"value": risks if as_incidence else 1 - risks, "censored": censored}
    return pd.DataFrame(columns, np.r_[0, own.knots]).iloc[: own.last[rows].max() + 2]
