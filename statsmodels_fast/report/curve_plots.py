"""Plots of curves in time. They return their axes, so that numbers at risk can go below."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..extras import require
from ..numerics.arrays import Floats
from .plots import MOST_IN_LEGEND, axes_for, legend, plain

_LINE = 12  # points


def curves(
    times: Floats,
    values: pd.DataFrame,
    bands: tuple[Floats, Floats] | None,
    labels: tuple[str, str],
    ax: Any,
    legend_title: Any = None,
) -> Any:
    """One curve for each row of `values`. A band is times, and limits by row, time and side."""
    ax = axes_for(ax)
    lines = ax.plot(times, values.to_numpy().T, linewidth=1.3)
    for row, line in enumerate(lines if bands is not None else ()):
        assert bands is not None
        ax.fill_between(bands[0], *bands[1][row].T, color=line.get_color(), alpha=0.15, linewidth=0)
    if 1 < len(lines) <= MOST_IN_LEGEND:
        legend(ax, lines, values.index, title=legend_title and plain(legend_title))
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax


def stacks(
    times: Floats, layers: Floats, causes: Sequence[Any], index: Any, xlabel: str, ax: Any
) -> list[Any]:
    """A panel for each row. `layers` has the shape (causes, rows, times)."""
    axes, number = [ax], layers.shape[1]
    if ax is None:
        across, down = min(number, 2), -(-number // 2)
        size = 4.4 * across + 1, 3.8 * down
        figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
        axes = [figure.add_subplot(down, across, row + 1) for row in range(number)]
    for row, own in enumerate(axes):
        areas = own.stackplot(times, layers[:, row], alpha=0.8)
        title = "" if index is None else plain(index[row])
        own.set(xlabel=xlabel, ylabel="Incidence", ylim=(0, 1), title=title)
        if not row:
            legend(own, areas[::-1], causes[::-1], loc="upper left")
    return axes


def numbers_at_risk(
    ax: Any, groups: Mapping[str, tuple[Floats | None, Floats]], colours: Sequence[Any] = ("k",)
) -> None:
    """Below each tick, how many rows of each group are at risk, given their entries and exits."""
    left, right = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticks() if left <= tick <= right]
    ax.set_xticks(ticks)

    def write(text: str, time: float, line: int, shift: float = 0, **style: Any) -> None:
        below = {"xytext": (shift, -_LINE * (4 + line)), "textcoords": "offset points"}
        where = {"xycoords": ax.get_xaxis_transform(), "annotation_clip": False}
        ax.annotate(text, (time, 0), fontsize="small", **where, **below, **style)

    write("At risk", left, 0, -1.5 * _LINE, ha="right")
    lines = enumerate(zip(groups.items(), colours, strict=True), int(any(groups)))
    for line, ((name, (entries, exits)), colour) in lines:
        write(name, left, line, -1.5 * _LINE, ha="right", color=colour)
        for tick in ticks:
            number = np.sum((exits >= tick) & (True if entries is None else entries <= tick))
            write(f"{number:,}", tick, line, ha="center", color=colour)
