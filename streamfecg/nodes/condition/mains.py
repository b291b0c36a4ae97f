"""Cancels 50 and 60 Hz mains and their harmonics, following the frequency as it drifts.

Each harmonic of each lead has a complex amplitude, learned by LMS. When the oscillator is off frequency the
amplitudes of the fundamental turn, and the oscillator is steered by how fast they do.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, clip, records
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import Four, Lanes, fours, larger, padded, sum_of, where
from streamfecg.kernels.state import State

NOMINAL_HZ = (50.0, 60.0)
HARMONICS = 3
TONES = len(NOMINAL_HZ) * HARMONICS
DRIFT_HZ = 1.0
MEMORY_S = 0.4  # of the amplitudes: a notch 0.8 Hz wide
STEERING_S = 1.0
STEER_EVERY = 10  # samples


class Mains(State):
    oscillators: Array
    phasors: Array  # (tones,): each oscillator's harmonics at this sample
    real: Array  # (tones, leads): the two parts of the amplitudes
    imag: Array
    earlier_real: Array  # (oscillators, leads): those of the fundamental when last steered
    earlier_imag: Array
    seen: Array  # samples of each lead
    level: Array  # of what remains of each lead


def mains(fs: float, leads: int) -> Mains:
    oscillators = records(len(NOMINAL_HZ), nominal_hz=0.0, hz=0.0, phasor=1 + 0j, step=0j)
    oscillators["hz"] = oscillators["nominal_hz"] = NOMINAL_HZ
    oscillators["step"] = np.exp(2j * np.pi * oscillators["hz"] / fs)
    real, imag = np.zeros((2, TONES, padded(leads)))
    earlier_real, earlier_imag = np.zeros((2, len(NOMINAL_HZ), padded(leads)))
    seen, level = np.zeros((2, padded(leads)))
    return Mains(oscillators, np.zeros(TONES, complex), real, imag, earlier_real, earlier_imag, seen, level)


@helper
def advance(state: Mains, index: int, fs: float) -> None:
    for k in range(len(state.oscillators)):
        oscillator = state.oscillators[k]
        if index % STEER_EVERY == 0:
            _steer(state, k, index, fs)
        oscillator.phasor = harmonic = _times(oscillator.phasor, oscillator.step)
        for h in range(HARMONICS):
            state.phasors[k * HARMONICS + h] = harmonic
            harmonic = _times(harmonic, oscillator.phasor)


@helper
def hum(state: Mains, four: Four) -> Lanes:
    total = 0.0
    for tone in range(TONES):
        phasor = state.phasors[tone]
        total += state.real[tone, four] * phasor.real + state.imag[tone, four] * phasor.imag
    return total


@helper
def hum_ahead(state: Mains, lead: int, ahead_s: float) -> float:
    """The hum at a later moment, without the third harmonics, which are only aliases at this rate."""
    total = 0.0
    for k in range(len(state.oscillators)):
        for h in range(2):
            tone = k * HARMONICS + h
            phasor = _times(state.phasors[tone], _turn((h + 1) * state.oscillators[k].hz * ahead_s))
            total += state.real[tone, lead] * phasor.real + state.imag[tone, lead] * phasor.imag
    return total


@helper
def learn(state: Mains, four: Four, error: Lanes, usable: Lanes, fs: float) -> None:
    """`error` is what remains after subtracting the hum, without its baseline."""
    state.seen[four] += usable
    # At first a plain average, so that strong hum is gone within a few cycles.
    step = where(usable, larger(1 / (0.5 * state.seen[four] + 4 * HARMONICS), 1 / (MEMORY_S * fs)), 0.0)
    state.level[four] += step * (abs(error) - state.level[four])
    excess = error / (3 * state.level[four] + TINY)
    pull = 2 * step * error / (1 + excess * excess * excess * excess)  # or each QRS would ring in the notch
    for tone in range(TONES):
        phasor = state.phasors[tone]
        state.real[tone, four] += pull * phasor.real
        state.imag[tone, four] += pull * phasor.imag


@helper
def _steer(state: Mains, k: int, index: int, fs: float) -> None:
    oscillator = state.oscillators[k]
    turn, weight = 0.0, 1.0  # the 1 keeps the oscillator still when the hum is below the noise
    for four in fours(len(state.level)):
        real, imag = state.real[k * HARMONICS, four], state.imag[k * HARMONICS, four]
        noise = state.level[four] * state.level[four] + TINY
        turn += sum_of((state.earlier_imag[k, four] * real - state.earlier_real[k, four] * imag) / noise)
        weight += sum_of((real * real + imag * imag) / noise)
        state.earlier_real[k, four], state.earlier_imag[k, four] = real, imag
    steering_s = clip(0.5 * index / fs, 0.25 * STEERING_S, STEERING_S)
    offset_hz = oscillator.hz - oscillator.nominal_hz + turn / weight / (2 * math.pi * steering_s)
    oscillator.hz = oscillator.nominal_hz + clip(offset_hz, -DRIFT_HZ, DRIFT_HZ)
    oscillator.step = _turn(oscillator.hz / fs)
    x, y = oscillator.phasor.real, oscillator.phasor.imag
    oscillator.phasor = _times(oscillator.phasor, complex(1.5 - 0.5 * (x * x + y * y)))  # back onto the circle


@helper
def _times(a: complex, b: complex) -> complex:
    """numba's own product allows for infinities, which is slow to compile and to run."""
    return complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


@helper
def _turn(cycles: float) -> complex:
    return complex(math.cos(2 * math.pi * cycles), math.sin(2 * math.pi * cycles))
