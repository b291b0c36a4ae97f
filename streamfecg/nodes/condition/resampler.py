"""Rate conversion by a windowed sinc, between any two rates."""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import dot
from streamfecg.kernels.interpolation import sinc_table
from streamfecg.kernels.jit import helper
from streamfecg.kernels.state import State

PHASES = 32  # tabulated positions between two input samples; others are interpolated
KAISER_BETA = 5.0


class Resampler(State):
    taps: Array  # (PHASES + 1, length)
    lines: Array  # (leads, 2 * size): each sample is stored twice, so that any window is contiguous


def resampler(fs_in: float, fs_out: float, leads: int, delay: int) -> Resampler:
    """A filter that looks at most `delay` output samples ahead."""
    reach = int(delay * fs_in / fs_out)
    cutoff = min(0.45 * fs_out, 0.5 * fs_in) / fs_in
    size = 1 << (2 * reach + 4).bit_length()
    return Resampler(sinc_table(reach, PHASES, cutoff, KAISER_BETA), np.zeros((leads, 2 * size)))


@helper
def store(lines: Array, lead: int, index: int, value: float) -> None:
    size = lines.shape[1] >> 1
    lines[lead, index & (size - 1)] = value
    lines[lead, (index & (size - 1)) + size] = value


@helper
def value_at(state: Resampler, lead: int, position: float) -> float:
    """The band-limited signal at a fractional input index."""
    length = state.taps.shape[1]
    whole = int(position)
    start = (whole + 1 - (length >> 1)) & ((state.lines.shape[1] >> 1) - 1)
    window = state.lines[lead, start : start + length]
    phase = (position - whole) * PHASES
    row = int(phase)
    value = dot(state.taps[row], window)
    if phase > row:
        value += (phase - row) * (dot(state.taps[row + 1], window) - value)
    return value
