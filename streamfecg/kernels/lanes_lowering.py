"""Tells numba how to compile lanes.py: as LLVM's vectors, which it fits to the registers that the processor has.

Each `_emit` function, and each `emit` argument, takes LLVM's builder and values, and returns the resulting value.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, imputils, types
from numba.core.typing import templates

from streamfecg.kernels import lanes
from streamfecg.kernels.lanes import LANES

SOURCE = Path(__file__).read_bytes()  # for the cache, which follows only what a kernel names, and so no operator

_WORD, _INT = ir.IntType(64), ir.IntType(32)
_DOUBLES, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(1), LANES)


# The types


class _Register(types.Type):
    def __init__(self, name: str, held_as: Any, scalar: Any = None) -> None:
        super().__init__(name)
        self.held_as, self.scalar = held_as, scalar

    def unify(self, context: Any, other: Any) -> Any:
        """A sum may start as 0.0."""
        return self if types.unliteral(other) == self.scalar else None


class _Fours(types.SimpleIteratorType):
    pass


_NUMBERS, _TRUTHS = _Register("lanes", _DOUBLES, types.float64), _Register("truths", _BITS, types.boolean)
_FOUR = _Register("four", _WORD)  # held as its first index
_FOURS = _Fours("fours", _FOUR)


@extending.register_model(_Register)
class _RegisterModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Register) -> None:
        super().__init__(manager, kind, kind.held_as)


@extending.register_model(_Fours)
class _FoursModel(extending.models.StructModel):
    def __init__(self, manager: Any, kind: _Fours) -> None:
        super().__init__(manager, kind, [("next", types.EphemeralPointer(types.int64)), ("stop", types.int64)])


@extending.lower_cast(types.Number, _Register)
@extending.lower_cast(types.Boolean, _Register)
def _in_every_lane(context: Any, builder: Any, given: Any, wanted: _Register, value: Any) -> Any:
    first = builder.insert_element(wanted.held_as(None), context.cast(builder, value, given, wanted.scalar), _INT(0))
    return _emit_shuffle(builder, first, [0] * LANES)


@extending.lower_cast(_TRUTHS, _NUMBERS)
def _as_numbers(context: Any, builder: Any, given: Any, wanted: Any, holds: Any) -> Any:
    return builder.select(holds, _DOUBLES([1.0] * LANES), _DOUBLES(None))


def _declare(function: Any, signature_for: Callable[..., Any]) -> None:
    """`signature_for` takes the types of a call's arguments, and gives None for a call that is not its own."""

    class Call(templates.AbstractTemplate):
        key = staticmethod(function)
        metadata = {"target": "cpu"}  # so that it is asked before numba's many generic templates, which decline slowly

        def generic(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            return signature_for(*map(types.unliteral, args))

    templates.infer_global(function, types.Function(Call))


# Arithmetic


def _operation(function: Any, result: Any, kinds: list[Any], emit: Callable[..., Any]) -> None:
    """Defines `function` for calls with lanes among their arguments."""

    def signature_for(*given: Any) -> Any:
        ours = (_NUMBERS in given or _TRUTHS in given) and len(given) == len(kinds)
        if ours and all(a in (kinds[0], _TRUTHS) or isinstance(a, types.Number | types.Boolean) for a in given):
            return templates.signature(result, *kinds)
        return None

    _declare(function, signature_for)
    extending.lower_builtin(function, *kinds)(lambda _, builder, __, args: emit(builder, *args))


def _choice(function: Any, emit: Callable[..., Any]) -> None:
    """Defines `function`, whose last two arguments are the values to choose from, for lanes and plain numbers."""

    def signature_for(*given: Any) -> Any:
        kind = _NUMBERS if _NUMBERS in given or _TRUTHS in given else types.float64
        conditions = [_TRUTHS if holds == _TRUTHS else types.boolean for holds in given[:-2]]
        return None if _NUMBERS in given[:-2] else templates.signature(kind, *conditions, kind, kind)

    _declare(function, signature_for)
    extending.lower_builtin(function, types.VarArg(types.Any))(lambda _, builder, __, args: emit(builder, *args))


def _emit_intrinsic(name: str, builder: Any, values: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), [values])


