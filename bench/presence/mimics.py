"""Known kinds of interference: machines, and the mother's movements. They test the fit, and are never part of it."""

from __future__ import annotations

import numpy as np
from hearts import Rng, beat_times, bumps, train
from records import DATA, read
from scipy import signal

from streamfecg.graph import Array

FINE = 8  # machines are made at this many times the sampling rate, as they are not band-limited
MACHINES = ("spike", "biphasic", "burst", "ringing", "square", "dropouts", "relay", "chirp", "sawtooth")
STIMULATORS = MACHINES[:3]  # these may also be timed by software, or swept
BODIES = ("motor unit", "tremor", "hiccups", "steps", "tapping", "needle EMG")
KINDS = (*MACHINES, *BODIES)


def mimic(rng: Rng, kind: str, fs: float, length: int, leads: int) -> tuple[Array, Array]:
    """Its signal, which peaks near 1, and the times of its pulses."""
    return (machine if kind in MACHINES else body)(rng, kind, fs, length, leads)


def machine(rng: Rng, kind: str, fs: float, length: int, leads: int) -> tuple[Array, Array]:
    """Most keep a crystal's time; some drift."""
    period_s = 60 / (rng.uniform(95, 180) if rng.random() < 0.7 else rng.uniform(40, 340))
    count = int(length / fs / period_s * 1.1) + 2
    drift = 1 + rng.choice([0, 0, 0.002]) * np.sin(np.arange(count) / rng.uniform(60, 200) + rng.uniform(0, 7))
    sharp = kind in STIMULATORS
    sweep = 1 + (rng.uniform(0.02, 0.2) * np.sin(np.arange(count) / 8) if sharp and rng.random() < 0.15 else 0)
    jitter_s = rng.choice([0, 0, 0, 0.0003, 0.002 if sharp else 0.0007])
    pulses_s = np.cumsum(period_s * drift * sweep) - rng.uniform(0, period_s) + jitter_s * rng.normal(size=count)
    t = np.arange(round(min(period_s, 0.6) * FINE * fs)) / (FINE * fs)
    width_s, hz, burst_hz, burst_s = rng.uniform([0.0003, 18, 40, 0.03], [0.004, 70, 150, 0.12])
    pulse = {
        "spike": lambda: 1.0 * (t < width_s),
        "biphasic": lambda: 1.0 * (t < width_s) - np.exp(-t / (5 * width_s)) / 4 * (t >= width_s),
        "burst": lambda: 1.0 * ((t < burst_s) & (t % (1 / burst_hz) < 0.0006)),
        "ringing": lambda: np.exp(-t / rng.uniform(0.005, 0.025)) * np.sin(2 * np.pi * hz * t),
        "square": lambda: 1.0 * (t < rng.choice([0.5, rng.uniform(0.1, 0.9)]) * period_s),
        "dropouts": lambda: 1.0 * (t < rng.uniform(0.004, 0.03)),
        "relay": lambda: np.exp(-t / 0.004) - np.exp(-abs(t - 0.02) / 0.003),
        "chirp": lambda: np.sin(2 * np.pi * (15 + 500 * t) * t) * np.sin(np.pi * t / 0.05) * (t < 0.05),
        "sawtooth": lambda: 1 - t / t[-1],
    }[kind]()
    fine = np.zeros(FINE * length + len(t))
    pulses_s = pulses_s[(pulses_s > 0) & (pulses_s < length / fs - 0.01)]
    for start in np.round(pulses_s * FINE * fs).astype(int):
        fine[start : start + len(t)] += pulse
    wave = signal.resample_poly(fine, 1, FINE)[:length]
    uv = np.outer(wave, rng.normal(size=leads))
    if rng.random() < 0.25:  # a second path, through a capacitance
        uv += np.outer(np.gradient(wave), rng.uniform(0.2, 1) * rng.normal(size=leads))
    return uv / np.sqrt(np.mean(uv**2, axis=1)).max(), pulses_s


def body(rng: Rng, kind: str, fs: float, length: int, leads: int) -> tuple[Array, Array]:
    bpm, spread = {
        "motor unit": (rng.uniform(360, 700), 0.15),
        "tremor": (rng.uniform(200, 480), 0.08),
        "hiccups": (rng.uniform(10, 60), 0.25),
    }.get(kind, (rng.uniform(95, 170), 0.02))
    beats_s = beat_times(rng, length / fs, lambda t, n: bpm * np.exp(spread * rng.normal()), 1)
    gains, nearness = rng.uniform(0.7, 1.3, (len(beats_s), 1)), rng.permutation(0.3 ** np.arange(leads))
    if kind == "motor unit":  # a single potential, much shorter than a QRS, mostly in one lead
        width_s = rng.uniform(0.001, 0.002)
        wave = bumps(rng, 1, [(-2 * width_s, width_s, 0.4), (0, width_s, 1), (2 * width_s, width_s, 0.4)])
        return train(wave, beats_s, fs, length, 0.02) * nearness, beats_s
    if kind == "needle EMG":  # real motor units, played slower, as the skin would smooth them
        emg = read(DATA / "emgdb" / "emg_neuropathy.hea", "1")[1][:, 0]
        wave = np.resize(np.roll(signal.resample_poly(emg, 1, rng.integers(2, 6)), rng.integers(len(emg))), length)
        return np.outer(wave / np.percentile(abs(wave), 99.8), nearness), beats_s[:0]
    if kind == "tapping":  # a finger on an electrode
        rise_s, fall_s = rng.uniform([0.002, 0.015], [0.008, 0.05])
        wave = train(
            lambda t: (np.exp(-t.clip(0) / fall_s) - np.exp(-t.clip(0) / rise_s))[..., None],
            beats_s,
            fs,
            length,
            0.3,
            gains,
        )
        return wave * nearness, beats_s
    if kind == "steps":  # the same real movement of the electrodes, each time
        motion, offsets_s = read(DATA / "nstdb" / "em.hea")[1], np.arange(-50, 51) / 360
        starts = rng.integers(len(motion) - 4000, size=leads)
        middles = [start + 50 + abs(np.diff(motion[start + 50 : start + 3900, 0])).argmax() for start in starts]
        shape = np.hanning(101) * signal.detrend([motion[middle - 50 : middle + 51, 0] for middle in middles])
        shape /= abs(shape).max()
        return train(
            lambda t: np.stack([np.interp(t, offsets_s, row) for row in shape], -1), beats_s, fs, length, 0.14, gains
        ), beats_s
    envelope = train(bumps(rng, 1, [(0, rng.uniform(0.01, 0.04), 1)]), beats_s, fs, length, 0.15)  # bursts of muscle
    return envelope * rng.normal(size=(length, leads)) * rng.uniform(0.2, 0.6, leads), beats_s
