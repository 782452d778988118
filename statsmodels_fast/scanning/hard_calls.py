"""The quick way for genotypes that are 0, 1, 2 or missing.

An outcome's residuals are orthogonal to all terms, so a score needs no adjusting. Its variance
does, and for that the straight covariates will do, since allele frequencies follow ancestry in a
line. All variants get the variance of the plain counts, times the share that those covariates
leave. Those in the tail then have their residuals formed.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise, starmap

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints, divide, scale_rows
from ..screening.variant_filter import PASSED, Filters
from ..significance.gaps import MANY_GAPS
from ..significance.terms import SharedTerms
from ..storage.blocks import Block, DenseBlock
from ..survival.projection import WeightedProjection
from . import batch as b
from .batch import Batch, Moments

_FEWEST_ROWS, _MOST_STRATA = 2048, 24
_ROWS_SAMPLED = 64
_NEAR_THE_TAIL, _NEAR_A_HIT = 1.9, 2.9  # This first z is only approximate.
_SLIGHT, _TOLERATED_ERROR = 0.02, 0.2  # shares of a variance, and of a p-value
_DETERMINED = 1e-4
_TILE_ELEMENTS = 1 << 22


class HardCalls:
    """Tests the variants of a block whose genotypes are hard calls with few gaps."""

    def __init__(self, terms: SharedTerms, batch: Batch, people: Floats | None) -> None:
        self._terms, self._batch, self._people = terms, batch, people
        self._risk = terms.regression.risk

    @classmethod
    def of(cls, terms: SharedTerms, batch: Batch, people: Floats | None) -> HardCalls | None:
        """None if the study is small, or if a variance needs sums within many sets of rows."""
        risk = terms.regression.risk
        is_suited = len(risk.strata) >= _FEWEST_ROWS and len(risk.examples) <= _MOST_STRATA
        return cls(terms, batch, people) if is_suited and batch.clustered is None else None

    @cached_property
    def _basis(self) -> Floats:
        """The strata and the straight covariates, as orthonormal rows."""
        risk, totals = self._risk, np.bincount(self._risk.strata, self._risk.weights)
        strata = (risk.strata == np.arange(len(totals))[:, None]) * risk.active
        straight = WeightedProjection(risk, self._terms.standardized, risk.weights).basis
        return np.vstack(
            [scale_rows(divide(1.0, np.sqrt(totals)), strata), straight.T], dtype=np.float32
        )

    @cached_property
    def _table(self) -> tuple[Floats, Ints, Floats]:
        """All vectors as columns, where each kind ends, and their sums."""
        from ..kernels.calls import SWEEP

        batch, weights = self._batch, self._risk.weights.astype(np.float32)
        people = np.empty((0, len(weights))) if self._people is None else self._people
        kinds = weights[None], self._basis * weights, batch.linear, batch.quadratic, people
        ends = np.cumsum([len(kind) for kind in kinds])
        table = np.zeros((len(weights), -(-ends[-1] // SWEEP) * SWEEP), np.float32)
        for kind, end in zip(kinds, ends, strict=True):
            table[:, end - len(kind) : end] = kind.T
        return table, ends, table.sum(axis=0, dtype=np.float64)

    def _as_bytes(self, block: Block) -> tuple[np.ndarray, int, Ints | None] | None:
        """The block's variants as rows of bytes, the byte of a gap, and the sample's rows."""
        from ..kernels.calls import to_calls

        values, rows, marker = block.values, block.reading.rows, block.reading.marker
        if not isinstance(block, DenseBlock):
            return None
        few = values[:: max(len(values) // _ROWS_SAMPLED, 1)]
        if np.mean(np.isin(few, [0, 1, 2, marker]) | np.isnan(few)) < 0.99:
            return None
        if rows is not None and (2 * len(rows) < len(values) or np.bincount(rows).max() > 1):
            values, rows = values.T.take(rows, axis=1).T, None
        if values.dtype == np.int8 and -128 <= marker < 0:
            return np.ascontiguousarray(values.T), int(marker), rows
        calls = np.empty(values.shape[::-1], np.int8)
        to_calls(np.ascontiguousarray(values.T), marker, calls)
        return calls, -1, rows

    def test(
        self, block: Block, wanted: Bools, filters: Filters, out: Floats
    ) -> tuple[Bools, Bools]:
        """Test those of the wanted columns that it can. Say which, and which are constant."""
        from ..kernels import calls as k

        if (found := self._as_bytes(block)) is None:
            return np.zeros((2, len(wanted)), bool)  # type: ignore[return-value]
        (calls, marker, rows), (table, ends, totals) = found, self._table
        few, places = (
            calls[:, :: max(calls.shape[1] // _ROWS_SAMPLED, 1)],
            np.arange(calls.shape[1]),
        )
        is_flipped = np.sum(few == 2, axis=1) > np.sum(few == 0, axis=1)
        if rows is not None:
            places[:], places[rows] = -1, np.arange(len(rows))
        sums, done = np.zeros((len(calls), 3, table.shape[1]), np.float32), np.array(wanted)
        k.class_sums(calls, marker, (2 * ~is_flipped).astype(np.int8), table, places, sums, done)
        ones, twos, gaps = sums.transpose(1, 2, 0).astype(np.float64)
        done &= gaps[0] <= MANY_GAPS * totals[0] * block.reading.impute
        # These count the rarer allele, with its mean in the gaps.
        counts, seen = ones + 2 * twos, totals[:, None] - gaps
        mean = divide(counts[0], seen[0])
        first, second = counts + mean * gaps, ones + 4 * twos + mean**2 * gaps
        basis, linear, quadratic, people = starmap(slice, pairwise(ends))
        total = second[0] - mean**2 * totals[0]
        left = second[0] - np.sum(first[basis] ** 2, axis=0)
        passed = done & (left > _DETERMINED * second[0])
        constant, signs = done & ~passed, np.where(is_flipped, -1.0, 1.0)
        if self._people is not None:
            per_pair = divide(counts[people], seen[people])
            missing = divide(gaps[people], totals[people, None])
            passed = passed & (filters.verdicts(missing, seen[people], per_pair, []) == PASSED)
            out[b.OBSERVED], out[b.FREQUENCY] = seen[people], is_flipped + signs * per_pair / 2
        # Centring keeps the digits of the squares that are then taken from each other.
        squares = (
            second[quadratic] - 2 * mean * first[quadratic] + mean**2 * totals[quadratic, None]
        )
        moments = self._batch.moments(
            signs * (first[linear] - mean * totals[linear, None]), squares
        )
        has_slopes = np.array([[model.has_own_slopes] for model in self._batch.models])
        shares = passed * np.where(has_slopes, 1.0, divide(left, total)) * self._left_by_curves
        third = ones[0] + 8 * twos[0] - 3 * mean * (ones[0] + 4 * twos[0]) + 2 * mean**3 * seen[0]
        skew = signs * divide(third, total)
        self._batch.estimate(moments := moments.scaled(shares), skew, out)
        in_tail = self._need_residuals(out[b.Z], moments, skew, 1 - divide(left, total))
        loadings = signs * first[basis] + 2 * is_flipped * totals[basis, None]
        self._refine(calls, marker, rows, loadings.T.astype(np.float32), skew, in_tail, out)
        return done, constant

    @cached_property
    def _left_by_curves(self) -> float:
        """The share of a variant's variance that the other terms would leave by chance."""
        n_curves = (
            self._terms.regression.basis.shape[1] + len(self._risk.examples) - len(self._basis)
        )
        return 1 - n_curves / (np.count_nonzero(self._risk.active) - len(self._basis))

    def _need_residuals(self, z: Floats, moments: Moments, skew: Floats, taken: Floats) -> Bools:
        """The pairs in the tail, but for those near its edge whose first z will do.

        It will if the covariates have `taken` little of the variant, and the score is near normal.
        """
        sizes, are_plain = np.abs(z), np.array([[m.has_plain_jumps] for m in self._batch.models])
        skewness = divide(skew, np.sqrt(moments.variance))
        is_doubtful = (taken > _SLIGHT) | (np.abs(skewness) * sizes**3 / 6 > _TOLERATED_ERROR)
        return (sizes > _NEAR_A_HIT) | ((sizes > _NEAR_THE_TAIL) & (is_doubtful | ~are_plain))

    def _refine(
        self,
        calls: np.ndarray,
        marker: int,
        rows: Ints | None,
        loadings: Floats,
        skew: Floats,
        in_tail: Bools,
        out: Floats,
    ) -> None:
        from ..kernels.calls import subtract_fits

        batch, variants = self._batch, np.flatnonzero(in_tail.any(axis=0))
        step = max(_TILE_ELEMENTS // calls.shape[1], 8)
        rows = np.empty(0, np.intp) if rows is None else rows
        for columns in (variants[start : start + step] for start in range(0, len(variants), step)):
            residuals = loadings[columns] @ self._basis
            subtract_fits(calls, columns, rows, marker, residuals)
            for outcome in np.flatnonzero(in_tail[:, columns].any(axis=1)).tolist():
                places = np.flatnonzero(in_tail[outcome, columns])
                at, own = columns[places], residuals[places]
                moments, linear = batch.moments_of(outcome, own)
                moments = moments.scaled(np.array(self._left_by_curves))
                everything = np.arange(len(at))
                out[:2, outcome, at] = batch.refine(
                    outcome, own, everything, moments, linear, skew[at]
                )
                out[b.EXTRA_EVENTS, outcome, at] = divide(moments.scores, moments.exposure)
