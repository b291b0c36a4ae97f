"""Warns when the fetal rate may be the mother's."""

from __future__ import annotations

import math

from streamfecg.clinical.persistence import Persistence
from streamfecg.clinical.spell import TICK_S
from streamfecg.events import Heart, Notice

# Two rates that have met soon meet again, so the warning waits for them this long:
NEAR_S = 60.0  # while they are within twice the limit
BRADYCARDIA_S = 300.0  # while the fetal rate is in the mother's range: each contraction lifts hers towards it
BRADYCARDIA_BPM = 110.0
TEXTS = {"start": "coincide: check the fetal heart", "end": "differ again"}


class Coincidence:
    """Takes the two rates four times a second. While either rate is blank, nothing says that they differ."""

    def __init__(self, within_bpm: float, delay_s: float, heart: Heart | None = None) -> None:
        self._within_bpm, self._heart = within_bpm, heart
        self._together = Persistence(delay_s, clear_s=delay_s)
        self._apart_s = math.inf

    def step(
        self, time_s: float, emitted_s: float, fetal_bpm: float | None, maternal_bpm: float | None
    ) -> list[Notice]:
        state = self._together.step(self._coincide(fetal_bpm, maternal_bpm) if fetal_bpm and maternal_bpm else None)
        if state is None:
            return []
        text = f"The fetal and maternal rates {TEXTS[state]}."
        return [Notice(time_s, emitted_s, "technical", "coincidence", state, text=text, heart=self._heart)]

    def _coincide(self, fetal_bpm: float, maternal_bpm: float) -> bool:
        apart_bpm = abs(fetal_bpm - maternal_bpm)
        self._apart_s = 0.0 if apart_bpm <= self._within_bpm else self._apart_s + TICK_S
        if self._together.raised and fetal_bpm < BRADYCARDIA_BPM:
            return self._apart_s <= BRADYCARDIA_S
        if self._together.raised and apart_bpm <= 2 * self._within_bpm:
            return self._apart_s <= NEAR_S
        return self._apart_s == 0
