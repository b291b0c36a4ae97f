"""The text export of BIOPAC's AcqKnowledge and Student Lab."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from streamfecg.formats import dates
from streamfecg.formats.table import Column
from streamfecg.formats.text import cells
from streamfecg.formats.text.headings import rate_of_interval
from streamfecg.formats.text.layout import best_separator
from streamfecg.formats.text.makers.maker import PADDING, HeaderError, Maker

_COUNT = re.compile(r"(\d{1,3}) channels?", re.IGNORECASE)
_HEADING = re.compile(r"(\w+\W+)?CH\d+(\W+CH\d+)*", re.IGNORECASE)


class Biopac(Maker):
    """The interval, the number of channels, and a line each for every name and unit.

    Newer versions go on with "sec CH1 CH2" and a row that counts each channel's samples.
    """

    format = "BIOPAC text"
    signature = r"([\d.,e+-]+ ?\w*sec)/sample"

    def __init__(self, top: Sequence[str]) -> None:
        lines = [line.strip(PADDING) for line in top]
        self.fs = rate_of_interval(next(filter(None, (re.match(self.signature, line, re.I) for line in lines)))[1])
        first, count = next(((k, int(n[1])) for k, n in enumerate(map(_COUNT.fullmatch, lines), 1) if n), (0, 0))
        self.start = dates.written(next((line for line in lines[:first] if line.startswith("Recording on")), ""))
        self.header_lines = end = first + 2 * count
        # The heading may stand further down, after empty lines.
        heading = next((k for k in range(end, min(len(lines), 2 * end)) if _HEADING.fullmatch(lines[k])), None)
        texts = lines[first : heading or end]
        texts = texts if len(texts) == 2 * count else list(filter(None, texts))
        if not count or len(texts) != 2 * count or any(len(_numbers(text)) > 1 for text in texts):
            raise HeaderError("the BIOPAC header does not give each channel's name and unit; export the file again")
        self._columns = [Column(name, unit) for name, unit in zip(texts[::2], texts[1::2], strict=True)]
        if heading:
            below = next((k for k in range(heading + 1, len(lines)) if re.search(r"\d", lines[k])), heading)
            lengths = _numbers(lines[below].replace("samples", ""))
            counted = 0 < len(lengths) <= count and all(length > 1 and length.is_integer() for length in lengths)
            self.header_lines = below + counted
            for k, length in enumerate(lengths if counted and len(lengths) == count else []):
                if length < 0.9 * max(lengths):
                    self._columns[k] = replace(self._columns[k], unused="sampled more slowly than the others")

    def columns(self, found: list[Column]) -> list[Column]:
        if len(found) - (count := len(self._columns)) not in (0, 1):
            raise HeaderError(f"the BIOPAC header names {count} channels, not those below; export the file again")
        # Its times have six digits, which cannot tell one sample from the next in a long recording.
        return [Column("time", text=True)] * (len(found) - count) + self._columns


def _numbers(line: str) -> list[float]:
    """Empty unless the line is all numbers, apart from missing values."""
    row = [cell for cell in cells.split(line, best_separator([line])) if cells.kind(cell) != "missing"]
    return list(map(cells.number, row)) if all(cells.kind(cell) == "number" for cell in row) else []
