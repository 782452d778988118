"""Testing a block of features against a batch of outcomes."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..inputs.variants import TWO_COPIES
from ..kernels import walk as w
from ..numerics.arrays import Bools, Floats, Ints, divide, summing_matrix
from ..screening.variant_filter import PASSED, Filters, are_no_genotypes, chromosomes_by_ploidy
from ..significance.gaps import MANY_GAPS
from ..significance.saddlepoint import CENTRE
from ..significance.terms import SharedTerms
from ..storage.blocks import Block, DenseBlock
from ..survival.steps import plan_walk
from . import batch as b
from .batch import Batch, Moments
from .hard_calls import HardCalls

# What is wrong with a feature, if anything.
SOUND, CONSTANT, NOT_FINITE, NO_GENOTYPE = range(4)
_TILE_ELEMENTS, _NARROWEST_TILE, _WIDEST_TILE = 1 << 24, 64, 1024
_COLLINEAR = 1e-9  # of a feature's variance, in single precision


class Tested(NamedTuple):
    """The results of a block: fields by outcomes by features, and each feature's fault."""

    pairs: Floats
    faults: Ints


class BlockTester:
    """The task for each block. Hard calls have a quicker way, and all else is tested in tiles.

    Parameters
    ----------
    terms : SharedTerms
    batch : Batch
    people : ndarray, shape (outcomes, n), or None
        How many people each row is in each outcome, if alleles or gaps are to be counted.
    filters : Filters
    males : ndarray of bool or None
    """

    def __init__(
        self,
        terms: SharedTerms,
        batch: Batch,
        people: Floats | None,
        filters: Filters,
        males: Bools | None,
    ) -> None:
        self._regression, self._batch = terms.regression, batch
        self._people, self._filters = people, filters
        risk, units = self._regression.risk, self._regression.units
        self._chromosomes = chromosomes_by_ploidy(units.copies, males)
        self._calls = HardCalls.of(terms, batch, people)
        self._weights, self._walk = risk.weights.astype(np.float32), plan_walk(risk)
        self.shape = b.OBSERVED if people is None else len(b.FIELDS), len(batch.models)

    def __call__(self, block: Block, ploidies: Ints) -> Tested:
        """Test a block, given each of its columns' ploidy."""
        width = len(ploidies)
        pairs, faults = np.empty((*self.shape, width), np.float32), np.full(width, SOUND, np.int8)
        ploidies = np.where(np.isin(ploidies, list(self._chromosomes)), ploidies, TWO_COPIES)
        rest = np.ones(width, bool)
        if self._calls is not None:
            done, constant = self._calls.test(block, ploidies == TWO_COPIES, self._filters, pairs)
            rest[done], faults[constant] = False, CONSTANT
        step = int(np.clip(_TILE_ELEMENTS // block.height, _NARROWEST_TILE, _WIDEST_TILE))
        for ploidy in np.unique(ploidies[rest]):
            columns = np.flatnonzero(rest & (ploidies == ploidy))
            for at in np.array_split(columns, -(-len(columns) // step)):
                pairs[..., at], faults[at] = self._test_tile(block.dense(at), ploidy)
        for outcome, model in enumerate(self._batch.models):
            if model.shortfall is not None:
                z = pairs[b.Z, outcome]
                z[~np.isnan(z)] = model.shortfall.as_students(z[~np.isnan(z)].astype(float))
        return Tested(pairs, faults)

    def _test_tile(self, block: DenseBlock, ploidy: int) -> Tested:
        batch, (values, mean, spread, gaps, faults) = self._batch, self._read(block)
        out = np.empty((*self.shape, len(values)), np.float32)
        passed = np.ones(out.shape[1:], bool)
        if self._people is not None:
            passed = self._count(values, mean, gaps, ploidy, out, faults)
        if not block.reading.impute:
            faults[gaps.any(axis=1) & passed.any(axis=0)] = NOT_FINITE
        values *= divide(1.0, spread).astype(np.float32)[:, None]
        residuals = self._residuals(values, gaps)
        squares = np.square(residuals)
        left = squares @ self._weights
        varies = left > _COLLINEAR * self._weights.sum()
        faults[~varies & (faults == SOUND)] = CONSTANT
        linear = batch.linear @ residuals.T
        quadratic = batch.quadratic @ squares.T
        moments = batch.moments(linear, quadratic).scaled(passed * varies)
        factors = self._gap_factors(gaps) * self._cluster_factors(residuals, quadratic[::2])
        moments = moments._replace(variance=moments.variance * factors)
        skew = divide(np.einsum("ij,ij,j->i", squares, residuals, self._weights), left)
        del squares
        batch.estimate(moments, skew, out)
        for outcome, z in enumerate(out[b.Z]):
            if len(at := np.flatnonzero(np.abs(z) > CENTRE)):
                own = Moments(*(part[outcome, at] for part in moments))
                products = linear[batch.starts[outcome] : batch.starts[outcome + 1], at]
                out[:2, outcome, at] = batch.refine(outcome, residuals, at, own, products, skew[at])
        out[b.LOG_RATIO : b.OBSERVED] *= divide(1.0, spread)
        return Tested(out, faults)

    def _read(self, block: DenseBlock) -> tuple[Floats, Floats, Floats, Bools, Ints]:
        """The centred features as rows; their means, spreads and gaps; and which are infinite."""
        from ..kernels import gather

        active, reading = self._regression.risk.active, replace(block.reading, impute=True)
        sums = DenseBlock(block.values, reading).scan_all_rows(self._walk)
        is_finite = np.isfinite(sums[w.VARIANCE]) & (sums[w.VARIANCE] < 1e60)
        mean, variance = np.where(is_finite, sums[[w.MEAN, w.VARIANCE]], 0.0)
        values, columns = np.empty((len(mean), len(active)), np.float32), np.arange(len(mean))
        rows = reading.stored(np.arange(len(active)))
        gather.centred(block.values, rows, columns, reading.marker, mean, columns, values.T)
        values[~is_finite], values[:, ~active] = 0.0, 0.0
        gaps = block.gap_mask().T & active
        faults = np.where(is_finite, SOUND, NOT_FINITE).astype(np.int8)
        return values, mean, np.sqrt(np.maximum(variance, 0.0)), gaps, faults

    def _count(
        self, values: Floats, mean: Floats, gaps: Bools, ploidy: int, out: Floats, faults: Ints
    ) -> Bools:
        """Put in each pair's people and allele frequency, and say which pass the filters."""
        assert self._people is not None
        counts, pairs = (own.astype(np.float32) for own in self._chromosomes[ploidy])
        seen, everyone = ~gaps, self._people @ counts
        out[b.OBSERVED] = self._people @ (seen * counts).T
        n_pairs = out[b.OBSERVED] if ploidy == TWO_COPIES else self._people @ (seen * pairs).T
        # Whole counts of alleles stay exact, as they would not if they were centred.
        plain = np.round(values + mean[:, None].astype(np.float32), 5) * seen
        per_pair = divide((self._people @ (plain * pairs).T).astype(float), n_pairs)
        is_outside = are_no_genotypes(plain.min(axis=1), plain.max(axis=1))
        if self._filters.min_count is not None:
            faults[is_outside] = NO_GENOTYPE
        out[b.FREQUENCY] = per_pair / 2
        missing = 1 - divide(out[b.OBSERVED].astype(float), everyone[:, None])
        return self._filters.verdicts(missing, n_pairs, per_pair, is_outside) == PASSED

    @cached_property
    def _stratum_means(self) -> Floats:
        risk = self._regression.risk
        shares = divide(risk.weights, np.bincount(risk.strata, risk.weights)[risk.strata])
        return summing_matrix(risk.strata, len(risk.examples), shares.astype(np.float32))

    def _residuals(self, values: Floats, gaps: Bools) -> Floats:
        """What the shared terms leave of some centred features. A gap has no residual."""
        regression, risk = self._regression, self._regression.risk
        gappy = np.flatnonzero(gaps.any(axis=1))
        if regression.basis.shape[1] or risk.has_strata:
            # A few gaps hardly move the regression, so there they can stand at the mean.
            many = gappy[gaps[gappy].sum(axis=1) > MANY_GAPS * np.count_nonzero(risk.active)]
            for at in np.array_split(many, len(many) // 16 + 1) if len(many) else ():
                filled = regression.filled(np.where(gaps[at], np.nan, values[at]).T)
                values[at] = risk.centre(filled).T
        if risk.has_strata:
            values -= (self._stratum_means @ values.T).T[:, risk.strata] * risk.active
        if regression.basis.shape[1]:
            weighted = (
                values if np.array_equal(risk.weights, risk.active) else values * self._weights
            )
            values -= (weighted @ regression.basis) @ regression.basis.T
        values[gappy] *= ~gaps[gappy]
        return values

    def _gap_factors(self, gaps: Bools) -> Floats:
        """For features with many gaps: the other rows' squared residuals, over their variance.

        `NullModel.observed_excess` says why.
        """
        batch = self._batch
        factors = np.ones((len(batch.models), len(gaps)))
        if len(many := np.flatnonzero(gaps.sum(axis=1) > MANY_GAPS * gaps.shape[1])):
            seen = np.vstack([~gaps[many], np.ones(gaps.shape[1], bool)]).astype(np.float32)
            squares, modelled = (own @ seen.T for own in (batch.squares, batch.quadratic[::2]))
            ratios = divide(squares, modelled)
            factors[:, many] = divide(ratios[:, :-1], ratios[:, -1:])
        return factors

    @cached_property
    def _cluster_means(self) -> Floats:
        weights, groups = self._regression.weights, self._regression.units.codes
        shares = divide(weights, np.bincount(groups, weights)[groups]).astype(np.float32)
        return summing_matrix(groups, int(groups.max()) + 1, shares)

    def _cluster_factors(self, residuals: Floats, of_rows: Floats) -> Floats | float:
        """The variance that allows for any clusters, over that of independent rows."""
        if self._batch.clustered is None:
            return 1.0
        rows = np.ascontiguousarray(residuals.T)
        means = self._cluster_means @ rows
        between, within = np.split(self._batch.clustered, [len(means)], axis=1)
        rows -= means[self._regression.units.codes]
        return divide(between @ np.square(means) + within @ np.square(rows, out=rows), of_rows)
