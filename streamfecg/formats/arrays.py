"""Reads matrices, and the files in which numpy saves them. The longer axis is time."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamfecg.formats import units
from streamfecg.formats.signal_file import CHUNK_VALUES, read_bytes
from streamfecg.formats.table import HEAD_ROWS, Column, TableFile
from streamfecg.graph import Array

_NUMERIC = "iuf"


class Matrix(TableFile):
    row_count: int
    width: int

    def read(self, start: int, count: int, columns: Sequence[int]) -> Array:
        raise NotImplementedError

    def rows(self, columns: Sequence[int]) -> Iterator[tuple[Array, Sequence[int]]]:
        step = max(1, CHUNK_VALUES // self.width)
        for start in range(0, self.row_count, step):
            count = min(step, self.row_count - start)
            self.progress = (start + count) / self.row_count
            yield self._floats(start, count, columns), range(start + 1, start + count + 1)

    def head(self) -> Array:
        return self._floats(0, min(HEAD_ROWS, self.row_count), range(self.width))

    def _floats(self, start: int, count: int, columns: Sequence[int]) -> Array:
        with np.errstate(all="ignore"):
            return self.read(start, count, columns).astype(np.float64)


class NpyFile(Matrix):
    format = "NumPy"

    def __init__(self, path: Path, fs: float | None = None) -> None:
        super().__init__(path)
        shape, fortran_order, self._dtype = self._header()
        fields = self._dtype.names or ()
        dimensions = [size for size in shape if size != 1]
        numeric = all(dtype.kind in _NUMERIC for dtype in [self._dtype[name] for name in fields] or [self._dtype])
        if not numeric or not 1 <= len(dimensions) <= (1 if fields else 2) or min(dimensions) < 1:
            raise self.error(f"it holds {self._dtype} of shape {shape}; save real numbers as (samples, leads)")
        self._length = max(dimensions)
        self.width = len(fields) or math.prod(dimensions) // self._length
        self.check_width(self.width)
        self._lead_by_lead = len(dimensions) == 2 and (dimensions[0] < dimensions[1]) != fortran_order
        held = (path.stat().st_size - self._data_start) // self._dtype.itemsize
        if self._lead_by_lead and held < self._length * self.width:
            raise self.error(f"the header claims {self._length * self.width} values but it holds {held}; copy it again")
        self.row_count = self.readable(self._length, held // (1 if fields else self.width), "samples", "copy it again")
        if held > math.prod(dimensions):
            self.note("more data follow the first array, and are not read; join the arrays, and save them once")
        columns = [Column(*units.split_unit(name)) for name in fields] or [Column("")] * self.width
        self.describe(columns, self.head(), None, fs)

    def read(self, start: int, count: int, columns: Sequence[int]) -> Array:
        if fields := self._dtype.names:
            records = self._items(start, count)
            return np.column_stack([records[fields[column]] for column in columns])
        if self._lead_by_lead:
            return np.column_stack([self._items(column * self._length + start, count) for column in columns])
        return self._items(start * self.width, count * self.width).reshape(count, -1)[:, columns]

    def _items(self, first: int, count: int) -> Array:
        size = self._dtype.itemsize
        return np.frombuffer(read_bytes(self.path, self._data_start + first * size, count * size), self._dtype)

    def _header(self) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
        npy = np.lib.format
        with self.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            try:
                header = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(
                    file
                )
            except Exception as error:  # the header is Python source, and its parser raises many things
                raise self.error("it does not begin with a .npy header; save it again with numpy.save") from error
            self._data_start = file.tell()
        return header
