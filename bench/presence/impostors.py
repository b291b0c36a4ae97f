"""An open space of things that repeat and are no heart. A point in it is a number from 0 to 1 for each trait.

Nothing here is modelled on a known disturbance: those are in `mimics.py`, and are kept for testing.
Some impostors on a steady clock have a fetal QRS, so that the judge cannot go by shape alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import hearts
import numpy as np
from hearts import Rng
from records import DATA, read
from scipy import signal

from streamfecg.graph import Array

FINE = 4  # pulses are made at this many times the sampling rate, as they are not band-limited
PATHS, FILTERS, TRAITS = 3, 2, 53
MUTATED_SHARE, MUTATION = 0.3, 0.15
QRS_SHARE, CLOCK_JITTER_S = 0.35, 0.008  # of the impostors on a steady clock with less jitter than this
EXCITATIONS = ("box", "ramp", "decay", "bump", "biphasic", "tone", "comb", "noise", "curve", "curve", "motor unit")


class Traits:
    """Hands out the numbers of one point in turn. Every trait is drawn, used or not, so that each keeps its place."""

    def __init__(self, point: Array) -> None:
        self._numbers = iter(point)

    def between(self, low: float = 0.0, high: float = 1.0) -> float:
        return float(low + (high - low) * next(self._numbers))

    def scale(self, low: float, high: float, none: float = 0.0) -> float:
        """Even on a logarithmic axis, but for a share that is 0."""
        number = (self.between() - none) / (1 - none)
        return low * (high / low) ** number if number >= 0 else 0.0

    def one_of(self, choices: Sequence[Any]) -> Any:
        return choices[min(int(self.between(0, len(choices))), len(choices) - 1)]


def random_point(rng: Rng) -> Array:
    return rng.random(TRAITS)


def near(point: Array, rng: Rng) -> Array:
    moved = point + MUTATION * rng.normal(size=TRAITS) * (rng.random(TRAITS) < MUTATED_SHARE)
    return 1 - abs(1 - abs(moved))


def impostor(point: Array, rng: Rng, fs: float, length: int, leads: int) -> tuple[Array, Array, float]:
    """Its signal, in units of the mother's QRS; the middles of its pulses; and their length in seconds."""
    traits = Traits(point)
    size = traits.one_of([1, 1, 1, 1, 1, 6]) * traits.scale(0.08, 1.8)
    times_s, on_a_clock = _times(traits, rng, length / fs)
    if traits.between() < QRS_SHARE and on_a_clock:  # only its rhythm gives it away
        wave, direction = hearts.modelled_fetus(rng, rng.choice([1, leads])), rng.normal(size=leads)
        return min(size, 0.3 * size**0.5) * hearts.train(wave, times_s, fs, length, 0.05) * direction, times_s, 0.03
    interval_s = float(np.median(np.diff(times_s)))
    width_s = traits.one_of([traits.scale(0.0005, 0.02), *3 * [traits.scale(0.012, 0.3)]])
    duty = traits.one_of([0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]) * min(traits.between(0.1, 1.3), 1.0)
    width_s = min(duty * interval_s or width_s, interval_s)
    count = len(times_s)
    sizes = np.exp(traits.scale(0.02, 0.6, none=0.25) * rng.normal(size=count))
    sizes *= 1 + traits.scale(0.05, 0.6, none=0.6) * np.sin(2 * np.pi * rng.uniform(0.05, 0.5) * times_s)
    widths_s = width_s * np.exp(traits.scale(0.02, 0.3, none=0.55) * rng.normal(size=count).clip(-2, 2))
    wobble, fresh = traits.scale(0.03, 0.8, none=0.5), traits.scale(0.1, 10, none=0.45)
    falloff, paths = traits.one_of([1, 1, 1, 0.5, 0.15]), traits.one_of([1, 1, 1, 2, 2, 3])

    fine_s, uv, kind = 1 / (FINE * fs), np.zeros((length, leads)), traits.one_of(EXCITATIONS)
    reach = int(0.6 * widths_s.max() / fine_s) + 2
    rows = np.round(times_s / fine_s).astype(int)[:, None] + np.arange(-reach, reach + 1)
    phase, inside = (rows * fine_s - times_s[:, None]) / widths_s[:, None], (rows >= 0) & (rows < FINE * length)
    gate = np.clip((0.5 - abs(phase)) * widths_s[:, None] / fine_s + 0.5, 0, 1)
    nearness = rng.permutation(falloff ** np.arange(leads))
    for path in range(PATHS):
        own_excitation, share, detail = traits.between() < 0.5, traits.scale(0.15, 1), traits.between()
        filters = [(traits.between(), traits.scale(4, 120), traits.scale(0.5, 5)) for _ in range(FILTERS)]
        if path >= paths:
            continue
        if path == 0 or own_excitation:
            pulses = gate * _excitation(kind, rng, phase, width_s, detail, fresh)
        gains = sizes * (1 + (path > 0) * wobble * rng.normal(size=count))
        fine = np.bincount(rows[inside], (gains[:, None] * pulses)[inside], FINE * length)
        wave = signal.resample_poly(_filtered(fine, filters, FINE * fs), 1, FINE)
        direction = nearness * rng.normal(size=leads)
        uv += np.outer(wave / _height(wave, times_s, fs), direction / abs(direction).max()) * (share if path else 1)
    return size * uv, times_s, width_s


