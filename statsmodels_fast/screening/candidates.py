"""What a screen works on: the features to rank, and the covariates that are always in the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..formula.study import study_from_formula
from ..formula.treatment import treatment_column, with_treatment
from ..inputs import options
from ..inputs.arrays import refuse_subset, study_from_arrays
from ..inputs.containers import to_pandas
from ..inputs.design import BlockTerm
from ..inputs.matrix import find_labels, is_matrix, length_of
from ..inputs.study import MOST_DENSE_FEATURES, Study
from ..messages import count, some, warn
from ..numerics.arrays import Bools, Floats, Ints, weighted_gram
from ..numerics.linalg import Cholesky
from ..report.headings import RECURRENT
from ..significance import COV_TYPES, NullModel, fit_null_model
from ..storage.parallel import Workers
from ..storage.source import FeatureSource
from ..survival.scan import report_constant


@dataclass(frozen=True)
class Candidates:
    """A study whose first columns are the features to screen.

    Attributes
    ----------
    study : Study
    labels : Index
        Of the features. The columns after them are covariates from outside ``exog``.
    fixed : ndarray of int
        The columns that are adjusted for, or kept.
    workers : Workers
    cov_type : str or None
        As the user gave it.
    treatment : int or None
        The fixed column whose interactions are screened.
    """

    study: Study
    labels: pd.Index
    fixed: Ints
    workers: Workers
    cov_type: str | None = None
    treatment: int | None = None

    @classmethod
    def read(
        cls,
        endog: Any,
        exog: Any,
        scope: Mapping[str, Any],
        workers: Workers,
        fixed: tuple[str, Any],
        *,
        subset: Any,
        missing: str | None,
        cov_type: str | None = None,
        interact: Any = None,
        **data: Any,
    ) -> Candidates:
        """Validate a screen's inputs: an outcome and a matrix, or a formula and its data."""
        name, value = fixed
        value = to_pandas(value)
        is_data = is_matrix(value) or (isinstance(value, pd.Series) and len(value) == _height(exog))
        covariates = {name: value} if is_data else {}
        column = treatment_column(interact, exog if isinstance(endog, str) else None)
        if column is not None:
            covariates["interact"] = column
        if isinstance(endog, str):
            study, width = study_from_formula(
                endog,
                exog,
                scope,
                covariates=covariates,
                subset=subset,
                missing=missing,
                **data,
            )
        else:
            refuse_subset(subset)
            study = study_from_arrays(
                endog, {"exog": exog, **covariates}, missing=missing or "none", **data
            )
            width = len(study.design.terms[0].labels)
        study.design.refuse_varying("A screen")
        terms = study.design.terms[: np.searchsorted(study.design.edges, width)]
        labels = replace(study.design, terms=terms).labels
        hint = f" For other covariates pass their columns, as in {name}=data[[...]]."
        named = find_labels(labels, [] if is_data or value is None else value, name, hint)
        positions = np.r_[np.arange(width, study.features.width), named]
        treatment = None
        if interact is not None:
            positions, treatment = with_treatment(
                study.design, positions, interact, column is not None
            )
        if len(positions) >= min(study.sample.risk.max_rank, MOST_DENSE_FEATURES):
            raise ValueError(
                f"{len(positions):,} covariates are too many to adjust for with "
                f"{study.facts.nobs:,} rows. Use fewer, or put them among the features."
            )
        options.choice(cov_type, "cov_type", (None, *COV_TYPES))
        if cov_type == "cluster" and study.sample.groups is None:
            raise ValueError('cov_type="cluster" needs groups=, with the cluster of each row.')
        candidates = cls(study, labels, positions, workers, cov_type, treatment)
        return candidates if treatment is None else candidates._with_one_treatment()

    def _with_one_treatment(self) -> Candidates:
        """Check the treatment, and do not adjust for it twice if the covariates include it."""
        self.treatment_values()
        if self.treatment is None or self.treatment < len(self.labels):
            return self  # One of the features is adjusted for under its own name.
        risk, others = self.study.sample.risk, self.fixed != self.treatment
        gram = weighted_gram(risk.centre(self.covariates), risk.shares)
        is_included = len(Cholesky(gram[np.ix_(others, others)]).basis) == len(Cholesky(gram).basis)
        return replace(self, fixed=self.fixed[others]) if is_included else self

    @cached_property
    def chosen_cov_type(self) -> str:
        """The covariance that was asked for, or else the one that the design needs."""
        if self.cov_type is not None:
            return self.cov_type
        if self.study.sample.groups is not None:
            return "cluster"
        return "robust" if self.study.facts.fractional_weights else "nonrobust"

    def null_model_given(self, covariates: Floats, main_effects: int = 0) -> NullModel:
        """The null model of this study with some covariates."""
        sample, cov_type = self.study.sample, self.chosen_cov_type
        return fit_null_model(sample.risk, covariates, cov_type, sample.group_codes, main_effects)

    @cached_property
    def null_model(self) -> NullModel:
        """The null model with the fixed columns."""
        return self.null_model_given(self.covariates)

    def report_doubts(self) -> str | None:
        """Warn if the p-values cannot be trusted. If the study is too small, return the warning."""
        if self.study.facts.recurrent and self.cov_type is None:
            warn(RECURRENT)
        if (short := self.null_model.scarcity) is None:
            return None
        what = count(round(short.number), short.noun)
        what += " with events" if short.noun == "cluster" else ""
        remedy = "Adjust for fewer covariates."
        if short.number < short.ample:
            remedy = "If the features vary within the clusters, pass those as strata=, not groups=."
        message = (
            f"The study is too small for reliable p-values: it has {what}, and "
            f"{count(len(self.fixed), 'covariate')}. They err on the safe side. {remedy}"
        )
        warn(message)
        return message

    @property
    def source(self) -> FeatureSource:
        """All columns, read by the screen's workers."""
        return self.study.features.using(self.workers)

    def free(self) -> Bools:
        """Which columns compete for selection."""
        free = np.ones(self.study.features.width, bool)
        free[self.fixed] = free[len(self.labels) :] = False
        return free

    @cached_property
    def covariates(self) -> Floats:
        """The fixed columns, checked and complete."""
        if not len(self.fixed):
            return np.empty((self.study.features.nobs, 0))
        return self.study.gathered(self.fixed).features.to_array()

    def treatment_values(self) -> Floats:
        """The treatment's column, which must be complete and must vary."""
        risk = self.study.sample.risk
        values = self.study.features.columns(np.array([self.treatment]))[:, 0]
        if gaps := int(np.isnan(values[risk.active]).sum()):
            raise ValueError(
                f"interact is missing in {count(gaps, 'row')}, and a treatment is not imputed. "
                'Pass missing="drop" to leave those rows out.'
            )
        if not risk.centre(values).any():
            where = (
                "within each stratum" if self.study.facts.strata is not None else "in the rows used"
            )
            raise ValueError(f"interact is constant {where}. Give a variable that varies there.")
        return values

    def report_unusable(self, unusable: Bools) -> None:
        """Say which features cannot be selected, and which covariates are of no use."""
        why = "constant among those at risk"
        why += ", or determined by the covariates" if len(self.fixed) else ""
        report_constant(self.labels, unusable[: len(self.labels)], why)
        flat = np.ptp(self.covariates[self.study.sample.risk.active], axis=0) == 0
        if flat.any():
            names = some(self.study.features.labels[self.fixed[flat]])
            warn(f"Covariates that are constant or wholly missing adjust for nothing: {names}.")

    def fixed_names(self) -> list[Any]:
        """What is adjusted for, with a factor or spline as one name."""
        if not len(self.fixed):
            return []
        labels, names = self.study.features.labels[self.fixed], []
        for term, places, _ in self.study.design.select(self.fixed).by_term():
            names += list(labels[places]) if isinstance(term, BlockTerm) else [term.name]
        return [
            f"column {name}" if isinstance(name, Integral) else name
            for name in dict.fromkeys(names)
        ]

    @cached_property
    def variants(self) -> pd.DataFrame | None:
        """The features that are variants, with each one's ``column``; None if there are none."""
        design = self.study.design
        tables = [
            table.assign(column=np.arange(left, left + len(table)))
            for term, left in zip(design.terms, design.edges, strict=False)
            if left < len(self.labels) and (table := getattr(term, "variants", None)) is not None
        ]
        return pd.concat(tables) if len(tables) > 1 else next(iter(tables), None)


def _height(data: Any) -> int | None:
    """The rows of a matrix or table; a Series of another length lists labels."""
    if isinstance(data, Mapping) and not is_matrix(data):
        return next((_height(value) for value in data.values()), None)
    return length_of(data)


def default_size(n: int, divisor: float = 1.0) -> int:
    """``floor(n / (divisor * log n))``, and at least 1."""
    return max(int(n / (divisor * np.log(max(n, 2)))), 1)
