"""Reads matrices saved by numpy and MATLAB. The longer axis is time."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streamfecg.decoding import read_text
from streamfecg.formats import units
from streamfecg.formats.signal_file import CHUNK_VALUES, beside, finite, read_bytes
from streamfecg.formats.table import HEAD_ROWS, Column, TableFile
from streamfecg.graph import Array

MAX_MAT_VALUES = 250_000_000
_NUMERIC = "iuf"
_RATE_NAMES = re.compile(r"fs|sr|s_?rate|sfreq|sampl(e|ing)_?(rate|freq\w*)", re.IGNORECASE)
_LABEL_NAMES = re.compile(r"(ch(an(nel)?)?|lead|sig(nal)?)?_?(labels?|names?)|channels|leads", re.IGNORECASE)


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


class MatFile(Matrix):
    """Every numeric variable of the greatest length is a column, or several. It is all held in memory."""

    format = "MATLAB"

    def __init__(self, path: Path, fs: float | None = None) -> None:
        super().__init__(path)
        variables = dict(_flattened(self._load()))
        numeric = {name: value for name, value in variables.items() if value.dtype.kind in _NUMERIC}
        matrices = {name: value for name, value in numeric.items() if 1 <= value.ndim <= 2 and value.size > 1}
        if not matrices:
            raise self.error("it holds no real vector or matrix; save the leads as one matrix")
        self.row_count = max(max(value.shape) for value in matrices.values())
        tall = {
            name: value.reshape(self.row_count, -1) if len(value) == self.row_count else value.T
            for name, value in matrices.items()
            if self.row_count in value.shape
        }
        self.width = sum(value.shape[1] for value in tall.values())
        self.check_width(self.width)
        self._vectors = [vector for value in tall.values() for vector in value.T]
        self._invalid: int | None = None
        rates = {float(value) for name, value in numeric.items() if not value.ndim and _RATE_NAMES.fullmatch(name)}
        stated = rates.pop() if len(rates) == 1 and 0 < min(rates) < math.inf else None
        columns = self._columns(tall, variables)
        if info := beside(path, f"{path.stem}.info"):
            columns, stated = self._read_info(info)
        elif list(tall) == ["val"]:
            self.rate_problem += f" (a PhysioNet export has it in {path.stem}.info or .hea: put that beside it)"
        if list(tall) == ["val"] and tall["val"].dtype.kind == "i":
            self._invalid = np.iinfo(tall["val"].dtype).min
        self.describe(columns, self.head(), stated, fs)

    def read(self, start: int, count: int, columns: Sequence[int]) -> Array:
        values = np.column_stack([self._vectors[column][start : start + count] for column in columns])
        return values if self._invalid is None else np.where(values == self._invalid, np.nan, values)

    def _load(self) -> dict[str, Any]:
        from scipy.io import loadmat, whosmat

        try:
            with self.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
                values = sum(math.prod(shape) for _, shape, _ in whosmat(file))
                if values <= MAX_MAT_VALUES:
                    return dict(loadmat(file, simplify_cells=True))
        except NotImplementedError as error:
            raise self.error("MATLAB's format 7.3 is not read; save it with save(..., '-v7')") from error
        except Exception as error:  # scipy has no one error for a damaged file
            raise self.error("not a whole MATLAB file; copy it again, or save it with save(..., '-v7')") from error
        raise self.error(f"it claims {values} values, and the limit is {MAX_MAT_VALUES}; save it as WFDB, EDF or .npy")

    def _columns(self, tall: dict[str, Array], variables: dict[str, Array]) -> list[Column]:
        texts = {name: [*map(str.strip, v.ravel().tolist())] for name, v in variables.items() if v.dtype.kind == "U"}
        widths = [value.shape[1] for value in tall.values()]
        if len(widths) > 1 and sorted(widths)[-2] > 1:
            self.ambiguity = f"it holds several matrices ({', '.join(tall)})"
        columns: list[Column] = []
        for variable, width in zip(tall, widths, strict=True):
            name, unit = units.split_unit(variable)
            unnamed = [name] if width == 1 else [f"{name}_{k + 1}" for k in range(width)]
            labels = next((v for k, v in texts.items() if _LABEL_NAMES.fullmatch(k) and len(v) == width), unnamed)
            stated = next((v for k, v in texts.items() if k.lower() in ("unit", "units") and len(v) in (1, width)), [])
            if width < max(widths) or name.lower() in ("t", "time"):  # labels and units describe the main matrix
                labels, stated = unnamed, []
            for k, label in enumerate(labels):
                column = Column(*units.split_unit(label))
                columns.append(replace(column, unit=column.unit or unit or (stated[k % len(stated)] if stated else "")))
        return columns

    def _read_info(self, path: Path) -> tuple[list[Column], float | None]:
        """PhysioNet's description of an export: the rate, then a table of row, signal, gain, base and unit."""
        text = read_text(path)
        rate = re.search(r"Sampling frequency: *(\d{1,9}(?:\.\d+)?)", text, re.IGNORECASE)
        number = r"-?\d+(?:[.,]\d+)?(?:e[-+]?\d\d?)?"
        rows = re.findall(
            rf"^ *\d+[ \t]+(\S.{{0,99}}?)[ \t]+({number})[ \t]+({number})[ \t]+(\S+)[ \t]*$", text, re.M | re.I
        )
        if len(rows) != self.width:
            raise self.error(f"{path.name} describes {len(rows)} signals, not {self.width}; export both again")
        columns = [
            Column(name, unit, None, finite(gain[:40]) or 1.0, finite(base[:40])) for name, gain, base, unit in rows
        ]
        return columns, float(rate[1]) or None if rate else None


def _flattened(variables: dict[str, Any]) -> Iterator[tuple[str, Array]]:
    """Variables and the fields of structures, as arrays. A cell array of strings becomes an array of text."""
    seen: set[str] = set()
    pending = [("", variables)]
    while pending:
        parent, fields = pending.pop(0)
        for field, value in fields.items():
            name = f"{parent}.{field}" if field in seen else field
            seen.add(field)
            if isinstance(value, dict):
                pending.append((name, value))
            elif isinstance(value, np.ndarray | int | float | str | np.number) and not field.startswith("__"):
                array = np.asarray(value)
                strings = array.dtype == object and all(isinstance(item, str) for item in array.flat)
                yield name, array.astype(str) if strings else array
