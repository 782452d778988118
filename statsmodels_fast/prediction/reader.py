"""New rows for a fitted hazard: rescaled or filled on request, and checked against the old ones."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..formula.newdata import NewData
from ..inputs import options
from ..inputs.study import Sample
from ..messages import count, quote, some, warn
from ..numerics.arrays import Floats, Ints, divide
from .hazard import FittedHazard, Subjects
from .profile import FEWEST_ROWS, Cohorts, Profile, are_features, can_rescale, rescaled

_ROWS_CHECKED = 63
# How far outside its fitted range a column's median may lie, in widths of that range. One patient
# may be extreme, and a few rows may be a grid that the user drew up on purpose.
_MARGINS, _ROWS_FOR_MARGINS = (10.0, 1.0, 0.25), (3, 10)
_SHARE_OF_FEATURES, _SEVERAL_FEATURES = 0.02, 5
_UNLIKELY = 1e-3


@dataclass
class Reader:
    """The rows of one call, to be read for each hazard that the call needs.

    Attributes
    ----------
    exog, strata, transform, rescale, impute
        As for ``predict``.
    sample : Sample, optional
        A cohort's outcome. Then only its rows count, with their weights and their strata.
    doubts : dict
        Messages by their kind, so that several hazards give each only once.
    """

    exog: Any
    strata: Any = None
    transform: bool = True
    rescale: bool = False
    impute: str | None = None
    sample: Sample | None = None
    doubts: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        options.flag(self.transform, "transform")
        options.choice(self.impute, "impute", (None, "mean"))
        if self.exog is None and self.strata is not None:
            raise ValueError("strata= describes the rows of exog. Pass exog too.")
        if (options.flag(self.rescale, "rescale") or self.impute) and self.exog is None:
            raise ValueError("rescale= and impute= are for new rows. Pass exog, or leave them out.")

    def subjects(self, hazard: FittedHazard, need_strata: bool = False) -> Subjects:
        """The rows to predict for; without `exog`, those that were fitted."""
        study = hazard.study
        if self.exog is None:
            index = study.sample.rows.index if study.facts.labelled else None
            return Subjects(study.features.to_array(), index, study.sample.risk.strata)
        new = CheckedData(self, hazard)
        codes = new.strata(study.facts, self.strata) if need_strata else None
        values = hazard.values_in(new)[new.places]
        new.find_doubts()
        labelled = new.rows.has_ids or isinstance(self.exog, dict | pd.DataFrame)
        return Subjects(values, new.rows.index if labelled else None, codes)

    def report(self) -> None:
        """Warn of the doubts."""
        for message in self.doubts.values():
            warn(message)


class CheckedData(NewData):
    """New data that is brought to a hazard's scale, and looked over, while its columns are read.

    Attributes
    ----------
    places : slice or ndarray of int
        Which of the rows each row of the reader's sample is.
    movable : ndarray of bool
        The columns that rescaling moves.
    """

    def __init__(self, reader: Reader, hazard: FittedHazard) -> None:
        design, self._reader, self._hazard = hazard.study.design, reader, hazard
        super().__init__(design, reader.exog, reader.transform, may_lack=bool(reader.impute))
        self.places: Any = slice(None)
        self._weights = np.ones(len(self.rows))
        if (sample := reader.sample) is not None:
            places = sample.rows.locate(self.rows.template(), "exog")
            self.places = np.arange(len(self.rows)) if places is None else places
            self._weights = np.zeros(len(self.rows))
            np.maximum.at(self._weights, self.places, sample.risk.weights)
        self._used = np.flatnonzero(self._weights)
        self._checked = self._used[:: -(-len(self._used) // _ROWS_CHECKED)]
        self._lost = np.zeros(len(design.positions), bool)
        self._medians, self._means, self._spreads = np.full((3, len(self._lost)), np.nan)
        self._n_distinct, self._profile = 0, hazard.profile
        if self._profile is None:
            if reader.rescale or reader.impute:
                raise ValueError(
                    "rescale= and impute= need the fitted rows' means and spreads, and this result "
                    "was saved before those were kept. Fit it again."
                )
            return
        self._are_features, self.movable = are_features(design), self._profile.movable(design)
        self._is_moved = reader.rescale or self._profile.is_pooled
        if self._is_moved:
            can_rescale(design, self.movable, or_refuse=True)
            self._cohorts, self._known = self._find_cohorts(self._profile)

    def _find_cohorts(self, profile: Profile) -> tuple[Cohorts, Ints]:
        """The new rows' cohorts, and which of the profile's each is, or -1."""
        reader, facts, labels = self._reader, self._hazard.study.facts, None
        if reader.sample is not None:
            labels = reader.sample.strata
        elif len(profile.shares) > 1:
            labels = self.strata_labels(facts, reader.strata)
        codes, names = np.zeros(len(self.rows), np.intp), pd.Index([None])
        if labels is not None:
            codes[self.places], names = pd.factorize(labels, use_na_sentinel=False)
        sizes = np.bincount(codes, self._weights > 0)
        if len(profile.shares) == 1 and (facts.strata is not None or sizes.max() < FEWEST_ROWS):
            codes, names, sizes = 0 * codes, pd.Index([None]), sizes.sum(keepdims=True)
        known = np.full(len(names), -1)
        if facts.strata is not None and len(profile.shares) > 1:
            known = facts.strata.get_indexer(pd.Index(list(names), tupleize_cols=False))
        small = (sizes > 0) & (sizes < FEWEST_ROWS)
        if reader.rescale and small.any():
            whose = f"the stratum {some(names[small][:1])}" if len(names) > 1 else "exog"
            raise ValueError(
                f"rescale=True takes each feature's mean and spread from the new rows, and {whose} "
                f"has only {sizes[small][0]:g}. Pass a whole cohort of at least {FEWEST_ROWS}, and "
                "then pick the rows that you want from the result."
            )
        if not reader.rescale and (known[sizes > 0] < 0).any():
            reader.doubts["cohort"] = (
                "The model was fitted with each stratum's features on their own scale, and some "
                "new rows are of none of those strata. They are taken as they are. Pass strata=, "
                "or rescale=True for a new cohort."
            )
        return Cohorts(codes, self._weights), known

    def _completed(self, places: Ints, values: Floats) -> Floats:
        profile = self._profile
        if profile is None:
            return super()._completed(places, values)
        suspects = np.flatnonzero(np.isnan(values[self._used[0]]))
        self._lost[places[suspects]] = np.isnan(values[np.ix_(self._used, suspects)]).all(axis=0)
        if self._is_moved:
            values = np.where(self.movable[places], self._moved(profile, places, values), values)
        self._look_over(places, values)
        if self._reader.impute:  # As in fitting, a gap in a covariate stays a gap.
            is_filled = np.isnan(values) & (self._are_features[places] | self._lost[places])
            values = np.where(is_filled, profile.centre[places], values)
        return super()._completed(places, values)

    def _moved(self, profile: Profile, places: Ints, values: Floats) -> Floats:
        """Each cohort's values on the scale that the model was fitted to."""
        common = np.array([profile.centre[places], profile.scale[places]])[:, None]
        own = np.array([profile.means[:, places], profile.spreads[:, places]])[:, self._known]
        own = np.where((self._known < 0)[:, None] | np.isnan(own[0]), common, own)
        old, new = own, np.broadcast_to(common, own.shape)
        if self._reader.rescale:
            old, new = np.array(self._cohorts.moments(values)), new if profile.is_pooled else own
            self._lost[places] |= self.movable[places] & ~old[1].any(axis=0)
        codes = self._cohorts.codes if len(self._known) > 1 else [0]
        return rescaled(values, (old[0][codes], old[1][codes]), (new[0][codes], new[1][codes]))

    def _look_over(self, places: Ints, values: Floats) -> None:
        ordered = np.sort(values[self._checked], axis=0)  # Missing values come last.
        seen, columns = (~np.isnan(ordered)).sum(axis=0), np.arange(len(places))
        self._medians[places] = (
            ordered[(seen - 1) // 2, columns] + ordered[seen // 2, columns]
        ) / 2
        distinct = 1 + (np.diff(ordered, axis=0) > 0).sum(axis=0).max(initial=0)
        self._n_distinct = max(self._n_distinct, distinct)
        if len(self._used) >= FEWEST_ROWS and not self._reader.rescale:
            rows = self._used[:: -(-len(self._used) // 1000)]
            together = Cohorts(0 * rows, self._weights[rows])
            self._means[places], self._spreads[places] = np.vstack(together.moments(values[rows]))

    def find_doubts(self) -> None:
        """Once the columns are read, tell the reader what is amiss with them."""
        if self._profile is not None and len(self._lost):
            for kind, message in (
                ("lost", self._of_lost_features(self._profile)),
                ("range", self._of_the_range(self._profile)),
            ):
                if message:
                    self._reader.doubts.setdefault(kind, message)

    def _of_lost_features(self, profile: Profile) -> str | None:
        lost, design, n = self._lost, self._design, len(self._used)
        features = design.labels[self._are_features]
        if len(features) >= _SEVERAL_FEATURES and self.absent[self._are_features].all():
            raise ValueError(
                f"The new data has none of the model's features: {some(features)}. Names must "
                "match exactly. Rename its columns, or if its rows are features, transpose it."
            )
        is_filled = self._reader.impute or design.fills is not None
        # In a few rows, a feature that often had gaps can be missing throughout by chance.
        by_chance = special.gammainc(max(lost.sum(), 1), np.sum(profile.gaps**n)) > _UNLIKELY
        if not lost.any() or (not self.absent.any() and (by_chance or (n == 1 and not is_filled))):
            return None
        sizes = np.abs(self._hazard.column_coefs) * profile.scale
        worst = np.flatnonzero(lost)[np.argsort(-sizes[lost], kind="stable")]
        share = divide(sizes[lost].sum(), sizes.sum())
        weight = "" if design.varying else f", with {100 * share:.3g}% of the model's weight"
        state = "missing in every row" + (", or constant" if self._reader.rescale else "")
        outcome = (
            "The fitted rows' means are filled in, so the predictions make no use of them."
            if is_filled or not np.isnan(self._medians[lost]).any()
            else 'The predictions are missing too. To do without them, pass impute="mean".'
        )
        return (
            f"The new data has {count(lost.sum(), 'feature')} {state}{weight}: "
            f"{some(design.labels[worst[:5]], len(worst))}. {outcome}"
        )

    def _of_the_range(self, profile: Profile) -> str | None:
        outside = np.fmax(profile.lows - self._medians, self._medians - profile.highs)
        distances = np.nan_to_num(divide(outside, profile.highs - profile.lows))
        margin = _MARGINS[np.searchsorted(_ROWS_FOR_MARGINS, self._n_distinct, "right")]
        far, movable = distances > margin, self.movable
        if len(far) >= _SEVERAL_FEATURES and np.mean(distances > _MARGINS[-1]) > 0.5:
            far = distances > _MARGINS[-1]
        # Among thousands of features a few may have any values, and they weigh next to nothing.
        is_few = far.sum() < _SHARE_OF_FEATURES * len(far)
        kept: Any = [] if self._design.kept is None else self._design.kept
        far &= np.isin(self._design.positions, kept) if is_few else far
        if far.any():
            how = "lie far outside their range in the fitted rows"
        elif (profile.is_pooled or not profile.has_several_platforms) and (
            profile.is_other_platform(self._means, self._spreads)
        ):
            distances = np.nan_to_num(divide(abs(self._means - profile.centre), profile.scale))
            far, how = movable, "are on another scale than in the fitted rows"
        if not far.any():
            return None
        labels, worst = self._design.labels, np.flatnonzero(far)
        worst = worst[np.argsort(-distances[far], kind="stable")]
        first = worst[0]
        remedy = "Check their units, and any logarithm or other transformation."
        if (far & movable).any() and not self._reader.rescale:
            remedy += " For a whole cohort from another platform, pass rescale=True."
        return (
            f"The new values of {some(labels[worst[:3]], len(worst))} {how}, so the predictions "
            f"cannot be trusted. The median of {quote(labels[first])} is "
            f"{self._medians[first]:.4g}, and it ran from {profile.lows[first]:.4g} to "
            f"{profile.highs[first]:.4g}. {remedy}"
        )
