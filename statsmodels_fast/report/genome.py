"""A genome scan for others to use: its summary statistics, and its Manhattan plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..numerics.arrays import Floats
from ..significance.saddlepoint import evidence_of, two_sided
from .plots import DOTS, axes_for, name_points, visible

_CATALOG_NUMBERS = {"X": "23", "Y": "24", "MT": "25"}
_GAP = 0.004  # between chromosomes, as a share of the genome
_MOST_NAMED = 200  # of the best variants; those that would cover a better one go unnamed


def summary_statistics(variants: pd.DataFrame, values: Mapping[str, Floats]) -> pd.DataFrame:
    """The columns of GWAS-SSF, with the mandatory ones first and in their order."""
    chromosomes = variants["chromosome"].cat
    names = list(chromosomes.categories)
    if not any(name.isdigit() and int(name) > 22 for name in names):  # Else they are autosomes'.
        names = [_CATALOG_NUMBERS.get(name, name) for name in names]
    numbers = pd.Index([int(name) if name.isdigit() else name for name in names])
    estimates, errors = values["log_ratio"], values["log_ratio_error"]
    reach, labels = special.ndtri(0.975) * errors, variants.index.astype(str)
    with np.errstate(over="ignore"):
        columns = {
            "chromosome": numbers.to_numpy()[chromosomes.codes],
            "base_pair_location": variants["position"].array,
            **{name: variants[name].array for name in ("effect_allele", "other_allele")},
            "hazard_ratio": np.exp(estimates),
            "standard_error": errors,
            "effect_allele_frequency": np.clip(values["frequency"], 0, 1),
            "p_value": two_sided(values["calibrated"]),
            "ci_upper": np.exp(estimates + reach),
            "ci_lower": np.exp(estimates - reach),
            "rsid": labels.where(labels.str.fullmatch(r"rs\d+")),
            "n": np.rint(values["n"]).astype(np.int64),
            "neg_log_10_p_value": np.maximum(evidence_of(values["calibrated"]), 0.0),
        }
    return pd.DataFrame(columns, variants.index)[np.isfinite(errors)]


def manhattan(variants: pd.DataFrame, evidence: Floats, line: float | None, ax: Any) -> Any:
    """-log10 p along the genome, for variants that are in its order."""
    ax, chromosomes = axes_for(ax, width=10), variants["chromosome"].cat
    x = variants["position"].to_numpy(np.float64, copy=True)
    if not x.any():  # Without positions, the file's order is all there is.
        x = np.arange(len(x), dtype=np.float64)
    edges = np.searchsorted(
        chromosomes.codes.to_numpy(), np.arange(len(chromosomes.categories) + 1)
    )
    spans = {
        name: slice(*edges[i : i + 2])
        for i, name in enumerate(chromosomes.categories)
        if edges[i] < edges[i + 1]
    }
    genome = sum(x[span][-1] - x[span][0] + 1 for span in spans.values())
    reached, shades = 0.0, np.zeros(len(x), bool)
    ticks: dict[float, str] = {}
    for number, (name, span) in enumerate(spans.items()):
        x[span] += reached - x[span][0]
        middle = (reached + x[span][-1]) / 2
        reached = x[span][-1] + _GAP * genome
        shades[span] = number % 2
        if not ticks or middle - max(ticks) > 0.025 * genome:
            ticks[middle] = name

    shown = visible(x, evidence)
    for shade, colour in ((False, "C0"), (True, "0.6")):
        at = shown[shades[shown] == shade]
        ax.plot(
            x[at], evidence[at], color=colour, markersize=5, rasterized=len(shown) > 5000, **DOTS
        )
    ax.set_xticks(list(ticks), list(ticks.values()), fontsize="small")
    ax.set(xlabel="Chromosome", ylabel="-log10 p")
    ax.set_xmargin(0.01)
    ax.set_ylim(0, 1.08 * max(evidence.max(initial=1), line or 0))
    if line is not None:
        ax.axhline(line, color="C3", linestyle="--", linewidth=0.9)
        peaks = shown[evidence[shown] >= line]
        ax.scatter(x[peaks], evidence[peaks], s=14, color="C3", linewidths=0, zorder=3)
        peaks = peaks[np.argsort(-evidence[peaks])[:_MOST_NAMED]]
        name_points(ax, x[peaks], evidence[peaks], variants.index[peaks], apart=(0.08, 1.0))
    return ax.figure
