"""Concordance: how often the row that fails has a higher score than one that lives on.

A pair is an event and a row of its risk set that does not fail then. It weighs the product of the
rows' weights, and equal scores count half. Each row's share of the pairs is what its standard
error needs, so both ends of every pair are summed.
"""

import numpy as np

from ..numerics.arrays import Floats, Ints
from .estimates import Estimate
from .risksets import RiskSets


def concordance(risk: RiskSets, scores: Floats, slot_weights: Floats | None = None) -> Estimate:
    """Harrell's C, or another if the pairs of each slot are given a further weight."""
    ranks = np.unique(np.where(risk.active, scores, 0.0), return_inverse=True)[1]
    events = risk.event_weights * (1.0 if slot_weights is None else slot_weights[risk.last])
    # A row is a survivor of each slot in which it is at risk, but for the one where it fails.
    first, last, weights = risk.first, risk.last - risk.status, risk.weights
    survivors = _sums(first, weights, risk.last, ranks) - _sums(last + 1, weights, risk.last, ranks)
    failures = _sums(risk.last, events, last, ranks) - _sums(risk.last, events, first - 1, ranks)
    agreeing = events * survivors[0] - weights * failures[0]
    pairs = events * survivors[1] + weights * failures[1]
    return share_of_pairs(agreeing, pairs, risk.total_weight * events.sum())


def share_of_pairs(agreeing: Floats, pairs: Floats, most: float) -> Estimate:
    """The share that agree, given each row's pairs and its lead of agreeing over opposed ones."""
    total = pairs.sum()
    if total <= 1e-12 * most:
        return Estimate.unknown(len(pairs))
    lead = agreeing.sum() / total
    return Estimate(float(np.clip(1 + lead, 0, 2)) / 2, (agreeing - lead * pairs) / total)


def _sums(keys: Ints, weights: Floats, limits: Ints, ranks: Ints) -> Floats:
    """For each row, over rows with a key up to its limit: their weight, signed by rank and not."""
    from ..kernels.pair_sums import signed_sums

    items, rows = np.argsort(keys), np.argsort(limits)
    signed, out = np.empty(len(rows)), np.empty((2, len(rows)))
    signed_sums(keys[items], ranks[items], weights[items], limits[rows], ranks[rows], signed)
    reached = np.searchsorted(keys[items], limits[rows], side="right")
    out[:, rows] = signed, np.r_[0.0, np.cumsum(weights[items])][reached]
    return out
