"""The state of a kernel: named arrays and numbers, which it takes by reference.

numba takes a named tuple by value. It unpacks every array at each call from Python, which costs more than a short
block's samples do, and copies them all to every helper, which makes most of the code that it has to compile.
"""

from __future__ import annotations

import functools
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.core.typing import templates

_WORD = ir.IntType(64)
_NUMBERS: dict[Any, Any] = {bool: types.boolean, int: types.int64, float: types.float64}
_NUMBERS |= {annotation.__name__: kind for annotation, kind in _NUMBERS.items()}  # annotations may be strings


@dataclass_transform(frozen_default=True, eq_default=False)
class State:
    """Declare the fields as in a dataclass: C-contiguous arrays, other states, and numbers, which never change."""

    __dataclass_fields__: Any

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has arrays of its own, at other addresses."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _numba_type_(self) -> _StateType:
        fields = self.__dataclass_fields__.items()
        return _StateType(type(self), {n: _NUMBERS.get(f.type) or numba.typeof(getattr(self, n)) for n, f in fields})

    @cached_property
    def _table(self) -> Any:
        """A word for each number; for each array, its address and its shape."""
        return np.array([*self._words()], np.int64)

    @cached_property
    def _address(self) -> int:
        return int(self._table.ctypes.data)

    def _words(self) -> Iterator[int]:
        for name, field in self.__dataclass_fields__.items():
            value = getattr(self, name)
            if number := _NUMBERS.get(field.type):
                yield struct.unpack("q", struct.pack("d", value))[0] if number is types.float64 else int(value)
            elif isinstance(value, State):
                yield from value._table.tolist()
            elif value.flags.c_contiguous:
                yield from (value.ctypes.data, *value.shape)
            else:
                raise TypeError(f"{type(self).__name__}.{name} is not contiguous")


class _StateType(types.Type):
    def __init__(self, cls: type, fields: dict[str, Any]) -> None:
        self.fields, self.offsets, self.words = fields, {}, 0
        for name, kind in fields.items():
            self.offsets[name] = self.words
            self.words += kind.words if isinstance(kind, _StateType) else 1 + getattr(kind, "ndim", 0)
        # The name is part of each compiled function's, so it is kept short.
        super().__init__(f"{cls.__name__}_{zlib.crc32(f'{cls.__module__}{fields}'.encode()):x}")

    @property
    def key(self) -> tuple[Any, ...]:
        return self.name, *self.fields.items()


@extending.register_model(_StateType)
class _StateModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _StateType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@templates.infer_getattr
class _FieldTypes(templates.AttributeTemplate):
    key = _StateType

    def generic_resolve(self, kind: _StateType, name: str) -> Any:  # type: ignore[override]
        return kind.fields.get(name)


@extending.unbox(_StateType)
def _unbox(kind: _StateType, state: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(state, "_address")
    table = cgutils.alloca_once(c.builder, _WORD.as_pointer())
    with cgutils.if_likely(c.builder, cgutils.is_not_null(c.builder, address)):
        c.builder.store(c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer()), table)
        c.pyapi.decref(address)
    return extending.NativeValue(c.builder.load(table), is_error=cgutils.is_null(c.builder, address))


@extending.lower_getattr_generic(_StateType)
def read_field(context: Any, builder: Any, kind: _StateType, table: Any, name: str) -> Any:
    field, first = kind.fields[name], kind.offsets[name]

    def word(index: int, as_type: Any = _WORD) -> Any:
        value = builder.load(builder.bitcast(builder.gep(table, [_WORD(first + index)]), as_type.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops need not read it again
        return value

    if isinstance(field, _StateType):
        return builder.gep(table, [_WORD(first)])
    if field == types.boolean:
        return builder.icmp_unsigned("!=", word(0), _WORD(0))
    if not isinstance(field, types.Array):
        return word(0, context.get_value_type(field))
    element = context.get_data_type(field.dtype)
    size = _WORD(context.get_abi_sizeof(element))
    shape, strides = [word(1 + axis) for axis in range(field.ndim)], [size]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    model, count = context.data_model_manager[field], functools.reduce(builder.mul, shape)
    parts = {"nitems": count, "itemsize": size, "data": word(0, element.as_pointer())}
    parts |= {"shape": cgutils.pack_array(builder, shape), "strides": cgutils.pack_array(builder, strides)}
    array = model.get_value_type()(None)  # with no owner
    for part, value in parts.items():
        array = model.set(builder, array, value, part)
    return array
