"""Time and counter columns: the sampling rate that they imply, and the samples that they show to be missing."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamfecg.formats.signal_file import DAY_S, MAX_GAP_S
from streamfecg.graph import Array

_LONGEST_BURST = 1024  # samples
_LONGEST_EVEN_BURST = 128  # so short a run between regular pauses is no recording with gaps
_CATCH_UP = 4  # after a stall, the rows are back on time within so many times its length ...
_STALL_SLACK = 0.1  # ... but for this share of it, since stalls bias the first estimate of the step
_MOST_JOINED = 1 << 17  # rows


class TimingError(ValueError):
    def __init__(self, problem: str, row: int) -> None:
        super().__init__(problem)
        self.row = int(row)  # within the rows just given


@dataclass(frozen=True)
class Steps:
    """How a column advances from one row to the next, in its own unit."""

    step: float
    longest: float  # a longer step is a gap
    uncertainty: float  # of `step`, as a share of it
    uneven: bool  # the times are coarsely rounded, or those at which the samples reached a computer
    modulus: float | None = None  # where it starts again


def is_ramp(values: Array) -> bool:
    """Whether a column climbs as only a clock or a counter does."""
    steps = np.diff(values[np.isfinite(values)])
    rising = steps[steps > 0]
    if len(rising) < 2:
        return False
    steady = np.isclose(steps, np.median(rising), rtol=0.01, atol=0).mean() > 0.8
    return bool(steady or ((steps < 0).mean() < 0.001 and len(rising) >= min(8, len(steps))))


def fit_steps(values: Array, clock: bool = False) -> Steps | None:
    """None for a column that does not advance."""
    every = np.diff(values)
    steps = every[every >= 0]
    if not (steps > 1e-12).any():
        return None
    usual = float(np.median(steps))
    long, short = steps > 1.6 * usual, steps < 0.6 * usual
    uneven = usual == 0 or short.sum() >= max(5, long.sum() / 3) or _is_rounding(steps, usual)
    longest = 1.6 * usual
    if uneven:
        longest = 3 * float(np.percentile(steps[steps > 0], 99 if usual else 90, method="lower"))
    if len(pauses := _pauses_between_bursts(steps)) and np.median(pauses) > longest:
        uneven, longest = True, 3 * float(np.percentile(pauses, 90, method="lower"))
    modulus = DAY_S if clock else _modulus(values, every, usual)
    if uneven:
        every = without_stalls(every, max(usual, _slope(every, (every >= 0) & (every <= longest))), longest)
    unbroken = (every >= 0) & (every <= longest)
    runs = np.count_nonzero(~unbroken) + 1
    uncertainty = max(1e-7, float(np.ptp(every[unbroken]) * math.sqrt(runs) / every[unbroken].sum()))
    return Steps(_slope(every, unbroken), longest, uncertainty, bool(uneven), modulus)


def without_stalls(moves: Array, step: float, longest: float) -> Array:
    """A pause that the next rows make up for was the computer's, and lost nothing. Those rows get even steps."""
    moves = moves.copy()
    for row in np.flatnonzero((moves > longest) & np.isfinite(moves)):
        following = moves[row : row + int(min(len(moves), _CATCH_UP * moves[row] / step)) + 1]
        lag = np.cumsum(np.where(following < -longest, np.nan, following) - step)
        if lag[end := np.nanargmin(lag)] < (longest - step) / 2 + _STALL_SLACK * moves[row]:
            following[: end + 1] = following[: end + 1].mean()
    return moves


def with_whole_stalls(
    chunks: Iterable[tuple[Array, Sequence[int]]], steps: Steps
) -> Iterator[tuple[Array, Sequence[int]]]:
    """Joins a chunk of numbered rows to the next if it may end within a stall. Their last column is the time."""
    held: tuple[Array, Sequence[int]] | None = None
    before = math.nan
    for values, numbers in chunks:
        if held:
            values, numbers = np.concatenate([held[0], values]), [*held[1], *numbers]
        with np.errstate(all="ignore"):
            moves = np.diff(values[:, -1], prepend=before)
            pauses = np.flatnonzero(moves > steps.longest)
            undecided = np.any(pauses + _CATCH_UP * moves[pauses] / steps.step >= len(moves) - 1)
        held = (values, numbers) if undecided and len(values) < _MOST_JOINED else None
        if not held:
            before = values[-1, -1]
            yield values, numbers
    if held:
        yield held


def _pauses_between_bursts(steps: Array) -> Array:
    """A computer stamps the samples of a burst within moments. The pauses hold most of the time, and are no gaps."""
    usual = np.median(steps[steps > 0])
    at = np.flatnonzero(steps > 5 * usual)
    if len(at) < 4 or np.median(np.diff(at)) > _LONGEST_BURST:
        return steps[:0]
    within = np.delete(steps, at)
    ragged = len(np.unique(np.round(20 * within / usual))) > 3  # unlike a sampling clock, even a rounded one
    even = np.ptp(np.percentile(np.diff(at), [10, 90])) <= 1 and np.median(np.diff(at)) <= _LONGEST_EVEN_BURST
    return steps[at] if len(at) * np.median(steps[at]) > (1 if ragged or even else 9) * within.sum() else steps[:0]


def _slope(steps: Array, unbroken: Array) -> float:
    """The least-squares step, with an offset of its own for each run between gaps."""
    run = np.concatenate([[0], np.cumsum(~unbroken)])
    rows = np.arange(len(run), dtype=np.float64)
    rows -= (np.bincount(run, rows) / np.bincount(run))[run]
    return float(rows[1:] @ np.cumsum(np.where(unbroken, steps, 0)) / (rows @ rows))


