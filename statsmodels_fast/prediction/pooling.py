"""Cohorts that are fitted together as strata, each with its features on their own scale."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..analysis import Analysis
from ..inputs import options
from ..inputs.study import MOST_DENSE_ELEMENTS
from ..messages import warn
from ..numerics.arrays import Ints, panels, with_quiet_nans
from ..storage.source import FeatureSource
from .profile import (
    FEWEST_ROWS,
    MOST_COHORTS,
    Cohorts,
    Profile,
    are_features,
    can_rescale,
    rescaled,
)

_MANY_FEATURES = 10
POOLED = "Each stratum's features were given the same mean and spread, as with rescale=True."


def pooled(
    analysis: Analysis, rescale: bool | None, are_cohorts: bool = False
) -> tuple[Analysis, Profile | None]:
    """The analysis with a copy of its features on a common scale, and the strata's own scales.

    If `rescale` is None, that is done where the strata differ as platforms do, or are known to be
    cohorts. Otherwise the analysis stays as it is, and there is no profile.
    """
    study, source = analysis.study, analysis.source
    risk, everything = study.sample.risk, np.arange(source.width)
    cohorts = Cohorts.of(risk)
    is_possible = len(cohorts.totals) > 1 and source.nobs * source.width <= MOST_DENSE_ELEMENTS
    if rescale is not None and options.flag(rescale, "rescale") and not is_possible:
        raise ValueError(
            f"rescale=True needs from 2 to {MOST_COHORTS} strata of at least {FEWEST_ROWS} rows, "
            f"and at most {MOST_DENSE_ELEMENTS:,} values. Give the cohorts as strata=, or leave "
            "rescale out."
        )
    # Counts of alleles are the same on every platform.
    is_measured = source.in_memory and analysis.variants is None
    if not (is_possible and (is_measured if rescale is None else rescale)):
        return analysis, None
    profile = Profile.of_source(source, cohorts, everything)
    movable = profile.movable(study.design)
    is_panel = are_cohorts and movable.sum() >= _MANY_FEATURES
    if not (rescale or is_panel or profile.take(np.flatnonzero(movable)).has_several_platforms):
        return analysis, None
    if not can_rescale(study.design, movable, or_refuse=bool(rescale)):
        return analysis, None
    values = np.empty((source.nobs, source.width))
    for panel in panels(*values.shape):
        raw, part = (
            with_quiet_nans(source.columns(everything[panel])),
            profile.take(everything[panel]),
        )
        own = part.means[cohorts.codes], part.spreads[cohorts.codes]
        with np.errstate(invalid="ignore"):  # An infinite value is refused later.
            moved = rescaled(raw, own, (part.centre, part.scale))
        values[:, panel] = np.where(movable[panel] & np.isfinite(raw), moved, raw)
    features = replace(FeatureSource.of(values, source.labels), impute=source.impute)
    lows, highs = (f.reduce(values[risk.active], axis=0) for f in (np.fmin, np.fmax))
    profile = replace(profile, lows=lows, highs=highs, is_pooled=True)
    return replace(analysis, study=replace(study, _features=features)), profile


def report_unpooled(analysis: Analysis, folds: Ints) -> None:
    """Warn if the user's folds are cohorts from different platforms, but are not the strata."""
    study, source = analysis.study, analysis.source
    cohorts = Cohorts.of(study.sample.risk, np.unique(folds, return_inverse=True)[1])
    if study.facts.strata is None and len(cohorts.totals) > 1 and source.in_memory:
        features = np.flatnonzero(are_features(study.design))
        if Profile.of_source(source, cohorts, features).has_several_platforms:
            warn(
                "The features' scales differ between the folds, as those of platforms do. A model "
                "then learns the platform and not the risk. Give the cohorts as strata= too."
            )
