"""Mothers, fetuses and rhythms to build scenes from: real where a recording has them, else modelled."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from records import DATA, UNSOUND, read
from scipy import signal
from scipy.interpolate import CubicSpline

from streamfecg.formats.labels import read_beats
from streamfecg.graph import Array

Rng = np.random.Generator
Wave = Callable[[Array], Array]  # seconds from a beat -> (..., leads)
ABDOMINAL_FS = 500
QRS_REACH_S = 0.07
DONORS = ("a01", "a06", "a28", "a30", "a31", "a35", "a44", "a48")


def adult_paths() -> list[Path]:
    return sorted([*DATA.glob("mitdb/*.hea"), *DATA.glob("adults/*.hea")], key=lambda path: path.stem)


def abdominal_paths() -> list[Path]:
    short = (path for path in sorted(DATA.glob("cinc2013/*.hea")) if path.stem not in UNSOUND)
    return [*short, *sorted(DATA.glob("adfecgdb/*.edf"))]


@cache
def adult(path: Path) -> tuple[float, Array, Array | None]:
    """Its rate, its two leads, and its beats if they are labelled."""
    fs, uv, _ = read(path)
    labels = path.with_suffix(".atr")
    return (
        fs,
        (uv - np.median(uv, axis=0)).astype(np.float32),
        read_beats(labels, likely_fs=fs) if labels.exists() else None,
    )


@cache
def abdominal(path: Path) -> tuple[Array, Array, Array]:
    """A labelled pregnancy at ABDOMINAL_FS: its leads, their fetal QRS complexes alone, and the fetal beats."""
    fs, uv, _ = read(path)
    known = np.arange(len(uv))
    uv = np.column_stack([np.interp(known, known[np.isfinite(x)], x[np.isfinite(x)]) for x in uv.T])
    uv = signal.resample_poly(uv - uv[0], ABDOMINAL_FS, round(fs), axis=0)
    beats_s = read_beats(path.with_suffix(".fqrs" if path.suffix == ".hea" else ".edf.qrs"), likely_fs=fs)
    level = signal.sosfiltfilt(signal.butter(2, 4, "high", fs=ABDOMINAL_FS, output="sos"), uv, axis=0)
    spline, fetal = CubicSpline(np.arange(len(uv)) / ABDOMINAL_FS, level, extrapolate=False), np.zeros_like(uv)
    offsets_s = np.arange(-QRS_REACH_S, QRS_REACH_S, 1 / ABDOMINAL_FS)
    complexes = np.nan_to_num(spline(beats_s[:, None] + offsets_s))
    for first in range(0, len(beats_s), 10):
        typical = np.median(complexes[max(0, first - 25) : first + 35], axis=0)
        fetal += train(_tapered(offsets_s, typical), beats_s[first : first + 10], ABDOMINAL_FS, len(uv), QRS_REACH_S)
    return uv, fetal, beats_s


def _tapered(offsets_s: Array, rows: Array) -> Wave:
    spline = CubicSpline(offsets_s, signal.windows.tukey(len(rows), 0.4)[:, None] * rows, extrapolate=False)
    return lambda t: np.nan_to_num(spline(t))


def donor_paths() -> list[Path]:
    """The pregnancies whose fetal QRS is clear enough to average."""
    return [path for path in abdominal_paths() if path.suffix == ".edf" or path.stem in DONORS]


@cache
def real_qrs(path: Path) -> Wave:
    _, fetal, beats_s = abdominal(path)
    rows = np.arange(-round(QRS_REACH_S * ABDOMINAL_FS), round(QRS_REACH_S * ABDOMINAL_FS))
    mean = fetal[np.round(beats_s[2:-2, None] * ABDOMINAL_FS).astype(int) + rows].mean(axis=0)
    return _tapered(rows / ABDOMINAL_FS, mean)


def train(wave: Wave, beats_s: Array, fs: float, length: int, reach_s: float) -> Array:
    """The wave at each beat."""
    rows = np.round(beats_s * fs).astype(int)[:, None] + np.arange(-round(reach_s * fs), round(reach_s * fs) + 1)
    values, inside = wave(rows / fs - beats_s[:, None]), (rows >= 0) & (rows < length)
    return np.column_stack([np.bincount(rows[inside], lead, length) for lead in values[inside].T])


def bumps(rng: Rng, leads: int, waves: list[tuple[float, float, float]]) -> Wave:
    """Gaussian bumps (delay, width, size) of a dipole that turns from one to the next."""
    delays_s, widths_s, sizes = np.transpose(waves)
    turn = rng.uniform(0.3, 1.5)
    directions = rng.normal(size=leads) + turn * rng.normal(size=(len(waves), leads))
    directions *= sizes[:, None] / np.sqrt(np.mean(directions**2, axis=1, keepdims=True))
    return lambda t: np.exp(-0.5 * np.minimum(((t[..., None] - delays_s) / widths_s) ** 2, 100)) @ directions


def modelled_fetus(rng: Rng, leads: int) -> Wave:
    wide, (q, s) = rng.uniform(0.6, 1.3), rng.uniform(0.1, 0.7, 2) * rng.choice([-1, 1], 2, p=[0.75, 0.25])
    qrs = [(-0.012 * wide, 0.004 * wide, q), (0, 0.005 * wide, 1), (0.013 * wide, 0.0045 * wide, s)]
    return bumps(rng, leads, [*qrs, (-rng.uniform(0.07, 0.11), 0.01, 0.1), (rng.uniform(0.13, 0.18), 0.028, 0.12)])


def transplanted_fetus(rng: Rng, leads: int, donor: Path) -> Wave:
    """A real complex, a little wider or narrower, seen from other directions."""
    qrs, wide, mixing = real_qrs(donor), rng.uniform(0.65, 1.2), rng.normal(size=(4, leads))
    if rng.random() < 0.3:  # it shows in one lead far more than in the others
        mixing *= rng.permutation(0.3 ** np.arange(leads))
    mixing /= np.sqrt(np.mean((qrs(np.linspace(-0.03, 0.03, 31)) @ mixing) ** 2, axis=1)).max()
    return lambda t: qrs(t / wide) @ mixing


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
    slow, fast, beyond = rng.uniform([28, 175, 370], [100, 350, 700])
    early, share, fall, fall_s = rng.uniform([1.25, 0.05, 0.2, 5], [1.8, 0.25, 0.6, 20])
    late = rng.uniform(0.65, 1)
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
        "chaotic": lambda t, n: usual * rng.uniform(0.75, 1.5),
        "wenckebach": lambda t, n: usual * (0.9, 0.96, 0.98, 0.55)[n % 4],
        "sinusoidal": lambda t, n: usual + 8 * np.sin(2 * np.pi * t / 15),
    }
    steady = kind in ("flat", "sinusoidal") or (kind in ("slow", "fast", "too fast") and rng.random() < 0.5)
    return beat_times(rng, duration_s, rates[kind], rng.uniform(0.18, 0.45) if steady else 0.4 * 6 ** rng.random())
