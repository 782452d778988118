"""Plots. Each draws on the given axes, or on new ones, and returns the figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..extras import require
from ..numerics.arrays import Bools, Floats, Ints, divide

MOST_IN_LEGEND = 10
MUTED = "0.65"
DOTS = {"linestyle": "", "marker": ".", "markeredgewidth": 0}
_MOST_DOTS, _CELLS = 20_000, (1500, 600)


def axes_for(ax: Any, rows: int = 0, width: float = 7) -> Any:
    """The given axes, or new ones that are tall enough for so many labelled rows."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(width, max(4.2, 1.2 + 0.22 * rows)), layout="constrained")[1]


def plain(label: Any) -> str:
    """Two dollar signs in a name would start mathematics."""
    return str(label).replace("$", r"\$")


def legend(ax: Any, handles: Sequence[Any], labels: Sequence[Any], **options: Any) -> None:
    """A legend that shows any labels as they are."""
    # Set afterwards, because matplotlib hides labels that begin with an underscore.
    made = ax.legend(handles, ["x"] * len(handles), frameon=False, fontsize="small", **options)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(plain(label))


def _label_rows(ax: Any, labels: Sequence[Any]) -> None:
    ax.set_yticks(range(len(labels)), [plain(label) for label in labels])
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    if not len(labels):
        ax.text(0.5, 0.5, "No feature is selected", ha="center", transform=ax.transAxes)


def time_label(unit: str | None) -> str:
    """The label of a time axis."""
    return f"Time ({unit})" if unit else "Time"


def estimates(values: pd.Series, intervals: Floats | None, xlabel: str, ax: Any) -> Any:
    """A dot for each label, with its interval or else a stem from zero."""
    ax = axes_for(ax, len(values))
    places = np.arange(len(values))
    left, right = (np.zeros(len(values)), values) if intervals is None else intervals.T
    ax.hlines(places, left, right, color="C0")
    ax.plot(values.to_numpy(), places, "o", color="C0", markersize=5)
    ax.axvline(0, color=MUTED, linewidth=0.8, zorder=0)
    _label_rows(ax, values.index)
    ax.set_xlabel(xlabel)
    # Hazards have many leading zeros, and such labels would run together.
    ax.locator_params(axis="x", nbins=5)
    ax.xaxis.set_major_formatter("{x:.6g}")
    return ax.figure


def frequencies(shares: pd.Series, threshold: float, ax: Any) -> Any:
    """How often features were selected, with the threshold."""
    ax = axes_for(ax, len(shares))
    estimates(shares, None, "Share of half-samples", ax)
    ax.axvline(threshold, color="black", linestyle="--", linewidth=0.9)
    ax.set_xlim(0, 1.02)
    return ax.figure