def _is_rounding(steps: Array, usual: float) -> bool:
    """At 960 Hz, whole milliseconds take a double step at even intervals, which are no gaps."""
    doubles = np.flatnonzero(np.isclose(steps, 2 * usual, rtol=0.01, atol=0))
    if len(doubles) < 10 or abs(math.log10(usual) - round(math.log10(usual))) > 0.01:
        return False
    spacing = np.diff(doubles)
    return bool((abs(spacing - np.median(spacing)) <= 1).mean() > 0.9)


def _modulus(values: Array, steps: Array, usual: float) -> float | None:
    modulus = float(np.nanmax(values) - np.nanmin(values) + usual)
    wraps = np.count_nonzero(steps == usual - modulus)
    return modulus if wraps >= 2 or (wraps and _is_power_of_two(modulus)) else None


def _is_power_of_two(value: float) -> bool:
    return value >= 4 and math.frexp(value)[0] == 0.5


def rate(steps: Steps, unit_s: float) -> float:
    """The roundest rate that the column allows."""
    fs = 1 / steps.step / unit_s
    if fs < 1e9:
        for multiple in (50, 1):
            if abs((nearest := multiple * round(fs / multiple)) - fs) <= min(steps.uncertainty, 0.5) * fs:
                return float(nearest)
    return round(fs, 6)


class _Advance:
    """How far a column has moved at each row, through empty cells, wraps and the ends of chunks."""

    def __init__(self, steps: Steps) -> None:
        self._step, self.modulus = steps.step, steps.modulus
        self._last = math.nan

    def __call__(self, values: Array) -> Array:
        values = np.concatenate([[self._last], values])
        known = np.isfinite(values)
        if not known.all():  # a row without a time follows the one before
            rows = np.arange(len(values))
            latest = np.maximum.accumulate(np.where(known, rows, 0))
            values = values[latest] + (rows - latest) * self._step
        moves = np.diff(values)
        moves[np.isnan(moves)] = self._step
        self._last = values[-1]
        if (moves < 0).any():
            self._unwrap(values, moves)
        return moves

    def _unwrap(self, values: Array, moves: Array) -> None:
        at = np.argmax(moves < 0)
        if self.modulus is None and values[at + 1] == 0 and _is_power_of_two(values[at] + self._step):
            self.modulus = values[at] + self._step  # a wide counter, wrapping for the first time
        if self.modulus is not None:
            moves[moves < (-DAY_S / 2 if self.modulus == DAY_S else 0)] += self.modulus


class TimeGaps:
    """Finds gaps from a time column. After each, the samples are back on the column's clock."""

    def __init__(self, steps: Steps, fs: float) -> None:
        self._steps, self._fs = steps, fs
        self._advance = _Advance(steps)
        self._lag = 0.0  # how many samples the clock is ahead of those given out
        self._rows = 0

    def missing(self, columns: Array) -> Array:
        """For each row, the samples missing before it."""
        steps = self._steps
        moves = self._advance(columns[:, 0])
        _refuse(moves < (-steps.longest if steps.uneven else 0), "the time goes back; split the file here, or sort it")
        if not steps.uneven:
            _refuse(moves == 0, "the time repeats; delete the repeated row, or save the times with more digits")
        _refuse(moves / steps.step > MAX_GAP_S * self._fs, _TOO_LONG)
        moves = without_stalls(moves, steps.step, steps.longest)
        lag = self._lag + np.cumsum(moves / steps.step - 1)
        missing = np.zeros(len(moves), np.int64)
        filled = 0
        for row in np.flatnonzero(moves > steps.longest):
            missing[row] = max(0, round(lag[row]) - filled)
            filled += missing[row]
        lag -= np.cumsum(missing)
        self._lag, self._rows = lag[-1], self._rows + len(moves)
        drift = 2 * steps.uncertainty + (0.01 if steps.uneven else 0.001)
        allowed = 0.05 * self._fs + 2 * steps.longest / steps.step + drift * self._rows
        _refuse(abs(lag) > allowed, "by here the sampling rate has changed; save each part as a file of its own")
        return missing


class CounterGaps:
    """Finds gaps from a counter. A second column, of times, tells how often the counter wrapped in one."""

    def __init__(self, steps: Steps, fs: float, time: Steps | None = None) -> None:
        self._steps, self._fs, self._time = steps, fs, time
        self._advance = _Advance(steps)
        self._advance_time = _Advance(time or steps)

    def missing(self, columns: Array) -> Array:
        moves = self._advance(columns[:, 0]) / self._steps.step
        if self._time and self._advance.modulus:
            period = self._advance.modulus / self._steps.step
            elapsed = without_stalls(self._advance_time(columns[:, 1]), self._time.step, self._time.longest)
            # Samples arrive late but never early, so most of a period must have passed.
            wraps = np.floor((elapsed / self._time.step - moves) / period + 0.25)
            moves += period * np.where(elapsed > self._time.longest, np.maximum(wraps, 0), 0)
        _refuse(moves < 0, "the sample counter goes back; split the file here, or sort it")
        _refuse(moves < 0.5, "the sample counter repeats; delete the repeated row")
        _refuse(~(moves <= MAX_GAP_S * self._fs), _TOO_LONG)
        return np.rint(moves).astype(np.int64) - 1


_TOO_LONG = f"a gap of more than {MAX_GAP_S // 3600} hours, which is the limit; correct this row, or split the file"


def _refuse(rows: Array, problem: str) -> None:
    if rows.any():
        raise TimingError(problem, int(rows.argmax()))
