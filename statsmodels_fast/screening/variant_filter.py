"""Counting each variant's alleles and gaps, and leaving out those with too few or too many."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..inputs import options
from ..numerics.arrays import Floats
from ..storage.blocks import Block
from ..survival.steps import plan_walk
from .marginal import BlockScorer, Marginals

# A feature's verdict. One that fails both filters counts as too often missing.
PASSED, TOO_MISSING, TOO_RARE, NOT_A_GENOTYPE = range(4)
_ROUNDING = 1e-9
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

    def describe(self) -> dict[int, str]:
        """What each filter in use leaves out, for a summary."""
        described = {}
        if self.max_missing is not None:
            described[TOO_MISSING] = f"Missing > {self.max_missing:g}"
        if self.min_count is not None:
            described[TOO_RARE] = f"Allele Count < {self.min_count:g}"
        return described


class Filtered(BlockScorer):
    """Another scorer, for the features that pass. The others' fields are zero.

    It adds the share of each feature that is `missing`, the `frequency` of its effect allele, and
    its `verdict`. Each row counts as so many `copies`.
    """

    def __init__(self, inner: BlockScorer, filters: Filters, copies: Floats) -> None:
        self._inner, self._filters = inner, filters
        self._total, self._shares = float(copies.sum()), copies / copies.sum()
        self.risk, self.depth = inner.risk, inner.depth
        self.extras = (*inner.extras, "missing", "frequency", "verdict")

    def score(self, block: Block, sums: Floats) -> Marginals:  # noqa: D102
        return self.read(block)

    def read(self, block: Block, sums: Floats | None = None) -> Marginals:  # noqa: D102
        tally, filters = block.tally(self._shares, plan_walk(self.risk)), self._filters
        verdict = np.full(len(tally.mean), float(PASSED))
        if filters.min_count is not None:
            minor = self._total * (1 - tally.missing) * np.minimum(tally.mean, 2 - tally.mean)
            verdict[minor < filters.min_count - _ROUNDING * self._total] = TOO_RARE
            verdict[(tally.least < -_DOSAGE_ERROR) | (tally.greatest > 2 + _DOSAGE_ERROR)] = (
                NOT_A_GENOTYPE
            )
        if filters.max_missing is not None:
            verdict[tally.missing > filters.max_missing + _ROUNDING] = TOO_MISSING

        passed = np.flatnonzero(verdict == PASSED)
        rows = np.zeros((len(Marginals._fields), len(verdict)))
        if len(passed):
            found = self._inner.read(block if len(passed) == len(verdict) else block.select(passed))
            for row, values in zip(rows, found, strict=True):
                row[passed] = values if len(values) else 0.0
        return Marginals(*rows)._replace(
            missing=tally.missing, frequency=tally.mean / 2, verdict=verdict
        )
