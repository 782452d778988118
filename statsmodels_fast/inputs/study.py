"""The validated study that every entry point works from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError

from ..messages import count, some, warn
from ..numerics.arrays import Bools, Floats, Ints, divide
from ..saving import Saved
from ..storage.source import FeatureSource
from ..survival.risksets import RiskSets
from ..survival.scan import filled, refuse_not_finite
from ..survival.units import Units, are_whole
from .codes import report_missing_labels
from .columns import as_floats, as_series
from .containers import to_pandas
from .design import Design
from .ids import row_ids
from .matrix import is_matrix
from .rows import Rows
from .subjects import repeated_ids
from .surv import Surv

# The most features that a dense model takes: D, B and the covariance are then 200 MB each.
MOST_DENSE_FEATURES = 5_000
MOST_DENSE_ELEMENTS = 500_000_000

_MANY_UNKNOWN, _LARGE_STRATUM = 0.1, 20
_NO_DATA = (
    "This needs the data, which is gone after remove_data(); a saved penalised fit also leaves "
    "its wide model's data behind. Build the model from the data again."
)


@dataclass(frozen=True)
class Facts(Saved, kind="facts"):
    """What a summary says about a study. It holds no rows, so it survives ``remove_data``."""

    outcome: str
    formula: str | None
    labelled: bool  # whether results are pandas objects
    drops_missing: bool
    strata_columns: tuple[Any, ...] = ()
    nobs: int = 0
    n_events: int = 0
    n_dropped: int = 0
    total_weight: float | None = None
    has_entry: bool = False
    unit: str | None = None
    strata: pd.Index | None = None
    imputed: bool = False
    fractional_weights: bool = False
    sampled_weights: bool = False  # whether whole-number weights seem to come from sampling
    shared_groups: bool = False  # whether some group has several rows
    groups_inferred: bool = False
    recurrent: bool = False  # whether, without groups, rows seem to go on after an event
    causes: tuple[Any, ...] = ()  # as in `Surv`
    lumped: tuple[Any, ...] = ()  # the status values that all count as censored, if several do

    @property
    def competes(self) -> bool:
        """Whether the outcome has competing causes."""
        return len(self.causes) > 1


@dataclass(frozen=True)
class Sample(Saved, kind="sample"):
    """The outcome and the other per-row inputs, lined up and complete.

    Attributes
    ----------
    rows : Rows
    surv : Surv
    weights : ndarray or None
    strata, groups : Series or None
        Labels. Several stratifying columns give tuples.
    groups_inferred : bool
        Whether the groups come from repeated row IDs, and not from the user.
    """

    rows: Rows
    surv: Surv
    weights: Floats | None = None
    strata: pd.Series | None = None
    groups: pd.Series | None = None
    groups_inferred: bool = False

    @classmethod
    def read(cls, rows: Rows, surv: Surv, weights: Any, strata: Any, groups: Any) -> Sample:
        """Line the side inputs up with an outcome that already has the rows in use."""
        return cls(
            rows,
            surv,
            None if weights is None else _read_weights(rows.column(weights, "weights")),
            None if strata is None else read_labels(rows, strata, "strata"),
            None if groups is None else read_labels(rows, groups, "groups"),
        )

    def missing(self) -> dict[str, Bools]:
        """The missing rows of each input."""
        sides = {"weights": self.weights, "strata": self.strata, "groups": self.groups}
        given = {name: np.asarray(pd.isna(v)) for name, v in sides.items() if v is not None}
        return {"the outcome": self.surv.isna(), **given}

    @property
    def weightless(self) -> Bools:
        """The rows of weight zero."""
        return np.zeros(len(self.rows), bool) if self.weights is None else self.weights == 0

    def keep(self, mask: Bools) -> Sample:
        """Some of the rows."""
        if mask.all():
            return self
        weights, strata, groups = (
            None if v is None else v[mask] for v in (self.weights, self.strata, self.groups)
        )
        return Sample(
            self.rows.keep(mask), self.surv[mask], weights, strata, groups, self.groups_inferred
        )

    def with_subjects(self, features: FeatureSource) -> Sample:
        """The sample, with repeated row IDs as its groups if it has no others."""
        subjects = repeated_ids(self.rows, features) if self.groups is None else None
        return self if subjects is None else replace(self, groups=subjects, groups_inferred=True)

    @property
    def strata_codes(self) -> Ints | None:
        """Each row's stratum as a number."""
        return None if self.strata is None else pd.factorize(self.strata, sort=True)[0]

    @property
    def strata_labels(self) -> pd.Index | None:
        """The labels that those numbers stand for."""
        if self.strata is None:
            return None
        _, labels = pd.factorize(self.strata, sort=True)
        return pd.Index(list(labels), tupleize_cols=False, name=self.strata.name)

    @property
    def group_codes(self) -> Ints | None:
        """Each row's group as a number."""
        return None if self.groups is None else pd.factorize(self.groups)[0]

    @cached_property
    def risk(self) -> RiskSets:
        """The risk sets."""
        surv = self.surv
        return RiskSets(surv.time, surv.status == 1, surv.entry, self.weights, self.strata_codes)

    @property
    def any_event(self) -> Bools:
        """The rows that end in an event of any cause."""
        return self.surv._cause_numbers > 0


