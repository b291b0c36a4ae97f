"""Finds the peaks of energy in the slow band, where her QRS stands out and that of the fetus less."""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, BiquadBank, biquad_bank, filter_four, padded_dot
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import Four, Lanes, fours, larger, pad, smaller, sum_of, where
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.common import FS, samples
from streamfecg.nodes.sparse.maternal.model import MASK, RING
from streamfecg.nodes.sparse.maternal.templates import QRS_START, QRS_STOP, Templates

SLOW_BAND_HZ = (6.0, 20.0)  # low enough for a wide ectopic beat
SMOOTHING = np.hanning(samples(0.084))[1:-1]  # one QRS long, so that its waves make one peak
EARLIER = pad(SMOOTHING[1:])[::-1].copy()  # its weights for the samples before the newest, oldest first
PEAK_SINCE, PEAK_UNTIL = samples(0.12), samples(0.076)  # a peak is the highest point from this long before to after
LOOK_AHEAD = PEAK_UNTIL + len(SMOOTHING) // 2
SETTLE = samples(0.3)  # before a lead's noise level is trusted
NOISE_STEP = 1.022  # a factor each sample: the median follows a tenfold change in 0.4 s
SIGMA_PER_MEDIAN = 1.5  # of the magnitude of Gaussian noise
SATURATION, LEAST_SATURATION = 2.0, 40.0  # powers, over that of her dominant beat and over that of the noise


class Peaks(State):
    noise: Array  # (columns,), as are the next two: the level of the noise
    seen: Array  # samples
    damping: Array  # 1 / the power at which a lead saturates
    high_pass: BiquadBank
    low_pass: BiquadBank
    power: Array  # (2 * RING,): of the slow band, in units of its noise; twice, so that a window is contiguous
    energy: Array  # (RING,): the power, smoothed


def peaks(slow: int, columns: int) -> Peaks:
    noise, seen, damping = np.zeros((3, columns))
    high_pass, low_pass = biquad_bank(slow, FS, SLOW_BAND_HZ[0], "high"), biquad_bank(slow, FS, SLOW_BAND_HZ[1], "low")
    return Peaks(noise, seen, damping, high_pass, low_pass, np.zeros(2 * RING), np.zeros(RING))


@helper
def slow_band(state: Peaks, four: Four, x: Lanes) -> Lanes:
    return filter_four(state.low_pass, four, filter_four(state.high_pass, four, x))


@helper
def take(state: Peaks, four: Four, x: Lanes, works: Lanes, signal: Array, weights: Array) -> None:
    """Writes one sample of four columns to `signal`, and 1 / their noise power to `weights`."""
    signal[four] = x = where(works, x, 0.0)
    state.seen[four] = seen = state.seen[four] + (x != 0)
    noise, settled = state.noise[four], seen >= SETTLE
    mean = noise + (abs(x) - noise) / larger(seen, 1.0)
    median = noise * where(abs(x) > noise, NOISE_STEP, 1 / NOISE_STEP)
    state.noise[four] = noise = where(x == 0, noise, where(settled, median, mean))
    sigma = SIGMA_PER_MEDIAN * noise
    weights[four] = where(works & settled, 1 / (sigma * sigma + TINY), 0.0)


@helper
def energy_peak(state: Peaks, signal: Array, bank: Templates, t: int) -> int:
    """Takes the row of sample t, and returns the index of a peak once that is sure, or 0."""
    power = 0.0
    for four in fours(len(signal) - bank.slow):
        slow = four + bank.slow
        square = signal[slow] * signal[slow]
        power += bank.weights[slow] * square / (1 + square * state.damping[slow])
    state.power[t & MASK] = state.power[RING + (t & MASK)] = sum_of(power)
    energy = SMOOTHING[0] * sum_of(power) + padded_dot(EARLIER, state.power[(t - len(EARLIER)) & MASK :])
    centre = t - len(SMOOTHING) // 2
    state.energy[centre & MASK] = energy
    peak = centre - PEAK_UNTIL
    return peak if may_be_peak(state.energy, peak, centre) else 0


@helper
def next_peak(state: Peaks, t: int, earliest: int) -> int:
    """The first index from `earliest` on that may yet prove to be a peak, once the row of sample t has been taken."""
    centre = t - len(SMOOTHING) // 2
    peak = max(centre - PEAK_UNTIL + 1, earliest)
    while peak <= centre and not may_be_peak(state.energy, peak, centre):
        peak += 1
    return peak


@helper
def may_be_peak(energy: Array, peak: int, newest: int) -> bool:
    highest = energy[peak & MASK]
    for distance in range(1, PEAK_SINCE + 1):
        if distance <= peak and energy[(peak - distance) & MASK] >= highest:
            return False
        if peak + distance <= newest and energy[(peak + distance) & MASK] > highest:
            return False
    return True


@helper
def set_saturation(state: Peaks, template: Array, weights: Array) -> None:
    """An artefact far above the QRS of her dominant `template` then cannot hide a beat that another lead shows."""
    for four in fours(len(weights)):
        highest = TINY * TINY
        for i in range(QRS_START, QRS_STOP):
            highest = larger(highest, template[i, four] * template[i, four])
        state.damping[four] = smaller(weights[four] / LEAST_SATURATION, 1 / (SATURATION * highest))
