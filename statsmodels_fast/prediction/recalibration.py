"""A model's ranking of the rows, with another cohort's baseline and slope."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..inputs.study import Study
from ..numerics.arrays import Floats, divide
from ..storage.source import FeatureSource
from ..survival.calibration import Link, calibration_slope
from ..survival.estimates import Estimate
from .hazard import FittedHazard
from .index_hazard import CalibratedHazard, IndexHazard
from .profile import Cohorts, Profile
from .reader import CheckedData, Reader


def recalibrated(
    hazard: FittedHazard, study: Study, reader: Reader
) -> tuple[IndexHazard, Estimate]:
    """The hazard for a cohort's study, with its other causes, and the slope that was estimated."""
    own, slope = _of_one_cause(hazard, study, reader)
    known = dict(zip(hazard.study.facts.causes[1:], hazard.causes[1:], strict=True))
    # A cause that the model does not know gets the cohort's baseline alone.
    design, values = (
        hazard.study.design.select(np.empty(0, np.intp)),
        np.empty((len(study.sample.rows), 0)),
    )
    empty = FittedHazard(
        Study(study.facts, design, study.sample, FeatureSource.of(values)), np.empty(0)
    )
    own.own_rivals = [
        _of_one_cause(known.get(name, empty), study.of_cause(place), reader)[0]
        for place, name in enumerate(study.facts.causes[1:], 1)
    ]
    return own, slope


def _of_one_cause(
    hazard: FittedHazard, study: Study, reader: Reader
) -> tuple[IndexHazard, Estimate]:
    risk, design, coefs = study.sample.risk, hazard.study.design, hazard.column_coefs
    new, cohorts = CheckedData(reader, hazard), Cohorts.of(risk)
    reader.subjects(hazard)  # for its doubts
    rows = np.empty((cohorts.height, len(coefs)))
    for places, values in new.raw_chunks():
        rows[:, places] = cohorts.describe(values[new.places])
    profile = Profile.stacked(cohorts, rows)
    if reader.rescale:
        # The coefficients take the rescaling in, so that they apply to the cohort's own values.
        assert hazard.profile is not None
        coefs = np.where(new.movable, coefs * divide(hazard.profile.scale, profile.scale), coefs)
        profile = profile.pooling(new.movable) if len(profile.shares) > 1 else profile

    is_proportional = isinstance(hazard, CalibratedHazard)
    link = hazard.link if isinstance(hazard, CalibratedHazard) else Link(np.empty(0), np.ones(1))
    used = np.flatnonzero(np.isfinite(profile.lows) & (coefs != 0))
    fills = profile.centre[used] if reader.impute or design.fills is not None else None
    design = replace(design.select(used), fills=fills)
    facts = replace(study.facts, formula=hazard.study.facts.formula, labelled=True)

    def with_linear(linear: Floats) -> Study:
        return Study(facts, design, study.sample, FeatureSource.of(linear[:, None]))

    unit = IndexHazard(with_linear(np.zeros(len(risk.active))), coefs[used])
    unit.profile = profile.take(used)
    new = CheckedData(replace(reader, rescale=False, doubts={}), unit)
    # Centring the columns first keeps the digits of those that lie far from zero.
    deviations = new.combine(unit.coefs, unit.profile.centre)[new.places]
    linear, centred = deviations + unit.profile.centre @ unit.coefs, risk.centre(deviations)
    estimate = calibration_slope(risk, link(centred), is_proportional)
    slope = max(np.nan_to_num(estimate.value), 0.0)
    own = IndexHazard(with_linear(slope * linear), slope * unit.coefs)
    if is_proportional:
        # Stretching the knots with the index multiplies every log hazard ratio by the slope.
        link = Link(slope * link.knots, link.slopes)
        own = CalibratedHazard(own.study, own.coefs, slope * centred, link)
    own.profile = unit.profile
    return own, estimate
