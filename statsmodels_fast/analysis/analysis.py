"""The one value that every entry point works from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..inputs import options
from ..inputs.design import BlockTerm
from ..inputs.study import Study
from ..inputs.variants import TWO_COPIES, ploidies
from ..messages import count, some, warn
from ..numerics.arrays import Bools, Floats, Ints
from ..report.headings import RECURRENT, SAMPLED
from ..significance import NullModel, fit_null_model
from ..significance.gaps import Filler
from ..storage.parallel import Workers
from ..storage.source import FeatureSource
from ..survival.scan import Scan, report_constant
from ..survival.units import COV_TYPES, Units
from .naming import frame_or_names, kept_columns, with_frame


@dataclass(frozen=True)
class Analysis:
    """A study, with what is always in its model and what is independent in it.

    Attributes
    ----------
    study : Study
    labels : Index
        Of the features, which are its first columns. Any columns after them are covariates.
    kept : ndarray of int
        The columns that are always in the model: those covariates, and any named features.
    units : Units
    units_guessed : bool
        Whether the user left `cov_type` to the design.
    workers : Workers
    treatment : int or None
        The kept column whose interactions are screened.
    """

    study: Study
    labels: pd.Index
    kept: Ints
    units: Units
    units_guessed: bool
    workers: Workers
    treatment: int | None = None

    @classmethod
    def of(
        cls, study: Study, cov_type: str | None, workers: Workers | None = None, keep: Any = None
    ) -> Analysis:
        """The analysis of a study that has been read already, such as a model's."""
        options.choice(cov_type, "cov_type", (None, *COV_TYPES))
        labels, (frame, names) = study.design.labels, frame_or_names(keep, study.sample.rows.given)
        if frame is not None:
            study, names = with_frame(study, frame, "keep")
        kept = kept_columns(study.design, labels, names, "keep")
        units = study.units(cov_type)
        return cls(study, labels, kept, units, cov_type is None, workers or Workers()).keeping(kept)

    def keeping(self, kept: Ints) -> Analysis:
        """With these kept columns. The design notes them, so that a model can tell them apart."""
        design = self.study.design
        design = replace(design, kept=design.positions[kept]) if len(kept) else design
        return replace(self, study=replace(self.study, design=design), kept=kept)

    def of_rows(self, rows: Bools) -> Analysis:
        """The same analysis of some rows. They read the weights as the whole study does."""
        study = self.study.keep(rows)
        return replace(self, study=study, units=study.units(self.units.cov_type))

    def of_cause(self, place: int) -> Analysis:
        """The same analysis of another cause."""
        return replace(self, study=self.study.of_cause(place))

    def of_columns(self, narrow: Study) -> Analysis:
        """The same analysis of a few of the columns, of which the kept ones come first."""
        kept = np.arange(len(self.kept))
        return replace(self, study=narrow, labels=narrow.design.labels, kept=kept, treatment=None)

    def null_model_given(self, covariates: Floats, main_effects: int = 0) -> NullModel:
        """The null model of this study with some covariates."""
        return fit_null_model(self.study.sample.risk, self.units, covariates, main_effects)

    @cached_property
    def null_model(self) -> NullModel:
        """The null model with the kept columns."""
        return self.null_model_given(self.covariates)

    @cached_property
    def filler(self) -> Filler | None:
        """What fills the features' gaps, if they are imputed and their means would not do."""
        is_adjusted = len(self.kept) > 0 or self.study.facts.strata is not None
        return (
            Filler(self.null_model.working) if self.study.features.impute and is_adjusted else None
        )

    def refilled(self, narrow: Study, positions: Ints) -> Study:
        """A complete study of some columns, with the gaps of the free ones filled by `filler`."""
        if self.filler is None:
            return narrow
        values, free = np.array(narrow.features.to_array()), ~np.isin(positions, self.kept)
        with_gaps = self.source.columns(positions[free])
        values[:, free] = self.filler.refill(values[:, free], with_gaps).values
        return replace(narrow, _features=FeatureSource.of(values, narrow.design.labels))

    def report_counted_weights(self) -> None:
        """Warn if weights were guessed to be counts, though they look like sampling weights."""
        if self.units_guessed and self.study.facts.sampled_weights and not self.units.is_robust:
            warn(f'{SAMPLED} If they are counts, pass cov_type="nonrobust".')

    def report_doubts(self) -> str | None:
        """Warn if the p-values cannot be trusted. If the study is too small, return the warning."""
        if self.study.facts.recurrent and self.units_guessed:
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
            f"{count(len(self.kept), 'covariate')}. They err on the safe side. {remedy}"
        )
        warn(message)
        return message

    def scan(self) -> Scan:
        """Read every column once."""
        return Scan(self.source, self.study.sample.risk)

    @property
    def source(self) -> FeatureSource:
        """All columns, read by these workers."""
        return self.study.features.using(self.workers)

    def free(self) -> Bools:
        """Which columns compete for selection."""
        free = np.ones(self.study.features.width, bool)
        free[self.kept] = free[len(self.labels) :] = False
        return free

    @cached_property
    def covariates(self) -> Floats:
        """The kept columns, checked and complete."""
        if not len(self.kept):
            return np.empty((self.study.features.nobs, 0))
        return self.study.gathered(self.kept).features.to_array()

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
        why += ", or determined by the covariates" if len(self.kept) else ""
        report_constant(self.labels, unusable[: len(self.labels)], why)
        flat = np.ptp(self.covariates[self.study.sample.risk.active], axis=0) == 0
        if flat.any():
            names = some(self.study.features.labels[self.kept[flat]])
            warn(f"Covariates that are constant or wholly missing adjust for nothing: {names}.")

    def kept_names(self) -> list[Any]:
        """What is adjusted for, with a factor or spline as one name."""
        if not len(self.kept):
            return []
        labels, names = self.study.features.labels[self.kept], []
        for term, places, _ in self.study.design.select(self.kept).by_term():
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

    def ploidies(self) -> Ints | None:
        """For every column, who has how many copies of it; None if there are no variants."""
        if self.variants is None:
            return None
        found = np.full(self.study.features.width, TWO_COPIES, np.int8)
        found[self.variants["column"]] = ploidies(self.variants)
        return found


def default_size(n: int, divisor: float = 1.0) -> int:
    """``floor(n / (divisor * log n))``, and at least 1."""
    return max(int(n / (divisor * np.log(max(n, 2)))), 1)
