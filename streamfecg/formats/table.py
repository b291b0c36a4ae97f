"""Recordings stored as rows, where any column may turn out to be a time, a counter or a status."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamfecg.errors import InputError
from streamfecg.formats import dates, roles, timing, units
from streamfecg.formats.signal_file import Signal, SignalFile, gap
from streamfecg.formats.timing import CounterGaps, Steps, TimeGaps, TimingError
from streamfecg.graph import Array

HEAD_ROWS = 20_000  # from which the columns and the rate are worked out
_UNIT_NAMES = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_CTG_UNIT_NAMES = {1.0: "seconds", 1e-3: "milliseconds", 60.0: "minutes"}
_CTG_HZ = (0.199, 10.01)  # each step of a time column gives such a rate in one of those units at most
_GRAVITY = (1.0, 9.81)  # in g and in m/s2
_GRAVITY_MG = 1000.0  # only under a heading, since three leads of a 10-bit converter add up to as much
_LEAD_NAME = re.compile(r"|.*(\d|e[ck]g|lead).*", re.IGNORECASE)
_COUNTER_NAME = re.compile(r"samples?\b.*|.*\b(number|nr|no)\b.*|n|#", re.IGNORECASE)


@dataclass(frozen=True)
class Column(Signal):
    clock: bool = False  # written as hours, minutes and seconds, and read as seconds
    text: bool = False  # it holds no numbers


@dataclass(frozen=True)
class _Axis:
    column: int
    steps: Steps
    unit_s: float | None = None


class TableFile(SignalFile):
    """A subclass calls `describe` once, and supplies `rows`."""

    row_count: int | None = None

    @abstractmethod
    def rows(self, columns: Sequence[int]) -> Iterator[tuple[Array, Sequence[int]]]:
        """New, non-empty (rows, columns) float64 arrays, each with the line or row numbers that errors cite."""

    def row_error(self, problem: str, row: int) -> InputError:
        return InputError(f"{self.path}, row {row}: {problem}")

    def describe(self, columns: Sequence[Column], head: Array, stated: float | None, asked: float | None) -> None:
        """`head` is the first rows, `stated` the rate in the file's header, and `asked` that of --fs."""
        self._stored: list[int] = []  # for each signal, its column
        times: list[_Axis] = []
        counters: list[_Axis] = []
        head = np.where(abs(head) < 1e30, head, np.nan)
        with np.errstate(all="ignore"):
            for k, column in enumerate(columns):
                if column.text:
                    continue
                if not _is_axis(column, head[:, k]):
                    self._stored.append(k)
                elif steps := timing.fit_steps(head[:, k], column.clock):
                    if not _is_counter(column, head[:, k], steps):
                        times.append(_Axis(k, steps, 1.0 if column.clock else _time_unit(column, head[:, k])))
                    elif not steps.uneven:
                        counters.append(_Axis(k, replace(steps, step=max(1, round(steps.step)))))
        if not self._stored:
            raise self.error(
                "it has no column but times, counters and text; give a recording with the leads in columns"
            )
        self.check_width(len(self._stored))
        self._time = min(times, key=lambda axis: (axis.unit_s is None, axis.steps.uncertainty), default=None)
        starts = (
            dates.of_unix(head[0, axis.column] * (axis.unit_s or 1)) for axis in times if not columns[axis.column].clock
        )
        self.start = next(filter(None, starts), None)
        self._counter = counters[0] if counters else None
        if self._time and self._counter and not (self._time.steps.uneven and self._counter.steps.modulus):
            self._counter = None  # it may be a mere row number, whereas a jump in the time is always a gap
        fs = self._rate(stated, asked, [columns[k].name for k in self._stored])
        self._gap_fs = min(fs or asked or 1000.0, 48_000)
        described = [_with_status(columns[k], head[:, k]) for k in self._stored]
        for k in _accelerometer(described, head[:, self._stored]):
            described[k] = replace(described[k], unused="an accelerometer, by its values")
        if all(column.unused for column in described):  # a flat recording is a result, not an error
            described = [columns[k] for k in self._stored]
        self.signals = [replace(column, fs=fs) for column in described]

    @property
    def is_timed(self) -> bool:
        return bool(self._time or self._counter)

    def length(self, columns: Sequence[int]) -> int | None:
        return None if self.is_timed else self.row_count

    def chunks(self, columns: Sequence[int]) -> Iterator[Array]:
        axes = [axis.column for axis in (self._counter, self._time) if axis]
        gaps = self._gap_finder()
        rows = self.rows([self._stored[column] for column in columns] + axes)
        for values, numbers in timing.with_whole_stalls(rows, self._time.steps) if self._time else rows:
            signals = np.ascontiguousarray(values[:, : len(columns)])
            start = 0
            if gaps:
                try:
                    with np.errstate(all="ignore"):
                        missing = gaps.missing(values[:, len(columns) :])
                except TimingError as error:
                    raise self.row_error(str(error), numbers[error.row]) from error
                for row in np.flatnonzero(missing).tolist():
                    self.note(f"jumps in the {'counter' if self._counter else 'time'} column are kept as gaps")
                    yield signals[start:row]
                    yield from gap(missing[row], len(columns))
                    start = row
            yield signals[start:]

    def _gap_finder(self) -> TimeGaps | CounterGaps | None:
        if self._counter:
            return CounterGaps(self._counter.steps, self._gap_fs, self._time.steps if self._time else None)
        return TimeGaps(self._time.steps, self._gap_fs) if self._time else None

    def _rate(self, stated: float | None, asked: float | None, names: Sequence[str]) -> float | None:
        """The rate by the file's own evidence, or None with `rate_problem` set."""
        if self._time is None or (self._counter and stated):
            if self._counter:
                self.rate_problem = "it has a column that counts rows, but does not state its sampling rate"
            return stated
        steps = self._time.steps
        tolerance = max(2 * steps.uncertainty, 1e-4)
        slack = max(tolerance, 0.01 if steps.uneven else 1e-3)  # a device's clock against a computer's
        unit_s = self._time.unit_s or self._guess_unit(steps, stated or asked, slack, names)
        if unit_s is None:
            self.rate_problem = f"its time column moves in steps of {steps.step:g} and does not state their unit"
            return stated
        measured = timing.rate(steps, unit_s)
        fs: float | None = measured
        self.rate_tolerance = tolerance
        if stated and abs(measured / stated - 1) <= slack:
            fs, self.rate_tolerance = stated, SignalFile.rate_tolerance
        elif stated:
            self.rate_problem = f"its header says {stated:g} Hz but its time column {measured:g} Hz"
            return min(stated, measured, key=lambda rate: abs(rate - asked)) if asked else None
        elif asked and abs(measured / asked - 1) <= tolerance:
            fs = asked
        elif steps.uncertainty > 0.002 and not asked:
            self.rate_problem = f"its times are too coarse to tell the sampling rate (about {measured:.3g} Hz)"
            fs = None
        if fs:
            self._time = replace(self._time, steps=replace(steps, step=1 / fs / unit_s))
        return fs

    def _guess_unit(self, steps: Steps, known: float | None, slack: float, names: Sequence[str]) -> float | None:
        """An ECG's or a CTG's sampling interval lies in a range of its own in each unit, but 1 may be a count."""
        ctg = _is_ctg(names)
        unit_names = _CTG_UNIT_NAMES if ctg else _UNIT_NAMES
        lowest, highest = _CTG_HZ if ctg else (124.9, 2500)
        rates = {unit_s: 1 / steps.step / unit_s for unit_s in unit_names}
        fitting = [unit_s for unit_s, fs in rates.items() if known and abs(fs / known - 1) <= slack]
        if not fitting and steps.step < 0.1 and not ctg:
            fitting = [1.0]
        if not fitting and (steps.uneven or steps.step != 1):
            fitting = [unit_s for unit_s, fs in rates.items() if lowest <= fs <= highest]
        if fitting and fitting[0] != 1 and not known:
            self.note(f"the time column states no unit and is taken as {unit_names[fitting[0]]}")
        return fitting[0] if fitting else None


