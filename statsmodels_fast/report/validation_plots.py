"""The plots of a validation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .plots import MUTED, axes_for, time_label

_GROUP_NAMES = {1: ["all"], 2: ["low", "high"], 3: ["low", "middle", "high"]}
_MOST_CENSORING_MARKS = 300
_LINE = 12  # points


def calibration(table: pd.DataFrame, time: float, ax: Any) -> Any:
    """Each group's observed risk, with its interval, against the predicted one."""
    ax = axes_for(ax)
    ax.plot(table["predicted"], table["observed"], "o-", linewidth=1, markersize=5)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color="C0", linewidth=1)
    ax.axline((0, 0), slope=1, color=MUTED, linewidth=0.8, zorder=0)
    top = min(1.1 * table.drop(columns="rows").max(axis=None), 1.02) or 1.0
    ax.set(xlim=(0, top), ylim=(0, top), ylabel="Observed, with 95% interval")
    ax.set_xlabel(f"Predicted chance of an event by time {time:g}")
    return ax.figure


def auc(table: pd.DataFrame, unit: str | None, ax: Any) -> Any:
    """The AUC by time, with its limits."""
    ax = axes_for(ax)
    ax.plot(table.index, table["estimate"], linewidth=1.3)
    ax.fill_between(table.index, table["lower"], table["upper"], alpha=0.15, linewidth=0)
    ax.axhline(0.5, color=MUTED, linewidth=0.8, zorder=0)
    ax.set(xlabel=time_label(unit), ylabel="AUC, with 95% interval")
    return ax.figure


def risk_groups(curves: list[pd.DataFrame], unit: str | None, ax: Any) -> Any:
    """A step curve for each group, over a table of the numbers at risk at the ticks."""
    ax = axes_for(ax)
    names = _GROUP_NAMES.get(len(curves), [f"group {i + 1}" for i in range(len(curves))])
    end = max(curve.index[-1] for curve in curves)
    ax.set(xlim=(0, 1.02 * end), ylim=(0, 1.02), xlabel=time_label(unit), ylabel="Survival")
    ticks = ax.get_xticks()[ax.get_xticks() <= end]
    ax.set_xticks(ticks)

    def write(text: str, time: float, line: int, shift: float = 0, **style: Any) -> None:
        below = {"xytext": (shift, -_LINE * (4 + line)), "textcoords": "offset points"}
        ax.annotate(text, (time, 0), fontsize="small", **below, **style)

    write("At risk", 0, 0, -_LINE, ha="right")
    for line, (name, curve) in enumerate(zip(names, curves, strict=True), 1):
        times, survival = np.r_[0, curve.index], np.r_[1, curve["survival"]]
        colour = ax.step(times, survival, where="post", label=name)[0].get_color()
        marks = curve["survival"][curve["censored"] > 0]
        if len(marks) <= _MOST_CENSORING_MARKS:
            ax.plot(marks.index, marks.to_numpy(), "|", color=colour, markersize=5)
        write(name, 0, line, -1.5 * _LINE, ha="right", color=colour)
        for tick, number in zip(
            ticks, np.r_[curve["at risk"], 0][np.searchsorted(curve.index, ticks)], strict=True
        ):
            write(f"{number:,.0f}", tick, line, ha="center", color=colour)
    ax.legend(frameon=False, fontsize="small", title="Predicted risk")
    return ax.figure
