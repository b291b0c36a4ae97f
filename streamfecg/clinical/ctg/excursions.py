"""Accelerations and decelerations: departures of the rate from its baseline, timed from onset to return."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamfecg.clinical.ctg.series import runs
from streamfecg.clinical.ctg.trace import (
    LOST,
    MINUTE,
    NORMAL_BPM,
    SECOND,
    SIZE_BPM,
    SPIKE_REACH,
    STEP,
    WINDOW_MIN,
    Trace,
)
from streamfecg.clinical.spell import TICK_S, spoken
from streamfecg.events import Notice
from streamfecg.graph import Array

EDGE_BPM = 2.0  # nearer than this, the rate is at its baseline
# To stand out, its area must be that of the trace's usual swing kept up for this long:
RISE_AREA_S, FALL_AREA_S = 18.0, 30.0
# Durations, in ticks:
SHORTEST = 15 * SECOND
PROLONGED = 3 * MINUTE
LONGEST = WINDOW_MIN * MINUTE  # a longer departure is a change of baseline
FLANK = 45 * SECOND  # the most that one extends beyond its part over SIZE_BPM
RETURN = 2 * SECOND  # a shorter return to the baseline does not end it
WAIT, TOO_LATE = 135 * SECOND, 175 * SECOND  # after its end: it is judged once the baseline beyond it is known
PLAIN_FALLS = ((25.0, 15 * SECOND), (SIZE_BPM, 45 * SECOND))  # so deep for so long, a deceleration need not wait
PAST_DOUBT = 0.5  # a short one that is over counts a little again, or a baseline that is too high would stay so
SEARCHED = LONGEST + TOO_LATE


@dataclass(slots=True)
class Excursion:
    first: int  # ticks
    end: int
    size_bpm: float = 0.0

    def notice(self, name: str, state: str, now_s: float, remark: str = "") -> Notice:
        title, size_bpm = name.replace("_", " ").capitalize(), round(self.size_bpm, 1)
        if state == "start":
            return Notice(self.first * TICK_S, now_s, "ctg", name, state, size_bpm=size_bpm, text=title)
        duration_s = (self.end - self.first) * TICK_S
        text = f"{title} of {size_bpm:.0f} bpm for {spoken(duration_s)}" + (f", {remark}" if remark else "")
        return Notice(min(self.end * TICK_S, now_s), now_s, "ctg", name, state, None, duration_s, size_bpm, text)


class Excursions:
    """Finds the departures in one direction, and marks them on the trace.

    A finding cannot be taken back, and a rise or a shallow fall may yet prove to be the baseline moving, so these
    are reported whole, a little over two minutes after their end. A plain deceleration is reported as it happens.
    """

    def __init__(self, trace: Trace, name: str, sign: int) -> None:
        self._trace, self._name, self._sign = trace, name, sign
        self.pending: list[tuple[int, int]] = []  # the first tick and the end of each that waits to be judged
        self._done = 0  # the tick at which the last one ended
        self._open: Excursion | None = None
        self._started: list[str] = []

    @property
    def under_way(self) -> bool:
        return self._open is not None

    def review(self, now_s: float, found: list[Notice], last: bool = False) -> list[Excursion]:
        """Reads the recent trace against its revised baseline. Returns those that came back to it, unprolonged."""
        trace = self._trace
        self.pending = []
        if not self._open and not self._has_left_lately():
            return []
        origin = trace.ticks - SEARCHED
        away_bpm = self._sign * trace.offset_bpm(origin, trace.ticks)
        inside = away_bpm > EDGE_BPM
        near = np.zeros(len(inside), bool)
        for first, end in runs(away_bpm > SIZE_BPM, bridged=2 * FLANK):
            near[max(0, first - FLANK) : end + FLANK] = True
        spans = [(origin + first, origin + end) for first, end in runs(inside & near, bridged=RETURN - 1)]
        ended: list[Excursion] = []
        if self._open:
            self._open.end = max([self._open.end, *(end for first, end in spans if first <= self._open.end)])
            ended += self._follow(self._open, now_s, found, last)
        for first, end in spans:
            excursion, age = Excursion(max(first, self._done), end), trace.ticks - end
            if self._open or end - excursion.first <= SHORTEST or age > TOO_LATE or end - first >= LONGEST:
                continue
            if not self._stands_out(excursion):
                continue
            if last or age >= WAIT or self._is_plain(excursion):
                self._open = excursion
                ended += self._follow(excursion, now_s, found, last)
            else:
                self.pending.append((first, end))
        return ended

    def _has_left_lately(self) -> bool:
        """Most steps have nothing to look for: a new one must have passed SIZE_BPM, and not too long ago."""
        now = self._trace.ticks
        lately = Excursion(max(self._done, now - TOO_LATE - FLANK - LOST - 1), now)
        return bool(np.count_nonzero(self._known_bpm(lately) > SIZE_BPM))

    def _known_bpm(self, excursion: Excursion) -> Array:
        """How far the rate is from the baseline; NaN where it is blank."""
        span = self._trace.span(excursion.first, excursion.end)
        return np.asarray(self._sign * (self._trace.clean_bpm[span] - self._trace.baseline_bpm[span]))

    def _stands_out(self, excursion: Excursion) -> bool:
        away_bpm = self._known_bpm(excursion)
        away_bpm = away_bpm[~np.isnan(away_bpm)]
        if len(away_bpm) <= SHORTEST or away_bpm.max() <= SIZE_BPM:
            return False
        # Where the baseline jumps, it is a few seconds out of step with the rate. That sliver is no excursion.
        trace = self._trace
        levels_bpm = self._sign * trace.baseline_bpm[trace.span(excursion.first - STEP, excursion.end + STEP)]
        rates_bpm = self._sign * trace.clean_bpm[trace.span(excursion.first, excursion.end)]
        if np.fmax.reduce(rates_bpm) - np.fmax.reduce(levels_bpm) <= SIZE_BPM / 2:
            return False
        area_s = RISE_AREA_S if self._sign > 0 else FALL_AREA_S
        return bool(away_bpm.sum() * TICK_S > area_s * trace.swing_bpm())

    def _is_plain(self, excursion: Excursion) -> bool:
        """A fall to a normal level that was lately the baseline may only be the end of a long acceleration."""
        if self._sign > 0:
            return False
        trace = self._trace
        before = trace.baseline_bpm[trace.span(excursion.first - LONGEST, excursion.first + 1)]
        level_bpm = min(before[-1], max(np.fmin.reduce(before), NORMAL_BPM[0] + SIZE_BPM))
        depth_bpm = level_bpm - trace.clean_bpm[trace.span(excursion.first, excursion.end)]
        return any(np.count_nonzero(depth_bpm > bpm) > ticks for bpm, ticks in PLAIN_FALLS)

    def _follow(self, excursion: Excursion, now_s: float, found: list[Notice], last: bool) -> list[Excursion]:
        trace = self._trace
        span, away_bpm = trace.span(excursion.first, excursion.end), self._known_bpm(excursion)
        excursion.size_bpm = float(np.fmax.reduce(away_bpm, initial=excursion.size_bpm))
        length = excursion.end - excursion.first
        names = [self._name] + [f"prolonged_{self._name}"] * (self._sign < 0 and length > PROLONGED)
        found += [excursion.notice(name, "start", now_s) for name in names[len(self._started) :]]
        self._started = names
        trace.excursion[span] = length < LONGEST
        if self._sign < 0:
            trace.doubt[span] = (away_bpm > SIZE_BPM) & (length < LONGEST)
        after = trace.clean_bpm[trace.span(excursion.end, min(trace.ticks - SPIKE_REACH, excursion.end + LOST))]
        if length >= LONGEST:
            remark = "with no return to the baseline"
        elif np.count_nonzero(~np.isnan(after)) >= RETURN:
            remark = ""
        elif len(after) == LOST:
            remark = "then the signal was lost"
        elif last:
            remark = "then the recording ended"
        else:
            return []
        found += [excursion.notice(name, "end", now_s, remark) for name in reversed(names)]
        self._done, self._open, self._started = excursion.end, None, []
        if remark or length > PROLONGED:
            return []
        trace.doubt[span] *= PAST_DOUBT
        return [excursion]
