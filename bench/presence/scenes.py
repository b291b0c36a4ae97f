"""The corpus: each scene is a mother, perhaps fetuses and perhaps a mimic, and is made from its number alone."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import hearts
import mimics
import numpy as np
from hearts import ABDOMINAL_FS, Rng
from records import DATA, read

from streamfecg.graph import Array
from streamfecg.sources.simulator import simulate

HER_UV = 100.0
SCENE_S, ADULT_S = 60, 80
FITTED_SCENES = 945  # scenes with higher numbers are for testing

# Never fitted on. None of these pregnancies is cut from `adfecgdb`.
HELD_OUT_RECORDS = {"106", "202", "221", "223", *(f"a{k:02}" for k in (9, 11, 21, 27, 34, 37, 39, 42, 45, 49))}
HELD_OUT_KINDS = {"relay", "chirp", "sawtooth", "hiccups", "wenckebach", "sinusoidal"}

RHYTHMS = (
    *("normal",) * 4,
    *("flat", "slow", "fast") * 2,
    *("too fast", "deceleration", "switch", "ectopic", "bigeminy", "chaotic", "wenckebach", "sinusoidal"),
)
FAMILIES = (
    *("adult",) * 4,
    "pregnancy",
    *("faint", "transplant", "faint", "pregnancy", "pregnancy"),
    *("rhythm",) * 4,
    *("machine",) * 2,
    *("beside a machine", "body", "stops", "twins", "no fetus"),
)


@dataclass
class Scene:
    family: str
    fs: float = 0.0
    uv: Array = field(default_factory=lambda: np.empty((0, 0)))  # the thoracic leads come last
    thoracic: int = 0
    maternal_s: Array | None = None
    fetuses_s: list[Array] = field(default_factory=list)
    recorded_s: Array | None = None  # the beats of a real pregnancy's fetus, also where they were taken out
    pulses_s: Array | None = None
    parts: list[str] = field(default_factory=list)  # the recordings and kinds in it

    @property
    def leads(self) -> int:
        return self.uv.shape[1] - self.thoracic

    @property
    def duration_s(self) -> float:
        return len(self.uv) / self.fs

    @property
    def held_out(self) -> str:
        """ "kind", "record" or ""."""
        return "kind" if HELD_OUT_KINDS & set(self.parts) else "record" if HELD_OUT_RECORDS & set(self.parts) else ""


def scene(number: int) -> Scene:
    rng, made = np.random.default_rng(number), Scene(FAMILIES[number % len(FAMILIES)])
    family = made.family
    if family in ("pregnancy", "faint"):
        _pregnancy(made, rng, 1.0 if family == "pregnancy" else None)
    elif family == "adult":
        _adult(made, rng, ADULT_S, plain=rng.random() < 0.6)
    elif family == "no fetus":
        _pregnancy(made, rng, 0.0) if rng.random() < 0.6 else _noise(made, rng)
    elif family == "transplant":  # early in pregnancy, the QRS is both faint and narrow
        _pregnancy(made, rng, 0.0) if rng.random() < 0.5 else _adult(made, rng, SCENE_S)
        _add_fetus(made, rng, str(rng.choice(["normal", "normal", "flat", "deceleration"])), faint=True)
    elif family in ("stops", "twins") and rng.random() < 0.6:
        _pregnancy(made, rng, 1.0, stops=family == "stops")
    else:
        _adult(made, rng, SCENE_S) if rng.random() < 0.8 else _simulated(made, rng)
        if family not in ("machine", "body"):
            stops = family == "stops" or (family == "beside a machine" and rng.random() < 0.35)
            _add_fetus(made, rng, rng.choice(RHYTHMS) if family == "rhythm" else "normal", stops)
    if family == "twins":
        _add_fetus(made, rng, "normal", stops=rng.random() < 0.2)
    elif family in ("machine", "beside a machine"):
        _add_machine(made, rng)
    elif family == "body":
        _add_body(made, rng)
    if rng.random() < 0.1:
        _add_mishap(made, rng)
    return made


def _log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _pick(rng: Rng, made: Scene, paths: list[Path]) -> Path:
    path = paths[rng.integers(len(paths))]
    made.parts.append(path.stem)
    return path


@cache
def _noise_record(name: str) -> Array:
    return read(DATA / "nstdb" / f"{name}.hea")[1].astype(np.float32)


def _real_noise(rng: Rng, name: str, shape: tuple[int, int]) -> Array:
    whole = _noise_record(name)
    starts = rng.integers(len(whole) - shape[0], size=shape[1])
    noise = np.column_stack([whole[start : start + shape[0], k % 2] for k, start in enumerate(starts)])
    return (noise - noise.mean(axis=0)) / noise.std(axis=0)


def _noise(made: Scene, rng: Rng) -> None:
    made.fs, name = 500.0, str(rng.choice(["em", "ma", "bw"]))
    made.uv = 30 * _real_noise(rng, name, (round(SCENE_S * made.fs), rng.integers(1, 5)))
    made.parts.append(name)


def _adult(made: Scene, rng: Rng, duration_s: float, plain: bool = False) -> None:
    """A real adult, played slower or faster. Unless `plain`, it is mixed into new leads and given noise."""
    fs, uv, beats_s = hearts.adult(_pick(rng, made, hearts.adult_paths()))
    speed = rng.choice([1, rng.uniform(0.85, 1.25), rng.uniform(1.1, 1.6)])
    made.fs = float(round(fs * speed))
    length = round(duration_s * made.fs)
    start = int(rng.integers(len(uv) - length))
    uv = uv[start : start + length].astype(float)
    if beats_s is not None:
        beats_s = (beats_s * fs - start) / made.fs
        made.maternal_s = beats_s[(beats_s > 0) & (beats_s < duration_s)]
    if plain:
        made.uv = uv[:, [[0, 1], [0, 1], [0], [1]][rng.integers(4)]]
        return
    made.thoracic = int(rng.random() < 0.2)
    uv = uv @ rng.normal(size=(2, rng.choice([1, 2, 3, 4, 4, 4, 4, 6]) + made.thoracic))
    uv *= HER_UV / np.percentile(abs(uv - np.median(uv, axis=0)), 99.7, axis=0).mean()
    uv[:, uv.shape[1] - made.thoracic :] *= 8
    muscle, motion = _log_uniform(rng, 1, 10), rng.choice([0, 0, _log_uniform(rng, 3, 40)])
    made.uv = uv + muscle * _real_noise(rng, "ma", uv.shape) + motion * _real_noise(rng, "em", uv.shape)
    made.uv += _log_uniform(rng, 0.3, 3) * rng.normal(size=uv.shape)


def _simulated(made: Scene, rng: Rng) -> None:
    made.fs, made.thoracic = 500.0, int(rng.random() < 0.4)
    simulation = simulate(
        SCENE_S,
        fs=made.fs,
        leads=int(rng.choice([1, 2, 4, 4, 8])),
        thoracic=made.thoracic,
        seed=int(rng.integers(10_000, 20_000)),
        fetal_bpm=None,
        maternal_bpm=rng.uniform(50, 170),
        maternal_ectopics=rng.choice([0, 0.15]),
        noise_uv=_log_uniform(rng, 0.3, 8),
    )
    made.uv, made.maternal_s = simulation.uv, simulation.maternal_s
    made.parts.append("simulator")


def _pregnancy(made: Scene, rng: Rng, gain: float | None, stops: bool = False) -> None:
    """A real one, with its fetal QRS times `gain`; None makes it barely visible."""
    paths = hearts.abdominal_paths()
    uv, fetal, beats_s = hearts.abdominal(_pick(rng, made, paths + 4 * paths[-5:]))  # the labours are longer
    length = SCENE_S * ABDOMINAL_FS
    start = int(rng.integers(len(uv) - length + 1))
    uv, fetal = uv[start : start + length], fetal[start : start + length]
    made.fs = float(round(ABDOMINAL_FS * rng.uniform(0.87, 1.15)))
    beats_s = (beats_s * ABDOMINAL_FS - start) / made.fs
    if gain is None:
        gain = min(1.0, _log_uniform(rng, 0.9, 2.2) / _signal_to_noise(uv, fetal))
    gains = np.full((length, 1), gain)
    end_s = length / made.fs * (rng.uniform(0.35, 0.6) if stops else gain > 0)
    gains[round(end_s * made.fs) :] = 0
    count = rng.choice([1, 1, 2, 3, 4, 4] if made.family == "pregnancy" else [2, 3, 4, 4, 4, 4])
    made.uv = (uv - (1 - gains) * fetal)[:, rng.permutation(4)[:count]]
    made.recorded_s = beats_s[(beats_s > 0) & (beats_s < made.duration_s)]
    if gain:
        made.fetuses_s = [made.recorded_s[made.recorded_s < end_s]]


def _signal_to_noise(uv: Array, fetal: Array) -> float:
    """Of the slopes, roughly: the fetal peak over the usual rest, in the best lead."""
    rest, own = uv[4:] - fetal[4:] - uv[:-4] + fetal[:-4], fetal[4:] - fetal[:-4]
    return float((np.percentile(abs(own), 99.5, axis=0) / (1.5 * np.median(abs(rest), axis=0))).max())


def _her_size(made: Scene) -> float:
    uv = made.uv[:, : made.leads]
    span = round(0.03 * made.fs)
    return float(np.percentile(abs(uv[span:] - uv[:-span]), 99.5, axis=0).mean())


def _noise_size(made: Scene) -> float:
    uv = made.uv[:, : made.leads]
    span = round(0.01 * made.fs)
    return float(np.median(abs(uv[span:] - uv[:-span]), axis=0).mean())


def _add_fetus(made: Scene, rng: Rng, rhythm: str, stops: bool = False, faint: bool = False) -> None:
    if rng.random() < 0.5:
        wave = hearts.modelled_fetus(rng, made.leads)
    else:
        wave = hearts.transplanted_fetus(rng, made.leads, _pick(rng, made, hearts.donor_paths()))
    beats_s = hearts.rhythm(rng, rhythm, made.duration_s * (rng.uniform(0.35, 0.6) if stops else 1))
    size = _her_size(made) * (_log_uniform(rng, 0.06, 0.4) if rng.random() < 0.8 else rng.uniform(0.4, 1.3))
    if faint:
        size = _log_uniform(rng, 1.2, 3) * _noise_size(made)
    breathing = 1 + rng.uniform(0, 0.2) * np.sin(2 * np.pi * rng.uniform(0.2, 0.4) * np.arange(len(made.uv)) / made.fs)
    fetal = size * breathing[:, None] * hearts.train(wave, beats_s, made.fs, len(made.uv), 0.28)
    made.uv[:, : made.leads] += fetal
    made.uv[:, made.leads :] += rng.uniform(0, 0.1) * fetal[:, :1]  # a little reaches the chest
    made.fetuses_s.append(beats_s)
    made.parts.append(str(rhythm))


def _add_machine(made: Scene, rng: Rng) -> None:
    kind = str(rng.choice(mimics.MACHINES))
    uv, made.pulses_s = mimics.machine(rng, kind, made.fs, *made.uv.shape)
    made.uv += _her_size(made) * _log_uniform(rng, 0.2 if kind in mimics.STIMULATORS else 0.07, 1.5) * uv
    made.parts.append(kind)


def _add_body(made: Scene, rng: Rng) -> None:
    kind = str(rng.choice(mimics.BODIES, p=[0.3, 0.35, 0.12, 0.13, 0.1]))
    uv = _her_size(made) * _log_uniform(rng, 0.08, 0.5) * mimics.body(rng, kind, made.fs, *made.uv.shape)
    uv[:, made.leads :] *= 8 if kind in ("flutter", "blocked P waves") else 0
    made.uv += uv
    made.parts.append(kind)


def _add_mishap(made: Scene, rng: Rng) -> None:
    start, kind = int(len(made.uv) * rng.uniform(0.3, 0.7)), rng.integers(4)
    later = made.uv[start:, : made.leads]
    if kind == 0:
        later *= _log_uniform(rng, 0.1, 5)
    elif kind == 1:
        later[:] = -later[:, ::-1]
    elif kind == 2 and made.leads > 1:
        later[:, 0] = np.nan
    else:
        t = np.arange(len(made.uv))[:, None] / made.fs
        made.uv += 150 * np.sin(2 * np.pi * (rng.choice([50.2, 59.9]) * t + rng.random(made.uv.shape[1])))
