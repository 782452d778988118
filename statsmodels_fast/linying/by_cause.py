"""The effects on each competing cause. All share D, so they need only the events' own sums."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from ..numerics.arrays import Floats, divide, summing_matrix
from ..prediction.hazard import FittedHazard
from ..prediction.varying_hazard import VaryingHazard
from ..report.tables import estimate_frame
from ..survival.martingales import score_residuals_by_cause
from ..survival.units import Units
from . import small_sample
from .unpenalized import Sandwich

_ALPHA = 0.05


def effects_by_cause(hazard: FittedHazard, sandwich: Sandwich, units: Units) -> pd.DataFrame:
    """The table of each cause, and of all together."""
    study = hazard.study
    names = list(study.facts.causes or ["event"])
    params, variances = _from_events(hazard, sandwich.inverse_d, len(names))
    if units.is_robust:
        variances = _robust_variances(hazard, sandwich.inverse_d, params[:-1], units)
    errors = np.sqrt(variances)
    slopes: Floats = np.zeros(params.shape[1])
    df: Floats = np.full(len(slopes), np.inf)
    if (small := sandwich.small_sample) is not None:
        # The corrections follow from the design, so every cause borrows the event's.
        errors *= divide(np.sqrt(np.diag(sandwich.cov)), errors[0])
        slopes, df = small.slopes, small.df
    with np.errstate(invalid="ignore"):  # A cause may have no events in the rows used.
        t = small_sample.statistics(params, errors, slopes)
    limits = params[..., None] + small_sample.reaches(errors, slopes, stats.t.isf(_ALPHA / 2, df))
    total = "any" if "any" not in names else "any cause"
    terms = study.design.labels.delete(list(study.design.varying)).to_flat_index()
    levels, rows = [pd.Index([*names, total]), terms], np.indices(params.shape).reshape(2, -1)
    index = pd.MultiIndex.from_arrays(
        [level[at] for level, at in zip(levels, rows, strict=True)], names=["cause", "term"]
    )
    estimates = params, errors, t, 2 * stats.t.sf(np.abs(t), df)
    symbol = "t" if np.isfinite(df).any() else "z"
    return estimate_frame(index, estimates, limits.reshape(-1, 2), _ALPHA, symbol)


def _robust_variances(
    hazard: FittedHazard, inverse_d: Floats, params: Floats, units: Units
) -> Floats:
    if isinstance(hazard, VaryingHazard):
        moves: Iterator[Floats] = (own.score_residuals() @ inverse_d for own in hazard.causes)
    else:
        causes = [hazard.study.of_cause(place).sample.risk for place in range(len(params))]
        moves = score_residuals_by_cause(
            causes, hazard.centred @ inverse_d, params @ hazard.centred.T
        )
    variances, total = [], np.zeros((len(units.weights), len(inverse_d)))
    for own in moves:
        variances.append(units.variances(own))
        total += own
    return np.array([*variances, units.variances(total)])


def _from_events(hazard: FittedHazard, inverse_d: Floats, n_causes: int) -> tuple[Floats, Floats]:
    """The estimates and their model-based variances: a row for each cause, and one for the sum."""
    sample, risk = hazard.study.sample, hazard.fitted_risk
    if isinstance(hazard, VaryingHazard):
        fit = hazard.fit.with_status(sample.any_event & (sample.surv.time <= hazard.end))
        events, aberrations = fit.events, fit.aberrations
    else:
        events = risk.by_exit[(sample.any_event & risk.active)[risk.by_exit]]
        slots, places = np.unique(risk.last[events], return_inverse=True)
        aberrations = hazard.centred.take(events, axis=0)
        aberrations -= risk.only(slots).means(hazard.centred).take(places, axis=0)
    moves = aberrations @ inverse_d
    by_cause = summing_matrix(
        sample.surv._cause_numbers[events] - 1, n_causes, risk.weights[events]
    )
    params, variances = by_cause @ moves, by_cause @ np.square(moves, out=moves)
    return np.vstack([params, params.sum(axis=0)]), np.vstack([variances, variances.sum(axis=0)])
