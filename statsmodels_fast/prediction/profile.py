"""Where a model's columns lay in the fitted rows, to check new rows against and to rescale them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..analysis.naming import is_wide
from ..inputs.design import Design
from ..messages import some
from ..numerics.arrays import Bools, Floats, Ints, divide, panels, with_quiet_nans
from ..saving import Saved
from ..storage.blocks import Block
from ..storage.source import FeatureSource
from ..survival.risksets import RiskSets

# With 20 rows the error of a mean is still 0.22 of a standard deviation.
FEWEST_ROWS = 20
MOST_COHORTS = 50
_FEWEST_COMPARED = 10  # columns, for a change in most of them to point to the platform


class Cohorts(NamedTuple):
    """Rows in groups that each have their own scale. A row of weight zero is in none."""

    codes: Ints
    weights: Floats

    @classmethod
    def of(cls, risk: RiskSets, codes: Ints | None = None) -> Cohorts:
        """The strata or some other groups; or all rows as one, if those are too small or many."""
        codes = risk.strata if codes is None else codes
        sizes = np.bincount(codes, risk.active)
        are_cohorts = len(sizes) <= MOST_COHORTS and sizes.min() >= FEWEST_ROWS
        return cls(codes * are_cohorts, risk.weights)

    @property
    def totals(self) -> Floats:
        """Each cohort's weight."""
        return np.bincount(self.codes, self.weights).astype(float)

    @np.errstate(over="ignore", invalid="ignore")  # An enormous value just gives no spread.
    def moments(self, values: Floats) -> tuple[Floats, Floats]:
        """Each cohort's means and standard deviations, over the values that are not missing."""
        means, spreads = np.full((2, len(self.totals), values.shape[1]), np.nan)
        for code in np.flatnonzero(self.totals):
            rows = (self.codes == code) & (self.weights > 0)
            own, weights = values if rows.all() else values[rows], self.weights[rows]
            # Distances from an observed value keep a constant column's spread at exactly zero.
            lowest = np.fmin.reduce(own, axis=0)
            gaps, own = np.isnan(own), own - lowest
            own[gaps] = 0.0
            seen = weights @ ~gaps if gaps.any() else weights.sum()
            above = divide(weights @ own, seen)
            squares = divide(np.einsum("i,ij,ij->j", weights, own, own), seen)
            means[code], spreads[code] = lowest + above, np.sqrt(np.fmax(squares - above**2, 0.0))
        return means, np.nan_to_num(spreads)

    def describe(self, values: Floats) -> Floats:
        """The numbers of a `Profile`, stacked in rows."""
        values = with_quiet_nans(values)
        used = values if self.weights.all() else values[self.weights > 0]
        lows, highs = np.fmin.reduce(used, axis=0), np.fmax.reduce(used, axis=0)
        gaps, is_graded = np.isnan(used).mean(axis=0), ((used > lows) & (used < highs)).any(axis=0)
        return np.vstack([*self.moments(values), lows, highs, gaps, is_graded])

    @property
    def height(self) -> int:
        """How many rows that is."""
        return 2 * len(self.totals) + 4


def _describe_block(cohorts: Cohorts, block: Block, wanted: Bools) -> Floats:
    found, columns = np.zeros((cohorts.height, len(wanted))), np.flatnonzero(wanted)
    for panel in panels(4 * len(cohorts.codes), len(columns)):
        found[:, columns[panel]] = cohorts.describe(block.select(columns[panel]).to_array())
    return found


