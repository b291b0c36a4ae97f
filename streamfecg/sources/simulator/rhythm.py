"""When the simulated hearts beat, and the course of a simulated labour."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamfecg.errors import InputError
from streamfecg.graph import Array

GRID_HZ = 10  # rates are integrated into beat times on this grid
SLOWEST_BPM, FASTEST_BPM = 30.0, 300.0
PREMATURITY = 0.35  # an ectopic beat comes this share of an interval early
KINDS = ("acceleration", "deceleration", "contraction")


@dataclass(frozen=True)
class Episode:
    """A smooth rise over `ramp_s`, a plateau, and a smooth fall, all within `duration_s`.

    `size_bpm` is how far the fetal rate departs from its baseline; for a contraction, the mother's.
    """

    kind: Literal["acceleration", "deceleration", "contraction"]
    start_s: float
    duration_s: float
    size_bpm: float
    ramp_s: float = 10.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"an episode is one of {', '.join(KINDS)}, not {self.kind!r}")
        numbers = (self.start_s, self.duration_s, self.size_bpm, self.ramp_s)
        if not all(map(math.isfinite, numbers)) or self.duration_s <= 0 or self.ramp_s <= 0 or self.size_bpm < 0:
            raise InputError("an episode needs a finite start, a positive duration and ramp, and a size of 0 or more")

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s

    def envelope(self, time_s: Array) -> Array:
        """0 outside the episode, 1 on its plateau."""
        inside_s = np.minimum(time_s - self.start_s, self.end_s - time_s)
        return 0.5 - 0.5 * np.cos(np.pi * np.clip(inside_s / min(self.ramp_s, self.duration_s / 2), 0, 1))


class Labour:
    """The episodes of a script, or without one, of an endless labour with a contraction about every 3 minutes."""

    def __init__(self, rng: np.random.Generator, script: Sequence[Episode] | None) -> None:
        self._rng = rng
        self._episodes = sorted(script or (), key=lambda episode: episode.start_s)
        self._planned_s = 0.0 if script is None else math.inf

    def between(self, start_s: float, end_s: float) -> list[Episode]:
        while self._planned_s < end_s:
            self._plan_cycle()
        return [episode for episode in self._episodes if episode.start_s < end_s and episode.end_s > start_s]

    def forget(self, before_s: float) -> None:
        self._episodes = [episode for episode in self._episodes if episode.end_s > before_s]

    def _plan_cycle(self) -> None:
        """A rest, often with an acceleration, then a contraction, often with a deceleration."""
        draw, now_s = self._rng.uniform, self._planned_s
        if now_s == 0 or draw() < 0.6:
            self._episodes.append(Episode("acceleration", now_s + draw(30, 45), draw(38, 48), draw(22, 30)))
        contraction = Episode("contraction", now_s + draw(110, 140), draw(60, 80), draw(6, 14), ramp_s=30.0)
        self._episodes.append(contraction)
        if now_s == 0 or draw() < 0.4:
            onset_s = contraction.start_s + draw(5, 15)
            self._episodes.append(Episode("deceleration", onset_s, draw(45, 60), draw(26, 42), ramp_s=18.0))
        self._planned_s = contraction.end_s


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
        responses: dict[str, float],
        bpm: float,
        variability_bpm: float,
        ectopics: float,
        stops_s: float = math.inf,
    ) -> None:
        """`responses` gives the sign with which each kind of episode moves this heart's rate."""
        self._rng, self._labour, self._responses = rng, labour, responses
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
        bpm = self._bpm + self._deviation_bpm * self._wander.at(grid_s)[:, 0]
        for episode in self._labour.between(grid_s[0], grid_s[-1]):
            bpm += self._responses.get(episode.kind, 0) * episode.size_bpm * episode.envelope(grid_s)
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
