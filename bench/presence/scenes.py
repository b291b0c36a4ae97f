"""The corpus: each scene is a mother, perhaps fetuses and perhaps interference, and is made from its number alone."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from typing import TypeVar

import hearts
import impostors
import mimics
import numpy as np
import recordings
from hearts import Rng
from records import DATA, read
from scipy import signal

from streamfecg.graph import Array
from streamfecg.sources.simulator import simulate

T = TypeVar("T")
MATERNAL_UV = 100.0
SCENE_S, SHORT_S, SHORT_SHARE = 60, 30, 0.7  # many short scenes teach the fit more than a few long ones
FIRST_TEST = 1_000_000  # scenes from this number on are made of held-out recordings alone

RHYTHMS = (
    *("normal", "flat", "slow", "fast", "chaotic", "deceleration", "switch") * 2,
    *("too fast", "ectopic", "bigeminy", "bigeminy", "chaotic", "chaotic", "slow", "wenckebach", "sinusoidal"),
)
FAMILIES = (
    *("adult", "pregnancy", "impostor", "beside an impostor", "rhythm") * 3,
    *("faint", "transplant", "impostor", "beside an impostor") * 2,
    *("pregnancy", "impostor", "impostor", "beside an impostor", "rhythm", "rhythm"),
    *("atrial waves", "stops", "twins", "no fetus"),
)


@dataclass
class Scene:
    family: str
    held_out: bool = False
    fs: float = 0.0
    uv: Array = field(default_factory=lambda: np.empty((0, 0)))  # the thoracic leads come last
    thoracic: int = 0
    maternal_s: Array = field(default_factory=lambda: np.empty(0))
    fetuses_s: list[Array] = field(default_factory=list)
    recorded_s: Array | None = None  # the beats of a real pregnancy's fetus, also where they were taken out
    pulses_s: Array | None = None
    pulse_width_s: float = 0.0
    point: Array | None = None  # of its impostor
    parts: list[str] = field(default_factory=list)  # the recordings and kinds in it

    @property
    def leads(self) -> int:
        return self.uv.shape[1] - self.thoracic

    @property
    def duration_s(self) -> float:
        return len(self.uv) / self.fs


def scene(number: int, family: str = "", interference: Array | str | None = None) -> Scene:
    """The interference of a family with an impostor is a point of their space, or a kind of `mimics`."""
    rng, family = np.random.default_rng(number), family or FAMILIES[number % len(FAMILIES)]
    made = Scene(family, number >= FIRST_TEST)
    stops = family == "stops" or (family == "beside an impostor" and rng.random() < 0.35)
    seconds = SHORT_S if rng.random() < SHORT_SHARE and not (stops or made.held_out) else SCENE_S
    if family in ("pregnancy", "faint"):
        _pregnancy(made, rng, seconds, 1.0 if family == "pregnancy" else None)
    elif family == "adult":
        _adult(made, rng, seconds, plain=rng.random() < 0.6)
    elif family == "no fetus":
        _pregnancy(made, rng, seconds, 0.0) if rng.random() < 0.6 else _noise(made, rng, seconds)
    elif family in ("stops", "twins", "beside an impostor") and rng.random() < 0.4:
        _pregnancy(made, rng, seconds, 1.0, stops)
    else:
        rng.choice([_adult, _pregnancy, _simulated], p=[0.6, 0.27, 0.13])(made, rng, seconds)
        if family not in ("impostor", "atrial waves"):
            rhythms = RHYTHMS if family == "rhythm" else ("normal", "normal", "deceleration", rng.choice(RHYTHMS))
            _add_fetus(made, rng, str(rng.choice(rhythms)), stops, faint=family == "transplant")
    if family == "twins":
        _add_fetus(made, rng, "normal", stops=rng.random() < 0.2)
    elif family.endswith("impostor"):
        _add_interference(made, rng, impostors.random_point(rng) if interference is None else interference)
    elif family == "atrial waves":
        uv = _log_uniform(rng, 0.08, 0.5) * hearts.atrial_waves(rng, rng.random() < 0.5, made.fs, *made.uv.shape)
        made.uv += _maternal_size(made) * uv * np.where(np.arange(uv.shape[1]) < made.leads, 1, 8)
    if rng.random() < 0.12:
        _add_mishap(made, rng)
    elif rng.random() < 0.15:
        _filter_as_a_recorder(made, rng)
    return made


def _log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _pick(rng: Rng, made: Scene, choices: dict[str, T], weights: list[float] | None = None) -> T:
    made.parts.append(str(rng.choice([*choices], p=weights and np.divide(weights, sum(weights)))))
    return choices[made.parts[-1]]


@cache
def _noise_record(name: str) -> Array:
    return read(DATA / "nstdb" / f"{name}.hea")[1].astype(np.float32)


def _real_noise(rng: Rng, name: str, shape: tuple[int, int]) -> Array:
    whole = _noise_record(name)
    starts = rng.integers(len(whole) - shape[0], size=shape[1])
    noise = np.column_stack([whole[start : start + shape[0], k % 2] for k, start in enumerate(starts)])
    return (noise - noise.mean(axis=0)) / noise.std(axis=0)


def _within(times_s: Array, end_s: float, start_s: float = 0.0) -> Array:
    return times_s[(times_s > start_s) & (times_s < end_s)]


def _noise(made: Scene, rng: Rng, seconds: int) -> None:
    made.fs, name = 500.0, str(rng.choice(["em", "ma", "bw"]))
    made.uv = 30 * _real_noise(rng, name, (round(seconds * made.fs), rng.integers(1, 5)))
    made.parts.append(name)


def _adult(made: Scene, rng: Rng, seconds: int, plain: bool = False) -> None:
    """A real adult, played slower or faster. Unless `plain`, it is mixed into new leads and given noise."""
    fs, uv, beats_s = _pick(rng, made, recordings.adults(made.held_out))
    speed = rng.choice([1, rng.uniform(0.85, 1.25), rng.uniform(1.1, 1.6)])
    made.fs = float(round(fs * speed))
    length = round(seconds * made.fs)
    start = int(rng.integers(len(uv) - length))
    uv = uv[start : start + length].astype(float)
    made.maternal_s = _within((beats_s * fs - start) / made.fs, seconds)
    if plain:
        made.uv = uv[:, [[0, 1], [0, 1], [0], [1]][rng.integers(4)]]
        return
    made.thoracic = int(rng.random() < 0.2)
    uv = uv @ rng.normal(size=(2, rng.choice([1, 1, 2, 3, *8 * [4], 6, 12]) + made.thoracic))
    uv *= MATERNAL_UV / np.percentile(abs(uv - np.median(uv, axis=0)), 99.7, axis=0).mean()
    uv[:, uv.shape[1] - made.thoracic :] *= 8
    muscle, motion = _log_uniform(rng, 1, 10), rng.choice([0, 0, _log_uniform(rng, 3, 40)])
    made.uv = uv + muscle * _real_noise(rng, "ma", uv.shape) + motion * _real_noise(rng, "em", uv.shape)
    made.uv += _log_uniform(rng, 0.3, 6) * rng.normal(size=uv.shape)


def _simulated(made: Scene, rng: Rng, seconds: int) -> None:
    made.fs, made.thoracic = 500.0, int(rng.random() < 0.4)
    simulation = simulate(
        seconds,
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


def _pregnancy(made: Scene, rng: Rng, seconds: int, gain: float | None = 0.0, stops: bool = False) -> None:
    """A real one, with its fetal QRS times `gain`; None makes it barely visible."""
    length, choices = seconds * recordings.FS, recordings.pregnancies(made.held_out)
    if made.family != "pregnancy":
        choices = {name: each for name, each in choices.items() if len(each.uv) >= length}
    real = _pick(rng, made, choices, [np.clip(len(each.uv) / length, 1, 3) for each in choices.values()])
    start, abdominal = int(rng.integers(max(len(real.uv) - length, 0) + 1)), real.uv.shape[1] - real.thoracic
    count = rng.choice([1, 1, 2, 3, 4, 4, 32] if made.family == "pregnancy" else [1, 2, 3, 4, 4, 4, 4, 4])
    made.thoracic = real.thoracic * int(rng.random() < 0.5)
    columns = [*rng.permutation(abdominal)[:count], *range(abdominal, abdominal + made.thoracic)]
    uv, fetal = (each[start : start + length, columns].astype(float) for each in (real.uv, real.fetal))
    made.fs, made.uv = float(round(recordings.FS * rng.uniform(0.85, 1.18))), uv
    made.recorded_s, made.maternal_s = (
        _within((each * recordings.FS - start) / made.fs, made.duration_s) for each in (real.beats_s, real.maternal_s)
    )
    if gain is None:
        gain = 1 / max(1.0, _signal_to_noise(uv, fetal) / _log_uniform(rng, 0.9, 2.4))
    end_s = made.duration_s * (rng.uniform(0.35, 0.6) if stops else gain > 0)
    uv -= fetal * np.where(np.arange(len(uv)) < end_s * made.fs, 1 - gain, 1)[:, None]
    if len(beats_s := _within(made.recorded_s, end_s)) > 1:
        made.fetuses_s = [beats_s]
    if len(made.recorded_s) < 2:
        made.recorded_s = np.array([-2.0, -1.0])


def _signal_to_noise(uv: Array, fetal: Array) -> float:
    """Of the slopes, roughly: the fetal peak over the usual rest, in the best lead."""
    rest, own = uv[4:] - fetal[4:] - uv[:-4] + fetal[:-4], fetal[4:] - fetal[:-4]
    return float((np.percentile(abs(own), 99.5, axis=0) / (1.5 * np.median(abs(rest), axis=0))).max())


def _maternal_size(made: Scene) -> float:
    uv = made.uv[:, : made.leads]
    span = round(0.03 * made.fs)
    return float(np.percentile(abs(uv[span:] - uv[:-span]), 99.5, axis=0).mean())


def _noise_size(made: Scene) -> float:
    uv = made.uv[:, : made.leads]
    span = round(0.01 * made.fs)
    return float(np.median(abs(uv[span:] - uv[:-span]), axis=0).mean())


def _add_fetus(made: Scene, rng: Rng, rhythm: str, stops: bool = False, faint: bool = False) -> None:
    if rng.random() < 0.4:
        wave = hearts.modelled_fetus(rng, made.leads)
    else:
        donors = {name: each.complex for name, each in recordings.pregnancies(made.held_out).items() if each.complex}
        wave = hearts.transplanted_fetus(rng, made.leads, _pick(rng, made, donors))
    beats_s = hearts.rhythm(rng, rhythm, made.duration_s * (rng.uniform(0.35, 0.6) if stops else 1))
    size = _maternal_size(made) * (_log_uniform(rng, 0.06, 0.4) if rng.random() < 0.8 else rng.uniform(0.4, 1.4))
    if faint:
        size = _log_uniform(rng, 1.2, 3) * _noise_size(made)
    breathing, scatter = rng.uniform(0, [0.2, 0.1]) * (rng.random(2) < 0.6)
    phases = 2 * np.pi * rng.uniform(0.2, 0.4) * beats_s[:, None] + rng.random() * rng.normal(size=made.leads)
    gains = size * (1 + breathing * np.sin(phases) + scatter * rng.normal(size=(len(beats_s), 1)))
    fetal = hearts.train(wave, beats_s, made.fs, len(made.uv), 0.24, gains)
    made.uv[:, : made.leads] += fetal
    made.uv[:, made.leads :] += rng.uniform(0, 0.1) * fetal[:, :1]  # a little reaches the chest
    made.fetuses_s.append(beats_s)
    made.parts.append(rhythm)


def _add_interference(made: Scene, rng: Rng, which: Array | str) -> None:
    if isinstance(which, str):
        uv, pulses_s = mimics.mimic(rng, which, made.fs, *made.uv.shape)
        uv *= _log_uniform(rng, 0.15, 1.5)
    else:
        uv, pulses_s, made.pulse_width_s = impostors.impostor(which, rng, made.fs, *made.uv.shape)
        made.point = which
    start_s = rng.choice([0, rng.uniform(0.2, 0.7) if made.fetuses_s else rng.uniform(-0.4, 0.4)]) * made.duration_s
    end_s = max(start_s + 10, rng.uniform(0.5, 4) * made.duration_s)
    times_s = np.arange(len(uv))[:, None] / made.fs
    made.uv += _maternal_size(made) * uv * np.clip(np.minimum(times_s - start_s, end_s - times_s) / 0.1, 0, 1)
    made.pulses_s = _within(pulses_s, end_s, start_s)


def _filter_as_a_recorder(made: Scene, rng: Rng) -> None:
    """Some recordings ring from a notch. Interference must too, or ringing would pass for a sign of a fetus."""
    notch = signal.iirnotch(rng.choice([50, 60]), rng.uniform(2, 12), made.fs)
    low_pass = signal.butter(2, rng.uniform(40, 110), fs=made.fs)
    made.uv = signal.lfilter(*(notch if rng.random() < 0.6 else low_pass), made.uv - made.uv[0], axis=0)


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
