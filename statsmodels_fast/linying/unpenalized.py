"""The estimating equations of a study, the unpenalised estimate and its covariances."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.matrix import find_labels
from ..inputs.study import MOST_DENSE_ELEMENTS, MOST_DENSE_FEATURES, Study
from ..messages import count, quote, some, warn
from ..numerics.arrays import Floats, sum_by_group
from ..numerics.linalg import Cholesky
from ..saving import Saved
from ..storage.parallel import Workers
from ..survival.equations import Equations, equations
from ..survival.martingales import apply_g, apply_h
from ..survival.scan import Scan, is_constant
from .hazard import FittedHazard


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


def check_size(study: Study) -> None:
    """Refuse a study that is too wide for a dense fit. Nothing is allocated to find out."""
    n, p = study.facts.nobs, study.features.width
    if study.can_gather(p):
        return
    limit = "needs more rows than features"
    if p < n:
        limit = f"takes at most {MOST_DENSE_FEATURES:,} features and {MOST_DENSE_ELEMENTS:,} values"
    raise ValueError(
        f"fit {limit}, and this model has {p:,} features in {n:,} rows. Screen the features with "
        "fast_sis or fast_isis, or use fit_regularized, and then refit."
    )


def solve_equations(study: Study, cov_type: str, n_jobs: int) -> tuple[FittedHazard, Sandwich]:
    """Solve the estimating equations of a dense study."""
    risk, labels = study.sample.risk, study.features.labels
    values = study.features.to_array()
    d, D, B = equations(risk, values, n_jobs)
    # Only the variance's order of magnitude matters here, so some of the rows will do.
    rows = np.flatnonzero(risk.active)
    variance = values[rows[:: len(rows) // 1000 + 1]].var(axis=0)
    _refuse_constant(is_constant(np.diag(D), variance, risk.person_time), study)
    factor = Cholesky(D)
    if len(factor.dependent):
        sets = {tuple(sorted([j, *factor.partners(j)])) for j in factor.dependent[:20]}
        listed = "; ".join(some(labels[list(members)], limit=8) for members in sorted(sets)[:3])
        raise ValueError(
            f"These features are duplicates or collinear, so their effects cannot be told apart: "
            f"{listed}. Leave out one of each set, or use fit_regularized."
        )
    whitener = factor.whitener()
    inverse_d = whitener @ whitener.T
    hazard = FittedHazard(study, whitener @ (whitener.T @ d))

    n_groups, groups = None, study.sample.group_codes if cov_type == "cluster" else None
    if groups is not None:
        n_groups = int(np.count_nonzero(np.bincount(groups, risk.weights)))
        if n_groups < 2:
            raise ValueError("A clustered covariance needs two groups or more. Check groups.")
    if cov_type != "nonrobust":
        totals = sum_by_group(groups, hazard.score_residuals())
        B = totals.T @ totals
    if len(Cholesky(B).dependent):
        units = count(n_groups, "group") if n_groups else count(study.facts.n_events, "event")
        warn(
            f"The covariance is singular: {units} cannot support {count(len(d), 'coefficient')}. "
            "Standard errors and tests are not reliable; use fewer features."
        )
    cov = inverse_d @ B @ inverse_d
    return hazard, Sandwich(d, D, B, inverse_d, (cov + cov.T) / 2, cov_type, n_groups)


def _refuse_constant(constant: np.ndarray, study: Study) -> None:
    if constant.any():
        names = study.features.labels[constant]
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