def _emit_shuffle(builder: Any, values: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(values, values, ir.VectorType(_INT, LANES)(order))


def _emit_fold(emit: Callable[..., Any], builder: Any, values: Any) -> Any:
    halves = emit(builder, values, _emit_shuffle(builder, values, [2, 3, 0, 1]))
    return emit(builder, builder.extract_element(halves, _INT(0)), builder.extract_element(halves, _INT(1)))


def _emit_comparison(sign: str, builder: Any, a: Any, b: Any) -> Any:
    return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, a, b)


_Builder = ir.IRBuilder
for _name, _emit in ("add", _Builder.fadd), ("sub", _Builder.fsub), ("mul", _Builder.fmul), ("truediv", _Builder.fdiv):
    _operation(getattr(operator, _name), _NUMBERS, [_NUMBERS] * 2, _emit)
    _operation(getattr(operator, f"i{_name}"), _NUMBERS, [_NUMBERS] * 2, _emit)
for _name, _sign in ("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "=="), ("ne", "!="):
    _operation(getattr(operator, _name), _TRUTHS, [_NUMBERS] * 2, partial(_emit_comparison, _sign))
for _name, _emit in ("and_", _Builder.and_), ("iand", _Builder.and_), ("or_", _Builder.or_), ("ior", _Builder.or_):
    _operation(getattr(operator, _name), _TRUTHS, [_TRUTHS] * 2, _emit)
_operation(operator.invert, _TRUTHS, [_TRUTHS], lambda builder, holds: builder.xor(holds, _BITS([1] * LANES)))
_operation(operator.neg, _NUMBERS, [_NUMBERS], _Builder.fneg)
_operation(abs, _NUMBERS, [_NUMBERS], partial(_emit_intrinsic, "fabs"))
_operation(lanes.root, _NUMBERS, [_NUMBERS], partial(_emit_intrinsic, "sqrt"))
_operation(lanes.logarithm, _NUMBERS, [_NUMBERS], partial(_emit_intrinsic, "log"))
_operation(lanes.product_of, types.float64, [_NUMBERS], partial(_emit_fold, _Builder.fmul))
_operation(lanes.sum_of, types.float64, [_NUMBERS], partial(_emit_fold, _Builder.fadd))
_operation(lanes.any_of, types.boolean, [_TRUTHS], partial(_emit_fold, _Builder.or_))
_choice(lanes.where, _Builder.select)
_choice(lanes.larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))
_choice(lanes.smaller, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))


# The loop over fours

_declare(lanes.fours, lambda _: templates.signature(_FOURS, types.int64))
_declare(operator.add, lambda *given: templates.signature(_FOUR, *given) if given == (_FOUR, types.int64) else None)
extending.lower_builtin(operator.add, _FOUR, types.int64)(lambda _, builder, __, args: builder.add(*args))


