"""What a call asks a fitted hazard to predict, and for whom."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..inputs import options
from ..messages import count, quote, warn
from ..numerics.arrays import Floats
from ..report.headings import lumped_causes
from .hazard import FittedHazard, Subjects, read_times
from .outlook import Outlook, outlook_of, place_of
from .reader import Reader

REAL_SHARE = 0.05  # of the rows, for negative hazards to be worth a word
_OF_ONE_HAZARD = ("linear", "cumhaz")
_KINDS = (*_OF_ONE_HAZARD, "survival", "incidence", "rmst", "median")


@dataclass(frozen=True)
class Request:
    """The checked arguments of `predict`.

    Attributes
    ----------
    hazard : FittedHazard
        Of the cause that was named, for a linear predictor or a cumulative hazard.
    which : str
    cause : int
        Its place among the outcome's causes.
    subjects : Subjects
    outlook : Outlook or None
        None for what depends on one hazard alone.
    times : ndarray
        To compute with. They are empty for the linear predictor and the median.
    labels : Index or None
        The times that were asked for.
    monotone : bool
    """

    hazard: FittedHazard
    which: str
    cause: int
    subjects: Subjects
    outlook: Outlook | None
    times: Floats
    labels: pd.Index | None
    monotone: bool

    @classmethod
    def read(
        cls,
        hazard: FittedHazard,
        reader: Reader,
        which: str,
        times: Any,
        monotone: bool = True,
        cause: Any = None,
        given: Any = None,
    ) -> Request:
        """Check the arguments, and read the rows."""
        _check_options(hazard, which, times, cause, given)
        place, monotone = place_of(hazard.study.facts, cause), options.flag(monotone, "monotone")
        if which in _OF_ONE_HAZARD and place:
            hazard = hazard.causes[place]
        subjects = reader.subjects(hazard, need_strata=which != "linear")
        at: Floats = np.empty(0)
        labels = outlook = None
        if which not in ("linear", "median"):
            at, labels = hazard.times(times, subjects.strata)
        if given is not None:
            given = _read_given(hazard, given, at if times is not None else np.empty(0))
            at, labels = at[at >= given], None if labels is None else labels[at >= given]
        if which not in _OF_ONE_HAZARD:
            outlook = outlook_of(hazard, subjects, reader, monotone=monotone, given=given)
        reader.report()
        return cls(hazard, which, place, subjects, outlook, at, labels, monotone)

    @property
    def is_one_curve(self) -> bool:
        """Whether the prediction at a time is a function of one cumulative hazard at that time."""
        if self.outlook is None:
            return self.which == "cumhaz"
        is_plain = len(self.outlook.hazards) == 1 and self.outlook.given is None
        return is_plain and self.which in ("survival", "incidence")

    def hazards(self) -> Floats:
        """If `is_one_curve`: the cumulative hazards, or minus the log of survival."""
        for_survival = self.which != "cumhaz"
        return self.hazard.cumulative_hazards(
            self.subjects, self.times, self.monotone, for_survival
        )

    def values(self) -> Floats:
        """The predictions, without labels."""
        if self.which == "linear":
            return self.subjects.values @ self.hazard.params
        if self.outlook is None:
            return self.hazards()
        if self.is_one_curve:
            return (
                np.exp(-self.hazards()) if self.which == "survival" else -np.expm1(-self.hazards())
            )
        if self.which == "median":
            return self.outlook.quantiles(np.array([0.5]))[:, 0]
        return self.outlook.predict(self.which, self.cause, self.times)

    def report_doubts(self) -> None:
        """Warn if the predictions are not what they seem."""
        if self.outlook is not None:
            report_lumping(self.hazard)
        if self.which == "linear" or not self.monotone:
            return
        pairs = [(self.hazard, self.subjects.values)]
        if self.outlook is not None:
            pairs = list(zip(self.outlook.hazards, self.outlook.values, strict=True))
        earliest = self.times.min() if len(self.times) else 0.0
        for hazard, values in pairs:
            subjects = Subjects(values, None, self.subjects.strata)
            negative, time = hazard.negative_rows(subjects, earliest)
            if negative.any() and negative.mean() >= REAL_SHARE:
                of = f" of {quote(hazard.study.facts.causes[0])}" if len(pairs) > 1 else ""
                warn(
                    f"The additive model gives {negative.sum():,} of {count(len(negative), 'row')} "
                    f"a negative cumulative hazard{of} at time {time:.4g}. They are predicted next "
                    "to no risk, which is too little. For each patient's risk use fast_signature, "
                    "whose hazards are positive; monotone=False gives the raw curves."
                )


def report_lumping(hazard: FittedHazard) -> None:
    """Warn that survival is no risk, if competing causes may have been taken for censoring."""
    if hazard.study.facts.lumped:
        warn(lumped_causes(hazard.study.facts))


def _check_options(hazard: FittedHazard, which: str, times: Any, cause: Any, given: Any) -> None:
    options.choice(which, "which", _KINDS)
    for name, value, kinds in (
        ("times", times, ("cumhaz", "survival", "incidence", "rmst")),
        ("cause", cause, (*_OF_ONE_HAZARD, "incidence")),
        ("given", given, _KINDS[2:]),
    ):
        if value is not None and which not in kinds:
            listed = " or ".join(f'which="{kind}"' for kind in kinds)
            raise ValueError(f"{name} goes with {listed}.")
    if hazard.study.design.varying and which == "linear":
        raise ValueError(
            "With varying effects a row has no one linear predictor. "
            'Pass which="survival" or which="cumhaz".'
        )


def _read_given(hazard: FittedHazard, given: Any, times: Floats) -> float:
    knots = np.unique(hazard.curve.knots)
    found = read_times(given, hazard.study.facts.unit, knots, "given")[0]
    if len(found) > 1 or found[0] > times.min(initial=knots[-1]):
        raise ValueError(
            "given must be one time within follow-up, and times are counted from 0 too. Give times "
            "that are no earlier than it."
        )
    return float(found[0])
