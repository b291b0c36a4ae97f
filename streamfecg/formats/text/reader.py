"""Reads CSV, TSV and blank-separated text, a piece at a time."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import repeat
from pathlib import Path

import numpy as np

from streamfecg.decoding import read_lines
from streamfecg.errors import InputError
from streamfecg.formats import roles, units
from streamfecg.formats.table import HEAD_ROWS, Column, TableFile
from streamfecg.formats.text import cells, dialects
from streamfecg.formats.text.layout import sniff
from streamfecg.graph import Array

_HEAD_CHARACTERS = 2_000_000
_MAX_SPACER_ROWS = 2  # a longer run of empty cells inside a table with no time column is missing samples


class TextFile(TableFile):
    format = "text"

    def __init__(self, path: Path, fs: float | None = None) -> None:
        super().__init__(path)
        lines = self._head()
        self._layout = layout = sniff(path, lines)
        preamble = lines[: layout.start]
        if dialects.is_openbci(preamble) and not lines[layout.start].strip('0.,;" \t'):
            layout.start += 1  # a row of zeros that stands where the headings should be
        columns = self._columns(preamble)
        self._width = len(columns)  # further cells must be empty
        self.check_width(self._width)
        numeric = [k for k, column in enumerate(columns) if not column.text]
        data = lines[layout.start :]
        values = self._parse_quickly(data, numeric)
        if values is None:
            rows = (cells.split(line, layout.separator) for line in data if not cells.is_comment(line))
            leniently = [[self._value(row[k], k, math.nan) for k in numeric] for row in rows if self._is_whole(row)]
            values = np.array(leniently).reshape(len(leniently), len(numeric))
        if len(values) < 2:
            raise self.error("no table of numbers starts here; save one sample a line, in columns", layout.start + 1)
        head = np.full((len(values), self._width), np.nan)
        head[:, numeric] = values
        self.describe(columns, head, dialects.stated_rate(preamble, columns), fs)

    def row_error(self, problem: str, row: int) -> InputError:
        return self.error(problem, row)

    def rows(self, columns: Sequence[int]) -> Iterator[tuple[Array, Sequence[int]]]:
        size = self.path.stat().st_size
        self._empty_rows = 0
        self._short_row: InputError | None = None  # an error, unless the file ends there
        for first, lines, position in read_lines(self.path):
            skip = max(0, self._layout.start + 1 - first)
            lines, first = lines[skip:], first + skip
            numbers: Sequence[int] = range(first, first + len(lines))
            values = None if self._empty_rows or self._short_row else self._parse_quickly(lines, columns)
            if values is None:
                values, numbers = self._parse_carefully(lines, first, columns)
            self.progress = min(1.0, position / size)
            if len(values):
                yield values, numbers
        if self._short_row:
            self.note("the last line is cut short, and left out")

    def _head(self) -> list[str]:
        head: list[str] = []
        with closing(read_lines(self.path)) as pieces:
            for _, lines, _ in pieces:
                head += lines
                if len(head) >= HEAD_ROWS or sum(map(len, head)) >= _HEAD_CHARACTERS:
                    break
        return head

    def _columns(self, preamble: list[str]) -> list[Column]:
        layout = self._layout
        columns = []
        for name, unit, kind in zip(layout.names, layout.units, layout.kinds, strict=True):
            # Text where a lead should be is an error to report when it is read, not a column to leave out.
            lead = units.microvolts(unit) or roles.kind_of(name) in ("abdominal", "thoracic")
            empty = "empty at the start" if kind == "missing" and not lead else ""
            columns.append(Column(name, unit, unused=empty, clock=kind == "clock", text=kind == "text" and not lead))
        while columns[-1].unused and not columns[-1].name:  # a separator at the end of each row
            columns.pop()
        try:
            if dialects.is_openbci(preamble):
                self.format = "OpenBCI text"
                columns = dialects.openbci(preamble, columns)
            elif dialects.is_opensignals(preamble):
                self.format = "OpenSignals text"
                columns = dialects.opensignals(preamble, columns)
        except ValueError as error:
            raise self.error(str(error), 1) from error
        for k, column in enumerate(columns):
            if column.text:
                self.note(f"column {k + 1}{f' ({column.name})' if column.name else ''} holds text and is left out")
                if roles.kind_of(column.name) == "time":
                    self.rate_problem = f"its column {column.name!r} holds neither plain numbers nor clock times"
        return columns

    def _parse_quickly(self, lines: list[str], columns: Sequence[int]) -> Array | None:
        """By numpy's parser, or None if any line needs care. It must agree with `_parse_carefully`."""
        separator, marks = self._layout.separator, self._layout.marks
        text = "\n".join(lines)
        if not lines or not lines[0].strip() or any(c in text for c in "#%'[") or "//" in text:
            return None
        if separator == cells.BLANKS:
            regular = set(map(len, map(str.split, lines))) == {self._width}
        else:
            counts = set(map(str.count, lines, repeat(separator or "\n")))
            regular = counts == {self._width - 1} or (
                counts == {self._width} and all(map(str.endswith, lines, repeat(separator)))
            )
        if regular and "," in marks:
            regular = separator != "," and "." not in marks and "." not in text
            lines = text.replace(",", ".").split("\n")
        if not regular:
            return None
        values = self._load(lines, columns)
        if values is None and separator not in ("", cells.BLANKS) and f"\n{separator}" not in f"\n{text}":
            # A lead that is off for hours must not make every line slow.
            mark = re.escape(separator)
            filled = re.sub(rf"{mark}-?(?={mark}|$)", f"{separator}nan", "\n".join(lines), flags=re.MULTILINE)
            values = self._load(filled.split("\n"), columns)
        return values

    def _load(self, lines: list[str], columns: Sequence[int]) -> Array | None:
        clocks: dict[int | str, Callable[[str], float]] = {
            k: lambda cell: cells.clock(cell.strip()) for k in columns if self._layout.kinds[k] == "clock"
        }
        try:
            values = np.loadtxt(
                lines,
                delimiter=None if self._layout.separator == cells.BLANKS else self._layout.separator or "\0",
                usecols=columns,
                converters=clocks,
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return None
        return values if len(values) == len(lines) else None

    def _parse_carefully(self, lines: list[str], first: int, columns: Sequence[int]) -> tuple[Array, list[int]]:
        values: list[list[float]] = []
        numbers: list[int] = []
        for number, line in enumerate(lines, first):
            if not line.strip() or cells.is_comment(line):
                continue
            row = cells.split(line, self._layout.separator)
            if not any(row):
                self._empty_rows += 1
                continue
            if self._short_row:
                raise self._short_row
            if self._empty_rows:
                lost = self._lost_rows()
                values += [[math.nan] * len(columns)] * lost
                numbers += [number] * lost
            if not self._is_whole(row):
                problem = f"{len(row)} cells where the table has {self._width}; correct the line, or put # before it"
                self._short_row = self.error(problem, number)
                if len(row) > self._width:
                    raise self._short_row
                continue
            try:
                values.append([self._value(row[k], k) for k in columns])
            except ValueError as error:
                raise self.error(str(error), number) from error
            numbers.append(number)
        return np.array(values), numbers

    def _lost_rows(self) -> int:
        """How many of the rows of empty cells just passed stand for samples."""
        count, self._empty_rows = self._empty_rows, 0
        if self.is_timed:
            return 0
        if count <= _MAX_SPACER_ROWS:
            self.note("single rows of empty cells are skipped; write NaN for a missing sample")
            return 0
        self.note("runs of rows of empty cells are kept as gaps")
        return count

    def _is_whole(self, row: list[str]) -> bool:
        return len(row) >= self._width and not any(row[self._width :]) and any(row)

    def _value(self, cell: str, column: int, otherwise: float | None = None) -> float:
        mark, is_clock = self._layout.marks[column], self._layout.kinds[column] == "clock"
        try:
            return cells.clock(cell) if is_clock else cells.number(cell, mark)
        except ValueError:
            if otherwise is not None:
                return otherwise
        expected = "a time" if is_clock else f"a number with the decimal mark {mark!r}" if mark else "a number"
        raise ValueError(f"{cell[:40]!r} in column {column + 1} is not {expected}; correct it, or leave the cell empty")
