"""The heart rates, four times a second, as a bedside display shows them."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from streamfecg.clinical.coincidence import Coincidence
from streamfecg.clinical.persistence import Persistence
from streamfecg.clinical.pulse import FASTEST_BPM, SLOWEST_BPM, Pulse
from streamfecg.events import Beat, Heart, Notice, Rate
from streamfecg.graph import CLOCK, EVENTS, OPTIONAL_EVENTS, OPTIONAL_SIGNAL, Array, Node, Stream

RATE_HZ = 4
OUT_OF_RANGE_S = 10.0  # until its alarm starts, and until it ends
FETAL_HEARTS: tuple[Heart, ...] = ("fetal", "fetal2")
_RANGE_TEXTS = {
    "start": "The fetal heart is beating too fast or too slowly for its rate to be shown",
    "end": "The fetal heart rate can be shown again",
}


class _Fetus:
    """One fetal rate, and the alarms that need more than the rate that is shown."""

    def __init__(self, heart: Heart | None, settings: HeartRates.Settings) -> None:
        self.pulse = Pulse(fetal=True, stale_s=settings.stale_s)
        self._heart = heart
        self._coincidence = Coincidence(settings.coincidence_bpm, settings.coincidence_s)
        self._out_of_range = Persistence(OUT_OF_RANGE_S, clear_s=OUT_OF_RANGE_S)

    def rate(self, now_s: float, mhr_bpm: float | None, notices: list[Notice]) -> Rate:
        """As if it were the only fetus."""
        pulse = self.pulse
        bpm, measured_bpm = pulse.shown_bpm(now_s), pulse.measured_bpm(now_s)
        rate = Rate(now_s, now_s, bpm, mhr_bpm, pulse.quality if bpm else 0.0, pulse.shown_state(now_s))
        found = self._coincidence.step(rate)
        if state := self._out_of_range.step(not SLOWEST_BPM <= measured_bpm <= FASTEST_BPM if measured_bpm else None):
            found.append(Notice(now_s, now_s, "patient", "rate_out_of_range", state, text=_RANGE_TEXTS[state]))
        notices += [replace(notice, heart=self._heart) for notice in found]
        return rate


class HeartRates(Node):
    """Turns beats into Rate events, and warns when a fetal rate coincides with the mother's or cannot be shown.

    A fetal rate is blank unless the detector is tracking, the last beat is younger than `stale_s`, the last beats are
    confident, and their intervals confirm each other or the beats are beyond doubt.
    """

    inputs = {
        "fetal": EVENTS,
        "maternal": OPTIONAL_EVENTS,
        "tracking": OPTIONAL_EVENTS,
        "fetal2": OPTIONAL_EVENTS,
        "tracking2": OPTIONAL_EVENTS,
        "activity": OPTIONAL_SIGNAL,
        "clock": CLOCK,
    }
    outputs = {"rates": EVENTS, "notices": EVENTS}

    @dataclass(frozen=True)
    class Settings:
        stale_s: float = 4.0
        coincidence_bpm: float = 5.0
        coincidence_s: float = 3.0  # how long the rates must stay together, or apart
        fetuses: int = 1

    settings: Settings

    def setup(self, activity: Stream | None = None) -> dict[str, Any]:
        settings = self.settings
        if activity and (activity.fs, activity.width) != (RATE_HZ, 1):
            raise ValueError(f"activity must be one channel at {RATE_HZ} Hz")
        if min(settings.stale_s, settings.coincidence_bpm, settings.coincidence_s) <= 0:
            raise ValueError("stale_s, coincidence_bpm and coincidence_s must be positive")
        if settings.fetuses not in (1, 2):
            raise ValueError(f"fetuses must be 1 or 2, not {settings.fetuses}")
        self._activity: deque[float] = deque([math.nan] * max(activity.delay, activity.hold) if activity else ())
        self._fetuses = [_Fetus(heart, settings) for heart in (FETAL_HEARTS if settings.fetuses > 1 else (None,))]
        self._mother = Pulse(fetal=False, stale_s=settings.stale_s)
        self._waiting: list[tuple[Beat | Notice, Pulse]] = []
        self._ticks = 0
        return {}

    def process(
        self,
        fetal: Sequence[Beat],
        maternal: Sequence[Beat],
        tracking: Sequence[Notice],
        clock: float,
        activity: Array | None = None,
        fetal2: Sequence[Beat] = (),
        tracking2: Sequence[Notice] = (),
    ) -> dict[str, Any]:
        if activity is not None and len(activity):
            self._activity.extend(activity[:, 0].tolist())
        if maternal:
            self._waiting += [(beat, self._mother) for beat in maternal]
        for fetus, beats, states in zip(self._fetuses, (fetal, fetal2), (tracking, tracking2), strict=False):
            if beats or states:
                self._waiting += [(event, fetus.pulse) for events in (beats, states) for event in events]
        if self._ticks / RATE_HZ > clock:
            return {}
        waiting = deque(sorted(self._waiting, key=lambda each: each[0].emitted_s))
        rates: list[Rate] = []
        notices: list[Notice] = []
        while (now_s := self._ticks / RATE_HZ) <= clock:
            while waiting and waiting[0][0].emitted_s <= now_s:
                event, pulse = waiting.popleft()
                if isinstance(event, Beat):
                    pulse.add(event)
                else:
                    pulse.state = event.state
            rates.append(self._rate(now_s, notices))
            self._ticks += 1
        self._waiting = list(waiting)
        return {"rates": rates, "notices": notices}

    def quiet_until_s(self) -> float:
        return self._ticks / RATE_HZ

    def _rate(self, now_s: float, notices: list[Notice]) -> Rate:
        mhr_bpm = self._mother.shown_bpm(now_s)
        activity = self._activity.popleft() if self._activity else math.nan
        first, *twins = (fetus.rate(now_s, mhr_bpm, notices) for fetus in self._fetuses)
        second = (twins[0].fhr_bpm, twins[0].quality, twins[0].state) if twins else ()
        return Rate(
            now_s,
            now_s,
            first.fhr_bpm,
            mhr_bpm,
            first.quality,
            first.state,
            self._mother.quality if mhr_bpm else 0.0,
            activity if math.isfinite(activity) else None,
            *second,
        )
