"""Reads WFDB records. The `wfdb` package is slow to import, and cannot read a growing record in parts."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path, PureWindowsPath

import numpy as np

from streamfecg.decoding import read_text
from streamfecg.formats.roles import ABDOMINAL, REFERENCE, TOCO
from streamfecg.formats.signal_file import FramedFile, Signal, beside, finite, int24, read_bytes
from streamfecg.graph import Array

_BITS = {16: 16, 24: 24, 32: 32, 61: 16, 80: 8, 160: 16, 212: 12}
_PLAIN = {16: "<i2", 32: "<i4", 61: ">i2"}
_STORAGE = re.compile(r"(?P<format>\d+)(?:x(?P<per_frame>[1-9]\d{0,3}))?(?::(?P<skew>\d+))?(?:\+(?P<offset>\d+))?")
_CALIBRATION = re.compile(r"(?P<gain>[^(/]+)(?:\((?P<baseline>[^)]+)\))?(?:/(?P<unit>.*))?")
_RECORDED_ROLES = re.compile(r"^# ?streamfecg recording.*\n# ?reference: (.*)", re.MULTILINE)  # left by --record
_RECORDED = re.compile(r"^# ?streamfecg recording.*", re.MULTILINE | re.DOTALL)
_DEFAULT_GAIN, _DEFAULT_UNIT = 200.0, "mV"  # as the format defines them


@dataclass
class _SignalFile:
    path: Path
    format: int
    offset: int
    width: int = 0  # values a frame

    def frames(self) -> int:
        return (self.path.stat().st_size - self.offset) * 8 // _BITS[self.format] // self.width

    def read(self, start: int, count: int) -> Array:
        """(frames, width) stored values, NaN where the format's lowest value marks them invalid."""
        bits = _BITS[self.format]
        skip = start * self.width % 2 if self.format == 212 else 0  # its values come in pairs
        first, size = start * self.width - skip, count * self.width + skip
        data = read_bytes(self.path, self.offset + first * bits // 8, (size * bits + 7) // 8)
        values = _unpack(data, self.format)[skip:size].reshape(count, self.width)
        invalid = -(1 << bits - 1)
        return np.where(values == invalid, np.nan, values) if values.min() == invalid else values


def _unpack(data: bytes, format: int) -> Array:
    if format in _PLAIN:
        return np.frombuffer(data, _PLAIN[format])
    if format == 24:
        return int24(np.frombuffer(data, np.uint8))
    if format == 212:
        low, shared, high = np.frombuffer(data + bytes(-len(data) % 3), np.uint8).reshape(-1, 3).T.astype(np.int16)
        pairs = np.column_stack([low | (shared & 0x0F) << 8, high | (shared & 0xF0) << 4])
        return (pairs.ravel() ^ 0x800) - 0x800
    offset_binary = np.frombuffer(data, np.uint8 if format == 80 else "<u2")
    return offset_binary.astype(np.int32) - (1 << _BITS[format] - 1)


class WfdbFile(FramedFile):
    format = "WFDB"

    def __init__(self, header: Path) -> None:
        super().__init__(header)
        text = read_text(header)
        numbered = enumerate(map(str.strip, text.split("\n")), 1)
        lines = [(number, line) for number, line in numbered if line and not line.startswith("#")]
        if not lines:
            raise self.error("the header is empty; copy it again")
        names_files = len(lines) > 1 and ("." in lines[1][1].split()[0] or len(lines[1][1].split()) > 2)
        count, self._frame_rate, claimed = self._record_line(*lines[0], names_files)
        self.check_width(count)
        if len(lines) - 1 < count:
            raise self.error(f"it claims {count} signals but describes {len(lines) - 1}; copy it again", lines[0][0])
        self.signals, self.per_frame = [], []
        self._files: dict[str, _SignalFile] = {}
        self._places: list[tuple[str, int]] = []  # for each signal: its file, and where it starts in a frame
        for number, line in lines[1 : count + 1]:
            try:
                self._add_signal(number, line)
            except _Unparsable as error:
                raise self.error(f"{line[:80]!r} is not a WFDB signal line; correct the header", number) from error
        if recorded := _RECORDED_ROLES.search(text):
            for k, signal in enumerate(self.signals):
                use = REFERENCE if str(k + 1) in recorded[1].split(",") else ABDOMINAL
                self.signals[k] = replace(signal, use=use)
        if ours := _RECORDED.search(text):
            self._read_comments(dict(re.findall(r"^# ?([a-z ]+): (.*?)\s*$", ours[0], re.MULTILINE)))
        held = min(file.frames() for file in self._files.values())
        remedy = "copy the record again or, to read what is there, set the length in the header's first line to 0"
        self.frames = self.readable(claimed or None, held, "samples", remedy)
        if held > self.frames + 1:
            self.note(f"the signal file holds {held} samples, but only the {claimed} that the header counts are read")

    def read_frames(self, start: int, count: int, columns: Sequence[int]) -> list[Array]:
        places = [self._places[column] for column in columns]
        frames = {name: self._files[name].read(start, count) for name in {name for name, _ in places}}
        return [
            frames[name][:, at : at + self.per_frame[column]].reshape(-1)
            for column, (name, at) in zip(columns, places, strict=True)
        ]

    def _read_comments(self, stated: dict[str, str]) -> None:
        """What --record has left. Of two comments with one name, the later counts."""
        with suppress(KeyError, ValueError):
            self.start = datetime.fromisoformat(stated["started"])
        self.fetuses = 2 if stated.get("fetuses") == "2" else None
        for k, signal in enumerate(self.signals):
            if stated.get("toco") == str(k + 1):
                self.signals[k] = replace(signal, use=TOCO)
        if "wrong rate" in stated:
            when, _, cause = stated["wrong rate"].partition(": ")
            self.note(f"the header's sampling rate was wrong {when}")
            self.wrong_rate = "" if "until" in when else cause

    def _record_line(self, number: int, line: str, names_files: bool) -> tuple[int, float | None, int]:
        name, *fields = line.split()
        with suppress(ValueError):
            time, date = fields[3:5]
            self.start = datetime.strptime(f"{date} {time.partition('.')[0]}", "%d/%m/%Y %H:%M:%S")
        # After a slash stands the number of segments, unless a writer has put its folder before the name.
        if re.search(r"/\d+$", name) and not names_files:
            raise self.error("this record has several segments; name the header of each segment instead", number)
        try:
            rate = finite(fields[1].partition("/")[0]) if len(fields) > 1 else 0
            return int(fields[0]), rate if rate > 0 else None, max(0, int(fields[2])) if len(fields) > 2 else 0
        except (ValueError, IndexError) as error:
            raise self.error(f"{line[:80]!r} is not NAME SIGNALS RATE LENGTH; correct the header", number) from error

    def _add_signal(self, number: int, line: str) -> None:
        name, storage, calibration, _, zero, _, _, _, label = (line.split(maxsplit=8) + [""] * 8)[:9]
        stored, scaled = _STORAGE.fullmatch(storage[:40]), _CALIBRATION.fullmatch(calibration or "0")
        if not stored or not scaled:
            raise _Unparsable
        try:
            gain, baseline = finite(scaled["gain"]), finite(scaled["baseline"] or zero or "0")
        except ValueError as error:
            raise _Unparsable from error
        format, per_frame = int(stored["format"]), int(stored["per_frame"] or 1)
        if format not in _BITS or int(stored["skew"] or 0):
            formats = ", ".join(map(str, _BITS))
            raise self.error(f"format {storage} is not read; save it without skew in one of: {formats}", number)
        if name not in self._files:
            self._files[name] = _SignalFile(self._find(name, number), format, int(stored["offset"] or 0))
        file = self._files[name]
        if format != file.format:
            raise self.error(f"the signals in {name} must all have one format; correct the header", number)
        self._places.append((name, file.width))
        file.width += per_frame
        self.per_frame.append(per_frame)
        fs = self._frame_rate * per_frame if self._frame_rate else None
        self.signals.append(Signal(label, scaled["unit"] or _DEFAULT_UNIT, fs, gain or _DEFAULT_GAIN, baseline))

    def _find(self, name: str, number: int) -> Path:
        path = beside(self.path, name) or beside(self.path, PureWindowsPath(name).name)  # it splits at either slash
        if path is None and not self._files:  # a record whose two files were renamed
            path = beside(self.path, self.path.stem + Path(name).suffix)
        if path is None:
            raise self.error(f"the signal file {name} is missing; put it beside the header", number)
        return path


class _Unparsable(Exception):
    """A signal line that does not follow the format."""