def _read_weights(column: pd.Series) -> Floats:
    weights = np.array(as_floats(column, "weights"))
    bad = (weights < 0) | np.isinf(weights)
    if bad.any():
        raise ValueError(
            f"weights are negative or infinite in {count(bad.sum(), 'row')}: "
            f"{some(column.index[bad])}. Correct them; a weight of zero leaves a row out."
        )
    return weights


def per_row(value: Any, name: str) -> Any:
    """An input in a form that has a length, and row IDs only if it came with them."""
    value = to_pandas(value)
    if row_ids(value) is not None or isinstance(value, Surv) or is_matrix(value):
        return value
    return as_series(value, name).array


def read_labels(rows: Rows, values: Any, name: str) -> pd.Series:
    """A label for each row in use. Several columns give a tuple, missing if any part is."""
    values = to_pandas(values)
    if not is_matrix(values) or values.shape[1] == 1:
        labels = rows.column(values, name).copy()
        report_missing_labels(labels, name)
        return labels
    frame = pd.DataFrame(values)
    parts = [c if row_ids(values) is not None else c.array for _, c in frame.items()]
    columns = [rows.column(part, name) for part in parts]
    labels = pd.Series(list(zip(*columns, strict=True)), index=rows.index, dtype=object)
    return labels.mask(np.any([column.isna() for column in columns], axis=0))


def usable_rows(sample: Sample, missing: dict[str, Bools], drop: bool) -> Bools:
    """One mask for all inputs. Rows of weight zero, or outside a window, may be incomplete."""
    incomplete = np.any(list(missing.values()), axis=0)
    outside = sample.surv._outside
    needed = ~sample.weightless if outside is None else ~(sample.weightless | outside)
    counted = {name: int((mask & needed).sum()) for name, mask in missing.items()}
    worst = sorted((name for name in counted if counted[name]), key=lambda name: -counted[name])
    listed = ", ".join(f"{name} ({count(counted[name], 'row')})" for name in worst[:5])
    if worst and not drop:
        rows = sample.rows.index[incomplete & needed]
        raise MissingDataError(
            f"Missing values in {listed}, such as row {some(rows[:1])}. "
            'Pass missing="drop" to leave those rows out.'
        )
    if incomplete.all():
        raise MissingDataError(
            f"No row is complete: there are missing values in {listed}. Leave out the worst terms."
        )
    _report_unknown_statuses(sample)
    if sample.strata is not None and worst:
        lost = sample.strata[incomplete & needed].value_counts()
        gone = lost.index[(lost >= _LARGE_STRATUM) & ~lost.index.isin(sample.strata[~incomplete])]
        if len(gone):
            warn(f"No row of the strata {some(gone)} is left, for missing values in {listed}.")
    return ~incomplete


