"""The plots of a scan of many outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy

from ..extras import require
from ..numerics.arrays import Floats, Ints
from ..significance.saddlepoint import evidence_of
from .plots import axes_for, legend, name_points, plain, visible

_MOST_TICKS, _MOST_NAMED = 40, 60
_SLANTED = {"rotation": 45, "ha": "right", "rotation_mode": "anchor", "fontsize": "small"}


def signed(
    z: Floats, names: pd.Index, groups: Sequence[Any] | None, line: float, what: str, ax: Any
) -> Any:
    """-log10 p of some tests side by side, by group. Those above the line are named."""
    ax = axes_for(ax, width=9)
    codes, labels = pd.factorize(pd.Series(np.zeros(len(z)) if groups is None else groups))
    order = np.argsort(codes, kind="stable")
    z, names, codes = z[order], names[order], codes[order]
    x, evidence = np.arange(len(z)) + codes * max(len(z) / 100, 1), evidence_of(z)
    shown = visible(x, evidence)
    for code in range(len(labels)):
        for marker, side in (("^", z > 0), ("v", z <= 0)):
            for is_hit, size, alpha in ((False, 3.5, 0.5), (True, 5.5, 1.0)):
                at = shown[((codes == code) & side & ((evidence >= line) == is_hit))[shown]]
                style = {"color": f"C{code % 10}", "ms": size, "mew": 0, "alpha": alpha}
                ax.plot(x[at], evidence[at], marker, rasterized=len(shown) > 5000, **style)
    dashes = ax.axhline(line, color="black", linestyle="--", linewidth=0.8)
    ax.set(ylabel="-log10 p", ylim=(0, 1.15 * np.nanmax(evidence, initial=max(line, 1))))
    keys = [ax.plot([], [], marker, color="0.3", markersize=5)[0] for marker in "^v"]
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 3, "borderaxespad": 0}
    meanings = ["higher hazard", "lower hazard", f"p = {10**-line:.2g}"]
    legend(ax, [*keys, dashes], meanings, handletextpad=0.3, **place)
    if groups is None and len(z) <= _MOST_TICKS:
        ax.set_xticks(x, [plain(name) for name in names], **_SLANTED)
        return ax.figure
    if groups is None:
        ax.set(xticks=[], xlabel=what)
    else:
        middles = np.bincount(codes, x) / np.bincount(codes)
        ax.set_xticks(middles, [plain(label) for label in labels], **_SLANTED)
    peaks = np.argsort(-np.nan_to_num(evidence))[: min(np.sum(evidence >= line), _MOST_NAMED)]
    longest = max((len(str(name)) for name in names[peaks]), default=0)
    name_points(ax, x[peaks], evidence[peaks], names[peaks], apart=(0.02 + 0.011 * longest, 0.05))
    return ax.figure


def _alike_together(rows: Floats) -> Ints:
    if len(rows) < 3:
        return np.arange(len(rows))
    return hierarchy.leaves_list(hierarchy.linkage(rows, "ward", optimal_ordering=True))


def heatmap(z: pd.DataFrame, least_hit: float, ax: Any) -> Any:
    """Features by outcomes, with a dot on each hit. Colours stop short of the few largest."""
    if ax is None:
        size = 3.5 + 0.2 * z.shape[1], 2.5 + 0.18 * z.shape[0]
        ax = require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]
    if not z.size:
        ax.text(0.5, 0.5, "No pair stands out", ha="center", transform=ax.transAxes)
        return ax.figure
    sizes = np.abs(values := np.nan_to_num(z.to_numpy()))
    limit = max(np.quantile(sizes, 0.97), min(sizes.max(), 5.0), 1.0)
    z = z.iloc[
        _alike_together(values.clip(-limit, limit)), _alike_together(values.T.clip(-limit, limit))
    ]
    colours = require("matplotlib", "plot").colormaps["RdBu_r"].with_extremes(bad="0.85")
    image = ax.imshow(z.to_numpy(), colours, aspect="auto", vmin=-limit, vmax=limit)
    rows, columns = np.nonzero(z.abs().to_numpy() >= least_hit)
    ax.plot(columns, rows, "o", color="black", ms=3.5, mec="white", mew=0.6)
    ax.set_xticks(range(z.shape[1]), [plain(name) for name in z.columns], **_SLANTED)
    ax.set_yticks(range(z.shape[0]), [plain(name) for name in z.index], fontsize="small")
    ax.tick_params(length=0)
    extend = "both" if sizes.max() > limit else "neither"
    ax.figure.colorbar(image, ax=ax, label="z (dots: FDR 0.05)", shrink=0.6, extend=extend)
    return ax.figure
