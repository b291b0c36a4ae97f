"""The traces of an ordinary fetal monitor, as the Rate events that the clinical nodes read."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfecg.clinical.coincidence import Coincidence
from streamfecg.clinical.ctg.trace import PLAUSIBLE_BPM
from streamfecg.clinical.spell import TICK_S
from streamfecg.events import Heart, Notice, Rate
from streamfecg.graph import EVENTS, OPTIONAL_SIGNAL, SIGNAL, Array, Node, Stream

MIN_FS = 0.2  # a slower trace cannot show a deceleration of 15 s
ROUNDING = 1e-6  # of a sample


class RecordedRates(Node):
    """Four times a second, the latest sample of each input's first channel.

    `fetal` and `maternal` are in bpm; 0, NaN and any rate that no heart has are lost signal. `activity` is the
    uterine trace, 0 to 100, with NaN for unknown. A monitor gives no quality, so a known rate has quality 1.
    `fetal2` is a twin's rate. A transducer that has slipped onto the mother raises the alarm `coincidence`.
    """

    inputs = {"fetal": SIGNAL, "maternal": OPTIONAL_SIGNAL, "activity": OPTIONAL_SIGNAL, "fetal2": OPTIONAL_SIGNAL}
    outputs = {"rates": EVENTS, "notices": EVENTS}

    @dataclass(frozen=True)
    class Settings:
        coincidence_bpm: float = 5.0
        coincidence_s: float = 3.0

    settings: Settings

    def setup(
        self,
        fetal: Stream,
        maternal: Stream | None = None,
        activity: Stream | None = None,
        fetal2: Stream | None = None,
    ) -> dict[str, Stream]:
        limits = self.settings.coincidence_bpm, self.settings.coincidence_s
        if min(limits) <= 0:
            raise ValueError("coincidence_bpm and coincidence_s must be positive")
        if fetal.fs < MIN_FS:
            raise ValueError(f"the trace has {fetal.fs:g} samples a second; it needs at least {MIN_FS:g}")
        self._stream = fetal
        self._samples = self._ticks = 0
        self._last = np.full((1, 4), np.nan)
        hearts: tuple[Heart | None, ...] = ("fetal", "fetal2") if fetal2 else (None,)
        self._coincidences = {heart: Coincidence(*limits, heart) for heart in hearts}
        self._found: set[Heart | None] = set()
        return {}

    def process(
        self, fetal: Array, maternal: Array | None = None, activity: Array | None = None, fetal2: Array | None = None
    ) -> dict[str, Any]:
        columns = [
            np.full(len(fetal), np.nan) if block is None else block[:, 0]
            for block in (fetal, fetal2, maternal, activity)
        ]
        rows = np.concatenate([self._last, np.column_stack(columns)])
        first, self._last = self._samples - 1, rows[-1:].copy()
        self._samples += len(fetal)
        rates: list[Rate] = []
        notices: list[Notice] = []
        # A tick between two samples waits for the later one, since only samples move the clock.
        while (needed := math.ceil(self._position() - ROUNDING)) < self._samples:
            row = rows[math.floor(self._position() + ROUNDING) - first]
            rates.append(self._next_rate(row, self._stream.ready_s(needed), notices))
        return {"rates": rates, "notices": notices}

    def flush(self) -> dict[str, Any]:
        rates: list[Rate] = []
        notices: list[Notice] = []
        while self._position() + ROUNDING < self._samples:
            rates.append(self._next_rate(self._last[0], self._stream.ready_s(self._samples), notices))
        return {"rates": rates, "notices": notices}

    def _position(self) -> float:
        """Of the next tick, in samples."""
        return self._ticks * TICK_S * self._stream.fs

    def _next_rate(self, row: Array, emitted_s: float, notices: list[Notice]) -> Rate:
        *hearts, activity = row.tolist()
        *fetuses, maternal = (bpm if PLAUSIBLE_BPM[0] < bpm < PLAUSIBLE_BPM[1] else None for bpm in hearts)
        time_s = self._ticks * TICK_S
        self._ticks += 1
        emitted_s = max(time_s, emitted_s)
        readings: list[Any] = []  # the rate, quality and state of each fetus in turn
        for (heart, coincidence), bpm in zip(self._coincidences.items(), fetuses, strict=False):
            if bpm:
                self._found.add(heart)
            state = "tracking" if bpm else "lost" if heart in self._found else "acquiring"
            readings += bpm, float(bpm is not None), state
            notices += coincidence.step(time_s, emitted_s, bpm, maternal)
        bpm, quality, state, *twin = readings
        activity = min(max(activity, 0.0), 100.0) if math.isfinite(activity) else None
        return Rate(time_s, emitted_s, bpm, maternal, quality, state, float(maternal is not None), activity, *twin)
