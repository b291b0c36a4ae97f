"""Abdominal ECG of a simulated labour, with known beats and episodes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamfecg.errors import InputError
from streamfecg.graph import Array
from streamfecg.kernels.jit import kernel
from streamfecg.sources.simulator.heart import (
    AFTER_S,
    BEFORE_S,
    FETAL,
    MATERNAL,
    VENTRICULAR,
    Heart,
    lead_vectors,
    other_vectors,
)
from streamfecg.sources.simulator.labour import Episode, Labour
from streamfecg.sources.simulator.rhythm import FASTEST_BPM, SLOWEST_BPM, Rhythm, Wander

CHUNK_VALUES = 32_000  # the signal is made in chunks of this size, so reads of any size see the same one
SLOW_HZ = 25  # drift and noise levels are interpolated from this rate
THORACIC_GAIN = 7.0
CONTRACTION_NOISE = 0.8  # muscle noise at a contraction's peak, over the resting noise
RESTING_TONE = 0.15  # the uterus at rest, over its burst
SKIRT = 0.35  # a real burst is strongest at 0.3-1 Hz, but reaches well beyond
TWIN_SWING_BPM = 10.0  # a twin with no rate of its own swings this far about the first's baseline, and so crosses it
TWIN_GAIN = 0.85
TOCO_REST, TOCO_RISE, TOCO_WANDER = 12.0, 55.0, 1.0  # in a tocometer's arbitrary units


class Simulator:
    """An endless recording, the same for one seed however it is read. docs/simulator.md explains the settings.

    After each `read`, `fetal_s`, `fetal2_s` and `maternal_s` hold the true R peaks within that block,
    `fetal_ectopic_s` and `maternal_ectopic_s` the ectopic ones among them, and `episodes` those that overlap it.
    """

    def __init__(
        self,
        fs: float = 1000,
        leads: int = 4,
        seed: int = 0,
        *,
        thoracic: int = 0,
        fetal_bpm: float | None = 140.0,
        maternal_bpm: float = 80.0,
        variability_bpm: float = 10.0,
        fetus_stops_s: float | None = None,
        episodes: Sequence[Episode] | None = None,
        fetal_ectopics: float = 0.0,
        maternal_ectopics: float = 0.0,
        fetal_uv: float = 25.0,
        maternal_uv: float = 140.0,
        noise_uv: float = 3.0,
        drift_uv: float = 20.0,
        mains_uv: float = 4.0,
        mains_hz: float = 50.0,
        fetuses: int = 1,
        fetal2_bpm: float | None = None,
        uterus_uv: float | None = None,
        toco: bool = False,
    ) -> None:
        _require(125, 48_000, fs=fs)
        _require(1, 64, leads=leads)
        _require(0, 64 - leads, thoracic=thoracic)
        _require(0, math.inf, seed=seed, fetus_stops_s=fetus_stops_s)
        _require(SLOWEST_BPM, FASTEST_BPM, fetal_bpm=fetal_bpm, fetal2_bpm=fetal2_bpm, maternal_bpm=maternal_bpm)
        _require(0, 100, variability_bpm=variability_bpm, mains_hz=mains_hz)
        _require(0, 0.5, fetal_ectopics=fetal_ectopics, maternal_ectopics=maternal_ectopics)
        _require(0, 1e6, fetal_uv=fetal_uv, maternal_uv=maternal_uv)
        _require(0, 1e6, noise_uv=noise_uv, drift_uv=drift_uv, mains_uv=mains_uv, uterus_uv=uterus_uv)
        if fetuses not in (1, 2):
            raise InputError(f"the simulator's fetuses is {fetuses!r}; it must be 1 or 2")
        if fetuses == 1 and (fetal2_bpm or any(episode.fetus == 2 for episode in episodes or ())):
            raise InputError("a rate or an episode of the second fetus needs fetuses to be 2")
        if fetuses == 2 and fetal_bpm is None:
            raise InputError("there cannot be both two fetuses and none")
        self.fs = float(fs)
        self.reference = tuple(f"Thorax_{k + 1}" for k in range(thoracic))
        self.toco = "TOCO" if toco else None
        self.channels = (*(f"Abdomen_{k + 1}" for k in range(leads)), *self.reference, *(["TOCO"] if toco else []))
        self.samples = 0
        self.fetal_s = self.fetal2_s = self.maternal_s = self.fetal_ectopic_s = self.maternal_ectopic_s = np.empty(0)
        self.episodes: list[Episode] = []

        # Each part draws from a generator of its own, so that changing one leaves the others as they were.
        course, mother, fetus, chest, body, self._noise, twin, uterus = np.random.default_rng(seed).spawn(8)
        self._labour = Labour(course, episodes, twin.spawn(1)[0] if fetuses == 2 else None)
        stops_s = 0.0 if fetal_bpm is None else math.inf if fetus_stops_s is None else fetus_stops_s
        fetal_bpm = fetal_bpm or 140.0
        self._fetal = Rhythm(fetus, self._labour, 1, fetal_bpm, variability_bpm, fetal_ectopics, stops_s)
        self._maternal = Rhythm(mother, self._labour, None, maternal_bpm, 7.0, maternal_ectopics)

        fetal_views = np.pad(lead_vectors(fetus.spawn(1)[0], leads), ((0, 0), (0, thoracic)))
        maternal_views = lead_vectors(mother.spawn(1)[0], leads)
        if thoracic:
            maternal_views = np.hstack([maternal_views, THORACIC_GAIN * lead_vectors(chest, thoracic)])
        self._hearts = [
            (self._fetal, Heart(FETAL, FETAL, fetal_bpm / 140, self.fs, fetal_uv * fetal_views)),
            (self._maternal, Heart(MATERNAL, VENTRICULAR, maternal_bpm / 80, self.fs, maternal_uv * maternal_views)),
        ]
        self._twin: Rhythm | None = None
        if fetuses == 2:
            bpm, swing_bpm = (fetal2_bpm, 0.0) if fetal2_bpm else (fetal_bpm, TWIN_SWING_BPM)
            self._twin = Rhythm(twin, self._labour, 2, bpm, variability_bpm, fetal_ectopics, swing_bpm=swing_bpm)
            views = np.pad(other_vectors(twin.spawn(1)[0], fetal_views[:, :leads]), ((0, 0), (0, thoracic)))
            self._hearts.append((self._twin, Heart(FETAL, FETAL, bpm / 140, self.fs, TWIN_GAIN * fetal_uv * views)))

        width = leads + thoracic
        self._breath_hz = body.uniform(0.22, 0.32)
        self._drift = Wander(body, 0.03, 0.3, tones=6, width=width)
        self._slow_wave = Wander(body, 0.01, 0.04, tones=4, width=width)  # a contraction stretches the skin
        self._burst = Wander(uterus, 0.3, 1.0, tones=24, width=width)
        self._skirt = Wander(uterus, 0.1, 2.0, tones=40, width=width)
        self._belt = Wander(uterus, 0.005, 0.35, tones=8) if toco else None
        self._uterus_uv = 2 * drift_uv if uterus_uv is None else uterus_uv
        self._abdominal = np.arange(width) < leads
        self._drift_uv = drift_uv
        self._noise_uv = noise_uv * math.sqrt(self.fs / 1000)  # the same density at every rate
        self._mains_hz = mains_hz
        self._mains_uv = mains_uv * body.uniform(0.3, 1, width) * np.exp(1j * body.uniform(-1, 1, width))
        self._chunk_samples = min(CHUNK_VALUES // width, round(8 * self.fs))
        self._chunk = np.empty((0, len(self.channels)))
        self._made = 0

    def read(self, samples: int) -> Array:
        """The next (samples, channels) microvolts."""
        start_s, end_s = self.samples / self.fs, (self.samples + samples) / self.fs
        uv = np.empty((samples, len(self.channels)))
        filled = 0
        while filled < samples:
            if not len(self._chunk):
                self._chunk = self._make_chunk(keep_from_s=start_s - AFTER_S)
            count = min(samples - filled, len(self._chunk))
            uv[filled : filled + count] = self._chunk[:count]
            self._chunk = self._chunk[count:]
            filled += count
        self.samples += samples
        self.fetal_s, ectopic = self._fetal.between(start_s, end_s)
        self.fetal_ectopic_s = self.fetal_s[ectopic]
        if self._twin:
            self.fetal2_s = self._twin.between(start_s, end_s)[0]
        self.maternal_s, ectopic = self._maternal.between(start_s, end_s)
        self.maternal_ectopic_s = self.maternal_s[ectopic]
        self.episodes = self._labour.between(start_s, end_s)
        return uv

    def _make_chunk(self, keep_from_s: float) -> Array:
        start_s, end_s = self._made / self.fs, (self._made + self._chunk_samples) / self.fs
        self._made += self._chunk_samples
        self._labour.forget(keep_from_s)
        uv = self._background(start_s, end_s)
        for rhythm, heart in self._hearts:
            rhythm.forget(keep_from_s)
            times_s, ectopic = rhythm.between(start_s - AFTER_S, end_s + BEFORE_S)
            heart.add(uv, start_s, times_s, ectopic, np.sin(2 * np.pi * self._breath_hz * times_s))
        return uv if self._belt is None else np.column_stack([uv, self._toco(self._belt, start_s, end_s)])

    def _effort(self, grid_s: Array) -> Array:
        """0 at rest, and 1 at the height of a contraction."""
        contractions = (e for e in self._labour.between(grid_s[0], grid_s[-1]) if e.kind == "contraction")
        return sum((episode.envelope(grid_s) for episode in contractions), np.zeros(len(grid_s)))

    def _toco(self, belt: Wander, start_s: float, end_s: float) -> Array:
        grid_s = _slow_grid(start_s, end_s)
        units = TOCO_REST + TOCO_RISE * self._effort(grid_s) + TOCO_WANDER * belt.at(grid_s)[:, 0]
        return np.interp(start_s + np.arange(self._chunk_samples) / self.fs, grid_s, units)

    def _background(self, start_s: float, end_s: float) -> Array:
        """Noise, drift and mains. A contraction adds muscle noise, a slow wave, and the uterus's own burst."""
        grid_s = _slow_grid(start_s, end_s)
        effort = np.outer(self._effort(grid_s), self._abdominal)
        strength = RESTING_TONE * self._abdominal + (1 - RESTING_TONE) * effort
        burst = math.sqrt(1 - SKIRT**2) * self._burst.at(grid_s) + SKIRT * self._skirt.at(grid_s)
        uterus = strength * burst + effort * self._slow_wave.at(grid_s)
        drift = self._drift_uv * self._drift.at(grid_s) + self._uterus_uv * uterus
        noise = self._noise_uv * (1 + CONTRACTION_NOISE * effort)
        uv = self._noise.standard_normal((self._chunk_samples, len(self._abdominal)))
        mains = self._mains_uv * np.exp(2j * np.pi * self._mains_hz * start_s)
        turn = np.exp(2j * np.pi * self._mains_hz / self.fs)
        _shape_background(uv, max(0.0, start_s - grid_s[0]) * SLOW_HZ, SLOW_HZ / self.fs, noise, drift, mains, turn)
        return uv