def _is_ctg(names: Sequence[str]) -> bool:
    """There is a fetal rate, and no column that looks like a lead."""
    others = [name for name in names if not roles.ctg_trace(name)]
    leads = (roles.kind_of(name) == "abdominal" or _LEAD_NAME.fullmatch(name) for name in others)
    return roles.FHR in map(roles.ctg_trace, names) and not any(leads)


def _is_axis(column: Column, values: Array) -> bool:
    kind = roles.kind_of(column.name)
    if column.clock or kind in ("time", "counter"):
        return True
    if kind or roles.ctg_trace(column.name) or column.unused or units.microvolts(column.unit):
        return False
    return column.name.lower() == "t" or timing.is_ramp(values)


def _is_counter(column: Column, values: Array, steps: Steps) -> bool:
    kind = roles.kind_of(column.name)
    if column.clock or kind == "time" or _time_unit(column, values) or np.any(values % 1 > 0):
        return False
    return bool(kind == "counter" or _COUNTER_NAME.fullmatch(column.name) or steps.modulus or steps.step == 1)


def _time_unit(column: Column, values: Array) -> float | None:
    """From the heading, or from the size of a Unix time."""
    words = [{"millis": "ms", "micros": "us"}.get(word, word) for word in roles.words(column.name)]
    headings = [column.unit, *words, *(re.sub("^(time(stamp)?|t)", "", word) for word in words)]
    if stated := next(filter(None, map(units.seconds, headings)), None):
        return stated
    first = values[np.isfinite(values)][0]
    return next((unit_s for unit_s in _UNIT_NAMES if dates.of_unix(first * unit_s) and unit_s < 1), None)


def _accelerometer(columns: Sequence[Column], values: Array) -> range:
    """Three columns side by side that add up to gravity, and are headed x, y and z or move far less than the leads."""
    unknown = [
        k for k, column in enumerate(columns) if not (column.unused or column.unit or roles.kind_of(column.name))
    ]
    moves = np.nan_to_num(abs(np.diff(values, axis=0))).mean(axis=0)
    for first in unknown:
        axes = range(first, first + 3)
        leads = [k for k, column in enumerate(columns) if k not in axes and not column.unused]
        if not (set(axes) <= set(unknown) and leads):
            continue
        headed = all(letter in roles.words(columns[k].name) for k, letter in zip(axes, "xyz", strict=True))
        lead_moves = np.median([moves[k] * (units.microvolts(columns[k].unit) or 1) for k in leads])
        if headed or 10 * moves[axes].max() < lead_moves:
            size = np.linalg.norm(values[:, axes], axis=1)
            size = size[size > 0]  # some boards write zeros between their readings
            gravities = (*_GRAVITY, _GRAVITY_MG) if headed else _GRAVITY
            if len(size) and any(np.mean(abs(size / gravity - 1) < 0.15) > 0.8 for gravity in gravities):
                return axes
    return range(0)


def _with_status(column: Column, values: Array) -> Column:
    """A column with no heading that only switches between a few whole numbers is no lead."""
    levels = np.unique(values[np.isfinite(values)])
    if column.name or column.unit or len(values) < 100 or not 1 <= len(levels) <= 4 or np.any(levels % 1):
        return column
    return replace(column, unused="a status or flat column")
