"""An array, a list, a dict of columns or a DataFrame, read by the rules for a file's table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamfecg.formats import units
from streamfecg.formats.arrays import Matrix
from streamfecg.formats.opening import name_signals
from streamfecg.formats.table import Column
from streamfecg.graph import Array

_FEWEST_SAMPLES = 2


class InMemory(Matrix):
    """A matrix's longer axis is time. A column that states no unit is in microvolts."""

    format = "in memory"
    on_disk = False
    rate_problem = "it has no column of times"

    def __init__(self, data: Any, fs: float | None = None) -> None:
        super().__init__(Path("array"))
        named = self._named_vectors(data)
        self.width = len(named)
        self.check_width(self.width)
        if len(lengths := {len(vector) for _, vector in named}) > 1:
            raise self.error(f"its columns differ in length, from {min(lengths)} to {max(lengths)}")
        self.row_count = lengths.pop()
        if self.row_count < _FEWEST_SAMPLES:
            raise self.error(f"it has {self.row_count} samples; give a whole recording")
        columns, self._vectors = zip(*(self._column(name, vector) for name, vector in named), strict=True)
        self.describe(columns, self.head(), None, fs)
        name_signals(self)

    def read(self, start: int, count: int, columns: Sequence[int]) -> Array:
        return np.column_stack([self._vectors[column][start : start + count] for column in columns])

    def _named_vectors(self, data: Any) -> list[tuple[str, Array]]:
        if hasattr(data, "to_frame"):  # a pandas Series
            data = data.to_frame()
        if hasattr(data, "iloc") and (len(data) >= data.shape[1] or isinstance(data.columns[0], str)):
            vectors = [(name if isinstance(name, str) else "", _values(column)) for name, column in data.items()]
            index = _values(data.index)
            if index.dtype.kind in "mM" or data.index.dtype.kind == "f" or isinstance(data.index.name, str):
                vectors.append((data.index.name if isinstance(data.index.name, str) else "time", index))
            return vectors
        if isinstance(data, Mapping):
            return [(str(name), self._array(vector, 1)) for name, vector in data.items()]
        array = self._array(data, 2)
        if array.dtype.names:
            return [(name, self._array(array[name], 1)) for name in array.dtype.names]
        if array.dtype.kind not in "iufO":
            raise self.error(f"it holds {array.dtype}; give real numbers, or the path of a file")
        rows = np.atleast_2d(array)
        return [("", vector) for vector in (rows if len(rows) < rows.shape[1] else rows.T)] or [("", np.empty(0))]

    def _array(self, data: Any, most_axes: int) -> Array:
        try:
            array = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
        except ValueError as error:
            raise self.error("its rows differ in length; give (samples, leads)") from error
        if not array.ndim:
            raise self.error(f"{type(data).__name__} is no recording; give a path, an array, a list or a DataFrame")
        if array.ndim > most_axes and (array := array.squeeze()).ndim > most_axes:
            raise self.error(f"it has the shape {array.shape}; give (samples, leads)")
        return np.atleast_1d(array)

    def _column(self, heading: str, vector: Array) -> tuple[Column, Array]:
        if vector.dtype.kind in "mM":
            return Column("time", "s"), (vector - vector[0]) / np.timedelta64(1, "s")
        name, unit = units.split_unit(heading)
        if vector.dtype.kind in "iuf":
            return Column(name, unit), vector
        if vector.dtype.kind == "c":
            raise self.error(f"{name} holds complex numbers; give real ones")
        try:
            return Column(name, unit), vector.astype(float)
        except (TypeError, ValueError) as error:
            if (
                not name
                or units.microvolts(unit)
                or any(isinstance(cell, int | float) and cell == cell for cell in vector)
            ):
                raise self.error(f"{name or 'a column'} holds something other than numbers: {error}") from error
        self.note(f"the column {name} holds text and is left out")
        return Column(name, text=True), np.full(len(vector), np.nan)


def _values(column: Any) -> Array:
    """Of a pandas Series or Index, whose own types may have a time zone or a missing value of their own."""
    if column.dtype.kind == "M":
        return np.asarray(column.to_numpy(dtype="datetime64[ns]"))
    if column.dtype.kind in "iuf":
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    return np.asarray(column)
