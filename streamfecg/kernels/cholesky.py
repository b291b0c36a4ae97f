"""Solves small systems with a covariance matrix."""

from __future__ import annotations

import math

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import fours


@helper
def factorise(covariance: Array, loading: float, factor: Array) -> None:
    """L L' = the covariance with its diagonal raised by the share `loading`. Only lower triangles are used.

    `factor` gets L with reciprocals on its diagonal, and may be `covariance` itself. A variable that has no
    variance of its own is left out: `solve` gives it 0.
    """
    for i in range(len(covariance)):
        for j in range(i + 1):
            rest = covariance[i, j] * (1 + loading if i == j else 1.0)
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest * factor[j, j]
            else:
                factor[i, i] = 1 / math.sqrt(rest) if rest > TINY else 0.0


@helper
def solve(factor: Array, right: Array, x: Array) -> None:
    """L L' x = right. `x` may be `right` itself, and both may be padded."""
    for i in range(len(factor)):
        rest = right[i]
        for k in range(i):
            rest -= factor[i, k] * x[k]
        x[i] = rest * factor[i, i]
    for i in range(len(factor) - 1, -1, -1):
        x[i] *= factor[i, i]
        for k in range(i):
            x[k] -= factor[i, k] * x[i]


@helper
def invert(covariance: Array, loading: float, column: Array, inverse: Array) -> None:
    """The inverse of the matrix that `factorise` would take, row after row in a flat array.

    It sweeps out one variable at a time. That is more arithmetic than inverting L, but none of it waits for the last.
    `covariance` is used up, and `column` is scratch space. Both are padded.
    """
    count = len(covariance)
    for i in range(count):
        covariance[i, i] *= 1 + loading
    for k in range(count):
        for i in range(count):
            column[i] = covariance[max(i, k), min(i, k)]
        reciprocal = 1 / column[k] if column[k] > TINY else 0.0
        for i in range(count):
            share = column[i] * reciprocal
            for four in fours(i + 1):
                covariance[i, four] -= share * column[four]
        for i in range(count):
            covariance[max(i, k), min(i, k)] = column[i] * reciprocal
        covariance[k, k] = -reciprocal
    for i in range(count):
        for j in range(i + 1):
            inverse[i * count + j] = inverse[j * count + i] = -covariance[i, j]
