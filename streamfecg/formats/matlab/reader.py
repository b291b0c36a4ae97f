"""Finds the recording among a MATLAB file's variables."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamfecg.decoding import read_text
from streamfecg.formats import units
from streamfecg.formats.arrays import Matrix
from streamfecg.formats.matlab.labchart import LabChartFile, is_labchart
from streamfecg.formats.matlab.variables import Variables
from streamfecg.formats.signal_file import SignalFile, beside, finite
from streamfecg.formats.table import Column
from streamfecg.graph import Array

_RATE_NAMES = r"fs|sr|s_?rate|sfreq|sampl(e|ing)_?(rate|freq\w*)"
_LABEL_NAMES = r"(ch(an(nel)?)?|lead|sig(nal)?)?_?(labels?|names?)|channels|leads"
_UNREADABLE = "a string, date, table or other object, which only MATLAB can read"


def open_matlab(path: Path, fs: float | None) -> SignalFile:
    variables = Variables(path)
    return LabChartFile(variables) if is_labchart(variables) else MatFile(variables, fs)


class MatFile(Matrix):
    """Every numeric variable of the greatest length is a column, or several. It is all held in memory."""

    format = "MATLAB"

    def __init__(self, variables: Variables, fs: float | None = None) -> None:
        super().__init__(path := variables.path)
        matrices = {name: value for name, value in variables.numbers.items() if value.ndim <= 2 and value.size > 1}
        if not matrices and variables.objects:
            raise self.error(f"{variables.objects[0]} is {_UNREADABLE}; save the leads as a matrix, with table2array")
        if not matrices:
            raise self.error("it holds no real vector or matrix; save the leads as one matrix")
        for name in variables.objects:
            self.note(f"{name} is left out: it is {_UNREADABLE}")
            if re.fullmatch(_LABEL_NAMES, name.rpartition(".")[2], re.IGNORECASE):  # one of them may name a scalp lead
                self.ambiguity = f"{name} is a string array, which only MATLAB can read unless it is saved with cellstr"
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
        columns, stated = self._columns(tall, variables), _stated_rate(tall, variables)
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

    def _columns(self, tall: dict[str, Array], variables: Variables) -> list[Column]:
        widths = [value.shape[1] for value in tall.values()]
        if len(widths) > 1 and sorted(widths)[-2] > 1:
            self.ambiguity = f"it holds several matrices ({', '.join(tall)})"
        columns: list[Column] = []
        for variable, width in zip(tall, widths, strict=True):
            name, unit = units.split_unit(variable)
            unnamed = [name] if width == 1 else [f"{name}_{k + 1}" for k in range(width)]
            fitting = {key: texts for key, texts in variables.texts.items() if len(texts) == width}
            single = {key: texts for key, texts in variables.texts.items() if len(texts) == 1}
            labels = next(iter(variables.describing(variable, _LABEL_NAMES, fitting)), unnamed)
            stated = next(iter(variables.describing(variable, "units?", fitting | single)), [])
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


def _stated_rate(names: Iterable[str], variables: Variables) -> float | None:
    scalars = {name: float(value) for name, value in variables.numbers.items() if not value.ndim}
    rates = {rate for name in names for rate in variables.describing(name, _RATE_NAMES, scalars)}
    # BIOPAC states the interval between samples.
    interval_s = scalars.get("isi", 0) * (units.seconds("".join(variables.texts.get("isi_units", []))) or 0)
    if not rates and interval_s > 0:
        rates = {units.rate(interval_s)}
    return rates.pop() if len(rates) == 1 and 0 < min(rates) < math.inf else None
