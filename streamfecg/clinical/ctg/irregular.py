"""Fetal beats that come early or after a pause."""

from __future__ import annotations

import math
from collections import deque

from streamfecg.clinical.spell import spoken
from streamfecg.events import Beat, Notice

EARLY, PAUSE = 0.8, 1.4  # an interval, over both the one before it and the median of the recent ones
MISSED = 1.85  # a longer interval may only hide a beat that the detector missed
CONFIDENT = 0.8
RUN_BEATS, RUN_S = 3, 60.0
WINDOW_MIN = 10
FEWEST_BEATS = 100


class IrregularBeats:
    def __init__(self) -> None:
        self._previous: Beat | None = None
        self._intervals_s: deque[float] = deque(maxlen=8)
        self._after_early = False
        self._recent_s: deque[float] = deque(maxlen=RUN_BEATS)
        self._run_start_s: float | None = None
        self._run_beats = 0
        self._judged = deque([0], maxlen=WINDOW_MIN + 1)  # counts for each minute, the present one last
        self._irregular = deque([0], maxlen=WINDOW_MIN + 1)

    def add(self, beat: Beat, now_s: float, found: list[Notice]) -> float | None:
        """Returns the interval that this beat ends, if it is a regular one."""
        previous, self._previous = self._previous, beat
        if previous is None or beat.time_s <= previous.time_s:
            return None
        interval_s = beat.time_s - previous.time_s
        ordered = sorted(self._intervals_s)
        self._intervals_s.append(interval_s)
        after_early, self._after_early = self._after_early, False
        if len(ordered) < 8 or beat.confidence < CONFIDENT or previous.confidence < CONFIDENT:
            return None
        ratio = 2 * interval_s / (ordered[3] + ordered[4])
        if ratio > MISSED:
            return None
        self._judged[-1] += 1
        step = interval_s / self._intervals_s[-2]
        self._after_early = ratio < EARLY and step < EARLY
        if after_early:  # the pause that makes up for an early beat is part of the same event
            return None
        if self._after_early or (ratio > PAUSE and step > PAUSE):
            self._count(beat, now_s, found)
            return None
        return interval_s

    def percent(self) -> float | None:
        judged = sum(self._judged)
        return 100 * sum(self._irregular) / judged if judged >= FEWEST_BEATS else None

    def next_minute(self) -> None:
        self._judged.append(0)
        self._irregular.append(0)

    def expire(self, now_s: float, found: list[Notice], after_s: float = RUN_S) -> None:
        if self._run_start_s is not None and now_s - self._recent_s[-1] >= after_s:
            duration_s = self._recent_s[-1] - self._run_start_s
            text = f"{self._run_beats} irregular beats in {spoken(duration_s)}"
            end_s = self._recent_s[-1]
            found.append(Notice(end_s, now_s, "ctg", "irregular_beats", "end", duration_s=duration_s, text=text))
            self._run_start_s = None
            self._recent_s.clear()

    def close(self, now_s: float, found: list[Notice]) -> None:
        self.expire(now_s, found, after_s=-math.inf)

    def _count(self, beat: Beat, now_s: float, found: list[Notice]) -> None:
        self._irregular[-1] += 1
        self._run_beats += 1
        self._recent_s.append(beat.time_s)
        first_s = self._recent_s[0]
        if self._run_start_s is None and len(self._recent_s) == RUN_BEATS and beat.time_s - first_s <= RUN_S:
            self._run_start_s, self._run_beats = first_s, RUN_BEATS
            found.append(Notice(first_s, now_s, "ctg", "irregular_beats", "start", text="Irregular beats"))