@extending.lower_builtin(lanes.fours, types.int64)
def _start_fours(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
    made = context.make_helper(builder, _FOURS)
    made.next, made.stop = cgutils.alloca_once_value(builder, _WORD(0)), args[0]
    return made._getvalue()


@extending.lower_builtin("iternext", _FOURS)
@imputils.iternext_impl(imputils.RefType.UNTRACKED)
def _next_four(context: Any, builder: Any, signature: Any, args: list[Any], result: Any) -> None:
    state = context.make_helper(builder, _FOURS, args[0])
    start = builder.load(state.next)
    result.set_valid(builder.icmp_signed("<", start, state.stop))
    result.yield_(start)
    builder.store(builder.add(start, _WORD(LANES), flags=["nsw"]), state.next)


# Arrays

_INDICES = [_FOUR, *(types.Tuple([types.int64] * axes + [_FOUR]) for axes in (1, 2))]


def _item_signature(array: Any, index: Any, *value: Any) -> Any:
    """For getting lanes, or with a `value` for setting them, if the index ends in a four and fits the array."""
    if isinstance(array, types.Array) and (array.dtype, array.layout) == (types.float64, "C"):
        parts = [types.unliteral(part) for part in getattr(index, "types", [index])]
        if parts == [types.int64] * (array.ndim - 1) + [_FOUR]:
            kinds = array, _INDICES[array.ndim - 1]
            return templates.signature(*((types.none, *kinds, _NUMBERS) if value else (_NUMBERS, *kinds)))
    return None


def _edge_signature(array: Any, row: Any, four: Any, *value: Any) -> Any:
    item = _item_signature(array, types.Tuple([row, four]), *value)
    return item and templates.signature(item.return_type, array, row, four, *item.args[2:])


def _locate(context: Any, builder: Any, kind: Any, array: Any, indices: list[Any], reach: int) -> tuple[Any, Any]:
    """The first lane's address, and the number of columns from there on. NUMBA_BOUNDSCHECK checks `reach` of them."""
    model = context.data_model_manager[kind]
    shape = cgutils.unpack_tuple(builder, model.get(builder, array, "shape"))
    if context.enable_boundscheck:
        for index, length in zip([*indices[:-1], builder.add(indices[-1], _WORD(reach - 1))], shape, strict=True):
            cgutils.do_boundscheck(context, builder, index, length)
    offset = indices[0]
    for index, length in zip(indices[1:], shape[1:], strict=True):
        offset = builder.add(builder.mul(offset, length), index)
    return builder.gep(model.get(builder, array, "data"), [offset]), builder.sub(shape[-1], indices[-1])


def _item(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
    array, index, *value = args
    indices = [index] if signature.args[1] == _FOUR else cgutils.unpack_tuple(builder, index)
    address, _ = _locate(context, builder, signature.args[0], array, indices, LANES)
    address = builder.bitcast(address, _DOUBLES.as_pointer())
    if not value:
        return builder.load(address, align=8)
    builder.store(value[0], address, align=8)
    return context.get_dummy_value()


@extending.lower_builtin(lanes.read, types.Array, types.int64, _FOUR)
def _read(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
    address, columns = _locate(context, builder, signature.args[0], args[0], list(args[1:]), 1)
    values = cgutils.alloca_once_value(builder, _DOUBLES(None))
    with builder.if_else(builder.icmp_signed(">=", columns, _WORD(LANES))) as (whole, part):
        with whole:
            builder.store(builder.load(builder.bitcast(address, _DOUBLES.as_pointer()), align=8), values)
        with part:
            for lane in range(LANES - 1):
                with builder.if_then(builder.icmp_signed(">", columns, _WORD(lane))):
                    value = builder.load(builder.gep(address, [_WORD(lane)]))
                    builder.store(builder.insert_element(builder.load(values), value, _INT(lane)), values)
    return builder.load(values)


@extending.lower_builtin(lanes.write, types.Array, types.int64, _FOUR, _NUMBERS)
def _write(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
    address, columns = _locate(context, builder, signature.args[0], args[0], list(args[1:3]), 1)
    with builder.if_else(builder.icmp_signed(">=", columns, _WORD(LANES))) as (whole, part):
        with whole:
            builder.store(args[3], builder.bitcast(address, _DOUBLES.as_pointer()), align=8)
        with part:
            for lane in range(LANES - 1):
                with builder.if_then(builder.icmp_signed(">", columns, _WORD(lane))):
                    builder.store(builder.extract_element(args[3], _INT(lane)), builder.gep(address, [_WORD(lane)]))
    return context.get_dummy_value()


_declare(operator.getitem, _item_signature)
_declare(operator.setitem, _item_signature)
_declare(lanes.read, _edge_signature)
_declare(lanes.write, _edge_signature)
for _index in _INDICES:
    extending.lower_builtin(operator.getitem, types.Array, _index)(_item)
    extending.lower_builtin(operator.setitem, types.Array, _index, _NUMBERS)(_item)
