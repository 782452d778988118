"""Kernels for hard calls: genotypes that are 0, 1, 2 or missing, at one byte each.

A variant's product with a vector needs just three sums of that vector: over its heterozygotes, its
rarer homozygotes and its gaps. So there is nothing to multiply, and most rows are never visited.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ..numerics.arrays import Bools, Floats, Ints
from .jit import inlined, kernel
from .lanes import address_of, intrinsic, prefetch

ONES, RARE_HOMOZYGOTES, GAPS = range(3)
SWEEP = 32  # This many numbers are added at a time, so pad the vectors to a multiple.
_WORD, _TOGETHER = 64, 8  # rows that are compared at once, and rows that are added at once
_TILE_ELEMENTS = 1 << 16  # Some rows of the vectors stay in the cache while all variants use them.


def _matches(array: np.ndarray, offset: int, value: int) -> int:
    bits = np.packbits(array[offset : offset + _WORD] == value, bitorder="little")
    return int(bits.view("<i8")[0])


@intrinsic(_matches)
def matches(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """A bit for each of 64 neighbouring bytes, which is set where the byte has this value."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, first = ir.VectorType(ir.IntType(8), _WORD), ir.Constant(ir.IntType(32), 0)
        address = address_of(context, builder, array, args[0], args[1])
        found = builder.load(builder.bitcast(address, kind.as_pointer()), align=1)
        one = builder.insert_element(ir.Constant(kind, ir.Undefined), args[2], first)
        places = ir.Constant(ir.VectorType(first.type, _WORD), None)
        wanted = builder.shuffle_vector(one, one, places)
        return builder.bitcast(builder.icmp_signed("==", found, wanted), ir.IntType(_WORD))

    return types.int64(array, types.intp, types.int8), generate


