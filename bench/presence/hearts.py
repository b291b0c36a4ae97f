"""Modelled complexes and rhythms to build scenes from."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from streamfecg.graph import Array

Rng = np.random.Generator
Wave = Callable[[Array], Array]  # seconds from a beat -> (..., leads)


def train(wave: Wave, beats_s: Array, fs: float, length: int, reach_s: float, gains: Array | None = None) -> Array:
    """The wave at each beat. `gains` has a row for each."""
    rows = np.round(beats_s * fs).astype(int)[:, None] + np.arange(-round(reach_s * fs), round(reach_s * fs) + 1)
    values, inside = wave(rows / fs - beats_s[:, None]), (rows >= 0) & (rows < length)
    if gains is not None:
        values = values * gains[:, None]
    return np.column_stack([np.bincount(rows[inside], lead, length) for lead in values[inside].T])


def bumps(rng: Rng, leads: int, waves: list[tuple[float, float, float]]) -> Wave:
    """Gaussian bumps (delay, width, size) of a dipole that turns from one to the next."""
    delays_s, widths_s, sizes = np.transpose(waves)
    turn = 0.2 * 25 ** rng.random()
    directions = rng.normal(size=leads) + turn * rng.normal(size=(len(waves), leads))
    directions *= sizes[:, None] / np.sqrt(np.mean(directions**2, axis=1, keepdims=True))
    return lambda t: np.exp(-0.5 * np.minimum(((t[..., None] - delays_s) / widths_s) ** 2, 100)) @ directions


def modelled_fetus(rng: Rng, leads: int) -> Wave:
    wide, (q, s) = rng.uniform(0.6, 1.3), rng.uniform(0.1, 0.7, 2) * rng.choice([-1, 1], 2, p=[0.75, 0.25])
    qrs = [(-0.012 * wide, 0.004 * wide, q), (0, 0.005 * wide, 1), (0.013 * wide, 0.0045 * wide, s)]
    return bumps(rng, leads, [*qrs, (-rng.uniform(0.07, 0.11), 0.01, 0.1), (rng.uniform(0.13, 0.18), 0.028, 0.12)])


def transplanted_fetus(rng: Rng, leads: int, real: Wave) -> Wave:
    """A real complex, a little wider or narrower, seen from other directions."""
    qrs = real(np.linspace(-0.03, 0.03, 31))
    wide, mixing = rng.uniform(0.7, 1.2), rng.normal(size=(qrs.shape[1], leads))
    if rng.random() < 0.3:  # it shows in one lead far more than in the others
        mixing *= rng.permutation(0.3 ** np.arange(leads))
    mixing /= np.sqrt(np.mean((qrs @ mixing) ** 2, axis=1)).max()
    return lambda t: real(t / wide) @ mixing


def atrial_waves(rng: Rng, flutter: bool, fs: float, length: int, leads: int) -> Array:
    """Waves of the mother's that her ventricles do not follow. They peak near 1."""
    bpm = rng.uniform(180, 340) if flutter else rng.uniform(55, 170)
    beats_s = beat_times(rng, length / fs, lambda t, n: bpm, rng.uniform(0.3, 3))
    width_s = rng.uniform(0.011, 0.022)
    wave = bumps(rng, leads, [(-width_s, width_s, 1), (width_s, width_s, rng.uniform(-1, 1))])
    return train(wave, beats_s, fs, length, 0.12)


def beat_times(rng: Rng, duration_s: float, bpm: Callable[[float, int], float], variability: float) -> Array:
    """`bpm` takes the time and the beat's number. Slow wander, breathing and jitter scale with `variability`."""
    beats, wander, breath_hz = [rng.uniform(0.1, 0.5)], 0.0, rng.uniform(0.1, 0.9)
    slow, breathing, jitter = variability * rng.uniform([0.003, 0, 0.002], [0.008, 0.012, 0.012])
    while (t := beats[-1]) < duration_s:
        wander = 0.96 * wander + slow * rng.normal()
        change = wander + breathing * np.sin(2 * np.pi * breath_hz * t) + jitter * rng.normal()
        beats.append(t + 60 / bpm(t, len(beats)) * (1 + change))
    return np.array(beats[:-1])


def rhythm(rng: Rng, kind: str, duration_s: float) -> Array:
    usual, middle_s = rng.uniform(110, 175), rng.uniform(0.3, 0.6) * duration_s
    slow, fast, beyond = rng.uniform([28, 175, 370], [rng.choice([60, 100]), 350, 700])
    early, share, fall, fall_s = rng.uniform([1.25, 0.05, 0.2, 5], [1.8, 0.25, 0.6, 20])
    late, chaos = rng.uniform([0.65, 0.1], [1, 0.45])
    premature = rng.random(1000) < share
    switched = rng.choice([usual / 2, usual / 3, rng.uniform(220, 330), 2 * usual])
    rates: dict[str, Callable[[float, int], float]] = {
        "normal": lambda t, n: usual,
        "flat": lambda t, n: usual,
        "slow": lambda t, n: slow,
        "fast": lambda t, n: fast,
        "too fast": lambda t, n: beyond,
        "deceleration": lambda t, n: usual * (1 - fall * np.exp(-(((t - middle_s) / fall_s) ** 2))),
        "switch": lambda t, n: switched if abs(t - middle_s) < duration_s / 6 else usual,
        "ectopic": lambda t, n: usual * (early if premature[n] else late if premature[n - 1] else 1),
        "bigeminy": lambda t, n: usual * (early if n % 2 else late),
        "chaotic": lambda t, n: usual * np.exp(chaos * rng.uniform(-1, 1)),
        "wenckebach": lambda t, n: usual * (0.9, 0.96, 0.98, 0.55)[n % 4],
        "sinusoidal": lambda t, n: usual + 8 * np.sin(2 * np.pi * t / 15),
    }
    steady = kind in ("flat", "sinusoidal") or (kind in ("slow", "fast", "too fast") and rng.random() < 0.5)
    return beat_times(rng, duration_s, rates[kind], rng.uniform(0.15, 0.45) if steady else 0.4 * 6 ** rng.random())
