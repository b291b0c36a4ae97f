"""Writes EDF+ and BDF+ of any length in bounded memory. edfio, which the tests read them with, holds a file whole.

The header needs every signal's range and the fullest record's annotations, so both wait on the disk until the end.
"""

from __future__ import annotations

import math
import sqlite3
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from streamfecg.errors import InputError
from streamfecg.graph import Array

LARGEST_UV = 9_999_998  # the header has eight characters for a bound
YEARS = range(1985, 2085)  # and two for the year
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_SIGNAL_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_CHUNK_VALUES = 1 << 18


class Spool:
    """Signals of one rate, kept on disk until their range is known. A missing value repeats the last."""

    def __init__(self, path: Path, fs: float, labels: Sequence[str], units: Sequence[str] = ()) -> None:
        self.fs, self.labels, self.units, self.samples = fs, labels, units or ["uV"] * len(labels), 0
        self._path = path
        self._last = np.full(len(labels), np.nan)
        self.low, self.high = self._last.copy(), self._last.copy()
        path.touch()

    def add(self, uv: Array) -> None:
        rows = np.vstack([self._last, np.clip(uv, -LARGEST_UV, LARGEST_UV)])
        if np.isnan(rows).any():
            newest = np.maximum.accumulate(np.where(np.isnan(rows), 0, np.arange(len(rows))[:, None]))
            rows = np.take_along_axis(rows, newest, axis=0)
        self.low, self.high = np.fmin(self.low, np.fmin.reduce(rows)), np.fmax(self.high, np.fmax.reduce(rows))
        self._last = rows[-1]
        self.samples += len(uv)
        with self._path.open("ab") as file:
            file.write(rows[1:].tobytes())

    @property
    def bounds(self) -> tuple[Array, Array]:
        """What the ends of the digital range stand for."""
        return np.floor(np.nan_to_num(self.low)) - 1, np.ceil(np.nan_to_num(self.high)) + 1

    def records(self, first: int, count: int, record_s: int, size: int) -> Array:
        """A row of bytes for each of these data records, at `size` bytes a sample. The last value fills the end."""
        length, width, top = round(record_s * self.fs), len(self.labels), _top(size)
        held = np.fromfile(
            self._path, count=count * length * width, offset=8 * min(first * length, self.samples) * width
        )
        uv = np.vstack([held.reshape(-1, width), np.tile(self._last, (count * length - len(held) // width, 1))])
        low, high = self.bounds
        counts = np.nan_to_num(np.rint((uv - low) / (high - low) * 2 * top - top))  # missing from the start: mid-range
        by_signal = np.ascontiguousarray(counts.reshape(count, length, width).transpose(0, 2, 1), "<i4")
        return by_signal.view(np.uint8).reshape(-1, 4)[:, :size].reshape(count, -1)


class Annotations:
    """They come in any order: a finding is dated minutes back, and a gap perhaps hours. SQLite sorts them on disk."""

    def __init__(self, path: Path) -> None:
        self._database = sqlite3.connect(path)
        self._database.executescript(
            "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;"
            "CREATE TABLE notes (onset_s, duration_s, text); CREATE INDEX in_order ON notes (onset_s, duration_s, text)"
        )

    def add(self, time_s: float, text: str, duration_s: float | None = None) -> None:
        printable = "".join(c if c.isprintable() else " " for c in text)  # control characters delimit annotations
        try:
            self._database.execute(
                "INSERT INTO notes VALUES (?, ?, ?)", (round(float(time_s), 4), duration_s, printable)
            )
        except sqlite3.OperationalError as error:
            raise OSError(f"cannot keep the annotations: {error}") from error

    def records(self, count: int, record_s: int) -> Iterator[bytes]:
        """Each data record's own time, then the annotations that begin in it."""
        query = "SELECT * FROM notes WHERE onset_s IS NOT NULL ORDER BY onset_s, duration_s, text"
        notes = self._database.execute(query)
        note = next(notes, None)
        for record in range(count):
            lists = [f"+{record * record_s}\x14\x14\x00"]
            while note and (note[0] < (record + 1) * record_s or record == count - 1):
                onset_s, duration_s, text = note
                lasting = "" if duration_s is None else f"\x15{np.format_float_positional(duration_s, trim='-')}"
                lists.append(f"{np.format_float_positional(onset_s, trim='-', sign=True)}{lasting}\x14{text}\x14\x00")
                note = next(notes, None)
            yield "".join(lists).encode()

    def close(self) -> None:
        self._database.close()


def write_edf(
    path: Path, spools: Sequence[Spool], annotations: Annotations, duration_s: float, start: datetime | None
) -> float:
    """Writes EDF+, or 24-bit BDF+ if the name ends in .bdf. Returns the coarsest step of a signal in microvolts."""
    size = 3 if path.suffix.lower() == ".bdf" else 2
    record_s = record_seconds([spool.fs for spool in spools])
    count = max(1, math.ceil(duration_s / record_s))
    room = size * math.ceil(max(map(len, annotations.records(count, record_s))) / size)
    step = max(1, _CHUNK_VALUES // (room + sum(round(record_s * spool.fs) * len(spool.labels) for spool in spools)))
    notes = annotations.records(count, record_s)
    with path.open("wb") as file:
        file.write(_header(spools, size, room, count, record_s, start))
        for first in range(0, count, step):
            records = min(step, count - first)
            text = b"".join(next(notes).ljust(room, b"\x00") for _ in range(records))
            parts = [spool.records(first, records, record_s, size) for spool in spools]
            file.write(np.hstack([*parts, np.frombuffer(text, np.uint8).reshape(records, room)]).tobytes())
    spans_uv = [
        high - low
        for spool in spools
        for unit, low, high in zip(spool.units, *spool.bounds, strict=True)
        if unit == "uV"
    ]
    return float(max(spans_uv, default=0.0)) / (2 * _top(size))


def record_seconds(rates: Sequence[float]) -> int:
    """The shortest data record that holds a whole number of samples at every rate."""
    for seconds in range(1, 101):
        if all(math.isclose(seconds * fs, round(seconds * fs), rel_tol=1e-9) for fs in rates):
            return seconds
    raise InputError(f"EDF cannot state a rate of {rates[0]!r} Hz; give it to two decimals with --fs and --override-fs")


def _header(spools: Sequence[Spool], size: int, room: int, count: int, record_s: int, start: datetime | None) -> bytes:
    kind, top = "EDF" if size == 2 else "BDF", _top(size)
    signals = [
        (label, "", unit, int(low), int(high), -top, top, "", round(record_s * spool.fs), "")
        for spool in spools
        for label, unit, low, high in zip(spool.labels, spool.units, *spool.bounds, strict=True)
    ]
    signals.append((f"{kind} Annotations", "", "", -top - 1, top, -top - 1, top, "", room // size, ""))
    day, when = "X", "01.01.8500.00.00"  # as EDF+ writes an unknown start
    if start and start.year in YEARS:
        day, when = f"{start:%d}-{_MONTHS[start.month - 1]}-{start.year}", f"{start:%d.%m.%y%H.%M.%S}"
    fields: list[tuple[object, int]] = [
        ("0" if size == 2 else "\xffBIOSEMI", 8),
        ("X X X X", 80),  # an anonymous patient
        (f"Startdate {day} X X streamfecg", 80),
        (when, 16),
        (256 * (len(signals) + 1), 8),
        (f"{kind}+C", 44),
        (count, 8),
        (record_s, 8),
        (len(signals), 4),
    ]
    fields += [(signal[k], width) for k, width in enumerate(_SIGNAL_WIDTHS) for signal in signals]
    return "".join(str(value).ljust(width)[:width] for value, width in fields).encode("latin-1")


def _top(size: int) -> int:
    return int(2 ** (8 * size - 1) - 1)
