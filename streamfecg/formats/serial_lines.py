"""Decodes the lines of numbers that a board prints, one for each sample: from a live port, and from a saved log."""

from __future__ import annotations

import math
import re
from typing import NamedTuple, Protocol

import numpy as np

from streamfecg.graph import Array

MAX_LINE = 4096
AGREEING_LINES = 5  # so many in a row tell the number of columns; a start-up message does not pass for that

_LINE_END = re.compile(rb"[\r\n]")
# What a terminal puts before each line: "12:00:01.250 -> " in Arduino's, "[2026-03-14 12:00:01.250] " in minicom.
_STAMP = re.compile(rb"\s*\[?(?:\d{4}-\d\d-\d\d[ T])?(\d\d?):(\d\d):(\d\d(?:\.\d+)?)(?:\]|\s*-?>|(?=\s))")
_NAME = re.compile(rb"(?<![^,;\s])([A-Za-z_]\w*):\s*")  # the Arduino plotter's "name:value"
_SEPARATOR = re.compile(rb"\s*[,;]\s*|\s+")
_NUMBER = re.compile(rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf)|ovf", re.IGNORECASE)
_MESSAGE = re.compile(rb"[^\d\x00-\x08\x0e-\x1f\x7f-\xff]*")  # printable, and no digit
LEAD_OFF = b"!"  # the usual sketch for the AD8232 prints it in place of a sample


class LossCounts(Protocol):
    lost_samples: int
    corrupt_bytes: int


class _Reading(NamedTuple):
    numbers: list[float]
    names: list[bytes]
    clock_s: float

    def agrees(self, other: _Reading) -> bool:
        renamed = self.names and other.names and self.names != other.names
        return len(self.numbers) == len(other.numbers) and not renamed


class LineDecoder:
    """Bytes in, samples out, with a row of NaN for each damaged line. `width` is learned unless it is given."""

    def __init__(self, losses: LossCounts, width: int | None = None) -> None:
        self.width = width
        self.names: list[str] = []  # of the columns, if the lines name them all
        self.clock_s: Array = np.empty(0)  # the time of day that a terminal put on each sample of the last push, or NaN
        self.messages = 0  # lines among the samples that stand for none
        self._losses = losses
        self._partial = b""
        self._excess = 0  # what was dropped of an overlong line
        self._first_line = True  # the port may have been opened in the middle of it
        self._agreeing: list[_Reading] = []
        self._model: _Reading | None = None  # what a sample's line is like, once they have started

    def push(self, data: bytes) -> Array:
        """Takes the next bytes, and returns the (samples, width) values that they complete."""
        *lines, partial = _LINE_END.split(self._partial + data)
        readings: list[_Reading] = []
        for line in lines:
            if self._first_line:
                self._first_line = False
            elif self._excess or len(line) > MAX_LINE:
                readings += self._missing(1, math.nan, corrupt_bytes=self._excess + len(line))
            elif line:
                readings += self._decode(line)
            self._excess = 0
        self._partial = partial[:MAX_LINE]
        self._excess += len(partial) - len(self._partial)
        self.clock_s = np.array([reading.clock_s for reading in readings])
        values = np.array([reading.numbers for reading in readings]).reshape(len(readings), self.width or 0)
        return np.where(np.isfinite(values), values, np.nan)

    def _decode(self, line: bytes) -> list[_Reading]:
        clock_s, text = math.nan, line.strip()
        if stamp := _STAMP.match(line):
            clock_s, text = 3600 * int(stamp[1]) + 60 * int(stamp[2]) + float(stamp[3]), line[stamp.end() :].strip()
        if not text or text.startswith(b"#"):
            return []
        if text.rstrip(b",;") == LEAD_OFF:
            return self._missing(1, clock_s, corrupt_bytes=0)
        fields = _fields(text)
        if all(map(_NUMBER.fullmatch, fields)):
            reading = _Reading(list(map(_number, fields)), _NAME.findall(text), clock_s)
            if self._model is None:
                return self._start(reading)
            if len(reading.names) == 1 == len(fields) and reading.names[0] not in self._model.names:
                self.messages += 1  # another quantity, such as "BPM: 72"
                return []
            if len(fields) == self.width:
                return [reading]
        # A lost line end joins two samples, and a message stands for none.
        samples = 0 if _MESSAGE.fullmatch(text) else max(1, round(len(fields) / (self.width or 1)))
        return self._missing(samples, clock_s, corrupt_bytes=len(line))

    def _start(self, reading: _Reading) -> list[_Reading]:
        if not all(map(reading.agrees, self._agreeing)):
            self._agreeing = []
        if self.width not in (None, len(reading.numbers)):
            return []
        self._agreeing.append(reading)
        if len(self._agreeing) < AGREEING_LINES:
            return []
        self._model = max(self._agreeing, key=lambda reading: len(reading.names))
        self.width = len(reading.numbers)
        if len(self._model.names) == self.width:
            self.names = [name.decode() for name in self._model.names]
        return self._agreeing

    def _missing(self, samples: int, clock_s: float, corrupt_bytes: int) -> list[_Reading]:
        if self._model is None:  # still the board's start-up messages
            self._agreeing = []
            return []
        self._losses.corrupt_bytes += corrupt_bytes
        self._losses.lost_samples += samples
        self.messages += not samples
        return [_Reading([math.nan] * len(self._model.numbers), [], clock_s)] * samples


def starts_cut(values: Array) -> bool:
    """Whether a log began in the middle of its first number: that is shorter than the next ones, and far from them."""
    following = values[1:250][np.isfinite(values[1:250])]
    if len(following) < 20 or following.min() <= values[0] <= following.max():
        return False
    shorter = len(f"{values[0]:.15g}") < np.median([len(f"{value:.15g}") for value in following])
    with np.errstate(all="ignore"):
        steps = abs(np.diff(following))
        return bool(shorter and abs(values[0] - following[0]) > max(5 * np.percentile(steps, 90), steps.max()))


def is_marked(line: str) -> bool:
    """Whether a line has what no table has: a terminal's time stamp in front, or names before its numbers."""
    text = line.strip().encode()
    if stamp := _STAMP.match(text):
        text = text[stamp.end() :].strip()
        if (
            stamp[0].endswith(b">")
            or re.match(rb"\[\d{4}-", stamp[0])
            or re.fullmatch(rb"[^\s,;]+(,[^\s,;]+){2,}", text)
        ):
            return True
    return bool(_NAME.search(text) and all(map(_NUMBER.fullmatch, _fields(text))))


def _fields(text: bytes) -> list[bytes]:
    return _SEPARATOR.split(_NAME.sub(b"", text).strip().rstrip(b",;").rstrip())


def _number(field: bytes) -> float:
    return math.nan if field.lower() == b"ovf" else float(field)  # Arduino prints "ovf" for a float too large
