"""The course of a simulated labour: contractions, and how each fetus answers them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamfecg.errors import InputError
from streamfecg.graph import Array

KINDS = ("acceleration", "deceleration", "contraction")
PATTERNS = ("variable", "late", "early")  # in the order in which a random labour first shows them
ACCELERATION_CHANCE, DECELERATION_CHANCE = 0.6, 0.4  # in each rest, and at each contraction
RECOVERY_S = 10.0  # from a deceleration to the next acceleration, at least


@dataclass(frozen=True)
class Episode:
    """A smooth rise over `ramp_s`, a plateau, and a smooth fall, all within `duration_s`.

    `size_bpm` is how far the fetal rate departs from its baseline; for a contraction, the mother's.
    `pattern` names the shape that a random labour gave a deceleration: early, late or variable.
    """

    kind: Literal["acceleration", "deceleration", "contraction"]
    start_s: float
    duration_s: float
    size_bpm: float
    ramp_s: float = 10.0
    fetus: int = 1  # whose rate moves; a contraction is the same for both
    pattern: str | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"an episode is one of {', '.join(KINDS)}, not {self.kind!r}")
        numbers = (self.start_s, self.duration_s, self.size_bpm, self.ramp_s)
        if not all(map(math.isfinite, numbers)) or self.duration_s <= 0 or self.ramp_s <= 0 or self.size_bpm < 0:
            raise InputError("an episode needs a finite start, a positive duration and ramp, and a size of 0 or more")
        if self.fetus not in (1, 2):
            raise InputError(f"an episode's fetus is 1 or 2, not {self.fetus!r}")

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s

    @property
    def gradual(self) -> bool:
        """Such a deceleration is a smooth U, with a visible onset and little variability."""
        return self.pattern in ("early", "late")

    def envelope(self, time_s: Array) -> Array:
        """0 outside the episode, 1 on its plateau."""
        inside_s = np.minimum(time_s - self.start_s, self.end_s - time_s)
        rise = np.clip(inside_s / min(self.ramp_s, self.duration_s / 2), 0, 1)
        return rise * (2 - rise) if self.gradual else 0.5 - 0.5 * np.cos(np.pi * rise)


class Labour:
    """The episodes of a script, or without one, of an endless labour with a contraction about every 3 minutes."""

    def __init__(
        self, rng: np.random.Generator, script: Sequence[Episode] | None, twin: np.random.Generator | None
    ) -> None:
        """`twin` draws the episodes of a second fetus, so that the first's are the same with it and without."""
        self._rng, self._twin = rng, twin
        self._patterns = rng.spawn(1)[0]
        self._recovered_s = {1: 0.0, 2: 0.0}  # by fetus
        self._cycles = 0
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
        draw, rest_s = self._rng.uniform, self._planned_s
        if rest_s == 0 or draw() < ACCELERATION_CHANCE:
            self._accelerate(self._rng, rest_s, fetus=1)
        contraction = Episode("contraction", rest_s + draw(110, 140), draw(60, 80), draw(6, 14), ramp_s=30.0)
        self._episodes.append(contraction)
        falls = rest_s == 0 or draw() < DECELERATION_CHANCE
        variable = _variable(self._rng, contraction, fetus=1) if falls else None
        showing = self._cycles < len(PATTERNS)
        pattern = PATTERNS[self._cycles if showing else self._patterns.integers(len(PATTERNS))]
        if variable and pattern == "variable":
            self._decelerate(variable)
        elif variable or showing:
            self._decelerate(_gradual(self._patterns, contraction, pattern, fetus=1))
        if twin := self._twin:
            if twin.uniform() < ACCELERATION_CHANCE:
                self._accelerate(twin, rest_s - twin.uniform(0, 25), fetus=2)
            if twin.uniform() < DECELERATION_CHANCE:
                pattern = PATTERNS[twin.integers(len(PATTERNS))]
                abrupt = pattern == "variable"
                self._decelerate(_variable(twin, contraction, 2) if abrupt else _gradual(twin, contraction, pattern, 2))
        self._planned_s = contraction.end_s
        self._cycles += 1

    def _accelerate(self, rng: np.random.Generator, rest_s: float, fetus: int) -> None:
        draw = rng.uniform
        episode = Episode("acceleration", rest_s + draw(30, 45), draw(38, 48), draw(22, 30), fetus=fetus)
        if episode.start_s > self._recovered_s[fetus]:  # a late deceleration reaches into the rest
            self._episodes.append(episode)

    def _decelerate(self, episode: Episode) -> None:
        self._episodes.append(episode)
        self._recovered_s[episode.fetus] = episode.end_s + RECOVERY_S


def _variable(rng: np.random.Generator, contraction: Episode, fetus: int) -> Episode:
    """Abrupt and deep."""
    draw = rng.uniform
    start_s = contraction.start_s + draw(5, 15)
    return Episode("deceleration", start_s, draw(45, 60), draw(26, 42), 18.0, fetus, "variable")


def _gradual(rng: np.random.Generator, contraction: Episode, pattern: str, fetus: int) -> Episode:
    """Early: shallow, with its nadir at the contraction's peak. Late: it starts about when the contraction peaks."""
    draw = rng.uniform
    duration_s = draw(80, 88)  # so that the fall takes over 30 s even from where it is first seen
    if pattern == "late":
        lag_s, size_bpm = draw(28, 36), draw(28, 36)
    else:
        lag_s, size_bpm = (contraction.duration_s - duration_s) / 2 + draw(-2, 2), draw(24, 27)
    return Episode("deceleration", contraction.start_s + lag_s, duration_s, size_bpm, duration_s / 2, fetus, pattern)
