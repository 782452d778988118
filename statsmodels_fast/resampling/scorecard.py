"""Measures as tables: with their intervals, beside another model's, and by stratum."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.study import Sample
from ..numerics.arrays import Floats
from ..prediction.profile import MOST_COHORTS
from ..survival.units import Units
from . import measures as m
from .censoring import Censoring

FEWEST_EVENTS = 5
SHARES = (m.HARRELL, m.UNO, m.AUC, m.BRIER, m.INTEGRATED_BRIER)
METRICS = (*SHARES, m.SKILL, m.INTEGRATED_SKILL)
CALIBRATION = (m.SLOPE, m.OBSERVED)
_BY_STRATUM = (m.HARRELL, m.RATIO, m.SLOPE, m.AUC, m.BRIER, m.OBSERVED)


class Scorecard:
    """The measures of some predictions, averaged over their repeats.

    Parameters
    ----------
    sample, censoring
    grid : ndarray
        The times to measure at.
    repeats : list of Predictions
    doubt : Uncertainty
    """

    def __init__(
        self,
        sample: Sample,
        censoring: Censoring,
        grid: Floats,
        repeats: list[m.Predictions],
        doubt: m.Uncertainty,
    ) -> None:
        self.found = m.average([m.measure(sample, censoring, grid, own) for own in repeats])
        self.doubt, self._grid = doubt, grid
        # Until a few events are in, their own spread says nothing about the error.
        events = np.sort(sample.surv.time[sample.risk.event_weights > 0])
        for (name, time), estimate in self.found.items():
            if np.searchsorted(events, np.inf if time is None else time, "right") < FEWEST_EVENTS:
                self.found[name, time] = replace(estimate, influence=estimate.influence * np.nan)

    def row(self, key: m.Key) -> dict[str, float]:
        """One measure, with its error and its limits."""
        name, estimate = key[0], self.found[key]
        if name == m.RATIO:
            return self.doubt.exponentiated(estimate)
        return self.doubt.row(estimate, name in SHARES, is_ratio=name == m.OBSERVED)

    def _keys(self, names: Iterable[str], times: Floats) -> dict[str, m.Key]:
        return {
            name if time is None else f"{name} at {time:g}": (name, time)
            for name in names
            for time in (None, *times)
            if (name, time) in self.found
        }

    def table(self, names: Iterable[str], times: Floats) -> pd.DataFrame:
        """A row for each of these measures that is known, at each time if it has one."""
        return _frame({label: self.row(key) for label, key in self._keys(names, times).items()})

    def curves(self) -> pd.DataFrame:
        """The measures that have a time, over the whole grid."""
        if not len(self._grid):
            return pd.DataFrame()
        names = [name for name in METRICS if (name, self._grid[0]) in self.found]
        tables = {name: _frame({t: self.row((name, t)) for t in self._grid}) for name in names}
        return pd.concat(tables, axis=1).rename_axis("time")

    def lead_over(self, other: Scorecard, name: str, times: Floats) -> pd.DataFrame:
        """The other's measures under its name, and the differences from them."""
        rows = {}
        for label, key in self._keys(SHARES, times).items():
            if key in other.found:
                lead = self.found[key] - other.found[key]
                row = self.doubt.row(lead, is_share=False)
                first = {name: other.found[key].value, "difference": row.pop("estimate")}
                rows[label] = first | row | {"pvalue": self.doubt.pvalue(lead)}
        return _frame(rows)


def _frame(rows: dict[Any, dict[Any, float]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index")


def by_stratum(
    sample: Sample,
    ratios: Floats | None,
    times: Floats,
    repeats: list[m.Predictions],
    doubt: m.Uncertainty,
) -> pd.DataFrame | None:
    """Each stratum's own measures; None without strata, or with very many."""
    names, risk, units = sample.strata_labels, sample.risk, doubt.units
    if names is None or len(names) > MOST_COHORTS:
        return None
    table: list[dict[Any, Any]] = []
    for code in range(len(names)):
        rows = risk.active & (risk.strata == code)
        n_events = np.count_nonzero(risk.event_weights[rows])
        table.append({("rows", ""): rows.sum(), ("events", ""): n_events})
        if n_events and rows.sum() > 1:
            own, parts = sample.keep(rows), [predicted.take(rows) for predicted in repeats]
            unsure = replace(
                doubt, units=Units.of(own.risk.weights, own.group_codes, units.cov_type)
            )
            censoring = Censoring(own, None if ratios is None else ratios[rows])
            card = Scorecard(own, censoring, times, parts, unsure)
            for label, row in card.table(_BY_STRATUM, times).iterrows():
                table[-1] |= {(label, column): value for column, value in row.items()}
    frame = pd.DataFrame(table, names)
    return frame.set_axis(pd.MultiIndex.from_tuples(frame.columns), axis=1)
