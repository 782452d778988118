"""The estimating equations of a study, the unpenalised estimate and its covariances."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.matrix import find_labels
from ..inputs.study import MOST_DENSE_ELEMENTS, MOST_DENSE_FEATURES, Study
from ..messages import count, quote, some, warn
from ..numerics.arrays import Floats
from ..numerics.linalg import Cholesky
from ..prediction.hazard import FittedHazard
from ..saving import Saved
from ..storage.parallel import Workers
from ..survival.equations import Equations, equations
from ..survival.martingales import apply_g, apply_h
from ..survival.scan import Scan, is_constant
from ..survival.units import Units
from .small_sample import Influence, SmallSample


@dataclass(frozen=True)
class Sandwich(Saved, kind="sandwich"):
    """The sums and the covariance of a fit. `B` is the one that `cov_type` asks for."""

    d: Floats
    D: Floats
    B: Floats
    inverse_d: Floats
    cov: Floats
    cov_type: str
    n_groups: int | None
    small_sample: SmallSample | None = None

    def without_data(self) -> "Sandwich":
        """The same without anything that has a value for each row."""
        return replace(self, small_sample=self.small_sample and self.small_sample.without_data())


def check_size(study: Study) -> None:
    """Refuse a study that is too wide for a dense fit. Nothing is allocated to find out."""
    n, p = study.facts.nobs, study.features.width
    if study.can_gather(p):
        return
    limit = "needs more rows than features"
    if p < n:
        limit = f"takes at most {MOST_DENSE_FEATURES:,} features and {MOST_DENSE_ELEMENTS:,} values"
    raise ValueError(
        f"fit {limit}, and this model has {p:,} features in {n:,} rows. Use fit_debiased for the "
        "effects of features named beforehand, multi_split to confirm features that the data "
        "choose, or fast_signature to predict. fast_sis, fast_isis and fit_regularized select."
    )


def checked_equations(study: Study, n_jobs: int) -> tuple[Equations, Cholesky]:
    """The sums of a dense study and D's factor, unless a feature is constant or collinear."""
    risk, labels = study.sample.risk, study.features.labels
    values = study.features.to_array()
    _, D, _ = sums = equations(risk, values, n_jobs)
    # Only the variance's order of magnitude matters here, so some of the rows will do.
    rows = np.flatnonzero(risk.active)
    variance = values[rows[:: len(rows) // 1000 + 1]].var(axis=0)
    refuse_constant(labels[is_constant(np.diag(D), variance, risk.person_time)], study)
    factor = Cholesky(D)
    if len(factor.dependent):
        sets = {tuple(sorted([j, *factor.partners(j)])) for j in factor.dependent[:20]}
        listed = "; ".join(some(labels[list(members)], limit=8) for members in sorted(sets)[:3])
        raise ValueError(
            f"These features are duplicates or collinear, so their effects cannot be told apart: "
            f"{listed}. Leave out one of each set, or use fit_regularized."
        )
    return sums, factor


def solve_equations(study: Study, units: Units, n_jobs: int) -> tuple[FittedHazard, Sandwich]:
    """Solve the estimating equations of a dense study."""
    (d, D, B), factor = checked_equations(study, n_jobs)
    whitener = factor.whitener()
    inverse_d = whitener @ whitener.T
    hazard = FittedHazard(study, whitener @ (whitener.T @ d))
    return hazard, sandwich_of(hazard, Equations(d, D, B), inverse_d, units)


def for_small_sample(hazard: FittedHazard, sandwich: Sandwich, units: Units) -> Sandwich:
    """A fit's sandwich, corrected for few events and few clusters."""
    influence = Influence(hazard, sandwich.inverse_d, units)
    small, cov = influence.corrections(sandwich.D, sandwich.cov)
    B = sandwich.D @ cov @ sandwich.D if units.is_robust else sandwich.B
    return replace(sandwich, B=B, cov=cov, small_sample=small)


def sandwich_of(hazard: FittedHazard, sums: Equations, inverse_d: Floats, units: Units) -> Sandwich:
    """The covariance of a fit's constant effects."""
    study, (d, D, B) = hazard.study, sums
    if units.is_robust:
        B = units.covariance(hazard.score_residuals())
    check_support(study, units, B)
    cov = inverse_d @ B @ inverse_d
    return Sandwich(d, D, B, inverse_d, (cov + cov.T) / 2, units.cov_type, units.n_clusters)


def check_support(study: Study, units: Units, middle: Floats) -> None:
    """Refuse a single cluster, and warn if the events or clusters are too few for a sandwich."""
    if (n_groups := units.n_clusters) == 1:
        raise ValueError("A clustered covariance needs two groups or more. Check groups.")
    if len(Cholesky(middle).dependent):
        support = count(n_groups, "group") if n_groups else count(study.facts.n_events, "event")
        warn(
            f"The covariance is singular: {support} cannot support "
            f"{count(len(middle), 'coefficient')}. Standard errors and tests are not reliable; "
            "use fewer features."
        )


def refuse_constant(names: pd.Index, study: Study) -> None:
    """Refuse to estimate the effects of these constant features, if there are any."""
    if len(names):
        where = "within each stratum" if study.facts.strata is not None else "among those at risk"
        subject = f"The feature {quote(names[0])} is" if len(names) == 1 else f"{some(names)} are"
        raise ValueError(
            f"{subject} constant {where}, so no effect can be estimated. Leave such features "
            "out. (The baseline is the intercept, and a wholly missing feature counts as constant.)"
        )


def partial_equations(study: Study, features: Any, workers: Workers) -> Equations:
    """The rows of d, D and B for some features, labelled."""
    labels, risk = study.features.labels, study.sample.risk
    positions = find_labels(labels, features, "features")
    if len(positions) * len(labels) > MOST_DENSE_ELEMENTS // 2:
        raise ValueError(f"{len(positions):,} rows of D and B are too large. Ask for fewer.")
    scan = Scan(study.features.using(workers), risk)
    centred = risk.centre(scan.columns(positions))
    vectors = np.hstack([apply_h(risk, centred), apply_g(risk, centred)])
    rows = np.split(scan.reduce_products(vectors, np.asarray, vectors.shape[1]), 2)
    D, B = (pd.DataFrame(part, labels[positions], labels) for part in rows)
    return Equations(pd.Series(scan.d[positions], labels[positions]), D, B)
