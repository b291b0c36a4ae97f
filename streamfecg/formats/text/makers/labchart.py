"""The text export of ADInstruments' LabChart."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from streamfecg.decoding import Piece
from streamfecg.formats import dates
from streamfecg.formats.signal_file import DAY_S, finite
from streamfecg.formats.stretches import Blocks
from streamfecg.formats.table import Column
from streamfecg.formats.text import cells
from streamfecg.formats.text.headings import rate_of_interval
from streamfecg.formats.text.makers.maker import PADDING, HeaderError, Maker

_KEY = re.compile(r'\s*"?([A-Za-z]+)="?([\t,;|]?)')
_COMMENT = re.compile(r'[\t ,;|]+"?#[*\d].*')


class LabChart(Maker):
    """Each block of rows has a header of "Key=" lines. A row may begin with a time and a date, and end in a comment."""

    format = "LabChart text"
    signature = "ChannelTitle="

    def __init__(self, top: Sequence[str]) -> None:
        keys = [key for key in map(_KEY.match, top) if key]
        self._separator = next((key[2] for key in keys if key[1].lower() == "channeltitle"), "") or "\t"
        self.header_lines = top.index(keys[0].string)
        header = dict(self._entry(key.string) for key in reversed(keys))  # the first block's
        self.fs, self._columns = _settings(header)
        self.start = dates.of_excel(_value(header.get("exceldatetime", [])[:1]))
        if not self.fs or not self._columns:
            raise HeaderError("the LabChart header lacks 'Interval=' or the channels' titles; export the file again")
        self._interval_s = 1 / self.fs

    def columns(self, found: list[Column]) -> list[Column]:
        if len(found) > len(self._columns) + 1:
            raise HeaderError("the LabChart header has fewer titles than there are columns; export the file again")
        return [Column("time", "us"), *self._columns]

    def as_table(self, pieces: Iterator[Piece], note: Callable[[str], None]) -> Iterator[Piece]:
        """The headers go, and each row begins with its time on one clock, so that a pause between blocks is a gap."""
        blocks = Blocks(note)
        header: dict[str, list[str]] = {}
        leading, shift_s, due_s = 0, 0.0, 0.0
        for piece in pieces:
            lines = [""] * len(piece.lines)
            for k, line in enumerate(piece.lines):
                if _KEY.match(line):
                    header.update([self._entry(line)])
                elif piece.first + k > self.header_lines and line.strip(PADDING) and not cells.is_comment(line):
                    row = cells.split(_COMMENT.sub("", line) if "#" in line else line, self._separator)
                    if header:
                        leading = self._leading_cells(header, row, piece.first + k)
                        own_s, began_s = _value(row[:leading]), DAY_S * _value(header.get("exceldatetime", [])[:1])
                        due_s = blocks.place(own_s if math.isnan(began_s) else began_s, due_s)
                        shift_s, header = due_s - own_s, {}
                    stated_s = shift_s + _value(row[:leading])
                    time_s = due_s if math.isnan(stated_s) else stated_s + DAY_S * round((due_s - stated_s) / DAY_S)
                    due_s = time_s + self._interval_s
                    lines[k] = "\t".join([f"{1e6 * time_s:.0f}", *row[leading:]])
            yield piece._replace(lines=lines)

    def _leading_cells(self, header: dict[str, list[str]], row: list[str], line: int) -> int:
        """How many cells of a block's first row stand before its channels."""
        if _settings(header) != (self.fs, self._columns):
            raise HeaderError("this block has another rate, unit or channel; export each block on its own", line)
        filled = max((k for k, cell in enumerate(row, 1) if cell), default=0)
        timed = filled > len(self._columns) or len(row) == len(self._columns) + 1
        return timed + any(re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", cell) for cell in row[:2])

    def _entry(self, line: str) -> tuple[str, list[str]]:
        key, *values = cells.split(line.rstrip(self._separator), self._separator)
        return key.lower().rstrip("="), values


def _settings(header: dict[str, list[str]]) -> tuple[float | None, list[Column]]:
    """A channel's unit is its `UnitName` or, where that is a star, the one in which its range is stated."""
    columns = []
    for k, title in enumerate(header.get("channeltitle", [])):
        named, span = ("".join(header.get(key, [])[k : k + 1]) for key in ("unitname", "range"))
        columns.append(Column(title, named.strip("*") or span.lstrip("0123456789.,+- ")))
    return rate_of_interval("".join(header.get("interval", [])[:1])), columns


def _value(row: list[str]) -> float:
    """The first number or clock time in these cells, or NaN."""
    for cell in row:
        with suppress(ValueError):
            return cells.clock(cell) if ":" in cell else finite(cell)
    return math.nan
