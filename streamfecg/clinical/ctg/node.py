"""Reads the fetal rate as a midwife reads a CTG strip."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamfecg.clinical.ctg.excursions import Excursions
from streamfecg.clinical.ctg.irregular import IrregularBeats
from streamfecg.clinical.ctg.trace import (
    ACCELERATION_TRUST,
    DECELERATION_TRUST,
    MINUTE,
    PLAUSIBLE_BPM,
    WINDOW_MIN,
    Trace,
)
from streamfecg.clinical.spell import TICK_S, Spell, spoken
from streamfecg.events import Beat, Measure, Notice, Rate
from streamfecg.graph import EVENTS, OPTIONAL_EVENTS, Node, Stream

MEASURE_TICKS = round(15 / TICK_S)
MOST_LOSS_PERCENT = 80.0


@dataclass(frozen=True)
class Pattern:
    """A figure that stays beyond a limit."""

    name: str
    figure: str
    sign: int  # 1 for over the limit, -1 for under it
    limit_bpm: float
    minutes: int
    text: str

    def holds(self, bpm: float | None) -> bool | None:
        return None if bpm is None else self.sign * (bpm - self.limit_bpm) > 0


PATTERNS = (
    Pattern("bradycardia", "baseline", -1, 110, 10, "Bradycardia: baseline under 110 bpm"),
    Pattern("tachycardia", "baseline", 1, 160, 10, "Tachycardia: baseline over 160 bpm"),
    Pattern("reduced_variability", "variability", -1, 5, 50, "Reduced variability: under 5 bpm"),
    Pattern("increased_variability", "variability", 1, 25, 30, "Increased variability: over 25 bpm"),
)


class Ctg(Node):
    """Baseline, variability, accelerations, decelerations and irregular beats, from rates at 4 Hz.

    Departures from FIGO 2015, which describes reading by eye: only the past is used; the 15 s of an acceleration
    or deceleration are counted beyond 15 bpm; the baseline is not rounded to 5 bpm. Short-term variation follows
    Dawes and Redman, but finds its decelerations from this baseline and not from their filter's.
    """

    inputs = {"rates": EVENTS, "beats": OPTIONAL_EVENTS, "contractions": OPTIONAL_EVENTS}
    outputs = {"notices": EVENTS, "measures": EVENTS}

    def setup(self) -> dict[str, Stream]:
        self._trace = Trace()
        self._rises = Excursions(self._trace, "acceleration", 1, ACCELERATION_TRUST)
        self._falls = Excursions(self._trace, "deceleration", -1, DECELERATION_TRUST)
        self._irregular = IrregularBeats()
        self._spells = {pattern: Spell(60.0 * pattern.minutes, break_s=180.0, blank_s=300.0) for pattern in PATTERNS}
        self._beats: deque[Beat] = deque()  # waiting for the rate that follows them
        self._has_beats = False
        self._judged = 0  # the next tick to compare with the baseline
        self._baseline_bpm: float | None = None
        self._last_baseline_bpm: float | None = None
        self._last_baseline_tick = 0
        self._variability_bpm: float | None = None
        self._stv_ms: float | None = None
        self._now_s = 0.0
        return {}

    def process(
        self, rates: Sequence[Rate], beats: Sequence[Beat] = (), contractions: Sequence[Notice] = ()
    ) -> dict[str, Any]:
        notices: list[Notice] = []
        measures: list[Measure] = []
        self._beats.extend(beats)
        trace = self._trace
        for rate in rates:
            self._now_s = rate.emitted_s
            tick = round(rate.time_s / TICK_S)
            while trace.ticks <= tick:  # a tick that has no Rate is blank
                bpm = rate.fhr_bpm if trace.ticks == tick else None
                trace.append(bpm if bpm is not None and PLAUSIBLE_BPM[0] < bpm < PLAUSIBLE_BPM[1] else math.nan)
                self._take_beats(notices)
                self._judge(notices)
                if trace.ticks % MEASURE_TICKS == 0:
                    self._review(notices)
                    measures.append(self._measure())
        return {"notices": notices, "measures": measures}

    def flush(self) -> dict[str, Any]:
        notices: list[Notice] = []
        for excursions in (self._rises, self._falls):
            excursions.close(self._now_s, notices, "then the recording ended")
        self._irregular.close(self._now_s, notices)
        for pattern, spell in self._spells.items():
            self._announce(pattern, spell.close(), notices)
        return {"notices": notices, "measures": [self._measure()] if self._trace.ticks % MEASURE_TICKS else []}

    def _take_beats(self, notices: list[Notice]) -> None:
        while self._beats and self._beats[0].emitted_s <= self._now_s:
            beat = self._beats.popleft()
            if beat.heart == "fetal":
                self._has_beats = True
                if interval_s := self._irregular.add(beat, self._now_s, notices):
                    self._trace.add_interval(beat.time_s, interval_s)

    def _judge(self, notices: list[Notice]) -> None:
        """Compares new ticks with the baseline. While there is none they wait for it, up to 10 minutes."""
        trace, baseline_bpm = self._trace, self._baseline_bpm
        end = trace.ticks
        if baseline_bpm is None:
            baseline_bpm, end = math.nan, end - WINDOW_MIN * MINUTE
        while self._judged < end:
            index = self._judged - trace.origin
            trace.baseline_bpm[index] = baseline_bpm
            offset_bpm = trace.bpm.item(index) - baseline_bpm
            self._rises.step(self._judged, offset_bpm, self._now_s, notices)
            self._falls.step(self._judged, offset_bpm, self._now_s, notices)
            self._judged += 1

    def _review(self, notices: list[Notice]) -> None:
        trace = self._trace
        if not self._falls.under_way:
            self._update_baseline(notices)
        self._irregular.expire(self._now_s, notices)
        self._follow("baseline", MEASURE_TICKS * TICK_S, trace.level(), self._baseline_bpm, notices)
        if trace.ticks % MINUTE == 0:
            bandwidth_bpm, self._variability_bpm = trace.variability()
            self._follow("variability", 60.0, bandwidth_bpm, self._variability_bpm, notices)
            self._stv_ms = trace.short_term_variation(self._has_beats)
            self._irregular.next_minute()

    def _update_baseline(self, notices: list[Notice]) -> None:
        """A trace too unsteady to give a baseline keeps its last one for a while; a blank trace does not."""
        trace = self._trace
        age = trace.ticks - self._last_baseline_tick
        found_bpm = trace.baseline(self._last_baseline_bpm if age <= 2 * WINDOW_MIN * MINUTE else None)
        if found_bpm is not None:
            self._baseline_bpm = self._last_baseline_bpm = found_bpm
            self._last_baseline_tick = trace.ticks
            self._judge(notices)
        elif age > WINDOW_MIN * MINUTE or trace.loss_percent() > MOST_LOSS_PERCENT:
            self._baseline_bpm = None
            self._rises.close(self._now_s, notices)
            self._falls.close(self._now_s, notices)

    def _follow(
        self, figure: str, step_s: float, latest: float | None, settled: float | None, notices: list[Notice]
    ) -> None:
        """A pattern is timed on the last minute, because the ten-minute figure lags; that figure must confirm it."""
        for pattern, spell in self._spells.items():
            if pattern.figure == figure:
                holds, confirmed = pattern.holds(latest), pattern.holds(settled)
                if spell.started and confirmed is False:
                    holds = False
                self._announce(pattern, spell.step(self._time_s(), step_s, holds, bool(confirmed)), notices)

    def _announce(self, pattern: Pattern, state: str | None, notices: list[Notice]) -> None:
        if state == "start":
            first_s = self._spells[pattern].first_s
            notices.append(Notice(first_s, self._now_s, "ctg", pattern.name, state, text=pattern.text))
        elif state == "end":
            spell = self._spells[pattern]
            duration_s = spell.last_s - spell.first_s
            text = f"{pattern.text} for {spoken(duration_s)}"
            notices.append(Notice(spell.last_s, self._now_s, "ctg", pattern.name, state, None, duration_s, text=text))

    def _measure(self) -> Measure:
        values = {
            "baseline_bpm": self._baseline_bpm,
            "variability_bpm": self._variability_bpm,
            "stv_ms": self._stv_ms,
            "signal_loss_percent": self._trace.loss_percent(),
            "irregular_percent": self._irregular.percent(),
        }
        rounded = {key: None if value is None else round(value, 2) for key, value in values.items()}
        return Measure(self._time_s(), self._now_s, "ctg", rounded)

    def _time_s(self) -> float:
        return (self._trace.ticks - 1) * TICK_S
