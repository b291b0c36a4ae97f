"""Packs of eight doubles, for kernels whose loops are too short for the compiler to vectorise well.

LLVM turns a pack into whatever the processor has: one AVX-512 register, two AVX, or four SSE or NEON.
Packs add and multiply with `+` and `*`. Nothing checks bounds: arrays must be contiguous float64, and padded.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from streamfecg.graph import Array

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic  # callers do not pass the first parameter


class _PackType(types.Type):
    pass


_PACK = _PackType("Pack")


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack_type: Any) -> None:
        super().__init__(manager, pack_type, _VECTOR)


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def aligned_zeros(rows: int, columns: int) -> Array:
    """Packs in it do not straddle cache lines. Only speed depends on that."""
    room = np.zeros(rows * columns + LANES)
    start = -room.ctypes.data // room.itemsize % LANES
    return room[start : start + rows * columns].reshape(rows, columns)


def _is_doubles(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _shuffled(builder: Any, pack: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(pack, pack, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


@_intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """array.flat[start : start + LANES]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_PACK(array, types.intp), generate) if _is_doubles(array) else None


@_intrinsic
def store(_: Any, array: Any, start: Any, pack: Any) -> Any:
    """array.flat[start : start + LANES] = pack"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return (types.void(array, types.intp, _PACK), generate) if _is_doubles(array) else None


@_intrinsic
def repeated(_: Any, value: Any) -> Any:
    """A pack with one value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], ir.IntType(32)(0))
        return _shuffled(builder, first, [0] * LANES)

    return _PACK(types.float64), generate


@_intrinsic
def total(_: Any, pack: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rest = arguments[0]
        while half := rest.type.count // 2:
            low, high = list(range(half)), list(range(half, 2 * half))
            rest = builder.fadd(_shuffled(builder, rest, low), _shuffled(builder, rest, high))
        return builder.extract_element(rest, ir.IntType(32)(0))

    return types.float64(_PACK), generate


@_intrinsic
def add_square(_: Any, running: Any, value: Any) -> Any:
    """running + value^2 on scalars, never reordered: such a sum does not depend on where blocks are cut."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        fused = builder.module.declare_intrinsic("llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3))
        return builder.call(fused, [arguments[1], arguments[1], arguments[0]], fastmath=["contract"])

    return types.float64(types.float64, types.float64), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @_intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _PACK(_PACK, _PACK), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba compares signatures)
        return (lambda left, right: apply(left, right)) if left == right == _PACK else None

    overload(operation)(choose)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.mul, "fmul")
