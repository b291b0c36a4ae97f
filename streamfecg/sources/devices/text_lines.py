"""Decodes a byte stream that has one line of numbers for each sample."""

from __future__ import annotations

import math
import re

import numpy as np

from streamfecg.graph import Array
from streamfecg.sources.base import Losses

MAX_LINE = 4096
AGREEING_LINES = 5  # so many in a row tell the number of columns; a start-up message does not pass for that

_LINE_END = re.compile(rb"[\r\n]")
_LABEL = re.compile(rb"(?<![^,;\s])[A-Za-z_]\w*:\s*")  # the Arduino plotter's "name:value"
_SEPARATOR = re.compile(rb"\s*[,;]\s*|\s+")
_NUMBER = re.compile(rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf)|ovf", re.IGNORECASE)
_MESSAGE = re.compile(rb"[^\d\x00-\x08\x0e-\x1f\x7f-\xff]*")  # printable, and no digit


class LineDecoder:
    """Bytes in, samples out, with a row of NaN for each damaged line. `width` is learned unless it is given."""

    def __init__(self, losses: Losses, width: int | None = None) -> None:
        self.width = width
        self._losses = losses
        self._partial = b""
        self._excess = 0  # what was dropped of an overlong line
        self._first_line = True  # the port may have been opened in the middle of it
        self._agreeing: list[list[float]] = []
        self._started = False

    def push(self, data: bytes) -> Array:
        """Takes the next bytes, and returns the (samples, width) values that they complete."""
        *lines, partial = _LINE_END.split(self._partial + data)
        rows: list[list[float]] = []
        for line in lines:
            if self._first_line:
                self._first_line = False
            elif self._excess or len(line) > MAX_LINE:
                rows += self._damaged(self._excess + len(line), samples=1)
            elif line.strip() and not line.lstrip().startswith(b"#"):
                rows += self._rows(line)
            self._excess = 0
        self._partial = partial[:MAX_LINE]
        self._excess += len(partial) - len(self._partial)
        values = np.array(rows, dtype=np.float64).reshape(len(rows), self.width or 0)
        return np.where(np.isfinite(values), values, np.nan)

    def _rows(self, line: bytes) -> list[list[float]]:
        fields = _SEPARATOR.split(_LABEL.sub(b"", line).strip().rstrip(b",;").rstrip())
        numbers = [_number(field) for field in fields if _NUMBER.fullmatch(field)]
        if len(numbers) == len(fields):
            if self.width is None:
                return self._learn_width(numbers)
            if len(numbers) == self.width:
                self._started = True
                return [numbers]
        # A lost line end joins two samples, and a message stands for none.
        samples = 0 if _MESSAGE.fullmatch(line) else max(1, round(len(fields) / (self.width or 1)))
        return self._damaged(len(line), samples)

    def _learn_width(self, numbers: list[float]) -> list[list[float]]:
        if self._agreeing and len(self._agreeing[0]) != len(numbers):
            self._agreeing = []
        self._agreeing.append(numbers)
        if len(self._agreeing) < AGREEING_LINES:
            return []
        self.width, self._started = len(numbers), True
        return self._agreeing

    def _damaged(self, size: int, samples: int) -> list[list[float]]:
        if self.width is None or not self._started:  # still the board's start-up messages
            self._agreeing = []
            return []
        self._losses.corrupt_bytes += size
        self._losses.lost_samples += samples
        return [[math.nan] * self.width] * samples


def _number(field: bytes) -> float:
    return math.nan if field.lower() == b"ovf" else float(field)  # Arduino prints "ovf" for a float too large
