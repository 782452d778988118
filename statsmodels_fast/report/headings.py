"""What every summary says about its study."""

from typing import Any

from ..inputs.study import Facts
from ..messages import quote, some
from .tables import Name

SHRUNK = "The coefficients are shrunk toward zero, and have no standard errors."
NOTHING_SELECTED = "No feature is selected, so the model is the baseline hazard alone."
RECURRENT = (
    "Rows begin where events end, so subjects seem to have recurrent events, which are "
    'taken as independent. Pass groups= with their IDs, and cov_type="cluster".'
)
SAMPLED = (
    "The weights look like sampling weights, but they are taken as counts of people, which "
    'overstates the evidence. For sampling weights use cov_type="robust".'
)
_LONGEST_OUTCOME = 44
_NEGLIGIBLE = 0.1  # a loss of this share of a variance is 5% of a standard error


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


def rate_unit(facts: Facts, per: float = 1) -> str:
    """The unit of a hazard that has been multiplied by `per`."""
    if per == 1:
        return "events per day" if facts.unit else "events per unit of time"
    return f"events per {per:,.10g} " + ("person-days" if facts.unit else "units of person-time")


def lumped_causes(facts: Facts) -> str:
    """Why a curve is no risk, if other causes may have been taken for censoring."""
    return (
        f"The statuses {some(facts.lumped)} all count as censored. If one is a competing cause, "
        "effects are on the cause-specific hazard, and one minus survival overstates the risk. "
        "Say which are censoring, with Surv(..., censored=)."
    )


def study_notes(
    facts: Facts, yname: str | None = None, coefficients: bool = True, per: float = 1
) -> list[str]:
    """How to read the coefficients, and what was done to the data."""
    outcome = yname or facts.outcome
    notes = [f"The dependent variable is {outcome}."] if len(outcome) > _LONGEST_OUTCOME else []
    if coefficients:
        notes.append(f"A coefficient is a difference in {rate_unit(facts, per)}.")
    if facts.competes:
        notes.append(
            f"The event is {quote(facts.causes[0])}, which competes with {some(facts.causes[1:])}. "
            "Effects are on its hazard among those still at risk, and not on its incidence."
        )
    notes += [lumped_causes(facts)] if facts.lumped else []
    if facts.groups_inferred:
        notes.append("Rows with the same ID were taken for one group.")
    if facts.imputed:
        notes.append("Missing feature values were replaced by the feature's mean.")
    return notes


def covariance_notes(facts: Facts, cov_type: str, any_weights: bool = False) -> list[str]:
    """Which covariance to use, if the design calls for another than this one.

    Whole-number weights are presumed to be counts, unless `any_weights` asks for a reminder.
    """
    if facts.recurrent:
        return [RECURRENT]
    if facts.shared_groups and cov_type != "cluster":
        return ['Rows share groups, which this covariance ignores. Use cov_type="cluster".']
    if facts.sampled_weights and cov_type == "nonrobust":
        return [SAMPLED]
    doubtful = facts.total_weight is not None if any_weights else facts.fractional_weights
    if doubtful and cov_type == "nonrobust":
        return [
            'This covariance takes weights as counts. For sampling weights use cov_type="robust".'
        ]
    return []


def small_strata_notes(facts: Facts, n_units: int) -> list[str]:
    """A warning for a sandwich over units that are smaller than the strata, if those are small.

    A stratum's baseline takes up about one unit's variance, so in pairs half of it is lost.
    """
    if facts.strata is None or not _NEGLIGIBLE * n_units < len(facts.strata) < n_units:
        return []
    return [
        "The strata are small, so these standard errors are too small. "
        'Use cov_type="cluster" with the strata as groups.'
    ]
