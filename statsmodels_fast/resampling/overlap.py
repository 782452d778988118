"""Noticing that a cohort has rows which the model was fitted to."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..inputs.ids import counts_rows
from ..inputs.study import Study
from ..numerics.arrays import Floats
from ..prediction.hazard import FittedHazard

_SHIFTS = 10
_UNLIKELY = 1e-4


def of_fitted_rows(hazard: FittedHazard, study: Study, linear: list[Floats]) -> str | None:
    """A message if the cohort is not external. `linear` has its rows' linear predictors."""
    shared = _shared_rows(hazard, study, linear) if hazard.study.has_rows else 0
    shared = study.facts.nobs if _has_the_same_outcome(hazard, study) else shared
    if not shared:
        return None
    return (
        f"The model seems to have been fitted to {shared:,} of these {study.facts.nobs:,} rows. So "
        "the validation is not external, and its measures are optimistic. Leave the training rows "
        "out, or use cross_validate."
    )


def _has_the_same_outcome(hazard: FittedHazard, study: Study) -> bool:
    """The outcome still tells once the rows are removed, or if they have few distinct values."""
    facts, times = hazard.study.facts, study.sample.surv.time[study.sample.risk.active]
    if (study.facts.nobs, study.facts.n_events) != (facts.nobs, facts.n_events):
        return False
    if hazard.study.has_rows:
        old = hazard.study.sample
        return np.array_equal(np.sort(times), np.sort(old.surv.time[old.risk.active]))
    return len(np.unique(times)) > facts.nobs / 2 and bool(np.isin(times, hazard.curve.knots).all())


def _shared_rows(hazard: FittedHazard, study: Study, linear: list[Floats]) -> int:
    """How many rows have a fitted row's time, and its linear predictor or its ID."""
    old, new = hazard.study.sample, study.sample
    fitted = hazard.study.features.to_array() @ hazard.params
    step = 1e-6 * np.std(fitted[old.risk.active]) or 1.0
    marks: list[Any] = [(np.round(fitted / step), np.round(own / step)) for own in linear]
    if all(own.rows.has_ids and not counts_rows(own.rows.given) for own in (old, new)):
        marks.append((old.rows.index.to_flat_index(), new.rows.index.to_flat_index()))
    used = np.r_[old.risk.active, new.risk.active]
    times, size = pd.factorize(np.r_[old.surv.time, new.surv.time][used])[0], old.risk.active.sum()
    found = 0
    for pair in marks:
        codes = pd.factorize(np.concatenate(pair, dtype=None)[used])[0] * len(times)
        known = pd.Index((codes + times)[:size]).unique()
        # With few distinct values rows match by chance, as they do once they have another's time.
        matches, *by_chance = (
            np.sum(known.get_indexer(np.roll(codes[size:], shift) + times[size:]) >= 0)
            for shift in np.linspace(0, len(times) - size, _SHIFTS + 1, False).astype(int)
        )
        expected = np.mean(by_chance)
        # Time depends on the covariates, so the shifts understate chance, most where it is high.
        can_tell = matches and (
            expected < 0.01 * (len(times) - size) or matches == len(times) - size
        )
        if can_tell and special.gammainc(matches, 3 * expected + 0.05) < _UNLIKELY:
            found = max(found, int(matches))
    return found
