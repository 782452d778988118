"""The plots of a validation."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .curve_plots import numbers_at_risk
from .plots import MUTED, axes_for, plain, time_label

_MOST_CENSORING_MARKS = 300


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


def forest(table: pd.DataFrame, measure: str, usual: float | None, ax: Any) -> Any:
    """An estimate and its limits for each row. The last is that of all together."""
    ax, places = axes_for(ax, len(table)), range(len(table))
    ax.hlines(places, table["lower"], table["upper"], color=["C0"] * places[-1] + ["black"])
    ax.plot(table["estimate"].to_numpy()[:-1], places[:-1], "s", color="C0", markersize=6)
    ax.plot(table["estimate"].iloc[-1], places[-1], "D", color="black", markersize=7)
    if usual is not None:
        ax.axvline(usual, color=MUTED, linewidth=0.8, zorder=0)
    ax.set_yticks(places, [plain(label) for label in table.index])
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"{measure}, with 95% interval")
    return ax.figure


def risk_groups(
    curves: list[pd.DataFrame], rows: dict[str, Any], labels: tuple[str, str], ax: Any
) -> Any:
    """A step curve for each group, over the numbers at risk among its entries and exits."""
    ax = axes_for(ax)
    colours = []
    for name, curve in zip(rows, curves, strict=True):
        colours.append(
            ax.step(curve.index, curve["value"], where="post", label=name)[0].get_color()
        )
        marks = curve["value"][curve["censored"] > 0]
        if len(marks) <= _MOST_CENSORING_MARKS:
            ax.plot(marks.index, marks.to_numpy(), "|", color=colours[-1], markersize=5)
    end, top = max(curve.index[-1] for curve in curves), max(c["value"].max() for c in curves)
    ax.set(xlim=(0, 1.02 * end), ylim=(0, 1.02 * top), xlabel=labels[0], ylabel=labels[1])
    numbers_at_risk(ax, rows, colours)
    ax.legend(frameon=False, fontsize="small", title="Predicted risk")
    return ax.figure