@intrinsic(lambda bits: (bits & -bits or 1 << _WORD).bit_length() - 1)
def lowest_bit(typing_context: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set; 64 if none is."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.Constant(ir.IntType(1), 0))

    return types.int64(types.int64), generate


@intrinsic(lambda bits: (bits & (bits - 1)) % (1 << _WORD))
def other_bits(typing_context: Any, bits: Any) -> Any:
    """All bits but that one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.and_(args[0], builder.sub(args[0], args[0].type(1)))

    return types.int64(types.int64), generate


@intrinsic(lambda bits: (bits % (1 << _WORD)).bit_count())
def count_bits(typing_context: Any, bits: Any) -> Any:
    """How many bits are set."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


@kernel
def to_calls(columns: np.ndarray, marker: float, out: np.ndarray) -> None:
    """Copy the rows of `columns` as bytes: -1 where missing, and 3 where no genotype at all."""
    for j in range(len(columns)):
        column, into = columns[j], out[j]
        for i in range(len(column)):
            x = column[i]
            call = 0 if x == 0 else 1 if x == 1 else 2 if x == 2 else 3
            into[i] = -1 if (x != x) | (x == marker) else call


@inlined
def _list_bits(bits: int, first: int, listed: Ints, size: int, at_least: int) -> int:
    """Append the places of the bits. Writing a few blindly spares a mispredicted branch."""
    end, at = size + count_bits(bits), np.uintp(size)
    while True:
        for _ in range(at_least):
            listed[at], at = first + lowest_bit(bits), at + np.uintp(1)
            bits = other_bits(bits)
        if bits == 0:
            return end


def _add_some(tile: Floats, listed: Ints, at: int, total: Floats, left: int) -> None:
    total[left : left + SWEEP] += tile[listed[at : at + _TOGETHER], left : left + SWEEP].sum(axis=0)


@intrinsic(_add_some)
def add_some(typing_context: Any, tile: Any, listed: Any, at: Any, total: Any, left: Any) -> Any:
    """Add a sweep of the next few listed rows of a tile to a total, in vector registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def sweep(kind: Any, array: Any, offset: Any) -> Any:
            address = address_of(context, builder, kind, array, builder.add(offset, args[4]))
            return builder.bitcast(address, ir.VectorType(ir.FloatType(), SWEEP).as_pointer())

        width = builder.extract_value(context.make_array(tile)(context, builder, args[0]).shape, 1)
        into = sweep(total, args[3], width.type(0))
        found = builder.load(into, align=4)
        for step in range(_TOGETHER):
            place = builder.add(args[2], width.type(step))
            row = builder.load(address_of(context, builder, listed, args[1], place))
            own = sweep(tile, args[0], builder.mul(builder.zext(row, width.type), width))
            found = builder.fadd(found, builder.load(own, align=4), flags=["reassoc"])
        builder.store(found, into, align=4)

    return types.void(tile, listed, types.intp, total, types.intp), generate


@inlined
def _add_rows(tile: Floats, listed: Ints, size: int, total: Floats) -> None:
    for at in range(size, size + _TOGETHER):
        listed[at] = len(tile) - 1  # a row of zeros
    for at in range(0, size, _TOGETHER):
        for left in range(0, len(total), SWEEP):
            add_some(tile, listed, at, total, left)


@kernel
def class_sums(
    calls: np.ndarray,
    marker: int,
    rare: np.ndarray,
    vectors: Floats,
    places: Ints,
    sums: Floats,
    are_calls: Bools,
) -> None:
    """Add up some vectors over each class of each variant.

    Parameters
    ----------
    calls : ndarray of int8, shape (variants, stored rows)
    marker : int
        The value that means "missing".
    rare : ndarray of int8, shape (variants,)
        The value of the rarer homozygote, 0 or 2.
    vectors : ndarray of float32, shape (n, q)
    places : ndarray of int, shape (stored rows,)
        Each stored row's place in the vectors, or -1.
    sums : ndarray of float32, shape (variants, 3, q)
        Zeros, to which the sums are added.
    are_calls : ndarray of bool, shape (variants,)
        Becomes false where a column has any other value.
    """
    n, q = len(places), vectors.shape[1]
    height = min(max(_TILE_ELEMENTS // q // _WORD, 8), 32) * _WORD
    memory, last = np.zeros((height + 2) * q, np.float32), np.empty(height, np.int8)
    start = 16 - np.intp(memory.ctypes.data) // 4 % 16  # of a cache line
    tile = memory[start : start + (height + 1) * q].reshape((height + 1, q))
    lists = np.empty((3, height + 2 * _TOGETHER), np.uint32)
    ones, others, gaps = lists[ONES], lists[RARE_HOMOZYGOTES], lists[GAPS]
    for top in range(0, n, height):
        size = min(height, n - top)
        for i in range(size):
            row, into = vectors[places[top + i]], tile[i]
            for v in range(q):
                into[v] = row[v] if places[top + i] >= 0 else 0.0
        for j in range(len(calls)):
            own, usual = calls[j, top:], np.int8(2 - rare[j])
            if size % _WORD:  # Fill the last word up with the common value.
                last[:size], last[size:] = own, usual
                own = last
            n_ones = n_others = n_gaps = 0
            known = -1
            for first in range(0, size, _WORD):
                one, other = matches(own, first, np.int8(1)), matches(own, first, rare[j])
                gap = matches(own, first, np.int8(marker))
                prefetch(calls, (j + 1) * n + top + first)
                known &= one | other | gap | matches(own, first, usual)
                n_ones = _list_bits(one, first, ones, n_ones, 4)
                n_others = _list_bits(other, first, others, n_others, 2)
                n_gaps = _list_bits(gap, first, gaps, n_gaps, 2)
            are_calls[j] &= known == -1
            _add_rows(tile, ones, n_ones, sums[j, ONES])
            _add_rows(tile, others, n_others, sums[j, RARE_HOMOZYGOTES])
            _add_rows(tile, gaps, n_gaps, sums[j, GAPS])


@kernel
def subtract_fits(
    calls: np.ndarray, columns: Ints, rows: Ints, marker: int, fitted: Floats
) -> None:
    """Replace the fitted values of some variants by their residuals, which are zero in gaps."""
    for j in range(len(columns)):
        own, into = calls[columns[j]], fitted[j]
        if len(rows):
            for i in range(len(into)):
                into[i] = 0.0 if own[rows[i]] == marker else own[rows[i]] - into[i]
        else:
            for i in range(len(into)):
                into[i] = np.float32(0) if own[i] == marker else np.float32(own[i]) - into[i]
