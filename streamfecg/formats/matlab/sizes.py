"""Looks through a MATLAB file of version 5 to 7 before it is loaded, for the size of each array and for objects.

scipy's `whosmat` does not look inside structures and cells, and fails on a string, a date or a table. Its `loadmat`
crashes the process where it expects numbers and finds any other type of element.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO

HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # types of element
_PLAIN = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)  # those that hold numbers or text
_COMPLEX = 0x800  # among a matrix's flags
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17  # classes of matrix
_STEP = 1 << 20  # bytes read at a time


def array_sizes(file: BinaryIO, objects: list[str]) -> Iterator[int]:
    """The number of values in each array, at any depth. The names of variables that are objects go to `objects`."""
    order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        read: Callable[[int], bytes] = file.read
        if kind == _COMPRESSED:
            read = _inflating(file)
            kind, size = struct.unpack(f"{order}II", read(8))
        if kind != _MATRIX:
            raise ValueError("not a variable")
        yield from _sizes_in_variable(read, size, order, objects)
        file.seek(end)


def _sizes_in_variable(read: Callable[[int], bytes], size: int, order: str, objects: list[str]) -> Iterator[int]:
    """A matrix begins with its class and its shape, and any matrices that it holds follow among its elements."""
    left, kind, length = size, _MATRIX, size
    due = 0  # plain elements that the last matrix has yet to show
    while not due or kind & 0xFFFF in _PLAIN:
        due = max(0, due - 1)
        if kind == _MATRIX and length:
            _, _, flags, nonzeros = struct.unpack(f"{order}4I", read(16))
            array_class, outermost, left = flags & 0xFF, left == size, left - 16
            if array_class == _OPAQUE and outermost:  # it has a name but no shape, and its data lie elsewhere
                kind, length = struct.unpack(f"{order}II", tag := read(8))
                objects.append((tag[4:] if kind >> 16 else read(min(length, 64))).strip(b"\0").decode("latin-1"))
                return
            if array_class != _OPAQUE:
                _, length = struct.unpack(f"{order}II", read(8))
                shape = struct.unpack_from(f"{order}{length // 4}I", read(_padded(min(length, 256))))
                left -= 8 + _padded(length)
                yield nonzeros if array_class == _SPARSE else math.prod(shape)
            if array_class not in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE):
                due = (4 if array_class == _SPARSE else 2) + bool(flags & _COMPLEX)  # its name, then its values
        elif not kind >> 16:  # a small element has its data in its tag
            left -= _padded(length)
            for at in range(0, _padded(length) if left >= 8 else 0, _STEP):  # the last need not be read
                read(min(_STEP, _padded(length) - at))
        if left < 8:
            break
        kind, length = struct.unpack(f"{order}II", read(8))
        left -= 8
    if due or left <= -8:
        raise ValueError("a matrix lacks its values, or they overrun it")


def _padded(length: int) -> int:
    return length + -length % 8


def _inflating(file: BinaryIO) -> Callable[[int], bytes]:
    inflater = zlib.decompressobj()

    def read(count: int) -> bytes:
        data = b""
        while len(data) < count and not inflater.eof:
            packed = inflater.unconsumed_tail or file.read(1 << 14)
            data += (more := inflater.decompress(packed, count - len(data)))
            if not packed and not more:
                break
        return data

    return read
