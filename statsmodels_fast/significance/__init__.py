"""P-values for a screen: a score's null distribution, its tail, and the family-wise error."""

import numpy as np

from ..numerics.arrays import Floats
from ..survival.risksets import RiskSets
from ..survival.units import Units
from .clustered import Clusters, WeightedRows
from .independent import IndependentRows
from .null_model import NullModel
from .terms import flexible_model
from .working_model import WorkingModel


def fit_null_model(
    risk: RiskSets, units: Units, covariates: Floats, main_effects: int = 0
) -> NullModel:
    """The null model of a study. `main_effects` is as for `flexible_model`."""
    return null_model_of(flexible_model(risk, units, covariates, main_effects))


def null_model_of(working: WorkingModel) -> NullModel:
    """The null model that suits a working model's units."""
    units = working.units
    if not units.is_robust:
        return IndependentRows(working)
    if units.clusters is not None and np.bincount(units.clusters, units.copies).max() > 1:
        return Clusters(working, units.clusters)
    return WeightedRows(working)