@dataclass(frozen=True)
class Profile(Saved, kind="profile"):
    """The scale and the range of some columns.

    Attributes
    ----------
    shares : ndarray, shape (cohorts,)
        Of the weight. The cohorts are the model's strata, or there is just one.
    means, spreads : ndarray, shape (cohorts, p)
    lows, highs, gaps : ndarray, shape (p,)
        The least and the greatest value, and the share of rows that lack one.
    is_graded : ndarray of bool, shape (p,)
        Whether a column has more than two values.
    is_pooled : bool
        Whether the model saw each cohort's features only after they were put on the common scale.
        Then `lows` and `highs` are on that scale.
    """

    shares: Floats
    means: Floats
    spreads: Floats
    lows: Floats
    highs: Floats
    gaps: Floats
    is_graded: Bools
    is_pooled: bool = False

    @classmethod
    def stacked(cls, cohorts: Cohorts, rows: Floats) -> Profile:
        """From what `Cohorts.describe` gives."""
        (means, spreads), (lows, highs, gaps, is_graded) = np.split(rows[:-4], 2), rows[-4:]
        shares = cohorts.totals / cohorts.totals.sum()
        return cls(shares, means, spreads, lows, highs, gaps, is_graded > 0)

    @classmethod
    def of_source(cls, source: FeatureSource, cohorts: Cohorts, positions: Ints) -> Profile:
        """Of some columns of a wide matrix."""
        wanted = np.isin(np.arange(source.width), positions)
        task = partial(_describe_block, cohorts)
        rows = source.collect(task, cohorts.height, wanted, depth=cohorts.height)
        return cls.stacked(cohorts, rows[:, positions])

    def take(self, columns: Ints) -> Profile:
        """Of some of the columns."""
        if np.array_equal(columns, np.arange(len(self.lows))):
            return self  # A wide one is then saved only once.
        names = "means", "spreads", "lows", "highs", "gaps", "is_graded"
        return replace(self, **{name: getattr(self, name)[..., columns] for name in names})

    def pooling(self, movable: Bools) -> Profile:
        """The profile once each cohort's movable columns are put on the common scale."""
        own, common = (self.means, self.spreads), (self.centre, self.scale)
        # No value can lie beyond where its cohort's own map takes the ends of the range.
        lows = np.fmin.reduce(rescaled(self.lows, own, common))
        highs = np.fmax.reduce(rescaled(self.highs, own, common))
        lows, highs = np.where(movable, lows, self.lows), np.where(movable, highs, self.highs)
        return replace(self, lows=lows, highs=highs, is_pooled=True)

    @cached_property
    def centre(self) -> Floats:
        """The common scale's means."""
        return divide(self.shares @ np.nan_to_num(self.means), self.shares @ ~np.isnan(self.means))

    @cached_property
    def scale(self) -> Floats:
        """The common scale's standard deviations, which are those within cohorts."""
        return np.sqrt(divide(self.shares @ self.spreads**2, self.shares @ (self.spreads > 0)))

    def movable(self, design: Design) -> Bools:
        """The columns to rescale: the features, but for those with just two values."""
        return are_features(design) & self.is_graded

    def is_other_platform(
        self, means: Floats, spreads: Floats, like: int | None = None, ratio: float = 2.0
    ) -> bool:
        """Whether most columns have moved by a standard deviation, or their spread by `ratio`.

        That is from the common scale, or the cohort `like`. Rare or skewed features say little.
        """
        centre, scale = (
            (self.centre, self.scale) if like is None else (self.means[like], self.spreads[like])
        )
        reach = np.fmin(self.centre - self.lows, self.highs - self.centre)
        told = (reach > self.scale) & (scale > 0) & (spreads > 0) & self.is_graded
        if told.sum() < _FEWEST_COMPARED:
            return False
        shifts, ratios = (means - centre)[told] / scale[told], spreads[told] / scale[told]
        return bool(np.median(abs(shifts)) > 1 or np.median(abs(np.log(ratios))) > np.log(ratio))

    @cached_property
    def has_several_platforms(self) -> bool:
        """Whether the cohorts differ as platforms do."""
        largest = int(self.shares.argmax())
        return len(self.shares) > 1 and any(
            self.is_other_platform(means, spreads, largest, 1.5)
            for means, spreads in zip(self.means, self.spreads, strict=True)
        )


def are_features(design: Design) -> Bools:
    """The columns that a platform measures: the blocks', or without a block the plain terms.

    Kept covariates, splines and products are not among them.
    """
    free = np.ones(design.edges[-1], bool)
    free[[] if design.kept is None else design.kept] = False
    kinds = [
        (is_wide(term, design), len(term.labels) == 1, len(getattr(term, "factors", ())) < 2)
        for term in design.terms
    ]
    wide, single, alone = np.repeat(kinds, np.diff(design.edges), axis=0).T
    return ((wide if (wide & free).any() else single) & alone & free)[design.positions]


def can_rescale(design: Design, movable: Bools, or_refuse: bool) -> bool:
    """Not if a product or a spline reads the features, since it would not follow them."""
    moved, fixed = set(), []
    for term, places, _ in design.by_term():
        names = {n for f in getattr(term, "factors", ()) for n in f.variables} or {term.name}
        if movable[places].any():
            moved |= names
        elif hasattr(term, "factors"):
            fixed.append((term.name, names))
    if (stuck := [name for name, names in fixed if names & moved]) and or_refuse:
        raise ValueError(
            f"Rescaling would move features that {some(stuck)} are computed from, but not those "
            "terms. Rescale the columns yourself, and pass rescale=False."
        )
    return not stuck


def rescaled(values: Floats, old: tuple[Floats, Floats], new: tuple[Floats, Floats]) -> Floats:
    """Values moved from one mean and spread to another. Without a spread they get the new mean."""
    return new[0] + (values - old[0]) * divide(new[1], old[1])
