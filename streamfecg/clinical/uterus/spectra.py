"""The slow part of each lead, as a spectrum of its last seconds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import LIMIT_UV, TINY, biquad, biquads, records
from streamfecg.kernels.jit import as_block, block_kernel

SLOW_HZ = 8
CORNER_HZ, SECTIONS = 3.0, 3  # against aliasing: the QRS complexes are large, and reach far beyond SLOW_HZ
FRAME_S = 16
FRAME = FRAME_S * SLOW_HZ
STUCK_S = 0.5  # a lead that is missing or constant for longer is lost


def bins(low_hz: float, high_hz: float) -> slice:
    return slice(round(low_hz * FRAME_S), round(high_hz * FRAME_S))


class _State(NamedTuple):
    clock: Array
    leads: Array
    low_pass: Array
    slopes: Array  # (leads, 2 * FRAME): a ring, written twice so that each frame is contiguous


class Spectra:
    """Works on each lead's slope, which is free of its offset, and whose spectrum is about level."""

    def __init__(self, fs: float, count: int) -> None:
        self._state = _State(
            records(1, fs=float(fs), taken=0, made=0),
            records(count, value=math.nan, origin=0.0, level=0.0, stuck_for=0, lost=True),
            biquads(count * SECTIONS, fs, CORNER_HZ, "low").reshape(count, SECTIONS),
            np.full((count, 2 * FRAME), np.nan),
        )
        self._window = np.hanning(FRAME + 2)[1:-1]

    def add(self, block: Array) -> None:
        _decimate(self._state, as_block(block))

    def frame(self) -> Array:
        """(leads, FRAME): the latest slopes, NaN while a lead was lost."""
        first = self._state.clock["made"][0] % FRAME
        return self._state.slopes[:, first : first + FRAME]

    def levels(self) -> Array:
        """(leads, bins): the logarithm of the amplitude."""
        return np.log(np.abs(np.fft.rfft(self.frame() * self._window)) + TINY)


@block_kernel
def _decimate(state: _State, block: Array) -> None:
    clock = state.clock[0]
    for row in range(len(block)):
        due = clock.taken * SLOW_HZ >= clock.made * clock.fs
        for c in range(block.shape[1]):
            lead, x = state.leads[c], block[row, c]
            if abs(x) <= LIMIT_UV and x != lead.value:
                if lead.lost:  # it resumes where it was, without a step
                    lead.origin += x if math.isnan(lead.value) else x - lead.value
                lead.value, lead.stuck_for, lead.lost = x, 0, False
            else:
                lead.stuck_for += 1
                lead.lost = lead.lost or lead.stuck_for > STUCK_S * clock.fs
            y = 0.0 if math.isnan(lead.value) else lead.value - lead.origin
            for section in range(SECTIONS):
                y = biquad(state.low_pass[c, section], y)
            if due:
                at = clock.made % FRAME
                state.slopes[c, at] = state.slopes[c, at + FRAME] = math.nan if lead.lost else y - lead.level
                lead.level = y
        clock.made += due
        clock.taken += 1