def _report_unknown_statuses(sample: Sample) -> None:
    """A cause of death is missing for all who live, and dropping those keeps only the dead."""
    surv, used = sample.surv, ~sample.weightless
    unknown = int(np.sum(np.isnan(surv.status) & ~np.isnan(surv.time) & used))
    censored = np.count_nonzero((surv.status == 0) & used)
    if unknown > 1 and (unknown > censored / 2 or unknown > _MANY_UNKNOWN * used.sum()):
        warn(
            f"{count(unknown, 'row')} with a time are dropped for a missing status, and "
            f"{censored:,} censored rows remain. If the status is a cause that only those with an "
            "event have, the others are censored: fill it first, as with cause.fillna('none')."
        )


def incomplete_features(source: FeatureSource) -> Bools:
    """The rows that lack some feature; an error if that is all of them."""
    incomplete, counts = source.missing()
    if incomplete.all():
        worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        raise MissingDataError(
            f"Dropping incomplete rows would leave none: {count(len(worst), 'feature')} have "
            f"missing values, most of all {some(source.labels[worst[:5]], len(worst))}. "
            'Pass impute="mean" to fill them with each feature\'s mean, or drop those features.'
        )
    return incomplete


@dataclass(frozen=True)
class Study(Saved, kind="study"):
    """A sample with its features.

    Attributes
    ----------
    facts : Facts
    design : Design
    sample : Sample or None
        None after ``remove_data``.
    features : FeatureSource or None
        Likewise.
    """

    facts: Facts
    design: Design
    _sample: Sample | None
    _features: FeatureSource | None

    @classmethod
    def build(
        cls, facts: Facts, design: Design, sample: Sample, features: FeatureSource, dropped: int
    ) -> Study:
        """Check what only the final rows can show, and count them."""
        active, groups = ~sample.weightless, sample.group_codes
        n_events = int((sample.surv.status[active] == 1).sum())
        if n_events == 0:
            raise ValueError(
                "There are no events in the rows used. Check subset, zero weights and gaps."
            )
        if sample.risk.person_time <= 0:
            raise ValueError(
                "No two rows are ever at risk together, so nothing can be compared. "
                "Check the times, and that strata is not an ID."
            )
        facts = replace(
            facts,
            nobs=int(active.sum()),
            n_events=n_events,
            n_dropped=facts.n_dropped + dropped,
            total_weight=None if sample.weights is None else float(sample.weights.sum()),
            has_entry=sample.surv.entry is not None,
            unit=sample.surv.unit,
            causes=sample.surv.causes,
            lumped=sample.surv._lumped,
            strata=sample.strata_labels,
            imputed=facts.imputed or features.impute,
            groups_inferred=sample.groups_inferred,
            recurrent=facts.recurrent and groups is None,
            fractional_weights=sample.weights is not None and not are_whole(sample.weights),
            shared_groups=groups is not None and bool(np.bincount(groups[active]).max() > 1),
        )
        return cls(facts, design, sample, features)

    @property
    def has_rows(self) -> bool:
        """Whether the rows are still there."""
        return self._sample is not None

    def require_rows(self) -> None:
        """Refuse to go on without the rows."""
        if not self.has_rows:
            raise ValueError(_NO_DATA)

    @property
    def sample(self) -> Sample:
        """The outcome and the side inputs."""
        self.require_rows()
        assert self._sample is not None
        return self._sample

    @property
    def features(self) -> FeatureSource:
        """The feature source."""
        self.require_rows()
        assert self._features is not None
        return self._features

    def units(self, cov_type: str | None) -> Units:
        """What a covariance type takes as independent. None stands for what the design suggests."""
        sample = self.sample
        groups = sample.group_codes if cov_type in (None, "cluster") else None
        if cov_type == "cluster" and groups is None:
            raise ValueError('cov_type="cluster" needs groups=, with the cluster of each row.')
        return Units.of(sample.risk.weights, groups, cov_type, self.facts.sampled_weights)

    def without_data(self) -> Study:
        """Just the facts and the design."""
        return Study(self.facts, self.design, None, None)

    def keep(self, mask: Bools, dropped: int = 0) -> Study:
        """The study of some rows."""
        features = self.features if mask.all() else self.features.take(np.flatnonzero(mask))
        return Study.build(self.facts, self.design, self.sample.keep(mask), features, dropped)

    def of_cause(self, place: int) -> Study:
        """The study in which one of the causes is the event. It may have no events at all."""
        sample = replace(self.sample, surv=self.sample.surv._of_cause(place))
        risk = vars(sample)["risk"] = self.sample.risk.with_status(sample.surv.status == 1)
        n_events = int(np.count_nonzero(risk.event_weights))
        facts = replace(self.facts, n_events=n_events, causes=sample.surv.causes)
        return replace(self, facts=facts, _sample=sample)

    def with_groups(self, groups: Any) -> Study:
        """Attach groups after the rows were chosen. A missing one is like any missing value."""
        sample = replace(
            self.sample,
            groups=read_labels(self.sample.rows, groups, "groups"),
            groups_inferred=False,
        )
        vars(sample)["risk"] = self.sample.risk
        usable = usable_rows(sample, sample.missing(), drop=self.facts.drops_missing)
        return replace(self, _sample=sample).keep(usable, int((~usable).sum()))

    def narrowed(self, positions: Ints, values: Floats, means: Floats | None) -> Study:
        """The study of some columns. Their means are needed if values are yet to be imputed.

        `values` are those columns, complete, or else linear predictors that stand in for many.
        """
        design = self.design.select(positions, means if self.features.impute else None)
        features = FeatureSource.of(values, design.labels)
        return Study(replace(self.facts, labelled=True), design, self.sample, features)

    def can_gather(self, width: int) -> bool:
        """Whether so many columns could be fitted together."""
        nobs = self.facts.nobs
        return width < nobs and width <= MOST_DENSE_FEATURES and nobs * width <= MOST_DENSE_ELEMENTS

    def with_columns(self, positions: Ints) -> Study:
        """The study of a few columns, read from the source with any gaps that they have."""
        design = self.design.select(positions)
        features = FeatureSource.of(self.features.columns(positions), design.labels)
        features = replace(features, impute=self.features.impute)
        return Study(replace(self.facts, labelled=True), design, self.sample, features)

    def gathered(self, positions: Ints) -> Study:
        """The study of a few columns, read from the source and made complete."""
        return self.with_columns(positions).dense()

    def select(self, columns: Ints) -> Study:
        """Some columns of a study that is already narrow."""
        design = self.design.select(columns)
        if not self.has_rows:
            return Study(self.facts, design, None, None)
        features = FeatureSource.of(self.features.to_array()[:, columns], design.labels)
        return Study(self.facts, design, self.sample, features)

    def dense(self) -> Study:
        """The study with all its columns in one complete float64 array."""
        source, weights = self.features, self.sample.risk.weights
        values, design = source.to_array(), self.design
        with np.errstate(invalid="ignore", over="ignore"):
            suspect = not np.isfinite(np.einsum("ij,ij->", values, values))
        if source.impute:
            means = _observed_means(values, weights)
            values = filled(values, means, True)
            design = replace(design, fills=means)
        if suspect:
            bad = ~(np.abs(values[weights > 0]) < 1e150).all(axis=0)
            if bad.any():
                refuse_not_finite(source, np.flatnonzero(bad), weights > 0)
        return Study(self.facts, design, self.sample, FeatureSource.of(values, source.labels))


def _observed_means(values: Floats, weights: Floats) -> Floats:
    seen = np.isfinite(values) & (weights > 0)[:, None]
    # Distances from an observed value keep the mean of a constant column exact.
    example = np.where(seen.any(axis=0), values[seen.argmax(axis=0), np.arange(seen.shape[1])], 0)
    return example + divide(weights @ (np.where(seen, values, example) - example), weights @ seen)
