"""The plot of a fit's checks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..extras import require
from ..inputs.study import Facts
from ..numerics.arrays import divide
from .headings import rate_unit
from .plots import MUTED, axes_for, plain

_COLUMNS = 3


def event_rates(panels: Sequence[tuple[Any, pd.DataFrame]], facts: Facts, ax: Any) -> Any:
    """For each feature: groups' observed rates with Poisson intervals, and the fitted ones."""
    if len(panels) <= 1:
        axes = [axes_for(ax)]
    else:
        width = min(len(panels), _COLUMNS)
        height = -(-len(panels) // width)
        figure = require("matplotlib.pyplot", "plot").figure(
            figsize=(3.2 * width, 2.6 * height + 0.4), layout="constrained"
        )
        axes = [figure.add_subplot(height, width, place + 1) for place in range(len(panels))]
    for place, (own, (label, groups)) in enumerate(zip(axes, panels, strict=False)):
        x, events, time = (groups[name].to_numpy() for name in ("value", "events", "time"))
        observed = groups["observed"].to_numpy()
        per_event = np.where(events > 0, divide(observed, events), observed.sum() / events.sum())
        lower = np.nan_to_num(stats.gamma.ppf(0.025, events))
        upper = stats.gamma.ppf(0.975, events + 1)
        own.axhline(0, color=MUTED, linewidth=0.8, zorder=0)
        own.plot(x, groups["expected"] / time, "-", color="C1", label="fitted")
        own.vlines(x, lower * per_event / time, upper * per_event / time, color="C0")
        own.plot(x, observed / time, "o", color="C0", markersize=4, label="observed")
        own.set_xlabel(plain(label))
        if place % _COLUMNS == 0:
            own.set_ylabel(rate_unit(facts).capitalize())
    if len(panels):
        axes[0].legend(frameon=False, fontsize="small")
    return axes[0].figure
