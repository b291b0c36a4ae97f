"""Counts a device's samples against the clock. A wrong rate scales every heart rate, and nothing later can notice.

The lag is the clock's time less that of the samples so far. At the right rate it is level, apart from a step at each
loss and from delays, which only add to it. At a wrong rate it has a slope between the steps too.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array

WRONG_SHARE, RIGHT_SHARE = 0.03, 0.02  # apart, so that a rate at the limit does not come and go
SPAN_S = 20.0  # is judged, and a wrong rate must then be right for as long
MARK_S, LONGEST_MARK_S = 0.25, 1.0  # each such stretch is marked by its promptest arrival
STEP_S = 0.1  # a jump of the lag that is larger is a loss or a stall
LEAST_JITTER_S = 0.008  # polling gives about this much, even where a few marks happen to be in line
STANDARD_ERRORS = 4.0
RECENT_MARKS, GROSS_SHARE = 12, 0.15  # so few are enough to show a change as large as this
SURPLUS_S = 0.3  # no delay explains this much signal ahead of the clock


class _Mark(NamedTuple):
    time_s: float
    lag_s: float
    skipped_s: float  # so far, if the device's time stamps are to be believed


class RateCheck:
    """Give it what the device sent or counted as lost, and never the gaps that a clock has measured.

    The rate is not `known` until the jitter of the arrivals allows a verdict, which takes SPAN_S at most.
    """

    def __init__(self, fs: float) -> None:
        self.known = False
        self.wrong_fs: float | None = None  # the rate that was measured, while it is wrong
        self._fs = fs
        self._samples = 0
        self._skipped_s = 0.0
        self._marks: deque[_Mark] = deque()  # for two spans
        self._promptest: _Mark | None = None
        self._begun_s = self._wrong_s = self._next_verdict_s = -math.inf

    def restart(self) -> None:
        """The device has been away, and may have been set up anew. A wrong rate stays wrong until shown otherwise."""
        self.known, self._promptest = False, None
        self._marks.clear()

    def add(self, samples: int, now_s: float, skipped_s: float = 0.0) -> None:
        """`skipped_s` is the sum of the jumps in these samples' time stamps. It only points to where steps may be."""
        self._samples += samples
        self._skipped_s += skipped_s
        arrival = _Mark(now_s, now_s - self._samples / self._fs, self._skipped_s)
        if self._promptest is None:
            self._promptest, self._begun_s = arrival, now_s
            return
        prompter = arrival.lag_s < self._promptest.lag_s  # a burst is still coming in
        if self._marks and arrival.lag_s < self._marks[-1].lag_s - SURPLUS_S - WRONG_SHARE * LONGEST_MARK_S:
            self._mark(arrival)  # a large surplus need not wait
            self._promptest = None
        elif now_s - self._begun_s >= (LONGEST_MARK_S if prompter else MARK_S):
            self._mark(self._promptest)
            self._promptest, self._begun_s = arrival, now_s
        elif prompter:
            self._promptest = arrival

    def _mark(self, mark: _Mark) -> None:
        self._marks.append(mark)
        while self._marks[0].time_s < mark.time_s - 2 * SPAN_S:
            self._marks.popleft()
        if mark.time_s > self._marks[0].time_s and (not self.known or mark.time_s >= self._next_verdict_s):
            self._next_verdict_s = mark.time_s + LONGEST_MARK_S
            self._judge(np.array(self._marks))

    def _judge(self, marks: Array) -> None:
        times_s, lags_s, _ = marks.T
        now_s, watched_s = times_s[-1], times_s[-1] - times_s[0]
        slope, doubt = _slope(*marks[times_s >= now_s - SPAN_S].T)
        recent_slope, recent_doubt = _slope(*marks[-RECENT_MARKS:].T)
        # A backlog comes in fast too, but only a fast device gets ahead of where it has ever been.
        older = slice((len(times_s) + 1) // 2)
        surplus_s = np.min(lags_s[older] - RIGHT_SHARE * (now_s - times_s[older])) - lags_s[-1]
        gross = abs(recent_slope) - recent_doubt > GROSS_SHARE and (recent_slope > 0 or surplus_s > 0)
        lasting = abs(slope) > max(WRONG_SHARE, RIGHT_SHARE + doubt) and (slope > 0 or surplus_s > 0)
        if gross or lasting or surplus_s > SURPLUS_S:
            if abs(recent_slope - slope) > recent_doubt + doubt:  # the rate has changed
                slope = recent_slope
            if surplus_s > SURPLUS_S and slope > -WRONG_SHARE:  # the surplus is all in steps
                since = np.flatnonzero(lags_s - lags_s[-1] > SURPLUS_S)[-1]
                slope = (lags_s[-1] - lags_s[since]) / max(now_s - times_s[since], 1e-3)
            self._condemn(recent_slope if gross and abs(slope) < GROSS_SHARE else slope, now_s)
        elif self.wrong_fs is not None:
            if abs(slope) < RIGHT_SHARE and min(watched_s, now_s - self._wrong_s) >= SPAN_S:
                self.known, self.wrong_fs = True, None
        elif not self.known:
            if watched_s < SPAN_S:  # ever less doubt is allowed for, so that a jittery device gets its verdict too
                self.known = bool(abs(slope) + doubt * (1 - watched_s / SPAN_S) < WRONG_SHARE)
            elif abs(slope) < WRONG_SHARE:
                self.known = True
            else:
                self._condemn(slope, now_s)

    def _condemn(self, slope: float, now_s: float) -> None:
        self.known, self._wrong_s = True, now_s
        if self.wrong_fs is None or abs(slope) > WRONG_SHARE:
            self.wrong_fs = float(self._fs * (1 - slope))


def _slope(times_s: Array, lags_s: Array, skipped_s: Array) -> tuple[float, float]:
    """The least-squares slope that the stretches between steps have in common, and by how much it may be off."""
    overall = float((lags_s[-1] - lags_s[0]) / max(times_s[-1] - times_s[0], 1e-3)), math.inf
    if len(times_s) < 3:
        return overall
    intervals_s, rises_s = np.diff(times_s), np.diff(lags_s)
    # A slow rate raises the lag in nearly every interval, while losses leave some alone. They never lower it.
    slopes = np.sort(rises_s / np.maximum(intervals_s, 1e-3))
    usual = min(max(0.0, slopes[len(slopes) // 8]), slopes[len(slopes) // 2])
    jumps_s = np.abs(rises_s - usual * intervals_s)
    skips_s = np.diff(skipped_s)
    steps = (jumps_s > STEP_S) | ((skips_s > 0) & (jumps_s > skips_s / 2))
    stretch = np.concatenate([[0], np.cumsum(steps)])
    sizes = np.bincount(stretch)
    if (freedom := len(stretch) - len(sizes) - 1) < 3:
        return overall
    x, y = (values - (np.bincount(stretch, values) / sizes)[stretch] for values in (times_s, lags_s))
    slope = float(x @ y / (x @ x))
    jitter_s = max(LEAST_JITTER_S, math.sqrt(np.sum((y - slope * x) ** 2) / freedom))
    # The last factor is about Student's, for a jitter that is estimated from few marks.
    return slope, STANDARD_ERRORS * jitter_s / math.sqrt(x @ x) * (1 + 3 / freedom)
