"""Band-limited interpolation: the table of a windowed sinc, and a stretch of signal moved by a fraction of a sample.

The traces need the sinc: a sharp maternal QRS reaches nearly half the sampling rate, and what a cubic loses of it
would be left in the fetal trace. The detectors' band ends at 80 Hz, so a cubic, with a third of the taps, does there.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import fours, read, write

REACH = 6  # samples each side
PHASES = 64


def sinc_table(reach: int, phases: int, cutoff: float, kaiser_beta: float) -> Array:
    """Row p weighs samples 1 - reach to reach for the value at p / phases. `cutoff` is a share of the rate."""
    offsets = np.arange(1 - reach, reach + 1) - np.linspace(0, 1, phases + 1)[:, None]
    taps = np.sinc(2 * cutoff * offsets) * np.i0(kaiser_beta * np.sqrt(1 - (offsets / reach) ** 2))
    return np.asarray(taps / taps.sum(axis=1, keepdims=True))


_TAPS = sinc_table(REACH, PHASES, cutoff=0.5, kaiser_beta=3.0)


@helper
def excerpt(ring: Array, start: float, out: Array) -> None:
    """Fills `out` with the rows of a ring from a fractional index on. Both are padded."""
    first = math.floor(start)
    taps = _TAPS[round((start - first) * PHASES)]
    oldest = (first + 1 - REACH) % len(ring) - len(ring)  # an index below 0 counts from the ring's end
    for i in range(len(out)):
        for four in fours(out.shape[1]):
            total = 0.0
            for k in range(len(taps)):
                total += taps[k] * ring[oldest + i + k][four]
            out[i, four] = total


@helper
def cubic_weights(fraction: float) -> tuple[float, float, float, float]:
    """Weights of samples -1, 0, 1 and 2 for the value at `fraction`: Keys' kernel, flat to a quarter of the rate."""
    a, f, g = -0.65, fraction, 1 - fraction
    return a * f * g * g, ((a + 2) * f - (a + 3)) * f * f + 1, ((a + 2) * g - (a + 3)) * g * g + 1, a * g * f * f


@helper
def cubic_excerpt(ring: Array, start: float, out: Array) -> None:
    """As `excerpt`, for a ring whose length is a power of two. Neither need be padded."""
    mask = len(ring) - 1
    first = math.floor(start)
    w0, w1, w2, w3 = cubic_weights(start - first)
    for four in fours(out.shape[1]):
        a = b = c = d = 0.0
        for i in range(-3, len(out)):
            a, b, c, d = b, c, d, read(ring, (first + i + 2) & mask, four)
            if i >= 0:
                write(out, i, four, w0 * a + w1 * b + w2 * c + w3 * d)


@helper
def add_shifted(ring: Array, start: float, rows: Array, scale: float, earliest: int) -> None:
    """Adds `rows`, placed at a fractional index, to a ring, leaving indices before `earliest` alone."""
    mask, last = len(ring) - 1, len(rows) - 1
    first = math.ceil(start)
    w0, w1, w2, w3 = cubic_weights(first - start)
    skipped = max(0, earliest - first)
    for four in fours(ring.shape[1]):
        a = b = c = d = 0.0
        for i in range(skipped - 3, last):
            a, b, c, d = b, c, d, read(rows, min(max(i + 2, 0), last), four)
            if i >= skipped:
                t = (first + i) & mask
                write(ring, t, four, read(ring, t, four) + scale * (w0 * a + w1 * b + w2 * c + w3 * d))
