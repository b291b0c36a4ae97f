"""Rate conversion by a windowed sinc, between any two rates."""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.interpolation import sinc_table
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import Four, Lanes, padded
from streamfecg.kernels.state import State

PHASES = 32  # tabulated positions between two input samples; others are interpolated
KAISER_BETA = 5.0


class Resampler(State):
    taps: Array  # (PHASES + 1, length)
    lines: Array  # (2 * size, leads): each sample is stored twice, so that any window is contiguous


def resampler(fs_in: float, fs_out: float, leads: int, delay: int) -> Resampler:
    """A filter that looks at most `delay` output samples ahead."""
    reach = int(delay * fs_in / fs_out)
    cutoff = min(0.45 * fs_out, 0.5 * fs_in) / fs_in
    size = 1 << (2 * reach + 4).bit_length()
    return Resampler(sinc_table(reach, PHASES, cutoff, KAISER_BETA), np.zeros((2 * size, padded(leads))))


@helper
def store(state: Resampler, four: Four, index: int, x: Lanes) -> None:
    size = len(state.lines) >> 1
    row = index & (size - 1)
    state.lines[row, four] = state.lines[row + size, four] = x


@helper
def value_at(state: Resampler, four: Four, position: float) -> Lanes:
    """The band-limited signal at a fractional input index."""
    whole = int(position)
    start = (whole + 1 - (state.taps.shape[1] >> 1)) & ((len(state.lines) >> 1) - 1)
    phase = (position - whole) * PHASES
    row = int(phase)
    value = _weighted(state.taps[row], state.lines, start, four)
    if phase > row:
        value += (phase - row) * (_weighted(state.taps[row + 1], state.lines, start, four) - value)
    return value


@helper
def _weighted(taps: Array, lines: Array, start: int, four: Four) -> Lanes:
    even = odd = 0.0  # two sums, so that neither waits for the other
    for k in range(len(taps) >> 1):
        even += taps[2 * k] * lines[start + 2 * k, four]
        odd += taps[2 * k + 1] * lines[start + 2 * k + 1, four]
    return even + odd
