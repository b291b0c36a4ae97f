"""Reads one lead whose samples all stand on one line."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from streamfecg.decoding import read_text
from streamfecg.formats.arrays import Matrix
from streamfecg.formats.serial_lines import LEAD_OFF, starts_cut
from streamfecg.formats.signal_file import MAX_SIGNALS
from streamfecg.formats.table import Column
from streamfecg.formats.text import cells
from streamfecg.formats.text.headings import stated_rate
from streamfecg.formats.text.layout import best_separator
from streamfecg.graph import Array

_SAMPLE = 8000  # characters, in which the separator is sought


def _row(line: str) -> list[str]:
    line = line.strip().strip("[]")
    return cells.split(line, best_separator([line[:_SAMPLE]])) if len(line) > 2 * MAX_SIGNALS else []


def is_one_line(top: Sequence[str]) -> bool:
    """The file's last line has more numbers than a table has columns, and only titles stand above it."""
    *titles, last = [line for line in top if line.strip(' \t,;"') and not cells.is_comment(line)] or [""]
    if any(len(title) > MAX_SIGNALS for title in titles) or len(titles) > 20:
        return False
    return sum(cells.kind(cell) == "number" for cell in _row(last[: 4 * _SAMPLE])) > MAX_SIGNALS


class OneLineFile(Matrix):
    format = "text"
    width = 1

    def __init__(self, path: Path, fs: float | None) -> None:
        super().__init__(path)
        lines = read_text(path).split("\n")
        at, *others = [k for k, line in enumerate(lines) if len(line) > MAX_SIGNALS and not cells.is_comment(line)]
        if others:
            raise self.error(
                "a second line of samples; save one sample a line, with the leads in columns", others[0] + 1
            )
        row = _row(lines[at])
        while not row[-1]:
            row.pop()
        values = np.full(len(row), np.nan)
        for k, cell in enumerate(row):
            try:
                values[k] = np.nan if cell == LEAD_OFF.decode() else cells.number(cell)
            except ValueError as error:
                raise self.error(f"value {k + 1}, {cell[:40]!r}, is not a number; correct it", at + 1) from error
        self.note("the samples stand on one line, and are read as one lead")
        self._values = values[int(starts_cut(values)) :, None]
        self.row_count = len(self._values)
        self.describe([Column("")], self.head(), stated_rate(lines[:at]), fs)

    def read(self, start: int, count: int, columns: Sequence[int]) -> Array:
        return self._values[start : start + count, columns]
