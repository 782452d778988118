"""Classes that older files name by a module that they have since left.

Format 1 names every class. Later formats name only small objects that are pickled as they are,
such as a `Stepwise` inside a scikit-learn estimator.
"""

import sys
from importlib import import_module
from types import ModuleType

_PACKAGE = __package__.rpartition(".")[0]
# Each class that a file may name and that has moved, and where it is now.
_MOVED = {
    "core.curves.Curve": "survival.curves.Curve",
    "core.equations.Equations": "survival.equations.Equations",
    **{f"core.source.{c}": f"storage.source.{c}" for c in ("FeatureSource", "Part", "Store")},
    **{
        f"inputs.stores.{kind}Store": f"storage.stores.{kind}Store"
        for kind in ("Dask", "Disk", "Frame", "Plink", "Sparse")
    },
    "inputs.design.CodedTerm": "formula.terms.CodedTerm",
    "inputs.factors.Factor": "formula.factors.Factor",
    "linying.estimation.Estimate": "linying.unpenalized.Sandwich",
    "linying.fitted.Fitted": "prediction.hazard.FittedHazard",
    "linying.prediction.PredictionResults": "prediction.intervals.PredictionResults",
    "linying.regularized.PathResults": "linying.path_results.PathResults",
    "report.tables.Table": "report.tables.SummaryTable",
    "screening.isis_results.ISISResults": "selection.isis_results.ISISResults",
    "screening.stepwise.Stepwise": "selection.stepwise.Stepwise",
    "screening.stability.StabilityResults": "resampling.stability.StabilityResults",
    "screening.validation.ValidationResults": "resampling.validation_results.ValidationResults",
}


def install() -> None:
    """Put each moved class under its old name too, in an empty module if the old one is gone."""
    for old, new in _MOVED.items():
        (*old_path, old_name), (new_path, _, new_name) = old.split("."), new.rpartition(".")
        for depth in range(1, len(old_path) + 1):
            path = ".".join([_PACKAGE, *old_path[:depth]])
            module = sys.modules.setdefault(path, ModuleType(path))
        setattr(module, old_name, getattr(import_module(f"{_PACKAGE}.{new_path}"), new_name))
