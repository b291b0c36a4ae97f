"""Reads CSV, TSV and blank-separated text, a piece at a time."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import repeat
from pathlib import Path

import numpy as np

from streamfecg.decoding import Piece, read_lines
from streamfecg.errors import InputError
from streamfecg.formats import dates, roles
from streamfecg.formats.serial_lines import starts_cut
from streamfecg.formats.table import HEAD_ROWS, TableFile
from streamfecg.formats.text import cells, headings
from streamfecg.formats.text.layout import sniff
from streamfecg.formats.text.makers.maker import HeaderError, Maker
from streamfecg.graph import Array

_HEAD_CHARACTERS = 2_000_000
_MAX_SPACER_ROWS = 2  # a longer run of empty cells inside a table with no time column is missing samples


def first_lines(pieces: Iterator[Piece]) -> list[str]:
    """Those from which the layout is worked out."""
    lines: list[str] = []
    for piece in pieces:
        lines += piece.lines
        if len(lines) >= HEAD_ROWS or sum(map(len, lines)) >= _HEAD_CHARACTERS:
            break
    return lines


class TextFile(TableFile):
    def __init__(self, path: Path, fs: float | None, maker: Maker) -> None:
        super().__init__(path)
        self._maker, self.format = maker, maker.format
        lines = first_lines(self._pieces())
        header, lines[: maker.header_lines] = lines[: maker.header_lines], [""] * maker.header_lines
        self._layout = layout = sniff(path, lines)
        found = headings.read_columns(path, lines, layout)
        columns, self.ambiguity = maker.columns(found), maker.ambiguity
        for k, column in enumerate(found):
            if column.text:
                self.note(f"column {k + 1}{f' ({column.name})' if column.name else ''} holds text and is left out")
                if roles.kind_of(column.name) == "time":
                    self.rate_problem = f"its column {column.name!r} holds neither plain numbers nor clock times"
        stated = maker.fs or headings.stated_rate(header + lines[: layout.start], columns)
        self._width = len(columns)  # further cells must be empty
        self.check_width(self._width)
        if self._width > layout.width:
            raise self.error("most rows have fewer cells than the header names; export the file again")
        self._numeric = numeric = [k for k, column in enumerate(columns) if not column.text]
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
        if not any(column.name or column.unit for column in columns) and starts_cut(head[:, 0]):
            self.note("the first line looks cut short, and is left out")
            layout.start, head = layout.start + 1, head[1:]
        self.describe(columns, head, stated, fs)
        self.start = maker.start or self.start or (dates.written(data[0]) if "clock" in layout.kinds else None)

    def row_error(self, problem: str, row: int) -> InputError:
        return self.error(problem, row)

    def rows(self, columns: Sequence[int]) -> Iterator[tuple[Array, Sequence[int]]]:
        size = self.path.stat().st_size
        self._empty_rows = 0
        self._short_row: InputError | None = None  # an error, unless the file ends there
        for first, lines, position in self._pieces():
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

    def check_lines(self) -> None:
        """Raises now the error that reading would meet later."""
        for _ in self.rows(self._numeric):
            pass
        self.progress = 0.0

    def _pieces(self) -> Iterator[Piece]:
        try:
            yield from self._maker.as_table(read_lines(self.path), self.note)
        except HeaderError as error:
            raise self.error(str(error), error.line) from error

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
