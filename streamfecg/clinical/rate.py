"""Both heart rates, four times a second, as a bedside display shows them."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

from streamfecg.clinical.coincidence import Coincidence
from streamfecg.events import Beat, Notice, Rate
from streamfecg.graph import CLOCK, EVENTS, OPTIONAL_EVENTS, OPTIONAL_SIGNAL, Array, Event, Node, Stream

RATE_HZ = 4
INTERVALS = 5
LONGEST_INTERVAL_S = 2.0  # a longer one is a gap
AGREEMENT = 0.08
MIN_QUALITY = 0.65


class _Heart:
    """The rate and quality that one heart's latest beats give."""

    def __init__(self, needs_agreement: bool) -> None:
        self.needs_agreement = needs_agreement
        self.intervals: deque[float] = deque(maxlen=INTERVALS)
        self.confidences: deque[float] = deque(maxlen=INTERVALS + 1)
        self.last_s = -LONGEST_INTERVAL_S * 2
        self.fresh_until_s = 0.0
        self.bpm: float | None = None
        self.quality = 0.0

    def add(self, beat: Beat, stale_s: float) -> None:
        interval = beat.time_s - self.last_s
        if 0 < interval <= LONGEST_INTERVAL_S:
            self.intervals.append(interval)
        else:
            self.intervals.clear()
            self.confidences.clear()
        self.confidences.append(beat.confidence)
        self.last_s, self.fresh_until_s = beat.time_s, beat.time_s + stale_s
        self.quality = sum(self.confidences) / len(self.confidences)
        typical = self._typical_interval()
        if typical:
            self.fresh_until_s = min(self.fresh_until_s, beat.emitted_s + 0.5 + 2.2 * typical)
        self.bpm = 60 / typical if typical and self.quality >= MIN_QUALITY else None

    def _typical_interval(self) -> float | None:
        intervals = list(self.intervals)
        if len(intervals) < 3:
            return None
        if not self.needs_agreement:
            return sorted(intervals)[len(intervals) // 2]
        # The newest interval that another confirms: one missed or false beat never makes a rate.
        for newest in range(len(intervals) - 1, len(intervals) - 4, -1):
            interval = intervals[newest]
            agreeing = [
                other for other in intervals[max(0, newest - 3) :] if abs(other - interval) < AGREEMENT * interval
            ]
            if len(agreeing) > 1:
                return sum(agreeing[-3:]) / len(agreeing[-3:])
        return None


class HeartRates(Node):
    """Turns beats into Rate events, and warns when the two rates coincide.

    The fetal rate is blank unless the detector is tracking, the last beat is younger than `stale_s`, recent
    intervals confirm each other, and the quality, the mean confidence of the last beats, is at least 0.65.
    """

    inputs = {
        "fetal": EVENTS,
        "maternal": OPTIONAL_EVENTS,
        "tracking": OPTIONAL_EVENTS,
        "activity": OPTIONAL_SIGNAL,
        "clock": CLOCK,
    }
    outputs = {"rates": EVENTS, "notices": EVENTS}

    @dataclass(frozen=True)
    class Settings:
        stale_s: float = 4.0
        coincidence_bpm: float = 5.0
        coincidence_s: float = 3.0  # how long the rates must stay together, or apart

    settings: Settings

    def setup(self, activity: Stream | None = None) -> dict[str, Any]:
        if activity and (activity.fs, activity.width) != (RATE_HZ, 1):
            raise ValueError(f"activity must be one channel at {RATE_HZ} Hz")
        self._activity: deque[float] = deque([math.nan] * max(activity.delay, activity.hold) if activity else ())
        if min(self.settings.stale_s, self.settings.coincidence_bpm, self.settings.coincidence_s) <= 0:
            raise ValueError("stale_s, coincidence_bpm and coincidence_s must be positive")
        self._fetus, self._mother = _Heart(needs_agreement=True), _Heart(needs_agreement=False)
        self._waiting: list[Event] = []
        self._state: str | None = None
        self._ticks = 0
        self._coincidence = Coincidence(self.settings.coincidence_bpm, self.settings.coincidence_s)
        return {}

    def process(
        self,
        fetal: list[Beat],
        maternal: list[Beat],
        tracking: list[Notice],
        clock: float,
        activity: Array | None = None,
    ) -> dict[str, Any]:
        if activity is not None and len(activity):
            self._activity.extend(activity[:, 0].tolist())
        if fetal or maternal or tracking:
            self._waiting += [*fetal, *maternal, *tracking]
        if self._ticks / RATE_HZ > clock:
            return {}
        waiting = deque(sorted(self._waiting, key=lambda event: event.emitted_s))
        rates: list[Rate] = []
        notices: list[Notice] = []
        while (now_s := self._ticks / RATE_HZ) <= clock:
            while waiting and waiting[0].emitted_s <= now_s:
                self._take(waiting.popleft())
            rates.append(rate := self._rate(now_s))
            notices += self._coincidence.step(rate)
            self._ticks += 1
        self._waiting = list(waiting)
        return {"rates": rates, "notices": notices}

    def _take(self, event: Event) -> None:
        if isinstance(event, Beat):
            (self._fetus if event.heart == "fetal" else self._mother).add(event, self.settings.stale_s)
        elif isinstance(event, Notice):
            self._state = event.state

    def _rate(self, now_s: float) -> Rate:
        fetus, mother = self._fetus, self._mother
        fhr = fetus.bpm if now_s <= fetus.fresh_until_s and self._state in (None, "tracking") else None
        mhr = mother.bpm if now_s <= mother.fresh_until_s else None
        state = self._state or ("tracking" if fhr else "lost" if fetus.confidences else "acquiring")
        activity = self._activity.popleft() if self._activity else math.nan
        return Rate(
            now_s,
            now_s,
            fhr,
            mhr,
            fetus.quality if fhr else 0.0,
            state,
            mother.quality if mhr else 0.0,
            activity if math.isfinite(activity) else None,
        )