def cumulative_effects(
    values: pd.DataFrame, times: Floats, bands: Mapping[str, Floats], unit: str | None, ax: Any
) -> Any:
    """A panel for each column. Each named band has the shape (times, columns, 2)."""
    axes, number = [ax], values.shape[1]
    if ax is None:
        across = min(number, 2)
        size = 4.4 * across + 1, 3.4 * -(-number // across)
        pyplot = require("matplotlib.pyplot", "plot")
        figure = pyplot.figure(figsize=size, layout="constrained")
        axes = [figure.add_subplot(-(-number // across), across, j + 1) for j in range(number)]
    for j, (own, (name, curve)) in enumerate(zip(axes, values.items(), strict=True)):
        shades = [
            own.fill_between(times, *limits[:, j].T, color="C0", alpha=shade, linewidth=0)
            for limits, shade in zip(bands.values(), (0.12, 0.28), strict=False)
        ]
        own.plot(curve.index, curve.to_numpy(), color="C0", linewidth=1.3)
        own.axhline(0, color=MUTED, linewidth=0.8, zorder=0)
        own.set(xlabel=time_label(unit), ylabel="Cumulative effect", title=plain(name))
        if bands:
            # A simultaneous band flares at the end, and would flatten all that comes before.
            inner = [curve.to_numpy(), [0.0], list(bands.values())[-1][:, j].ravel()]
            low, high = np.min(np.concatenate(inner)), np.max(np.concatenate(inner))
            own.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))
        if bands and not j:
            legend(own, shades, list(bands))
    return axes[0].figure


def _alpha_axis(ax: Any, alphas: Floats, sizes: Floats) -> None:
    """Alpha falls to the right, and the model's size is along the top if it changes."""
    ax.set(xscale="log", xlabel="alpha")
    if not ax.xaxis_inverted():
        ax.invert_xaxis()
    marks = np.unique(np.linspace(0, len(alphas) - 1, 5).astype(int))
    marks = marks[alphas[marks] > 0]
    ax.set_xticks(alphas[marks], [f"{alpha:.2g}" for alpha in alphas[marks]])
    ax.minorticks_off()
    if sizes.min() == sizes.max():
        return
    top = ax.secondary_xaxis("top")
    top.set_xticks(alphas[marks], [str(int(size)) for size in sizes[marks]])
    top.minorticks_off()
    top.set_xlabel("Features in the model")


def path(
    params: pd.DataFrame, order: Ints, title: str, chosen: float | None, xvar: str, ax: Any
) -> Any:
    """The coefficients in `order` along a path. The first of them are named, under `title`."""
    ax = axes_for(ax)
    alphas, coefs = params.index.to_numpy(), params.to_numpy()
    x = alphas if xvar == "alpha" else np.abs(coefs).sum(axis=1)
    named, others = order[:MOST_IN_LEGEND], order[MOST_IN_LEGEND:]
    if len(others):
        ax.plot(x, coefs[:, others], color="0.8", linewidth=0.7)
    if len(named):
        lines = ax.plot(x, coefs[:, named], linewidth=1.4)
        place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
        legend(ax, lines, params.columns[named], title=title, **place)
    if xvar == "alpha":
        _alpha_axis(ax, alphas, np.count_nonzero(coefs, axis=1))
    else:
        ax.set_xlabel("L1 norm of the coefficients")
    if chosen is not None:
        ax.axvline(chosen, color="black", linestyle="--", linewidth=0.9)
    ax.set_ylabel("Coefficient")
    return ax.figure


def tuning(table: pd.DataFrame, chosen: float, ylabel: str, ax: Any) -> Any:
    """The tuning score of each alpha, with the chosen one marked."""
    ax = axes_for(ax)
    alphas, score = table.index.to_numpy(), table["score"].to_numpy()
    ax.plot(alphas, score, ".-", markersize=4, linewidth=1)
    if "std err" in table:
        error = table["std err"].to_numpy()
        ax.fill_between(alphas, score - error, score + error, alpha=0.2, linewidth=0)
    ax.axvline(chosen, color="black", linestyle="--", linewidth=0.9)
    _alpha_axis(ax, alphas, table["n_features"].to_numpy())
    ax.set_ylabel(ylabel)
    return ax.figure


def qq(observed: Floats, are_tested: Bools, hits: Ints, names: pd.Index, ax: Any) -> Any:
    """-log10 p against what noise would give. The hits come best first."""
    tested, expected = np.flatnonzero(are_tested), np.full(len(observed), np.nan)
    order = tested[np.argsort(-observed[tested])]
    expected[order] = -np.log10((np.arange(len(tested)) + 0.5) / len(tested))
    labels = "Expected -log10 p", "Observed -log10 p"
    return scatter(expected, observed, hits, names[:8], labels, ax, diagonal=True)


def signature_search(table: pd.DataFrame, ax: Any) -> Any:
    """Scores by size, with a line for each alpha and a level for iterated screening."""
    ax = axes_for(ax)
    for alpha, part in table.groupby("alpha"):
        ax.plot(part["n_features"], part["score"], ".-", linewidth=1, label=f"alpha {alpha:.2g}")
    for _, row in table[table["chosen"] & table["alpha"].notna()].iterrows():
        ring = {"markersize": 11, "markerfacecolor": "none", "color": "black"}
        ax.plot(row["n_features"], row["score"], "o", label="chosen (a lead must be clear)", **ring)
    for _, row in table[table["alpha"].isna()].iterrows():
        label = "iterated screen" + (" (chosen)" if row["chosen"] else "")
        ax.axhline(row["score"], color="black", linestyle="--", linewidth=0.9, label=label)
    ax.set(xscale="log", xlabel="Features in the model", ylabel="z of the held-out predictions")
    sizes = table["n_features"].dropna().unique()
    ax.set_xticks(sizes, [f"{size:,.0f}" for size in sizes])
    ax.minorticks_off()
    ax.legend(frameon=False, fontsize="small")
    return ax.figure


def score_process(
    observed: pd.Series, simulated: Floats, title: str, unit: str | None, ax: Any
) -> Any:
    """The observed process over some that were drawn under constant effects."""
    ax = axes_for(ax)
    draws = ax.plot(observed.index, simulated, color="0.8", linewidth=0.6)
    own = ax.plot(observed.index, observed.to_numpy(), color="black", linewidth=1.5)
    legend(ax, [own[0], draws[0]], ["observed", "under a constant effect"])
    ax.set(xlabel=time_label(unit), ylabel="Cumulative score", title=plain(title))
    return ax.figure


def visible(x: Floats, y: Floats) -> Ints:
    """The points worth drawing. Of many, one in each cell of a grid that is finer than a dot."""
    points = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(points) <= _MOST_DOTS:
        return points if len(x) > _MOST_DOTS else np.arange(len(x))
    cells = np.zeros(len(points), np.intp)
    for values, size in zip((x[points], y[points]), _CELLS, strict=True):
        scaled = (values - values.min()) * divide(size - 1, np.ptp(values))
        cells = cells * size + scaled.astype(np.intp)
    owners = np.full(np.prod(_CELLS), -1)
    owners[cells] = points
    return owners[owners >= 0]


def name_points(
    ax: Any, x: Floats, y: Floats, names: Sequence[Any], apart: tuple[float, float]
) -> None:
    """Name points in turn, unless one is within these shares of the axes of one that has a name."""
    ax.autoscale_view()
    taken: list[Floats] = []
    for *point, name in zip(x, y, names, strict=False):
        spot = ax.transLimits.transform(point)
        if all((np.abs(spot - other) > apart).any() for other in taken):
            taken.append(spot)
            side = -1 if spot[0] > 0.7 else 1
            place = {"textcoords": "offset points", "ha": "right" if side < 0 else "left"}
            ax.annotate(plain(name), point, (4 * side, 2), fontsize="x-small", **place)


def scatter(
    x: Floats,
    y: Floats,
    chosen: np.ndarray,
    names: Sequence[Any],
    labels: tuple[str, str],
    ax: Any,
    diagonal: bool = False,
) -> Any:
    """A point for each feature. The chosen stand out, and the first of them are named."""
    ax = axes_for(ax)
    shown, marked = visible(x, y), chosen[visible(x[chosen], y[chosen])]
    ax.plot(x[shown], y[shown], color=MUTED, markersize=4, rasterized=len(x) > 5000, **DOTS)
    ax.plot(x[marked], y[marked], color="C3", markersize=7, label="selected", **DOTS)
    if diagonal:
        ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
    ax.margins(0.08)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    name_points(ax, x[chosen], y[chosen], names, apart=(0.22, 0.04))
    return ax.figure


def history(recruited: pd.DataFrame, selected: pd.DataFrame, ax: Any) -> Any:
    """Which features (rows) were recruited and selected in each iteration (columns)."""
    ax = axes_for(ax, len(recruited))
    handles = []
    for table, face in ((recruited & ~selected, "none"), (selected, "C0")):
        rows, columns = np.nonzero(table.to_numpy())
        handles += ax.plot(table.columns[columns], rows, "o", color="C0", markerfacecolor=face)
    _label_rows(ax, recruited.index)
    ax.set(xticks=list(recruited.columns), xlim=(0.5, recruited.shape[1] + 0.5), xlabel="Iteration")
    legend(ax, handles, ["recruited", "selected"], loc="center left", bbox_to_anchor=(1, 0.5))
    return ax.figure
