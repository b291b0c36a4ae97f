"""Band-limited interpolation: the table of a windowed sinc, and a stretch of signal moved by a fraction of a sample.

The traces need the sinc: a sharp maternal QRS reaches nearly half the sampling rate, and what a cubic loses of it
would be left in the fetal trace. The detectors' band ends at 80 Hz, so a cubic, with a third of the taps, does there.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.jit import helper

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
    """Fills `out` with the rows of a ring from a fractional index on. A negative index counts from the end."""
    first = math.floor(start)
    taps = _TAPS[round((start - first) * PHASES)]
    source, target = ring.reshape(ring.size), out.reshape(out.size)  # flat, so that the loops vectorise
    for i in range(len(target)):
        target[i] = 0.0
    for k in range(len(taps)):
        offset = (first + 1 - REACH + k) % len(ring) * ring.shape[1]
        before_wrap = min(len(target), len(source) - offset)
        _add(target[:before_wrap], taps[k], source[offset:])
        _add(target[before_wrap:], taps[k], source)


@helper
def _add(target: Array, scale: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += scale * source[i]
