"""Noticing whole-number weights that come from sampling, and so are not counts of people.

A count of 10 says that ten people had the same time, status and features. That happens in a table
of grouped data, where rows share their features and the counts take many sizes. It also happens in
a bootstrap sample, whose counts are small and unrelated to the outcome. Sampling weights fit
neither pattern.
"""

import numpy as np
import pandas as pd

from ..numerics.arrays import Bools, Floats
from ..storage.source import FeatureSource
from ..survival.units import are_whole
from .subjects import some_columns

_LARGE = 5  # Chance seldom repeats a row this often.
_FEWEST_ALIKE = 20
_LEAST_RATIO, _LEAST_Z = 1.5, 4.0


def look_sampled(weights: Floats, failed: Bools, features: FeatureSource) -> bool:
    """Whether weights are whole numbers, yet seem to be one over the chance of being sampled."""
    used = weights > 0
    if not are_whole(weights) or not used.any() or np.ptp(weights[used]) == 0:
        return False
    weights, failed = weights[used], failed[used]
    fixed_rate = max(_isolated_value(weights[rows]) for rows in (failed, ~failed))
    is_large = fixed_rate >= _LARGE or weights.mean() >= 2 * _LARGE
    if not (is_large or _depend_on_status(weights, failed)):
        return False
    shares_features = pd.DataFrame(some_columns(features)[used]).duplicated(keep=False).to_numpy()
    return bool(fixed_rate or shares_features[weights > 1].mean() < 0.5)


def _isolated_value(weights: Floats) -> float:
    """The largest weight above 1 that many rows have, while few have one more or less; or 0."""
    rows = pd.Series(weights).value_counts()
    beside = sum(rows.reindex(rows.index + step, fill_value=0).to_numpy() for step in (-1, 1))
    isolated = (rows >= _FEWEST_ALIKE) & (rows > 10 * beside) & (rows.index > 1)
    return float(max(rows.index[isolated], default=0))


def _depend_on_status(weights: Floats, failed: Bools) -> bool:
    """Whether events and censored rows weigh differently, by much and beyond chance."""
    if failed.all() or not failed.any():
        return False
    lower, higher = sorted(weights[rows].mean() for rows in (failed, ~failed))
    error = weights.std() * np.sqrt(1 / failed.sum() + 1 / (~failed).sum())
    return bool(higher > _LEAST_RATIO * lower and higher - lower > _LEAST_Z * error)
