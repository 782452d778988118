"""Harrell's concordance."""

import numpy as np

from ..numerics.arrays import Floats
from .risksets import RiskSets

_CHUNK_ELEMENTS = 1 << 20


def concordance(risk: RiskSets, scores: Floats) -> float:
    """How often the row that fails has a higher score than one of its risk set that does not.

    Equal scores count half, and a pair weighs the product of its rows' weights.
    """
    rows, events = np.flatnonzero(risk.active), np.flatnonzero(risk.event_weights)
    # A row is a survivor of each slot in which it is at risk, but for the one where it fails.
    first, last = risk.first[rows], risk.last[rows] - risk.status[rows]
    agreeing = total = 0.0
    for chunk in np.array_split(events, len(events) * len(rows) // _CHUNK_ELEMENTS + 1):
        slots = risk.last[chunk, None]
        pairs = ((first <= slots) & (slots <= last)) * risk.weights[rows]
        signs = np.sign(scores[chunk, None] - scores[rows])
        agreeing += risk.weights[chunk] @ np.einsum("ij,ij->i", pairs, signs)
        total += risk.weights[chunk] @ pairs.sum(axis=1)
    return 0.5 + agreeing / total / 2 if total else np.nan
