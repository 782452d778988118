"""Counting each variant's alleles and gaps, and leaving out those with too few or too many."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..inputs import options, variants
from ..messages import count, some
from ..numerics.arrays import Bools, Floats, Ints
from ..storage.blocks import Block
from ..survival.steps import plan_walk
from .marginal import BlockScorer, Marginals

# A feature's verdict. One that fails both filters counts as too often missing.
PASSED, TOO_MISSING, TOO_RARE, NOT_A_GENOTYPE = range(4)
_ROUNDING = 1e-7
_DOSAGE_ERROR = 1e-3  # Files round dosages, so one can be a little above 2.


@dataclass(frozen=True)
class Filters:
    """The options of `fast_sis` that have these names."""

    min_count: float | None = None
    max_missing: float | None = None

    def __post_init__(self) -> None:
        if self.min_count is not None:
            options.number(self.min_count, "min_count", 0, closed="left")
        if self.max_missing is not None:
            options.number(self.max_missing, "max_missing", 0, 1, closed="both")

    def __bool__(self) -> bool:
        return self.min_count is not None or self.max_missing is not None

    def verdicts(self, missing: Floats, pairs: Floats, mean: Floats, is_outside: Any) -> Ints:
        """Judge features by the share that is `missing`, and by their alleles.

        `pairs` counts the pairs of chromosomes that were observed, and `mean` is per pair.
        """
        verdicts = np.full(np.shape(mean), PASSED)
        if self.min_count is not None:
            minor = pairs * np.minimum(mean, 2 - mean)
            verdicts[minor < self.min_count * (1 - _ROUNDING)] = TOO_RARE
            verdicts[..., is_outside] = NOT_A_GENOTYPE
        if self.max_missing is not None:
            verdicts[missing > self.max_missing + _ROUNDING] = TOO_MISSING
        return verdicts

    def describe(self) -> dict[int, str]:
        """What each filter in use leaves out, for a summary."""
        described = {}
        if self.max_missing is not None:
            described[TOO_MISSING] = f"Missing > {self.max_missing:g}"
        if self.min_count is not None:
            described[TOO_RARE] = f"Allele Count < {self.min_count:g}"
        return described


def are_no_genotypes(least: Floats, greatest: Floats) -> Bools:
    """Which columns have values that cannot be counts of an allele."""
    return (least < -_DOSAGE_ERROR) | (greatest > 2 + _DOSAGE_ERROR)


def refuse_other_values(labels: Any, outside: Bools) -> None:
    """Refuse to count the alleles of some features, if there are any such."""
    if len(positions := np.flatnonzero(outside)):
        raise ValueError(
            f"min_count counts alleles, and there are values outside 0 to 2 in "
            f"{count(len(positions), 'feature')}: {some(labels[positions])}. "
            "Leave min_count out, or screen the genotypes by themselves."
        )


def chromosomes_by_ploidy(copies: Floats, males: Bools | None) -> dict[int, tuple[Floats, Floats]]:
    """For each ploidy: whether each row counts, and its pairs of chromosomes.

    As in PLINK, a single copy of a chromosome is stored as two but counts as one, and only males
    count on Y. If no row is known to be a male's, all count as having every chromosome.
    """
    ones: Floats = np.ones(len(copies))
    counted = {variants.TWO_COPIES: (ones, ones), variants.ONE_COPY: (ones, ones / 2)}
    if males is not None and (copies @ males):
        counted[variants.ONE_IN_MALES] = ones, np.where(males, 0.5, 1.0)
        counted[variants.ONLY_IN_MALES] = ones * males, males / 2
    return counted


class Filtered(BlockScorer):
    """Another scorer, for the features that pass. The others' fields are zero.

    It adds the number of people in whom each feature is `observed`, the `frequency` of its effect
    allele, and its `verdict`. What it is given for each feature is its ploidy.

    Parameters
    ----------
    inner : BlockScorer
    filters : Filters
    copies : ndarray, shape (n,)
        How many people each row is.
    males : ndarray of bool or None
        The rows that are known to be males'.
    """

    def __init__(
        self, inner: BlockScorer, filters: Filters, copies: Floats, males: Bools | None
    ) -> None:
        self._inner, self._filters = inner, filters
        self.risk, self.depth = inner.risk, inner.depth
        self.extras = (*inner.extras, "observed", "frequency", "verdict")
        self._counted = {
            ploidy: (copies * people, copies * pairs)
            for ploidy, (people, pairs) in chromosomes_by_ploidy(copies, males).items()
        }

    def score(self, block: Block, sums: Floats) -> Marginals:  # noqa: D102
        return self.read(block)

    def _judge(self, block: Block, ploidy: int) -> tuple[Floats, Floats, Floats]:
        people, pairs = self._counted[ploidy]
        by_person, by_pair = (
            block.tally(v / v.sum(), plan_walk(self.risk)) for v in (people, pairs)
        )
        seen = pairs.sum() * (1 - by_pair.missing)
        is_outside = are_no_genotypes(by_pair.least, by_pair.greatest)
        verdict = 1.0 * self._filters.verdicts(by_person.missing, seen, by_pair.mean, is_outside)
        return people.sum() * (1 - by_person.missing), by_pair.mean / 2, verdict

    def read(self, block: Block, ploidies: Any = None) -> Marginals:  # noqa: D102
        observed, frequency, verdict = self._judge(block, variants.TWO_COPIES)
        for ploidy in self._counted.keys() - {variants.TWO_COPIES} if ploidies is not None else ():
            if len(at := np.flatnonzero(ploidies == ploidy)):
                observed[at], frequency[at], verdict[at] = self._judge(block.select(at), ploidy)

        passed = np.flatnonzero(verdict == PASSED)
        rows = np.zeros((len(Marginals._fields), len(verdict)))
        if len(passed):
            found = self._inner.read(block if len(passed) == len(verdict) else block.select(passed))
            for row, values in zip(rows, found, strict=True):
                row[passed] = values if len(values) else 0.0
        return Marginals(*rows)._replace(observed=observed, frequency=frequency, verdict=verdict)
