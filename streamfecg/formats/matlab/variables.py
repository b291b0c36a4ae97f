"""Loads the variables of a MATLAB file of any version, within the limit of size."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from streamfecg.formats.library import check_size, library, parsing
from streamfecg.formats.matlab.sizes import HEADER_BYTES, array_sizes
from streamfecg.formats.signal_file import MAX_SIGNALS
from streamfecg.graph import Array

_OBJECT = object()  # stands for a string, a date, a table or another object, which only MATLAB can read
_HDF5_VERSIONS = (b"\0\x02IM", b"\x02\0MI")
_HDF5_MARK = b"\x89HDF"
_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")
T = TypeVar("T")


class Variables:
    """A file's variables and the fields of its structures, by name. Axes of length 1 are dropped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.numbers: dict[str, Array] = {}
        self.texts: dict[str, list[str]] = {}
        self.objects: list[str] = []
        self._places: dict[str, tuple[str, ...]] = {}  # of each name: the structures that hold it, then its field
        problem = "not a whole MATLAB file; copy it again, or save it with save(..., '-v7')"
        with path.open("rb") as file, parsing(path, problem):
            header = file.read(HEADER_BYTES)
            file.seek(0)
            hdf5 = header.endswith(_HDF5_VERSIONS) or header.startswith(_HDF5_MARK)
            loaded = _Hdf5(path).load() if hdf5 else self._load_classic(file, version_4=0 in header[:4])
        for name, place, value in _flattened(loaded):
            self._places[name] = place
            self._add(name, value)

    def describing(self, name: str, fields: str, among: Mapping[str, T]) -> list[T]:
        """Those `among` whose field matches the pattern, and that lie nearest to `name`.

        A structure beside its own that holds a shorter signal, with a rate and labels of its own, says nothing of it.
        """
        home = self._places[name][:-1]
        lengths = {other: max(value.shape, default=0) for other, value in self.numbers.items()}
        signals = {self._places[other][:-1] for other in lengths if MAX_SIGNALS < lengths[other] < lengths[name]}
        found = defaultdict(list)
        for other, value in among.items():
            *holders, field = self._places[other]
            shared = max(depth for depth in range(len(home) + 1) if tuple(holders[:depth]) == home[:depth])
            foreign = any(tuple(holders[:depth]) in signals for depth in range(shared + 1, len(holders) + 1))
            if re.fullmatch(fields, field, re.IGNORECASE) and not foreign:
                found[-shared, len(holders)].append(value)
        return found[min(found)] if found else []

    def _load_classic(self, file: BinaryIO, version_4: bool) -> dict[str, Any]:
        from scipy.io import loadmat, whosmat

        values = 0
        for size in (
            (math.prod(shape) for _, shape, _ in whosmat(file)) if version_4 else array_sizes(file, self.objects)
        ):
            check_size(self.path, values := values + size)
        file.seek(0)
        loaded = loadmat(file, simplify_cells=True)
        unread = {"None", *self.objects}  # scipy calls every object None
        return {name: value for name, value in loaded.items() if name not in unread}

    def _add(self, name: str, value: Any) -> None:
        if value is _OBJECT or type(value).__name__ == "MatlabOpaque":
            self.objects.append(name)
        elif isinstance(value, list):
            if all(map(_is_text, value)):
                self._add(name, np.array([item if isinstance(item, str) else "" for item in value], dtype=str))
        elif isinstance(value, np.ndarray | int | float | str | np.number):
            array = np.asarray(value)
            if array.dtype.kind in "iuf":
                self.numbers[name] = array
            elif array.dtype.kind == "U" or (array.dtype == object and all(map(_is_text, array.flat))):
                self.texts[name] = [item.strip() if isinstance(item, str) else "" for item in array.ravel().tolist()]


def _is_text(item: Any) -> bool:
    return isinstance(item, str) or (isinstance(item, np.ndarray) and not item.size)


def _flattened(variables: dict[str, Any]) -> Iterator[tuple[str, tuple[str, ...], Any]]:
    seen: set[str] = set()
    pending: list[tuple[str, tuple[str, ...], dict[str, Any]]] = [("", (), variables)]
    while pending:
        parent, holders, fields = pending.pop(0)
        for field, value in fields.items():
            name = f"{parent}.{field}" if field in seen else field
            seen.add(field)
            if isinstance(value, dict):
                pending.append((name, (*holders, field), value))
            elif not field.startswith("__"):
                yield name, (*holders, field), value


class _Hdf5:
    """Version 7.3. An array is stored with its axes reversed, text as UTF-16, and a cell as references."""

    def __init__(self, path: Path) -> None:
        self._path, self._h5py = path, library(path, "MATLAB 7.3", "h5py")
        self._values = 0

    def load(self) -> dict[str, Any]:
        with self._h5py.File(self._path, "r", locking=False) as self._file:
            self._count(self._file)
            return self._fields(self._file)

    def _members(self, group: Any) -> list[tuple[str, Any]]:
        """Not those that lead to another file."""
        names = [name for name in group if isinstance(group.get(name, getlink=True), self._h5py.HardLink)]
        return [(name, group[name]) for name in names]

    def _count(self, group: Any) -> None:
        for _, item in self._members(group):
            if isinstance(item, self._h5py.Group):
                self._count(item)
            else:
                self._values += item.size or 0
                check_size(self._path, self._values)

    def _fields(self, group: Any) -> dict[str, Any]:
        return {name: self._value(item) for name, item in self._members(group) if not name.startswith("#")}

    def _value(self, item: Any) -> Any:
        kind = _class_of(item)
        if isinstance(item, self._h5py.Group):
            return self._fields(item) if kind in ("struct", "") else None if "MATLAB_sparse" in item.attrs else _OBJECT
        if item.attrs.get("MATLAB_empty") or item.external or item.is_virtual:
            return None
        if kind == "char":
            rows = np.atleast_2d(item[()].T).astype("<u2")
            return [row.tobytes().decode("utf-16-le", "replace") for row in rows]
        if kind == "cell":  # only texts are of use
            members = [self._file[reference] for reference in item[()].T.flat]
            if any(_class_of(member) != "char" and not member.attrs.get("MATLAB_empty") for member in members):
                return None
            return ["".join(self._value(member) or []) for member in members]
        return np.squeeze(item[()].T) if not kind or kind.startswith(_NUMERIC_CLASSES) else _OBJECT


def _class_of(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)
