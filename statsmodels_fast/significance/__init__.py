"""P-values for a screen: a score's null distribution, its tail, and the family-wise error."""

import numpy as np

from ..numerics.arrays import Floats, Ints
from ..survival.risksets import RiskSets
from .clustered import Clusters, WeightedRows
from .independent import IndependentRows
from .null_model import NullModel
from .terms import flexible_model
from .working_model import WorkingModel

COV_TYPES = ("nonrobust", "robust", "cluster")


def fit_null_model(
    risk: RiskSets, covariates: Floats, cov_type: str, groups: Ints | None, main_effects: int = 0
) -> NullModel:
    """The null model of a study. `main_effects` is as for `flexible_model`."""
    working = flexible_model(risk, covariates, cov_type == "nonrobust", main_effects)
    return null_model_of(working, cov_type, groups)


def null_model_of(working: WorkingModel, cov_type: str, groups: Ints | None) -> NullModel:
    """The null model that a covariance type asks for."""
    risk = working.risk
    if cov_type == "nonrobust":
        return IndependentRows(working)
    if cov_type == "cluster" and groups is not None and np.bincount(groups, risk.active).max() > 1:
        return Clusters(working, groups)
    return WeightedRows(working)
