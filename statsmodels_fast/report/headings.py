"""What every summary says about its study."""

from typing import Any

from ..inputs.study import Facts
from .tables import Name

SHRUNK = "The coefficients are shrunk toward zero, and have no standard errors."
NOTHING_SELECTED = "No feature is selected, so the model is the baseline hazard alone."
_LONGEST_OUTCOME = 44


def study_heading(facts: Facts, yname: str | None = None) -> list[tuple[str, Any]]:
    """The outcome and the counts."""
    outcome = yname or facts.outcome
    pairs: list[tuple[str, Any]] = [
        ("Dep. Variable", Name(outcome if len(outcome) <= _LONGEST_OUTCOME else "see note")),
        ("No. Observations", facts.nobs),
        ("No. Events", facts.n_events),
        ("Dropped Rows", facts.n_dropped),
    ]
    if facts.total_weight is not None:
        pairs.append(("Sum of Weights", f"{facts.total_weight:,.6g}"))
    if facts.strata is not None:
        pairs.append(("No. Strata", len(facts.strata)))
    if facts.has_entry:
        pairs.append(("Entry Times", "yes"))
    if facts.unit:
        pairs.append(("Time Unit", facts.unit))
    return pairs


def study_notes(facts: Facts, yname: str | None = None, coefficients: bool = True) -> list[str]:
    """How to read the coefficients, and what was done to the data."""
    outcome = yname or facts.outcome
    notes = [f"The dependent variable is {outcome}."] if len(outcome) > _LONGEST_OUTCOME else []
    if coefficients:
        unit = "day" if facts.unit else "unit of time"
        notes.append(f"A coefficient is a difference in events per {unit}.")
    if facts.imputed:
        notes.append("Missing feature values were replaced by the feature's mean.")
    return notes
