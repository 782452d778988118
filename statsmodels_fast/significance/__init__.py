"""P-values for a screen: a score's null distribution, its tail, and the family-wise error."""

from ..numerics.arrays import Floats, Ints
from ..survival.risksets import RiskSets
from .clustered import Clusters, WeightedRows
from .independent import IndependentRows
from .null_model import NullModel
from .terms import flexible_model

COV_TYPES = ("nonrobust", "robust", "cluster")


def fit_null_model(
    risk: RiskSets, covariates: Floats, cov_type: str, groups: Ints | None, main_effects: int = 0
) -> NullModel:
    """The null model of a study. `main_effects` is as for `flexible_model`."""
    working = flexible_model(risk, covariates, cov_type == "nonrobust", main_effects)
    if cov_type == "nonrobust":
        return IndependentRows(working)
    return (
        WeightedRows(working)
        if cov_type == "robust" or groups is None
        else Clusters(working, groups)
    )
