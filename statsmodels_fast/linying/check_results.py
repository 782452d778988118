"""What the checks of a fit found."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..inputs.matrix import find_labels
from ..numerics.arrays import Floats, Ints
from ..prediction.hazard import FittedHazard
from ..report import check_plots
from ..report.results import Results
from ..report.tables import Summary, frame_table

CONFOUNDING, FEW_EVENTS, FEW_CLUSTERS = "confounding", "few events", "few clusters"
NEGATIVE_HAZARD, COARSE_TIMES = "negative hazard", "coarse times"
WHOLE_MODEL = "(model)"
_GROUPS, _MOST_PANELS, _MOST_REMEMBERED = 10, 12, 60
_FIGURES = (
    "A figure is the size of the fault: how far an estimate moves, how much longer a corrected "
    "interval is, the share of the rows with a negative hazard, or how much the estimates shrink."
)


class Finding(NamedTuple):
    """One check: each term's figure and advice, a note if any failed, and one on those skipped."""

    check: str
    terms: pd.Index
    figures: Floats
    advice: np.ndarray
    note: str | None
    skipped: str | None = None


class CheckResults(Results, kind="checks"):
    """Whether a fit can be trusted, as `LinYingResults.check` returns it.

    Attributes
    ----------
    failed : list of str
        The checks that failed, for any term.
    table : DataFrame
        A row for each ``check`` and ``term``, with its ``figure``, whether it ``failed``, and if so
        its ``advice``. The figure is NaN where a check was skipped, and otherwise:

        ===============  ===================================================================
        confounding      how many standard errors the estimate moves, if the other
                         covariates may multiply the hazard
        few events       the share by which the corrected interval is longer on one side
        few clusters     the share by which the corrected interval is wider
        negative hazard  the share of the rows that have one
        coarse times     the share by which tied times shrink the coefficients
        ===============  ===================================================================
    """

    def __init__(self, hazard: FittedHazard, labels: pd.Index, findings: list[Finding]) -> None:
        self._hazard: FittedHazard | None = hazard
        self._facts, self._labels = hazard.study.facts, labels
        self._failures = {found.check: found.note for found in findings if found.note}
        self._skipped = [found.skipped for found in findings if found.skipped]
        self.failed = list(self._failures)
        advice = np.concatenate([found.advice for found in findings]).tolist()
        self.table = pd.DataFrame(
            {
                "check": [found.check for found in findings for _ in found.terms],
                "term": [term for found in findings for term in found.terms],
                "figure": np.concatenate([found.figures for found in findings]),
                "failed": list(map(bool, advice)),
                "advice": advice,
            }
        )
        # The plot begins with the columns that matter most, since their bends do the harm.
        spreads = np.einsum("ij,ij->j", hazard.centred[:1000], hazard.centred[:1000]) ** 0.5
        self._order = np.argsort(-np.abs(hazard.params) * spreads, kind="stable")
        self._groups: list[Any] = [None] * len(labels)

    def _notes_of(self, *checks: str) -> list[str]:
        return [f"Failed check ({c}): {self._failures[c]}" for c in checks if c in self._failures]

    @property
    def _notes(self) -> list[str]:
        return self._notes_of(*self.failed)

    def _events_along(self, column: int) -> pd.DataFrame:
        """Observed and expected events, in groups of rows by one column."""
        if self._groups[column] is None:
            if self._hazard is None:
                raise ValueError(
                    f"Without the rows, only {_MOST_REMEMBERED} features can be plotted. Fit the "
                    "model again, and plot before remove_data or save."
                )
            self._groups[column] = _group_events(self._hazard, column)
        return self._groups[column]

    def remove_data(self) -> None:
        """Forget the rows. The table, the summary and the plot remain."""
        for column in self._order[:_MOST_REMEMBERED] if self._hazard else ():
            self._events_along(column)
        self._hazard = None

    def _saved_state(self) -> dict[str, Any]:
        return dict(vars(self._without_data()))

    def summary(self) -> Summary:
        """Summarise each check by its worst term, and explain those that failed.

        Returns
        -------
        Summary
        """
        table = self.table.assign(size=self.table["figure"].abs())
        worst = table.sort_values(["failed", "size"], ascending=False).drop_duplicates("check")
        worst = worst.sort_index().set_index("check")
        shown = pd.DataFrame(
            {
                "worst term": worst["term"].map(str).where(worst["size"] > 0, ""),
                "figure": [
                    f"moves {figure:.1f} std err" if check == CONFOUNDING else f"{figure:.0%}"
                    for check, figure in worst["figure"].items()
                ],
                "result": np.where(worst["failed"], "FAILED", "passed"),
            }
        )
        right = [("Failed Checks", len(self.failed))]
        body = [frame_table(shown, {})]
        return self._summary(
            "Checks of the Fit", right, body, [*self._notes, *self._skipped, _FIGURES]
        )

    def plot(self, feature: Any = None, *, ax: Any = None) -> Any:
        """Plot observed against expected event rates, in groups along each covariate.

        Where the two part, the covariate does not act as the model has it.

        Parameters
        ----------
        feature : label, optional
            By default the twelve with the largest effects, each in its own panel.
        ax : matplotlib.axes.Axes, optional
            For one feature; by default, the one with the largest effect.

        Returns
        -------
        matplotlib.figure.Figure
        """
        shown: Ints = self._order[: _MOST_PANELS if ax is None else 1]
        if feature is not None:
            shown = find_labels(self._labels, [feature], "feature")
        panels = [(self._labels[j], self._events_along(j)) for j in shown]
        return check_plots.event_rates(panels, self._facts, ax)


def _group_events(hazard: FittedHazard, column: int) -> pd.DataFrame:
    risk = hazard.fitted_risk
    values, weights = hazard.study.features.to_array()[risk.active, column], risk.weights
    edges = np.unique(values)
    if len(edges) > _GROUPS:
        edges = np.unique(np.quantile(values, np.arange(1, _GROUPS + 1) / _GROUPS))
    groups = np.searchsorted(edges, values)
    rows = {
        "weight": weights,
        "time": weights * risk.sum_while_at_risk(risk.length),
        "observed": risk.event_weights,
        "expected": risk.event_weights - weights * hazard.residuals,
        "events": 1.0 * risk.status,
    }
    sums = pd.DataFrame({name: np.bincount(groups, v[risk.active]) for name, v in rows.items()})
    sums["value"] = np.bincount(groups, weights[risk.active] * values) / sums["weight"]
    return sums[sums["time"] > 0].drop(columns="weight")