def _slow_grid(start_s: float, end_s: float) -> Array:
    return np.arange(math.floor(start_s * SLOW_HZ), math.ceil(end_s * SLOW_HZ) + 2) / SLOW_HZ


@dataclass(frozen=True, eq=False)
class Simulation:
    """A whole recording and its truth."""

    uv: Array  # (samples, channels)
    fs: float
    channels: tuple[str, ...]
    reference: tuple[str, ...]
    fetal_s: Array
    maternal_s: Array
    fetal_ectopic_s: Array
    maternal_ectopic_s: Array
    episodes: list[Episode]
    fetal2_s: Array = field(default_factory=lambda: np.empty(0))
    toco: str | None = None  # the name of the tocometer's channel


def simulate(duration_s: float, **settings: Any) -> Simulation:
    """The first `duration_s` of `Simulator(**settings)`."""
    _require(0, 1e7, duration_s=duration_s)
    source = Simulator(**settings)
    uv = source.read(round(duration_s * source.fs))
    beats = (source.fetal_s, source.maternal_s, source.fetal_ectopic_s, source.maternal_ectopic_s)
    return Simulation(
        uv, source.fs, source.channels, source.reference, *beats, source.episodes, source.fetal2_s, source.toco
    )


def _require(low: float, high: float, **values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not low <= value <= high:
            allowed = f"from {low:g} to {high:g}" if high < math.inf else f"{low:g} or more"
            raise InputError(f"the simulator's {name} is {value:g}; it must be {allowed}")


@kernel
def _shape_background(
    uv: Array, first: float, step: float, noise: Array, drift: Array, mains: Array, turn: complex
) -> None:
    """Turns unit white noise into the background. Sample k lies at row first + k * step of `noise` and `drift`."""
    phasor = 1 + 0j
    for sample in range(len(uv)):
        position = first + sample * step
        row = int(position)
        share = position - row
        for lead in range(uv.shape[1]):
            level = drift[row, lead] + share * (drift[row + 1, lead] - drift[row, lead])
            uv[sample, lead] = noise[row, lead] * uv[sample, lead] + level + (mains[lead] * phasor).real
        phasor *= turn