def _height(wave: Array, times_s: Array, fs: float) -> float:
    """Of the usual pulse, from top to bottom."""
    starts = np.unique(np.round((times_s[1:] + times_s[:-1]) / 2 * fs).astype(int))
    return float(np.median(np.maximum.reduceat(wave, starts) - np.minimum.reduceat(wave, starts))) + 1e-9


def _times(traits: Traits, rng: Rng, duration_s: float) -> tuple[Array, bool]:
    """And whether they keep to a steady clock."""
    bpm = traits.one_of([traits.scale(35, 700), *2 * [traits.between(85, 190)]])
    kind = traits.one_of(["crystal", "clock", "clock", "clock", "clock", "renewal", "renewal", "heart"])
    jitter_s, drift, memory = traits.scale(0.0005, 0.04, 0.15), traits.scale(0.002, 0.1, 0.25), traits.scale(2, 100)
    scatter, limp, dropped = traits.scale(0.01, 1.2), traits.scale(0.01, 0.3, 0.8), traits.scale(0.02, 0.3, 0.8)
    count = int(2 * duration_s * bpm / 60) + 10
    intervals_s = 60 / bpm * (1 + limp * (-1) ** np.arange(count))
    if kind == "heart":
        return hearts.beat_times(rng, duration_s, lambda t, n: bpm, 0.3 * 8 ** rng.random()), False
    if kind == "renewal":
        intervals_s *= rng.gamma(scatter**-2, scatter**2, count)
    if kind != "crystal":
        intervals_s *= np.exp(
            signal.lfilter([drift * (2 / memory) ** 0.5], [1, 1 / memory - 1], rng.normal(size=count))
        )
    offsets_s = rng.normal(size=count) if rng.random() < 0.6 else rng.uniform(-1.7, 1.7, count)
    times_s = np.sort(np.cumsum(intervals_s) - rng.random() + (kind == "clock") * jitter_s * offsets_s)
    kept = (times_s > 0) & (times_s < duration_s - 0.01) & (rng.random(count) >= dropped)
    return times_s[kept], kind == "crystal" or (kind == "clock" and not drift and jitter_s < CLOCK_JITTER_S)


def _excitation(kind: str, rng: Rng, phase: Array, width_s: float, detail: float, fresh: float) -> Array:
    """A row for each pulse, whose `phase` runs from -1/2 to 1/2. What is random in it is `fresh` to a degree."""
    x, count = phase.clip(-0.5, 0.5), len(phase)
    envelope = np.cos(np.pi * x) ** (2 * rng.choice([0, 0.5, 1, 2]))
    cycles = max(width_s * 12 * 12**detail, 0.7)

    def curve(knots: int) -> Array:
        values = rng.normal(size=knots + 1) + fresh * rng.normal(size=(count, knots + 1))
        place = (x + 0.5) * (knots - 1)
        left, along = np.take_along_axis(values, place.astype(int), 1), (1 - np.cos(np.pi * (place % 1))) / 2
        return left + along * (np.take_along_axis(values, place.astype(int) + 1, 1) - left)

    way = rng.choice([-1, 1])
    return {
        "box": lambda: np.ones_like(x),
        "ramp": lambda: np.interp(way * x, [-0.5, max(detail - 1, -0.499), 0.5], [0, 1, 0]),
        "decay": lambda: np.exp(-(2 + 6 * detail) * (0.5 + x * rng.choice([1, 1, way]))),
        "bump": lambda: np.cos(np.pi * x) ** (1 + 5 * detail),
        "biphasic": lambda: envelope * (np.tanh(-(2 * 50**detail) * (x - rng.uniform(-0.3, 0.3))) + rng.normal(0, 0.3)),
        "tone": lambda: envelope * np.sin(2 * np.pi * (cycles * x + rng.random() + fresh * rng.random((count, 1)))),
        "comb": lambda: np.cos(np.pi * cycles * x) ** 40,
        "noise": lambda: envelope * curve(3 + int(width_s * 100 * 6**detail)),
        "curve": lambda: np.cos(np.pi * x) ** 2 * curve(3 + int(9 * detail)),
        "motor unit": lambda: np.cos(np.pi * x) * _motor_unit(rng, x),
    }[kind]()


@cache
def _needle_emg() -> Array:
    return np.concatenate([read(DATA / "emgdb" / f"emg_{name}.hea", "1")[1][:, 0] for name in ("healthy", "myopathy")])


def _motor_unit(rng: Rng, x: Array) -> Array:
    """One of the largest potentials of a stretch of real EMG."""
    emg, reach = _needle_emg(), 50
    start = int(rng.integers(reach, len(emg) - 11 * reach))
    peak = start + int(abs(emg[start : start + 10 * reach]).argmax())
    return np.interp(x, np.linspace(-0.5, 0.5, 2 * reach), signal.detrend(emg[peak - reach : peak + reach]))


def _filtered(wave: Array, filters: list[tuple[float, float, float]], fs: float) -> Array:
    """Through nothing, a pole, a capacitance or a resonance, for each filter."""
    for choice, hz, quality in filters:
        if choice > 0.85:
            wave = signal.lfilter(*signal.iirpeak(hz, quality, fs), wave)
        elif choice > 0.55:
            wave = signal.lfilter(*signal.butter(1, hz, "low" if choice > 0.68 else "high", fs=fs), wave)
    return wave
