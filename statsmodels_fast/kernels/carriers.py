"""Kernels for sparse columns and genotypes, in which most rows have one common value.

The other rows are a column's *carriers*, and the cost of each sum follows their number.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints, divide
from . import walk as w
from .gather import filled
from .jit import kernel, summing_kernel
from .lanes import WIDTH, aligned, load, prefetch, store

_TILE = 256  # rows, whose coefficients stay in the cache while all columns use them
_SWEEP = 4 * WIDTH  # the vectors whose running sums stay in registers
_CANCELLED = 1e-5


class Tally(NamedTuple):
    """For each column: the share of the weight that is missing, and a description of the rest."""

    missing: Floats
    mean: Floats
    variance: Floats
    third_moment: Floats
    least: Floats
    greatest: Floats


class Carriers(NamedTuple):
    """The rows of each column that differ from its `common` value, as compressed columns.

    A value that is NaN or equals `marker` is missing. The methods put `fills` in their place.
    """

    common: Floats
    pointers: Ints
    rows: Ints
    values: np.ndarray
    marker: float

    @classmethod
    def of(cls, values: np.ndarray, rows: Ints, common: np.ndarray, marker: float) -> Carriers:
        """Find those of ``values[rows]``."""
        room = int(np.bincount(rows).max()) * _count(values.T, common) + 1
        pointers = np.zeros(len(common) + 1, np.intp)
        found = pointers, np.empty(room, np.uint32), np.empty(room, values.dtype)
        _find(values.T, rows.astype(np.uint32), common, *found)
        return cls(common.astype(np.float64), *found, marker)

    def tally(self, shares: Floats) -> Tally:
        """Describe the columns, with a share for each row. The shares sum to 1."""
        sums = np.empty((7, len(self.common)))
        _tally(*self, shares, sums)
        missing, counted, least, greatest = sums[3:]
        has_common = counted < np.count_nonzero(shares)
        least = np.minimum(least, np.where(has_common, self.common, np.inf))
        greatest = np.maximum(greatest, np.where(has_common, self.common, -np.inf))
        is_seen = least <= greatest
        with np.errstate(invalid="ignore", over="ignore"):  # The scan reports infinite values.
            first, second, third = divide(sums[:3], 1 - missing, is_seen)
            # Within its range, the mean of a constant column is exact.
            mean = np.where(is_seen, np.clip(self.common + first, least, greatest), 0.0)
            central = second - first**2, third - 3 * first * second + 2 * first**3
        return Tally(missing, mean, *central, least, greatest)

    def scan(self, walk: w.Walk, fills: Floats) -> tuple[Floats, Bools]:
        """What `scan_dense.scan` gives, if the rows are the walk's; and where digits cancelled.

        Let T be the feature's total over the risk set, and W its weight. A step adds a multiple of
        ``(x - T / W)**2`` to each sum. Only a carrier changes T, and that changes all later steps'
        terms in a way that is known in advance. So a carrier adds ``a x**2 + b x T``.
        """
        table, runs = aligned((len(walk.rows), WIDTH)), np.cumsum(walk.before == 0)
        _expand(walk.coefficients, walk.change, walk.before, table)
        sums = aligned((len(fills), 3, WIDTH))
        _walk(*self, fills, table, walk.change, runs, sums)
        by_x, by_square, by_total = sums.transpose(1, 2, 0)
        out = np.empty((w.SUMS, len(fills)))
        with np.errstate(invalid="ignore", over="ignore"):
            out[w.MEAN], out[w.SCORE] = self.common + by_x[_SHARE], by_x[_SCORE]
            out[w.VARIANCE] = by_square[_SHARE] - by_x[_SHARE] ** 2
            out[w.D_DIAGONAL :] = by_square[:3] + by_total[3:6]
        parts = np.abs(by_square[[_SHARE, 0, 1, 2]])
        return out, (out[[w.VARIANCE, *range(w.D_DIAGONAL, w.SUMS)]] < _CANCELLED * parts).any(
            axis=0
        )

    def products(self, vectors: Floats, places: Ints, fills: Floats) -> Floats:
        """``vectors' @ (columns - common)``, shape (q, width).

        Row i of the columns meets row ``places[i]`` of the vectors, or none if that is negative.
        """
        q, sweeps = vectors.shape[1], -(-vectors.shape[1] // _SWEEP)
        sums, tile = aligned((sweeps, len(fills), _SWEEP)), aligned((sweeps, _TILE, _SWEEP))
        _multiply(*self, fills, np.ascontiguousarray(vectors), places, tile, sums)
        return sums.swapaxes(1, 2).reshape(-1, len(fills))[:q]


@kernel
def _count(columns: np.ndarray, common: np.ndarray) -> int:
    total = 0
    for j in range(len(columns)):
        column, usual = columns[j], common[j]
        for i in range(len(column)):
            total += column[i] != usual
    return total


@kernel
def _find(
    columns: np.ndarray,
    order: Ints,
    common: np.ndarray,
    pointers: Ints,
    rows: Ints,
    values: np.ndarray,
) -> None:
    size = np.uintp(0)  # Unsigned positions spare Numba's check for negative ones.
    for j in range(len(columns)):
        column, usual, start = columns[j], common[j], size
        for i in range(len(order)):
            # Writing every row, and moving on only after a carrier, spares a mispredicted branch.
            rows[size] = i
            size += np.uintp(column[order[i]] != usual)
        for entry in range(start, size):
            values[entry] = column[order[rows[entry]]]
        pointers[j + 1] = size


@summing_kernel
def _tally(
    common: Floats,
    pointers: Ints,
    rows: Ints,
    values: np.ndarray,
    marker: float,
    shares: Floats,
    out: Floats,
) -> None:
    for j in range(len(common)):
        first = second = third = missing = counted = 0.0
        least, greatest, usual = np.inf, -np.inf, common[j]
        for entry in range(np.uintp(pointers[j]), np.uintp(pointers[j + 1])):
            share = shares[rows[entry]]
            value = filled(values[entry], marker, np.nan) if share > 0 else np.nan
            x = value - usual if value == value else 0.0
            first, second, third = first + share * x, second + share * x**2, third + share * x**3
            missing, counted = missing + share * (value != value), counted + (share > 0)
            least = value if value < least else least
            greatest = value if value > greatest else greatest
        for row, total in enumerate((first, second, third, missing, counted, least, greatest)):
            out[row, j] = total


# The columns of the expanded table: a for D, B and the log-rank variance; b for those; and these.
_SCORE, _SHARE = 6, 7


@kernel
def _expand(coefficients: Floats, change: Floats, before: Floats, out: Floats) -> None:
    later = np.zeros(4)  # the sums, over the risk set's remaining steps, that multiply T or T**2
    for step in range(len(change) - 1, -1, -1):
        per_weight, weight = 1 / before[step] if before[step] else 0.0, change[step]
        for form in range(3):
            own = coefficients[step, w.TO_D + form]
            out[step, form] = own + weight**2 * later[form]
            out[step, 3 + form] = 2 * (weight * later[form] - own * per_weight)
            later[form] += own * per_weight**2
        out[step, _SCORE] = coefficients[step, w.TO_SCORE] - weight * later[3]
        later[3] += coefficients[step, w.TO_SCORE] * per_weight
        out[step, _SHARE] = coefficients[step, w.TO_TOTAL]
        if not before[step]:
            later[:] = 0.0


@kernel
def _walk(
    common: Floats,
    pointers: Ints,
    steps: Ints,
    values: np.ndarray,
    marker: float,
    fills: Floats,
    table: Floats,
    change: Floats,
    runs: Ints,
    sums: Floats,
) -> None:
    reached, totals = pointers[:-1].astype(np.uintp), np.zeros(len(common))
    last_runs = np.zeros(len(common), np.intp)
    for bottom in range(16 * _TILE, len(table) + 16 * _TILE, 16 * _TILE):
        for j in range(len(common)):
            entry, end, at = reached[j], np.uintp(pointers[j + 1]), 3 * j * WIDTH
            usual, fill, total, run = common[j], fills[j], totals[j], last_runs[j]
            by_x, by_square = load(sums, at), load(sums, at + WIDTH)
            by_total = load(sums, at + 2 * WIDTH)
            while entry < end and steps[entry] < bottom:
                step, x = steps[entry], filled(values[entry], marker, fill) - usual
                if runs[step] != run:
                    total, run = 0.0, runs[step]
                terms = x * load(table, np.intp(step) * WIDTH)
                by_x, by_square, by_total = (
                    by_x + terms,
                    by_square + x * terms,
                    by_total + total * terms,
                )
                total, entry = total + change[step] * x, entry + np.uintp(1)
            reached[j], totals[j], last_runs[j] = entry, total, run
            store(sums, at, by_x)
            store(sums, at + WIDTH, by_square)
            store(sums, at + 2 * WIDTH, by_total)


@kernel
def _multiply(
    common: Floats,
    pointers: Ints,
    rows: Ints,
    values: np.ndarray,
    marker: float,
    fills: Floats,
    vectors: Floats,
    places: Ints,
    tile: Floats,
    sums: Floats,
) -> None:
    reached = np.empty((len(tile), len(common)), np.uintp)
    reached[:] = pointers[:-1]
    for top in range(0, len(places), _TILE):
        for i in range(min(_TILE, len(places) - top)):
            place = places[top + i]
            for v in range(0, vectors.shape[1], WIDTH):
                prefetch(vectors, places[min(top + i + 6, len(places) - 1)] * vectors.shape[1] + v)
            for sweep in range(len(tile)):
                own, into = vectors[place, sweep * _SWEEP :], tile[sweep, i]
                for v in range(min(_SWEEP, len(own))):
                    into[v] = own[v] if place >= 0 else 0.0
        for sweep in range(len(tile)):
            factors, out = tile[sweep], sums[sweep]
            for j in range(len(common)):
                entry, end, at = reached[sweep, j], np.uintp(pointers[j + 1]), j * _SWEEP
                usual, fill = common[j], fills[j]
                s0, s1 = load(out, at), load(out, at + WIDTH)
                s2, s3 = load(out, at + 2 * WIDTH), load(out, at + 3 * WIDTH)
                while entry < end and rows[entry] < top + _TILE:
                    x = filled(values[entry], marker, fill) - usual
                    row, entry = (np.intp(rows[entry]) - top) * _SWEEP, entry + np.uintp(1)
                    s0, s1 = s0 + x * load(factors, row), s1 + x * load(factors, row + WIDTH)
                    s2 = s2 + x * load(factors, row + 2 * WIDTH)
                    s3 = s3 + x * load(factors, row + 3 * WIDTH)
                reached[sweep, j] = entry
                store(out, at, s0)
                store(out, at + WIDTH, s1)
                store(out, at + 2 * WIDTH, s2)
                store(out, at + 3 * WIDTH, s3)
