"""Chooses the few seconds of waves that the report prints, and keeps no more."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from streamfecg.events import Beat, Rate, Wave

SAMPLE_S = 5.0
STEADY_S = 15.0  # the sample is the middle of the first stretch this long with every fetal rate
SETTLED_S = 40.0  # ... that ends after this, when the averages have settled
KEPT_S = 30.0  # of waves and beats, until then


@dataclass(frozen=True)
class Sample:
    start_s: float
    waves: dict[str, Wave]  # by name; each begins at start_s
    beats: list[Beat]


class Sampler:
    def __init__(self) -> None:
        self._waves: dict[str, deque[Wave]] = {}
        self._beats: deque[Beat] = deque()
        self._blank_s = 0.0  # when a fetal rate was last unknown
        self._sample_s: float | None = None
        self._sample: Sample | None = None

    @property
    def done(self) -> bool:
        return self._sample is not None

    def add(self, event: Rate | Beat | Wave) -> None:
        if self.done:
            return
        if isinstance(event, Beat):
            self._beats.append(event)
        elif isinstance(event, Wave):
            self._waves.setdefault(event.name, deque()).append(event)
        elif event.fhr_bpm is None or (event.state2 is not None and event.fhr2_bpm is None):
            self._blank_s = event.time_s
        elif self._sample_s is None and event.time_s >= max(self._blank_s + STEADY_S, SETTLED_S):
            self._sample_s = math.floor(event.time_s - (STEADY_S + SAMPLE_S) / 2)

    def sample(self) -> Sample | None:
        """In a short recording, or one with no steady fetal rate, it comes from near the end."""
        if self._sample or not self._waves:
            return self._sample
        end_s = min(_end_s(waves[-1]) for waves in self._waves.values())
        return self._cut(max(0, math.floor(end_s - SAMPLE_S - 1)) if self._sample_s is None else self._sample_s)

    def settle(self, now_s: float) -> None:
        """Cuts the sample once its waves are in. Until it is chosen, drops what is too old for it."""
        start_s = self._sample_s
        if start_s is not None and self._waves:
            if all(_end_s(waves[-1]) >= start_s + SAMPLE_S for waves in self._waves.values()):
                self._sample = self._cut(start_s)
                self._waves.clear()
                self._beats.clear()
            return
        for waves in self._waves.values():
            while _end_s(waves[0]) < _end_s(waves[-1]) - KEPT_S:
                waves.popleft()
        while self._beats and self._beats[0].time_s < now_s - KEPT_S:
            self._beats.popleft()

    def _cut(self, start_s: float) -> Sample:
        cut = {}
        for name, waves in self._waves.items():
            first = waves[0]
            skipped = max(0, round((start_s - first.time_s) * first.fs))
            uv = np.concatenate([wave.uv for wave in waves])[skipped : skipped + round(SAMPLE_S * first.fs)]
            if len(uv):
                cut[name] = Wave(start_s, waves[-1].emitted_s, name, first.fs, first.leads, uv.astype(np.float64))
        return Sample(start_s, cut, [beat for beat in self._beats if 0 <= beat.time_s - start_s < SAMPLE_S])


def _end_s(wave: Wave) -> float:
    return wave.time_s + len(wave.uv) / wave.fs
