"""Moves a stretch of signal by a fraction of a sample.

A cubic is not enough here: a sharp maternal QRS reaches nearly half the sampling rate, and what interpolation
loses of it is left in the fetal trace.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.jit import helper

REACH = 6  # samples each side
PHASES = 64

_OFFSETS = np.arange(1 - REACH, REACH + 1) - np.linspace(0, 1, PHASES + 1)[:, None]
_TAPS = np.sinc(_OFFSETS) * np.i0(3 * np.sqrt(1 - (_OFFSETS / REACH) ** 2))
_TAPS /= _TAPS.sum(axis=1, keepdims=True)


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
