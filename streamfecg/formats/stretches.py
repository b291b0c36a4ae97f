"""Recordings that are held in memory as stretches of samples, each with a start and a rate of its own."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamfecg.formats.signal_file import CHUNK_VALUES, MAX_GAP_S, Signal, SignalFile
from streamfecg.graph import Array

UNKNOWN_PAUSE_S = 2.0  # longer than any beat interval, so that none is measured across it
_CLOCK_SLACK_S = 0.05  # by which a block may seem to begin before the last one ended


@dataclass(frozen=True)
class Stretch:
    """Unbroken samples of one signal. Its value is `stored * scale + offset`."""

    stored: Array
    fs: float
    start_s: float = 0.0
    scale: float = 1.0
    offset: float = 0.0

    @property
    def end_s(self) -> float:
        return self.start_s + len(self.stored) / self.fs


class Blocks:
    """Puts on one time axis the blocks of a recording that was stopped and started again."""

    def __init__(self, note: Callable[[str], None]) -> None:
        self._note = note
        self._origin_s: float | None = None  # the file's clock at time 0

    def place(self, clock_s: float, free_s: float) -> float:
        """The start of a block that began at `clock_s`, or NaN, by the file's clock. The last one ended at `free_s`."""
        if self._origin_s is None:
            start_s = free_s
        elif clock_s - self._origin_s >= free_s - _CLOCK_SLACK_S:
            start_s = max(free_s, clock_s - self._origin_s)
            self._note("the pauses between its blocks are kept as gaps")
        else:
            start_s = free_s + UNKNOWN_PAUSE_S
            self._note(f"it does not say how long it paused between blocks, so {UNKNOWN_PAUSE_S:g} s are left blank")
        self._origin_s = clock_s - start_s
        return start_s


class StretchFile(SignalFile):
    """A subclass calls `describe` once. Time 0 is the first sample of the signals that are read."""

    def describe(self, signals: Sequence[Signal], stretches: Sequence[Sequence[Stretch]]) -> None:
        """For each signal its stretches, of which it has one at least, in order of time."""
        self.check_width(len(signals))
        self.signals, self._stretches = list(signals), stretches
        if not all(0 < stretch.fs < 1e9 and math.isfinite(stretch.start_s) for own in stretches for stretch in own):
            raise self.error("its sampling rates or times are damaged; copy it again")

    def length(self, columns: Sequence[int]) -> int:
        fs, origin_s = self._axis(columns)
        end_s = origin_s
        for stretch in sorted(
            (stretch for k in columns for stretch in self._stretches[k]), key=lambda stretch: stretch.start_s
        ):
            if stretch.start_s - end_s > MAX_GAP_S:
                raise self.error(f"it pauses for more than {MAX_GAP_S // 3600} hours; save each part on its own")
            end_s = max(end_s, stretch.end_s)
        return round((end_s - origin_s) * fs)

    def chunks(self, columns: Sequence[int]) -> Iterator[Array]:
        (fs, origin_s), samples = self._axis(columns), self.length(columns)
        step = max(1, CHUNK_VALUES // len(columns))
        for first in range(0, samples, step):
            chunk = np.full((min(step, samples - first), len(columns)), np.nan)
            for k, column in enumerate(columns):
                stretches = self._stretches[column]
                ended = bisect_right(stretches, origin_s + (first - 1) / fs, key=lambda stretch: stretch.end_s)
                for stretch in stretches[ended:]:
                    if (at := round((stretch.start_s - origin_s) * fs) - first) >= len(chunk):
                        break
                    _draw(stretch, stretch.fs / fs, chunk[:, k], at)
            self.progress = (first + len(chunk)) / samples
            yield chunk

    def _axis(self, columns: Sequence[int]) -> tuple[float, float]:
        """The rate at which these signals are read, and their first sample's time."""
        stretches = [stretch for column in columns for stretch in self._stretches[column]]
        return max(stretch.fs for stretch in stretches), min(stretch.start_s for stretch in stretches)


def _draw(stretch: Stretch, ratio: float, out: Array, at: int) -> None:
    """Writes the part of a stretch that falls in `out`, where it begins at row `at`. A slower one is interpolated."""
    rows = np.arange(max(0, at), min(len(out), at + round(len(stretch.stored) / ratio)))
    if len(rows):
        places = (rows - at) * ratio
        first = min(int(places[0]), len(stretch.stored) - 1)
        with np.errstate(all="ignore"):
            values = stretch.stored[first : int(places[-1]) + 2].astype(np.float64) * stretch.scale + stretch.offset
        out[rows] = values[: len(rows)] if ratio == 1 else np.interp(places - first, np.arange(len(values)), values)
