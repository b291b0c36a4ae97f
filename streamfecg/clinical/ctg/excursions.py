"""Accelerations and decelerations: departures of the rate from its baseline."""

from __future__ import annotations

import math

from streamfecg.clinical.ctg.trace import MINUTE, WINDOW_MIN, Trace
from streamfecg.clinical.spell import TICK_S, spoken
from streamfecg.events import Notice

SIZE_BPM = 15.0
EDGE_BPM = 5.0  # nearer than this, the rate is at its baseline
# Durations, in ticks:
SHORTEST = round(15 / TICK_S)
PROLONGED = 3 * MINUTE
LONGEST = WINDOW_MIN * MINUTE  # a longer departure is a change of baseline
FLANK = round(30 / TICK_S)  # the most that one extends beyond its part over SIZE_BPM, and the longest blank within it
RETURN = round(2 / TICK_S)  # a shorter return to the baseline, such as one wrong interval, does not end it


class Excursions:
    """Follows the departures in one direction, and marks them on the trace."""

    def __init__(self, trace: Trace, name: str, sign: int, trust: float) -> None:
        self._trace, self._name, self._sign, self._trust = trace, name, sign, trust
        self._left: int | None = None  # the tick at which the rate left the baseline
        self._first = self._last = self._last_beyond = 0
        self._beyond = 0  # ticks spent over SIZE_BPM
        self._returned = 0
        self._size_bpm = 0.0
        self._started: list[str] = []

    @property
    def under_way(self) -> bool:
        return bool(self._started)

    def step(self, tick: int, offset_bpm: float, now_s: float, found: list[Notice]) -> None:
        """`offset_bpm` is the rate less the baseline, NaN when blank."""
        away_bpm = self._sign * offset_bpm
        if away_bpm > EDGE_BPM:
            if self._left is None:
                self._left = tick
            self._last, self._returned = tick, 0
            if away_bpm > SIZE_BPM:
                self._go_beyond(tick, max(self._left, tick - FLANK), away_bpm, now_s, found)
        elif not self._beyond:
            self._left = None
        elif not math.isnan(away_bpm):
            self._returned += 1
        if not self._beyond:
            return
        if self._started:
            self._trace.excursion[tick - self._trace.origin] = True
        if tick - self._first >= LONGEST:
            self.close(now_s, found, "with no return to the baseline")
        elif self._returned >= RETURN or tick - self._last_beyond >= FLANK:
            if self._started:
                self._trace.trust[self._trace.span(self._first, tick)] = self._trust
            self.close(now_s, found, "then the signal was lost" if math.isnan(away_bpm) else "")

    def close(self, now_s: float, found: list[Notice], remark: str = "") -> None:
        end_s, duration_s = (self._last + 1) * TICK_S, (self._last + 1 - self._first) * TICK_S
        size_bpm = round(self._size_bpm, 1)
        for name in reversed(self._started):
            text = f"{_title(name)} of {size_bpm:.0f} bpm for {spoken(duration_s)}" + (f", {remark}" if remark else "")
            found.append(Notice(min(end_s, now_s), now_s, "ctg", name, "end", None, duration_s, size_bpm, text))
        self._left, self._beyond, self._size_bpm, self._started = None, 0, 0.0, []

    def _go_beyond(self, tick: int, onset: int, away_bpm: float, now_s: float, found: list[Notice]) -> None:
        if not self._beyond:
            self._first = onset
        self._beyond += 1
        self._last_beyond = tick
        self._size_bpm = max(self._size_bpm, away_bpm)
        if self._beyond == SHORTEST + 1:
            name = self._name
            self._trace.excursion[self._trace.span(self._first, tick)] = True
        elif self._beyond == PROLONGED + 1 and self._sign < 0:
            name = f"prolonged_{self._name}"
        else:
            return
        self._started.append(name)
        size_bpm = round(self._size_bpm, 1)
        found.append(Notice(self._first * TICK_S, now_s, "ctg", name, "start", size_bpm=size_bpm, text=_title(name)))


def _title(name: str) -> str:
    return name.replace("_", " ").capitalize()
