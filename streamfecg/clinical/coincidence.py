"""Warns when the fetal rate may be the mother's."""

from __future__ import annotations

from streamfecg.events import Notice, Rate

TICK_S = 0.25


class Coincidence:
    """Takes each Rate in turn, four a second."""

    def __init__(self, within_bpm: float, delay_s: float) -> None:
        self._within_bpm, self._delay_s = within_bpm, delay_s
        self._raised, self._contrary_s = False, 0.0

    def step(self, rate: Rate) -> list[Notice]:
        together = bool(rate.fhr_bpm and rate.mhr_bpm and abs(rate.fhr_bpm - rate.mhr_bpm) <= self._within_bpm)
        self._contrary_s = self._contrary_s + TICK_S if together != self._raised else 0.0
        if self._contrary_s <= self._delay_s:
            return []
        self._raised, self._contrary_s = together, 0.0
        state, text = ("start", "coincide: check the fetal heart") if together else ("end", "differ again")
        text = f"The fetal and maternal rates {text}."
        return [Notice(rate.time_s, rate.emitted_s, "technical", "coincidence", state, text=text)]
