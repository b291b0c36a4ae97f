"""The last 16 s of each lead: the spectrum of its slow part, and its strength in the band of the QRS complexes.

A level is the logarithm of an amplitude. The spectrum is that of the lead's slope, which has no offset and is
about even, so that little leaks from one frequency to another.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.clinical.uterus.order import quantile
from streamfecg.graph import Array
from streamfecg.kernels.dsp import LIMIT_UV, TINY, Record, biquad, biquads, dot, records
from streamfecg.kernels.jit import block_kernel, helper
from streamfecg.kernels.state import State

FILTER_HZ = 200  # faster input is first averaged down to between this rate and twice it
SLOW_HZ = 8
SLOW_CORNER_HZ, SLOW_SECTIONS = 3.0, 3  # against aliasing: the QRS complexes reach far beyond SLOW_HZ
QRS_LOW_HZ, QRS_HIGH_HZ = 5.0, 15.0  # above the uterus, and below most of the muscles' noise
FRAME_S = 16
FRAME = FRAME_S * SLOW_HZ
HALF = FRAME // 2
BINS = 32  # bin k is at (k + 1) / FRAME_S Hz
STUCK_S = 0.5  # a lead that is missing or constant for longer is lost


def bins(low_hz: float, high_hz: float) -> tuple[int, int]:
    return round(low_hz * FRAME_S) - 1, round(high_hz * FRAME_S) - 1


class Frames(State):
    clock: Array
    leads: Array
    slow: Array
    qrs_low: Array
    qrs_high: Array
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
    return Frames(
        records(1, fs=fs, group=group, grouped=0, taken=0, made=0),
        records(count, total=0.0, samples=0, value=math.nan, origin=0.0, slow=0.0, qrs_sum=0.0, stuck_for=0, lost=True),
        biquads(count * SLOW_SECTIONS, fs, SLOW_CORNER_HZ, "low").reshape(count, SLOW_SECTIONS),
        biquads(count, fs, QRS_LOW_HZ, "high"),
        biquads(count, fs, QRS_HIGH_HZ, "low"),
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


@block_kernel
def decimate(state: Frames, block: Array) -> None:
    clock = state.clock[0]
    first = 0
    while first < len(block):
        rows = block[first : first + clock.group - clock.grouped]
        for c in range(block.shape[1]):
            total, samples = state.leads[c].total, state.leads[c].samples
            for row in range(len(rows)):
                if abs(rows[row, c]) <= LIMIT_UV:
                    total, samples = total + rows[row, c], samples + 1
            state.leads[c].total, state.leads[c].samples = total, samples
        first += len(rows)
        clock.grouped += len(rows)
        if clock.grouped == clock.group:
            clock.grouped = 0
            _filter(state)


@helper
def _filter(state: Frames) -> None:
    """Takes the mean of a group of samples, and adds to the frames when a slow sample is due."""
    clock = state.clock[0]
    due = clock.taken * SLOW_HZ >= clock.made * clock.fs
    for c in range(len(state.leads)):
        lead = state.leads[c]
        x = _admit(lead, lead.total / lead.samples if lead.samples else math.nan, clock.fs)
        lead.total, lead.samples = 0.0, 0
        lead.qrs_sum += abs(biquad(state.qrs_high[c], biquad(state.qrs_low[c], x)))
        for section in range(SLOW_SECTIONS):
            x = biquad(state.slow[c, section], x)
        if due:
            at = clock.made % FRAME
            state.slopes[c, at] = state.slopes[c, at + FRAME] = math.nan if lead.lost else x - lead.slow
            state.qrs_sums[c, at] = state.qrs_sums[c, at + FRAME] = math.nan if lead.lost else lead.qrs_sum
            lead.slow, lead.qrs_sum = x, 0.0
    clock.made += due
    clock.taken += 1


@helper
def _admit(lead: Record, x: float, fs: float) -> float:
    """The sample, with gaps held. A lead starts at 0, and after a loss resumes where it was, without a step."""
    if not math.isnan(x) and x != lead.value:
        if lead.lost:
            lead.origin += x if math.isnan(lead.value) else x - lead.value
        lead.value, lead.stuck_for, lead.lost = x, 0, False
    else:
        lead.stuck_for += 1
        lead.lost = lead.lost or lead.stuck_for > STUCK_S * fs
    return 0.0 if math.isnan(lead.value) else lead.value - lead.origin
