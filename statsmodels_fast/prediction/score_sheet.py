"""A signature as tables, from which a reader can work out a patient's risk by hand."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..saving import Saved
from .hazard import FittedHazard, Subjects, rounded_quartiles
from .index_hazard import CalibratedHazard

_FAR = 10.0  # beyond any patient's index


@dataclass(frozen=True, repr=False, eq=False)
class ScoreSheet(Saved, kind="score sheet"):
    """All that is needed to apply a signature. Printing it gives the steps and the tables.

    Attributes
    ----------
    features : DataFrame
        Each feature's ``centre``, ``scale`` and ``weight``. A patient's index is the sum of
        ``weight * (value - centre) / scale``. For pooled cohorts, the features marked ``rescaled``
        take the centre and the scale of the patient's own cohort.
    baseline : DataFrame
        The ``survival`` of an index of zero, by time. With strata it is by stratum too, and their
        ``offset`` is first subtracted from the index. With competing causes it has the event's
        ``cumhaz`` instead, which is no risk by itself.
    link : DataFrame or None
        If the log hazard ratio is not the index itself: its value at the points where it bends, and
        at one far point on each side. It is straight between them.
    shift : float
        What ``predict`` adds to the index. Subtract it from cut-points on that scale.
    """

    features: pd.DataFrame
    baseline: pd.DataFrame
    link: pd.DataFrame | None
    shift: float

    def __repr__(self) -> str:
        steps = ["Add up weight * (value - centre) / scale over the features. That is the index."]
        if "rescaled" in self.features:
            steps[0] += " For rescaled features, take the centre and scale of the patient's cohort."
        if "offset" in self.baseline:
            steps.append("Subtract the offset of the patient's stratum from the index.")
        steps.append(
            "The hazard ratio is exp(index)."
            if self.link is None
            else "Interpolate linearly in the last table, and take the exponential of that."
        )
        steps.append(
            "The patient's survival is the baseline's to the power of the hazard ratio."
            if "survival" in self.baseline
            else "The event's cumulative hazard is the baseline's times the hazard ratio."
        )
        steps.append(f"Cut-points from predict apply to step 1's index plus {self.shift:.5g}.")
        tables = [table for table in (self.features, self.baseline, self.link) if table is not None]
        numbered = "\n".join(f"{number}. {step}" for number, step in enumerate(steps, 1))
        return "\n\n".join([numbered, *(t.to_string(float_format="{:.5g}".format) for t in tables)])


def score_sheet(hazard: FittedHazard, times: Any) -> ScoreSheet:
    """The sheet of a signature's hazard."""
    if not isinstance(hazard, CalibratedHazard):
        raise ValueError("A score sheet is for a signature. Use params and baseline_cumhaz.")
    profile, facts, curve = hazard.profile, hazard.study.facts, hazard.curve
    if profile is None:
        raise ValueError(
            "This signature was saved before its features' centres were kept. Fit it again."
        )
    scale = np.where(profile.scale > 0, profile.scale, 1.0)
    columns = {"centre": profile.centre, "scale": scale, "weight": hazard.coefs * scale}
    features = pd.DataFrame(columns, hazard.study.design.labels).rename_axis("feature")
    if profile.is_pooled:
        features["rescaled"] = profile.movable(hazard.study.design)
    strata = np.flatnonzero(np.diff(curve.starts))
    if times is None:
        end = min(map(hazard.end_of_follow_up, strata.tolist()))
        events = curve.knots[(curve.jumps[:, 0] > 0) & (curve.knots <= end)]
        times = rounded_quartiles(events, end) if len(events) else [end]
    at, labels = hazard.times(times, strata)
    # The baseline is that of each stratum's mean index.
    means = Subjects(hazard.centres[strata], None, strata)
    if facts.competes:
        name, values = "cumhaz", hazard.cumulative_hazards(means, at, monotone=True)
    else:
        name, values = "survival", hazard.survival(means, at)
    baseline = pd.DataFrame({name: values[0]}, labels)
    shift = float(hazard.coefs @ profile.centre)
    offsets = np.round(hazard.centres[strata, 0] - shift, 11) + 0.0
    if facts.strata is not None:
        names = [facts.strata.name or "stratum", "time"]
        index = pd.MultiIndex.from_product([facts.strata[strata], labels], names=names)
        baseline = pd.DataFrame({"offset": offsets.repeat(len(at)), name: values.ravel()}, index)
    link, knots = None, np.unique(hazard.link.knots)
    if len(knots):
        points = np.r_[knots[0] - _FAR, knots, knots[-1] + _FAR]
        link = pd.DataFrame(
            {"log hazard ratio": hazard.link(points)}, pd.Index(points, name="index")
        )
    return ScoreSheet(features, baseline, link, shift)
