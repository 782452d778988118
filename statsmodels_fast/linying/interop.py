"""Letting statsmodels' tools rebuild a model, as `Mediation` does for each simulation.

They pass on ``model.endog``, ``model.exog`` and ``model._get_init_kwds()``, and resample only the
first two. So the times carry the rest of their rows along, and the formula carries what it learnt.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..formula.newdata import NewData
from ..inputs.study import Sample, Study
from ..messages import warn
from ..storage.source import FeatureSource


class Times(np.ndarray):
    """A model's exit times. Indexing them keeps track of their rows in the sample."""

    _sample: Sample | None = None
    _rows: Any = None

    @classmethod
    def of(cls, sample: Sample) -> Times:
        """The times of all rows."""
        times = sample.surv.time.view(cls)
        times._sample, times._rows = sample, np.arange(len(times))
        return times

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if isinstance(part, Times) and self._sample is not None and part.ndim == 1:
            part._sample, part._rows = self._sample, self._rows[key]
        return part

    def __array_wrap__(self, array: Any, *context: Any) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def sides(self) -> dict[str, Any]:
        """The status, entry times, weights, strata and groups of these rows."""
        if (sample := self._sample) is None:
            return {}
        if sample.groups is not None and len(np.unique(self._rows)) < len(self._rows):
            warn('Resampling single rows ignores their groups. Use method="parametric".')
        sides = {"status": sample.surv.status, "entry": sample.surv.entry}
        sides |= {name: getattr(sample, name) for name in ("weights", "strata", "groups")}
        return {name: np.asarray(v)[self._rows] for name, v in sides.items() if v is not None}


class LearntFormula(str):
    """A model's formula, with the levels, knots and means that it learnt from its data."""

    study: Study

    @classmethod
    def of(cls, study: Study) -> LearntFormula:
        """The formula of a study."""
        formula = cls(study.facts.formula)
        formula.study = study
        return formula

    def applied_to(self, data: Any) -> Study:
        """The same rows and outcome, with the columns that changed data gives them."""
        study, new = self.study, NewData(self.study.design, data)
        rows = study.sample.rows.locate(new.rows.template(), "data")
        values = new.values if rows is None else new.values[rows]
        features = replace(
            FeatureSource.of(values, study.design.labels), impute=study.features.impute
        )
        return Study(study.facts, study.design, study.sample, features)
