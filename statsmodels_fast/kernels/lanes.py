"""A Numba type for eight float64 values in vector registers.

The scan is a recurrence down the rows, so it vectorises only across features. Numba's
optimiser does that just for contiguous features, and keeps the running sums in memory. With an
explicit type they stay in registers, for any layout and element type. LLVM maps it to
whatever vector instructions the host has.

Each operation is given twice: in NumPy, which defines it and serves under ``NUMBA_DISABLE_JIT``,
and as instructions for LLVM.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .jit import COMPILING

WIDTH = 8
_INT32 = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that begin on a cache line, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + WIDTH)
    start = -memory.ctypes.data // 8 % WIDTH
    return memory[start : start - WIDTH].reshape(shape)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _pack(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(values[0].type, WIDTH), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INT32(lane))
    return vector


def _as_lanes(builder: Any, value: Any) -> Any:
    return value if value.type == _VECTOR else _pack(builder, [value] * WIDTH)


def address_of(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    """The instructions that point at an element of a contiguous array."""
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _widen(builder: Any, vector: Any, dtype: Any) -> Any:
    if hasattr(dtype, "signed"):
        return (builder.sitofp if dtype.signed else builder.uitofp)(vector, _VECTOR)
    return vector if dtype == types.float64 else builder.fpext(vector, _VECTOR)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _LANES if right == _LANES and left in (_LANES, types.float64) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = _as_lanes(builder, args[0])
        return getattr(builder, instruction)(left, args[1], flags=["contract"])

    type_callable(function)(lambda context: typer)
    lower_builtin(function, _LanesType, _LanesType)(lower)
    lower_builtin(function, types.float64, _LanesType)(lower)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def intrinsic(in_numpy: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Define an operation by instructions for LLVM, or else by a function in NumPy."""
    return lambda definition: extending.intrinsic(definition) if COMPILING else in_numpy


def _gather(array: np.ndarray, offset: int, stride: int = 1) -> np.ndarray:
    return array.flat[offset + stride * np.arange(WIDTH)].astype(np.float64)


def _store(array: np.ndarray, offset: int, value: np.ndarray) -> None:
    array.flat[offset : offset + WIDTH] = value


def _if_present(value: np.ndarray, marker: float, present: Any, absent: Any) -> np.ndarray:
    return np.where(np.isnan(value) | (value == marker), absent, present)


@intrinsic(_gather)
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    """Read eight neighbouring elements of a contiguous array, as float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, array, *args)
        stored = ir.VectorType(context.get_data_type(array.dtype), WIDTH)
        vector = builder.load(builder.bitcast(address, stored.as_pointer()), align=1)
        return _widen(builder, vector, array.dtype)

    return _LANES(array, types.intp), generate


@intrinsic(_gather)
def gather(typing_context: Any, array: Any, offset: Any, stride: Any) -> Any:
    """Read eight elements that lie `stride` apart, as float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, array, args[0], args[1])
        steps = [builder.mul(args[2], args[2].type(lane)) for lane in range(WIDTH)]
        values = [builder.load(builder.gep(address, [step])) for step in steps]
        return _widen(builder, _pack(builder, values), array.dtype)

    return _LANES(array, types.intp, types.intp), generate


@intrinsic(_store)
def store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write eight neighbouring elements of a contiguous float64 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, array, args[0], args[1])
        builder.store(args[2], builder.bitcast(address, _VECTOR.as_pointer()), align=1)

    return types.void(array, types.intp, _LANES), generate


@intrinsic(_if_present)
def if_present(typing_context: Any, value: Any, marker: Any, present: Any, absent: Any) -> Any:
    """Choose `present` in the lanes where `value` is neither NaN nor `marker`, else `absent`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, marker, present, absent = (_as_lanes(builder, arg) for arg in args)
        mask = builder.and_(
            builder.fcmp_ordered("ord", value, value), builder.fcmp_unordered("!=", value, marker)
        )
        return builder.select(mask, present, absent)

    return _LANES(_LANES, types.float64, present, absent), generate


@intrinsic(lambda value: np.where(value > 0, value, 0.0))
def positive_part(typing_context: Any, value: Any) -> Any:
    """Keep the lanes that are above zero, and put zero in the others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zeros = ir.Constant(_VECTOR, [0.0] * WIDTH)
        return builder.select(builder.fcmp_ordered(">", args[0], zeros), args[0], zeros)

    return _LANES(_LANES), generate


@intrinsic(lambda array, offset: None)
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Ask for an element to be brought into the cache. Any offset is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(address_of(context, builder, array, *args), cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        reading, keep_close, is_data = _INT32(0), _INT32(3), _INT32(1)
        builder.call(function, [address, reading, keep_close, is_data])

    return types.void(array, types.intp), generate
