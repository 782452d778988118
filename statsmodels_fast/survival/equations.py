"""Forming d, D and B for a few columns, in one read and without compiled code."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..kernels import walk as w
from ..numerics.arrays import Floats, divide, running_sum, scale_rows
from ..storage.parallel import Workers
from .risksets import RiskSets
from .steps import plan_walk

_CACHED_ELEMENTS = 1 << 16
_CHUNKS_IN_A_STRETCH = 8
WIDEST_FOR_THREADS = 200  # beyond this the products dominate, and BLAS shares those out itself


class Equations(NamedTuple):
    """The sums from which the estimate ``inv(D) @ d`` and its covariance follow."""

    d: Floats
    D: Floats
    B: Floats

    def loss(self, coefs: Floats) -> Floats:
        """The loss ``b'Db - 2b'd`` of each row b of `coefs`."""
        return np.einsum("ij,ij->i", coefs @ self.D, coefs) - 2 * coefs @ self.d


class _Stretch:
    """The sums over some steps of the `Walk`, as if the risk set's total were zero before them.

    With a true total T, each distance is lower by ``carry * T``, where `carry` is one over the
    weight at risk until a new risk set begins, and zero after. So the sums can be corrected once T
    is known, and stretches need not wait for each other.
    """

    def __init__(self, risk: RiskSets, values: Floats, height: int, span: range) -> None:
        walk, p = plan_walk(risk), values.shape[1]
        self.total, self.restarted = np.zeros(p), False
        self.d, self.grams = np.zeros(p), np.zeros((2, p, p))
        self.by_carry, self.carry_sums = np.zeros((2, p)), np.zeros(3)
        origins = values[risk.examples]
        for top in span[::height]:
            steps = slice(top, min(top + height, span.stop))
            rows, table = walk.rows[steps], walk.coefficients[steps]
            distances = values.take(rows, axis=0)
            distances -= origins if len(origins) == 1 else origins[risk.strata[rows]]
            means, carry = self._means(distances, walk.change[steps], walk.before[steps])
            distances -= means

            weights = table[:, [w.TO_D, w.TO_B]].T
            linear = np.vstack([table[:, w.TO_SCORE], weights * carry])
            products = linear @ distances
            self.d += products[0]
            self.by_carry += products[1:]
            self.carry_sums += linear @ carry
            for gram, own in zip(self.grams, weights, strict=True):
                gram += _weighted_gram(distances, own, means)

    def _means(self, values: Floats, change: Floats, before: Floats) -> tuple[Floats, Floats]:
        sums = np.empty((len(values) + 1, values.shape[1]))
        sums[0] = self.total
        sums[1:] = values if (change == 1).all() else scale_rows(change, values)
        running_sum(sums)
        per_weight, restarts = divide(1.0, before), before == 0
        runs = np.cumsum(np.append(restarts, False))
        carry = per_weight * (runs[:-1] + self.restarted == 0)
        if runs[-1]:
            sums -= np.vstack([np.zeros_like(self.total), sums[:-1][restarts]])[runs]
            self.restarted = True
        self.total, means = sums[-1], sums[:-1]
        means *= per_weight[:, None]
        return means, carry

    def correct(self, total: Floats) -> Floats:
        """Allow for the total before the stretch, and return the total after it."""
        self.d -= self.carry_sums[0] * total
        for gram, by_carry, squares in zip(
            self.grams, self.by_carry, self.carry_sums[1:], strict=True
        ):
            cross = np.outer(total, squares / 2 * total - by_carry)
            gram += cross + cross.T
        return self.total if self.restarted else self.total + total


def _weighted_gram(values: Floats, weights: Floats, scratch: Floats) -> Floats:
    if 2 * len(used := np.flatnonzero(weights)) < len(weights):  # Only the events count in B.
        values, weights, scratch = values[used], weights[used], scratch[: len(used)]
    if (weights < 0).any():
        gram = values.T @ np.einsum("ij,i->ij", values, weights, out=scratch)
        return (gram + gram.T) / 2
    rooted = np.einsum("ij,i->ij", values, np.sqrt(weights), out=scratch)
    return rooted.T @ rooted


def equations(risk: RiskSets, values: Floats, n_jobs: int = 1) -> Equations:
    """Form d, D and B. The columns need not be centred."""
    steps, p = range(len(plan_walk(risk).rows)), values.shape[1]
    height = max(_CACHED_ELEMENTS // max(p, 1), 512, 2 * p)
    walk_through = partial(_Stretch, risk, np.ascontiguousarray(values), height)
    length = _CHUNKS_IN_A_STRETCH * height
    if p > WIDEST_FOR_THREADS or len(steps) <= length:
        whole = walk_through(steps)
        return Equations(whole.d, *whole.grams)
    spans = [steps[top : top + length] for top in steps[::length]]
    stretches = Workers(n_jobs).map(walk_through, spans, "")
    total: Floats = np.zeros(p)
    for stretch in stretches:
        total = stretch.correct(total)
    return Equations(
        np.sum([s.d for s in stretches], axis=0), *np.sum([s.grams for s in stretches], axis=0)
    )
