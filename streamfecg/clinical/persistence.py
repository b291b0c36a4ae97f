"""Decides when a condition has lasted long enough for an alarm, however it is broken up, and when it is over."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from streamfecg.clinical.spell import TICK_S

# Shares of the delay:
WINDOW = 2.0  # how far back the condition is added up
LEAST_SEEN = 1 / 20  # it must have been seen this long, whatever the blanks may hide
RELAPSE = 1 / 4  # just after an alarm, it must be back this long for another

STRAY = 1 / 3  # of the time that clears an alarm, the condition may hold for this much more in between
LONGEST_CLEAR_S = 30.0


@dataclass(slots=True)
class _Run:
    holds: bool | None
    length_s: float


class Persistence:
    """Takes one tick at a time, in which the condition holds, fails or is unknown (None).

    It is raised once the condition has held for more than `delay_s` of the last two delays. No break restarts
    that count, and no break adds to it. Blanks are shared out as the known ticks around them are.

    It clears once the condition has failed for `clear_s`, or for twice as long as a break that it has lately come
    back from. Blanks never clear it. A break of `forget_s` makes what follows a new episode.
    """

    def __init__(self, delay_s: float, clear_s: float, forget_s: float = math.inf) -> None:
        self.delay_s, self._clear_s, self._forget_s = delay_s, max(clear_s, TICK_S), forget_s
        self.raised = False
        self._runs: deque[_Run] = deque()  # the newest first
        self._known_s = 0.0  # in all the runs
        self._failed_s = 0.0  # since the condition last held
        self._cleared_s = math.inf  # since the alarm cleared
        self._relapse_s = 0.0  # since then, how much longer the condition has held than failed
        # Nearly every tick repeats the last and can decide nothing. Those are only counted, and noted together.
        self._idle = False
        self._last: bool | None = None
        self._idle_ticks = 0

    def step(self, holds: bool | None) -> str | None:
        """Returns "start", "end" or None."""
        if holds is self._last and self._idle:
            self._idle_ticks += 1
            return None
        self._catch_up()
        self._last = None if holds is None else bool(holds)
        state = self._take(TICK_S)
        self._idle = self._last is not False if self.raised else self._failed_s > 0 or not self._known_s
        return state

    def forget(self) -> None:
        self._catch_up()
        self._runs.clear()
        self._known_s, self._cleared_s = 0.0, math.inf

    def _catch_up(self) -> None:
        ticks, self._idle_ticks, self._idle = self._idle_ticks, 0, False
        if ticks:
            self._take(ticks * TICK_S)

    def _take(self, length_s: float) -> str | None:
        self._note(self._last, length_s)
        if self.raised:
            if self._last is False and self._is_over():
                self.raised, self._cleared_s, self._relapse_s = False, 0.0, 0.0
                return "end"
        elif self._failed_s >= self._forget_s:
            self.forget()
        elif not self._failed_s and self._is_news() and self._has_lasted():
            self.raised = True
            return "start"
        return None

    def _note(self, holds: bool | None, length_s: float) -> None:
        runs = self._runs
        if runs and runs[0].holds is holds:
            runs[0].length_s += length_s
        else:
            runs.appendleft(_Run(holds, length_s))
        self._cleared_s += length_s
        if holds is None:
            return
        self._failed_s = 0.0 if holds else self._failed_s + length_s
        self._relapse_s = max(0.0, self._relapse_s + (length_s if holds else -length_s))
        self._known_s += length_s
        kept_s = WINDOW * max(self.delay_s, self._clear_s, LONGEST_CLEAR_S)
        while self._known_s - (oldest_s := 0.0 if runs[-1].holds is None else runs[-1].length_s) >= kept_s:
            runs.pop()
            self._known_s -= oldest_s

    def _is_news(self) -> bool:
        """The time that raised the last alarm is still in the window, and a stray value must not raise it again."""
        return self._cleared_s > WINDOW * self.delay_s or self._relapse_s >= RELAPSE * self.delay_s

    def _has_lasted(self) -> bool:
        """Whether the condition has held for the delay in some stretch that ends now."""
        window_s = max(WINDOW * self.delay_s, TICK_S)
        span_s = held_s = known_s = last_blank_s = longest_gap_s = 0.0
        for run in self._runs:
            length_s = min(run.length_s, window_s - span_s)
            # A blank at either end counts only as far as it is like the gaps within: the pattern goes on.
            counted_s = span_s + (min(length_s, longest_gap_s) if run.holds is None else length_s)
            span_s += length_s
            if run.holds is None:
                last_blank_s = length_s
            else:
                if known_s:
                    longest_gap_s = max(longest_gap_s, last_blank_s)
                known_s += length_s
                held_s += length_s * run.holds
                last_blank_s = 0.0
            if self._runs[0].holds is None:
                counted_s -= max(0.0, self._runs[0].length_s - longest_gap_s)
            if held_s >= LEAST_SEEN * self.delay_s and held_s * counted_s > self.delay_s * known_s:
                return True
            if span_s >= window_s:
                break
        return False

    def _time_to_clear_s(self) -> float:
        span_s = longest_s = 0.0
        break_s = -math.inf  # the present break is not one that it came back from
        for run in self._runs:
            if run.holds:
                longest_s, break_s = max(longest_s, break_s), 0.0
            elif run.holds is False:
                break_s += run.length_s
            span_s += run.length_s
            if span_s >= WINDOW * self.delay_s:
                break
        return max(self._clear_s, min(2 * longest_s, LONGEST_CLEAR_S))

    def _is_over(self) -> bool:
        wanted_s, failed_s, held_s = self._time_to_clear_s(), 0.0, 0.0
        for run in self._runs:
            if run.holds:
                held_s += run.length_s
            elif run.holds is False and (failed_s := failed_s + run.length_s) >= wanted_s:
                return held_s <= STRAY * wanted_s
        return False
