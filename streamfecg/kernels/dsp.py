"""Small pieces that several kernels share."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import Four, Lanes, fours, larger, padded, smaller, sum_of, where
from streamfecg.kernels.state import State

LIMIT_UV = 1e12  # beyond any real input, and small enough that sums of its fourth power stay finite
TINY = 1e-30

Record = Any  # one element of a structured array: named scalars that a kernel can change


def records(count: int, **fields: Any) -> Array:
    """`count` records whose fields have the types and first values of the keyword arguments."""
    made = np.zeros(count, np.dtype([(name, np.asarray(value).dtype) for name, value in fields.items()], align=True))
    for name, value in fields.items():
        made[name] = value
    return made


def biquads(count: int, fs: float, corner_hz: float, kind: str) -> Array:
    """Second-order Butterworth sections, "low" or "high" pass, at rest."""
    k = math.tan(math.pi * corner_hz / fs)
    norm = 1 / (1 + math.sqrt(2) * k + k * k)
    b0, sign = (k * k * norm, 1) if kind == "low" else (norm, -1)
    a1, a2 = 2 * (k * k - 1) * norm, (1 - math.sqrt(2) * k + k * k) * norm
    return records(count, b0=b0, b1=2 * sign * b0, a1=a1, a2=a2, z1=0.0, z2=0.0)


@helper
def biquad(section: Record, x: float) -> float:
    y = section.b0 * x + section.z1
    section.z1 = section.b1 * x - section.a1 * y + section.z2
    section.z2 = section.b0 * x - section.a2 * y
    if abs(y) < TINY and abs(section.z1) < TINY:  # a decay into denormal numbers would be slow
        section.z1 = section.z2 = 0.0
    return y


class BiquadBank(State):
    """The same section for every lead."""

    b0: float
    b1: float
    a1: float
    a2: float
    z1: Array
    z2: Array


def biquad_bank(leads: int, fs: float, corner_hz: float, kind: str) -> BiquadBank:
    b0, b1, a1, a2, *_ = biquads(1, fs, corner_hz, kind).item()
    return BiquadBank(b0, b1, a1, a2, np.zeros(padded(leads)), np.zeros(padded(leads)))


@helper
def filter_four(bank: BiquadBank, four: Four, x: Lanes) -> Lanes:
    """As `biquad`, for four leads."""
    y = bank.b0 * x + bank.z1[four]
    z1 = bank.b1 * x - bank.a1 * y + bank.z2[four]
    faded = larger(abs(y), abs(z1)) < TINY
    bank.z1[four] = where(faded, 0.0, z1)
    bank.z2[four] = where(faded, 0.0, bank.b0 * x - bank.a2 * y)
    return y


@helper
def finite(x: Lanes) -> Lanes:
    """x within the limits, and 0 for NaN. This and `clip` take plain numbers too."""
    return where(x == x, smaller(larger(x, -LIMIT_UV), LIMIT_UV), 0.0)


@helper
def clip(x: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return smaller(larger(x, low), high)


@helper
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def padded_dot(a: Array, b: Array) -> float:
    """Quicker for short rows, which must be padded with zeros."""
    total = 0.0
    for four in fours(len(a)):
        total += a[four] * b[four]
    return sum_of(total)


@helper
def add_scaled(target: Array, scale: float, source: Array) -> None:
    """Both are padded rows."""
    for four in fours(len(target)):
        target[four] += scale * source[four]


@helper
def clear(rows: Array) -> None:
    """Zeroes a padded matrix. Assigning to a slice takes far longer to compile."""
    for i in range(len(rows)):
        for four in fours(rows.shape[1]):
            rows[i, four] = 0.0


@helper
def vertex(before: float, peak: float, after: float) -> float:
    """Where the parabola through three samples peaks, in samples from the middle one."""
    curvature = before - 2 * peak + after
    return clip(0.5 * (before - after) / curvature, -0.5, 0.5) if curvature < 0 else 0.0


@helper
def quantile(values: Array, share: float) -> float:
    """The value nearest to that rank. It sorts the few values in place."""
    for i in range(1, len(values)):
        value, j = values[i], i
        while j > 0 and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value
    return values[int(share * (len(values) - 1) + 0.5)]
