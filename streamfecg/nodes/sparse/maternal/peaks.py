"""Finds the peaks of energy in the slow band, where her QRS stands out and that of the fetus less."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, biquad, biquads, finite, records
from streamfecg.kernels.jit import helper
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.common import FS, samples
from streamfecg.nodes.sparse.maternal.model import MASK, RING

SLOW_BAND_HZ = (6.0, 20.0)  # low enough for a wide ectopic beat
SMOOTHING = np.hanning(samples(0.084))[1:-1]  # one QRS long, so that its waves make one peak
PEAK_SINCE, PEAK_UNTIL = samples(0.12), samples(0.076)  # a peak is the highest point from this long before to after
LOOK_AHEAD = PEAK_UNTIL + len(SMOOTHING) // 2
SETTLE = samples(0.3)  # before a lead's noise level is trusted
NOISE_STEP = 1.022  # a factor each sample: the median follows a tenfold change in 0.4 s
SIGMA_PER_MEDIAN = 1.5  # of the magnitude of Gaussian noise
SATURATION, LEAST_SATURATION = 2.0, 40.0  # powers, over that of her dominant beat and over that of the noise


class Peaks(State):
    columns: Array  # the noise level of each narrow lead, then of each lead's slow band
    high_pass: Array
    low_pass: Array
    damping: Array  # (columns,): 1 / the power at which a lead saturates
    power: Array  # (RING,): of the slow band, in units of its noise
    energy: Array  # (RING,): the power, smoothed


def peaks(leads: int, slow: int) -> Peaks:
    return Peaks(
        records(leads + slow, noise=0.0, seen=0),
        biquads(slow, FS, SLOW_BAND_HZ[0], "high"),
        biquads(slow, FS, SLOW_BAND_HZ[1], "low"),
        np.zeros(leads + slow),
        np.zeros(RING),
        np.zeros(RING),
    )


@helper
def take(state: Peaks, leads: Array, slow: Array, usable: Array, signal: Array, weights: Array) -> None:
    """Writes one sample of both bands to `signal`, and 1 / the noise power of each column to `weights`."""
    count = len(leads)
    for c in range(len(state.columns)):
        if c < count:
            x, works = finite(leads[c]), usable[c] > 0
        else:
            k = c - count
            x = biquad(state.low_pass[k], biquad(state.high_pass[k], finite(slow[k])))
            works = usable[k] > 0 if k < count else slow[k] != 0
        signal[c] = x if works else 0.0
        column = state.columns[c]
        if works and x:
            column.seen += 1
            if column.seen < SETTLE:
                column.noise += (abs(x) - column.noise) / column.seen
            else:
                column.noise *= NOISE_STEP if abs(x) > column.noise else 1 / NOISE_STEP
        weights[c] = 1 / ((SIGMA_PER_MEDIAN * column.noise) ** 2 + TINY) if works and column.seen >= SETTLE else 0.0


@helper
def energy_peak(state: Peaks, signal: Array, weights: Array, t: int) -> int:
    """Takes the row of sample t, and returns the index of a peak once that is sure, or 0."""
    power = energy = 0.0
    for c in range(len(weights) - len(state.low_pass), len(weights)):
        square = signal[c] ** 2
        power += weights[c] * square / (1 + square * state.damping[c])
    state.power[t & MASK] = power
    for i in range(len(SMOOTHING)):
        energy += SMOOTHING[i] * state.power[(t - i) & MASK]
    centre = t - len(SMOOTHING) // 2
    state.energy[centre & MASK] = energy
    peak = centre - PEAK_UNTIL
    return peak if _may_be_peak(state.energy, peak, centre) else 0


@helper
def next_peak(state: Peaks, t: int, earliest: int) -> int:
    """The first index from `earliest` on that may yet prove to be a peak, once the row of sample t has been taken."""
    centre = t - len(SMOOTHING) // 2
    peak = max(centre - PEAK_UNTIL + 1, earliest)
    while peak <= centre and not _may_be_peak(state.energy, peak, centre):
        peak += 1
    return peak


@helper
def _may_be_peak(energy: Array, peak: int, newest: int) -> bool:
    highest = energy[peak & MASK]
    for distance in range(1, PEAK_SINCE + 1):
        if distance <= peak and energy[(peak - distance) & MASK] >= highest:
            return False
        if peak + distance <= newest and energy[(peak + distance) & MASK] > highest:
            return False
    return True


@helper
def set_saturation(state: Peaks, qrs: Array, weights: Array) -> None:
    """An artefact far above her dominant `qrs` then cannot hide a beat that another lead shows."""
    for c in range(len(state.damping)):
        highest = LEAST_SATURATION / weights[c] if weights[c] else math.inf
        for i in range(len(qrs)):
            highest = max(highest, SATURATION * qrs[i, c] ** 2)
        state.damping[c] = 1 / highest
