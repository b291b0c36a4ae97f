"""The heart rates, four times a second, as a bedside display shows them."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamfecg.clinical.coincidence import Coincidence
from streamfecg.clinical.persistence import Persistence
from streamfecg.clinical.pulse import FASTEST_BPM, SLOWEST_BPM, FetalPulse, MaternalPulse
from streamfecg.events import Beat, Heart, Notice, Rate
from streamfecg.graph import CLOCK, EVENTS, OPTIONAL_EVENTS, OPTIONAL_SIGNAL, Array, Node, Stream

RATE_HZ = 4
OUT_OF_RANGE_S = 10.0  # until its alarm starts, and until it ends
_RANGE_TEXTS = {
    "start": "The fetal heart is beating too fast or too slowly for its rate to be shown",
    "end": "The fetal heart rate can be shown again",
}


class _Fetus:
    """One fetal rate, and the alarms that need more than the rate that is shown."""

    def __init__(self, heart: Heart | None, settings: HeartRates.Settings) -> None:
        self.pulse = FetalPulse(settings.stale_s)
        self.tracking: deque[Notice] = deque()  # waiting for the tick that follows them
        self._state: str | None = None  # the detector's, if it gives one
        self._heart = heart
        self._coincidence = Coincidence(settings.coincidence_bpm, settings.coincidence_s, heart)
        self._out_of_range = Persistence(OUT_OF_RANGE_S, clear_s=OUT_OF_RANGE_S)

    def read(self, now_s: float, mhr_bpm: float | None, notices: list[Notice]) -> tuple[float | None, float, str]:
        """The rate to show, its quality, and the state."""
        while self.tracking and self.tracking[0].emitted_s <= now_s:
            self._state = self.tracking.popleft().state
        pulse = self.pulse
        bpm = pulse.bpm(now_s)
        state = self._state or ("tracking" if bpm else "lost" if pulse.heard else "acquiring")
        out_of_range = not SLOWEST_BPM <= bpm <= FASTEST_BPM if bpm and state == "tracking" else None
        if out_of_range is not False:
            bpm = None
        notices += self._coincidence.step(now_s, now_s, bpm, mhr_bpm)
        if change := self._out_of_range.step(out_of_range):
            text = _RANGE_TEXTS[change]
            notices.append(Notice(now_s, now_s, "patient", "rate_out_of_range", change, text=text, heart=self._heart))
        return bpm, pulse.quality if bpm else 0.0, state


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
        self._fetus = _Fetus("fetal" if settings.fetuses > 1 else None, settings)
        self._twin = _Fetus("fetal2", settings) if settings.fetuses > 1 else None
        self._mother = MaternalPulse(settings.stale_s)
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
        self._mother.arriving += maternal
        self._fetus.pulse.arriving += fetal
        self._fetus.tracking += tracking
        if self._twin:
            self._twin.pulse.arriving += fetal2
            self._twin.tracking += tracking2
        rates: list[Rate] = []
        notices: list[Notice] = []
        while (now_s := self._ticks / RATE_HZ) <= clock:
            rates.append(self._rate(now_s, notices))
            self._ticks += 1
        return {"rates": rates, "notices": notices}

    def quiet_until_s(self) -> float:
        return self._ticks / RATE_HZ

    def _rate(self, now_s: float, notices: list[Notice]) -> Rate:
        mhr_bpm, maternal_quality = self._mother.bpm(now_s), self._mother.quality
        if not (mhr_bpm and SLOWEST_BPM <= mhr_bpm <= FASTEST_BPM):
            mhr_bpm, maternal_quality = None, 0.0
        activity = self._activity.popleft() if self._activity else math.nan
        known_activity = activity if math.isfinite(activity) else None
        fhr_bpm, quality, state = self._fetus.read(now_s, mhr_bpm, notices)
        twin = self._twin.read(now_s, mhr_bpm, notices) if self._twin else ()
        return Rate(now_s, now_s, fhr_bpm, mhr_bpm, quality, state, maternal_quality, known_activity, *twin)
