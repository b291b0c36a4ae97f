"""Cancels 50 and 60 Hz mains and their harmonics, following the frequency as it drifts.

Each harmonic of each lead has a complex amplitude, learned by LMS. When the oscillator is off frequency the
amplitudes of the fundamental turn, and the oscillator is steered by how fast they do.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, clip, records
from streamfecg.kernels.jit import helper
from streamfecg.kernels.state import State

NOMINAL_HZ = (50.0, 60.0)
HARMONICS = 3
DRIFT_HZ = 1.0
MEMORY_S = 0.4  # of the amplitudes: a notch 0.8 Hz wide
STEERING_S = 1.0
STEER_EVERY = 10  # samples


class Mains(State):
    oscillators: Array
    phasors: Array  # (tones,): each oscillator's harmonics at this sample
    amplitudes: Array  # (leads, tones)
    earlier: Array  # (leads, oscillators): the fundamental's amplitude when last steered
    leads: Array


def mains(fs: float, leads: int) -> Mains:
    oscillators = records(len(NOMINAL_HZ), nominal_hz=0.0, hz=0.0, phasor=1 + 0j, step=0j)
    oscillators["hz"] = oscillators["nominal_hz"] = NOMINAL_HZ
    oscillators["step"] = np.exp(2j * np.pi * oscillators["hz"] / fs)
    tones = len(NOMINAL_HZ) * HARMONICS
    return Mains(
        oscillators,
        np.zeros(tones, complex),
        np.zeros((leads, tones), complex),
        np.zeros((leads, len(NOMINAL_HZ)), complex),
        records(leads, seen=0, level=0.0),
    )


@helper
def advance(state: Mains, index: int, fs: float) -> None:
    for k in range(len(state.oscillators)):
        oscillator = state.oscillators[k]
        if index % STEER_EVERY == 0:
            _steer(state, k, index, fs)
        oscillator.phasor *= oscillator.step
        harmonic = oscillator.phasor
        for h in range(HARMONICS):
            state.phasors[k * HARMONICS + h] = harmonic
            harmonic *= oscillator.phasor


@helper
def hum(state: Mains, lead: int) -> float:
    total = 0.0
    for tone in range(len(state.phasors)):
        amplitude, phasor = state.amplitudes[lead, tone], state.phasors[tone]
        total += amplitude.real * phasor.real + amplitude.imag * phasor.imag
    return total


@helper
def hum_ahead(state: Mains, lead: int, ahead_s: float) -> float:
    """The hum at a later moment, without the third harmonics, which are only aliases at this rate."""
    total = 0.0
    for k in range(len(state.oscillators)):
        for h in range(2):
            tone = k * HARMONICS + h
            turn = cmath.rect(1.0, 2 * math.pi * (h + 1) * state.oscillators[k].hz * ahead_s)
            total += (state.amplitudes[lead, tone].conjugate() * state.phasors[tone] * turn).real
    return total


@helper
def learn(state: Mains, lead: int, error: float, fs: float) -> None:
    """`error` is what remains after subtracting the hum, without its baseline."""
    own = state.leads[lead]
    own.seen += 1
    # At first a plain average, so that strong hum is gone within a few cycles.
    step = max(1 / (0.5 * own.seen + 4 * HARMONICS), 1 / (MEMORY_S * fs))
    own.level += step * (abs(error) - own.level)
    error /= 1 + (error / (3 * own.level + TINY)) ** 4  # or each QRS would ring in the notch
    for tone in range(len(state.phasors)):
        state.amplitudes[lead, tone] += (2 * step * error) * state.phasors[tone]


@helper
def _steer(state: Mains, k: int, index: int, fs: float) -> None:
    oscillator = state.oscillators[k]
    turn, weight = 0.0, 1.0  # the 1 keeps the oscillator still when the hum is below the noise
    for lead in range(len(state.leads)):
        now, earlier = state.amplitudes[lead, k * HARMONICS], state.earlier[lead, k]
        noise = state.leads[lead].level ** 2 + TINY
        turn += (earlier * now.conjugate()).imag / noise
        weight += (now.real**2 + now.imag**2) / noise
        state.earlier[lead, k] = now
    steering_s = clip(0.5 * index / fs, 0.25 * STEERING_S, STEERING_S)
    offset_hz = oscillator.hz - oscillator.nominal_hz + turn / weight / (2 * math.pi * steering_s)
    oscillator.hz = oscillator.nominal_hz + clip(offset_hz, -DRIFT_HZ, DRIFT_HZ)
    oscillator.step = cmath.rect(1.0, 2 * math.pi * oscillator.hz / fs)
    oscillator.phasor *= 1.5 - 0.5 * (oscillator.phasor.real**2 + oscillator.phasor.imag**2)  # back onto the circle
