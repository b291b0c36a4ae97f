"""The last 16 s of each lead: the spectrum of its slow part, and its strength in the band of the QRS complexes.

A level is the logarithm of an amplitude. The spectrum is that of the lead's slope, which has no offset and is
about even, so that little leaks from one frequency to another.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.clinical.uterus.order import quantile
from streamfecg.graph import Array
from streamfecg.kernels.dsp import LIMIT_UV, TINY, BiquadBank, biquad_bank, dot, filter_four, records
from streamfecg.kernels.jit import block_kernel, helper
from streamfecg.kernels.lanes import Four, Lanes, fours, larger, padded, read, where
from streamfecg.kernels.state import State

FILTER_HZ = 200  # faster input is first averaged down to between this rate and twice it
SLOW_HZ = 8
SLOW_CORNER_HZ = 3.0  # of three sections, against aliasing: the QRS complexes reach far beyond SLOW_HZ
QRS_LOW_HZ, QRS_HIGH_HZ = 5.0, 15.0  # above the uterus, and below most of the muscles' noise
FRAME_S = 16
FRAME = FRAME_S * SLOW_HZ
HALF = FRAME // 2
BINS = 32  # bin k is at (k + 1) / FRAME_S Hz
STUCK_S = 0.5  # a lead that is missing or constant for longer is lost


def bins(low_hz: float, high_hz: float) -> tuple[int, int]:
    return round(low_hz * FRAME_S) - 1, round(high_hz * FRAME_S) - 1


class _LeadRows(State):
    """A padded row each."""

    total: Array  # of the known samples in the present group ...
    samples: Array  # ... and their number
    value: Array  # the last that was known
    origin: Array
    stuck_for: Array  # groups
    slow: Array
    last_slow: Array  # at the last slow sample ...
    qrs_sum: Array  # ... and since then


class Frames(State):
    clock: Array
    leads: _LeadRows
    slow1: BiquadBank
    slow2: BiquadBank
    slow3: BiquadBank
    qrs_low: BiquadBank
    qrs_high: BiquadBank
    slopes: Array  # (leads, 2 * FRAME), NaN while lost: a ring, written twice so that each frame is contiguous
    qrs_sums: Array  # the same, of the rectified QRS band
    window: Array
    root_window: Array
    cosines: Array  # (BINS, HALF), windowed. They are even about the middle of the frame, so one half will do ...
    sines: Array  # ... and these are odd
    centred: Array
    spare: Array


def frames(fs: float, count: int) -> Frames:
    group = max(1, int(fs // FILTER_HZ))
    fs /= group
    window = np.hanning(FRAME + 2)[1:-1]
    phases = 2 * np.pi * np.outer(np.arange(1, BINS + 1), np.arange(HALF) - (FRAME - 1) / 2) / FRAME
    leads = _LeadRows(*np.zeros((8, padded(count))))
    leads.value[:], leads.stuck_for[:] = math.nan, math.inf
    return Frames(
        records(1, fs=fs, group=group, grouped=0, taken=0, made=0),
        leads,
        biquad_bank(count, fs, SLOW_CORNER_HZ, "low"),
        biquad_bank(count, fs, SLOW_CORNER_HZ, "low"),
        biquad_bank(count, fs, SLOW_CORNER_HZ, "low"),
        biquad_bank(count, fs, QRS_LOW_HZ, "high"),
        biquad_bank(count, fs, QRS_HIGH_HZ, "low"),
        np.zeros((count, 2 * FRAME)),
        np.zeros((count, 2 * FRAME)),
        window,
        np.sqrt(window),
        window[:HALF] * np.cos(phases),
        window[:HALF] * np.sin(phases),
        np.empty(FRAME),
        np.empty(FRAME),
    )


@helper
def describe(state: Frames, c: int, levels: Array) -> tuple[float, float]:
    """Fills in a lead's spectrum, and returns its QRS level and its crest: the steepest slope over the usual one.

    All are NaN if the lead was lost at any time in the frame.
    """
    first = state.clock[0].made % FRAME
    slopes, centred = state.slopes[c, first : first + FRAME], state.centred
    drift = dot(slopes, state.window) / (FRAME / 2 + 0.5)
    even, odd = centred[:HALF], centred[HALF:]
    for i in range(HALF):
        even[i], odd[i] = slopes[i] + slopes[FRAME - 1 - i] - 2 * drift, slopes[i] - slopes[FRAME - 1 - i]
    for k in range(BINS):
        real, imaginary = dot(even, state.cosines[k]), dot(odd, state.sines[k])
        levels[k] = math.log(real * real + imaginary * imaginary + TINY) / 2
    steepest = 0.0
    for i in range(FRAME):
        centred[i] = abs(slopes[i] - drift)
        steepest = max(steepest, centred[i] * state.root_window[i])
    qrs_level = math.log(dot(state.qrs_sums[c, first : first + FRAME], state.window) + TINY)
    return qrs_level, steepest / (quantile(centred, 0.5, state.spare) + TINY)


@helper
def is_lost(state: Frames, c: int) -> bool:
    return bool(state.leads.stuck_for[c] > STUCK_S * state.clock[0].fs)


@block_kernel
def decimate(state: Frames, block: Array) -> None:
    clock, leads = state.clock[0], state.leads
    for row in range(len(block)):
        for four in fours(block.shape[1]):
            x = read(block, row, four)
            known = abs(x) <= LIMIT_UV
            leads.total[four] += where(known, x, 0.0)
            leads.samples[four] += known
        clock.grouped += 1
        if clock.grouped == clock.group:
            for four in fours(block.shape[1]):
                _filter(state, four)
            if clock.taken * SLOW_HZ >= clock.made * clock.fs:
                _extend_frames(state)
            clock.grouped = 0
            clock.taken += 1


@helper
def _filter(state: Frames, four: Four) -> None:
    """Takes the mean of a group of samples."""
    leads = state.leads
    mean = where(leads.samples[four] > 0, leads.total[four] / larger(leads.samples[four], 1.0), math.nan)
    leads.total[four] = leads.samples[four] = 0.0
    x = _admit(leads, four, mean, state.clock[0].fs)
    leads.qrs_sum[four] += abs(filter_four(state.qrs_high, four, filter_four(state.qrs_low, four, x)))
    x = filter_four(state.slow1, four, x)
    x = filter_four(state.slow2, four, x)
    leads.slow[four] = filter_four(state.slow3, four, x)


@helper
def _admit(leads: _LeadRows, four: Four, x: Lanes, fs: float) -> Lanes:
    """The sample, with gaps held. A lead starts at 0, and after a loss resumes where it was, without a step."""
    last, stuck_for = leads.value[four], leads.stuck_for[four]
    moved, held = (x == x) & (x != last), where(last == last, last, 0.0)
    leads.origin[four] += where(moved & (stuck_for > STUCK_S * fs), x - held, 0.0)
    leads.value[four] = where(moved, x, last)
    leads.stuck_for[four] = where(moved, 0.0, stuck_for + 1)
    return where(moved, x, held) - leads.origin[four]


@helper
def _extend_frames(state: Frames) -> None:
    leads, at = state.leads, state.clock[0].made % FRAME
    for c in range(len(state.slopes)):
        lost = is_lost(state, c)
        state.slopes[c, at] = state.slopes[c, at + FRAME] = math.nan if lost else leads.slow[c] - leads.last_slow[c]
        state.qrs_sums[c, at] = state.qrs_sums[c, at + FRAME] = math.nan if lost else leads.qrs_sum[c]
        leads.last_slow[c], leads.qrs_sum[c] = leads.slow[c], 0.0
    state.clock[0].made += 1
