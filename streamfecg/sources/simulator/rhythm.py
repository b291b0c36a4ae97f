"""When the simulated hearts beat."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.sources.simulator.labour import Labour

GRID_HZ = 10  # rates are integrated into beat times on this grid
SLOWEST_BPM, FASTEST_BPM = 30.0, 350.0
PREMATURITY = 0.35  # an ectopic beat comes this share of an interval early
GRADUAL_CALM = 0.6  # the share of the variability that is gone at the nadir of a gradual deceleration
SWING_PERIOD_S = 240.0


class Wander:
    """A smooth random signal of unit variance, as a sum of tones: any stretch can be had without state."""

    def __init__(self, rng: np.random.Generator, low_hz: float, high_hz: float, tones: int, width: int = 1) -> None:
        steps = (np.arange(tones) + rng.uniform(size=tones)) / tones  # even in log frequency, so pink
        self._omega = 2 * np.pi * low_hz * (high_hz / low_hz) ** steps
        self._phase = rng.uniform(0, 2 * np.pi, tones)
        weights = rng.uniform(0.5, 1, (tones, width)) * rng.choice([-1, 1], (tones, width))
        self._weights = weights * np.sqrt(2 / np.sum(weights**2, axis=0))

    def at(self, time_s: Array) -> Array:
        """(times, width)"""
        return np.sin(time_s[:, None] * self._omega + self._phase) @ self._weights


class Rhythm:
    """One heart's beat times: the moments at which the integral of its rate passes a whole number."""

    SPAN_S = 30

    def __init__(
        self,
        rng: np.random.Generator,
        labour: Labour,
        fetus: int | None,
        bpm: float,
        variability_bpm: float,
        ectopics: float,
        stops_s: float = math.inf,
        swing_bpm: float = 0.0,
    ) -> None:
        """`fetus` is 1 or 2, or None for the mother. The baseline swings slowly by `swing_bpm` either side of `bpm`."""
        self._rng, self._labour, self._fetus, self._swing_bpm = rng, labour, fetus, swing_bpm
        self._bpm, self._ectopics, self._stops_s = bpm, ectopics, stops_s
        self._deviation_bpm = variability_bpm / 4.4  # a minute's range is about 4.4 standard deviations
        self._wander = Wander(rng, 0.015, 0.4, tones=12)
        self._cycles = rng.uniform(0.1, 0.5)
        self._planned_s = 0
        self._times_s = np.empty(0)
        self._ectopic = np.empty(0, bool)

    def between(self, start_s: float, end_s: float) -> tuple[Array, Array]:
        """The beat times, and which of the beats are ectopic."""
        while self._planned_s < end_s + 1:  # an ectopic beat of the next span may come before that span
            self._plan_span()
        first, last = np.searchsorted(self._times_s, [start_s, min(end_s, self._stops_s)])
        return self._times_s[first:last], self._ectopic[first:last]

    def forget(self, before_s: float) -> None:
        first = np.searchsorted(self._times_s, before_s)
        self._times_s, self._ectopic = self._times_s[first:], self._ectopic[first:]

    def _plan_span(self) -> None:
        grid_s = self._planned_s + np.arange(self.SPAN_S * GRID_HZ + 1) / GRID_HZ
        variability = self._deviation_bpm * self._wander.at(grid_s)[:, 0]
        bpm = self._bpm + variability + self._swing_bpm * np.cos(2 * np.pi * grid_s / SWING_PERIOD_S)
        for episode in self._labour.between(grid_s[0], grid_s[-1]):
            if self._fetus == (None if episode.kind == "contraction" else episode.fetus):
                change_bpm = -episode.size_bpm if episode.kind == "deceleration" else episode.size_bpm
                bpm += episode.envelope(grid_s) * (change_bpm - episode.gradual * GRADUAL_CALM * variability)
        hz = np.clip(bpm, SLOWEST_BPM, FASTEST_BPM) / 60
        cycles = self._cycles + np.concatenate([[0], np.cumsum(hz[1:] + hz[:-1]) / (2 * GRID_HZ)])
        times_s = np.interp(np.arange(1, math.floor(cycles[-1]) + 1), cycles, grid_s)
        ectopic = self._rng.uniform(size=len(times_s)) < self._ectopics
        ectopic[1:] &= ~ectopic[:-1]  # never two in a row
        ectopic[0] &= len(self._ectopic) > 0 and not self._ectopic[-1]
        times_s -= ectopic * PREMATURITY / np.interp(times_s, grid_s, hz)
        self._times_s = np.concatenate([self._times_s, times_s])
        self._ectopic = np.concatenate([self._ectopic, ectopic])
        self._cycles = cycles[-1] % 1
        self._planned_s += self.SPAN_S
