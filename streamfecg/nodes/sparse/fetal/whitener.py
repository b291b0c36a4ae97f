"""Weighs the leads by the inverse of their noise covariance around each moment.

A burst of muscle noise on one lead then silences only its own direction, and only while it lasts.
The covariance includes the fetal beats: that costs a weak fetus next to nothing, bounds the
evidence that any one spike can give, and lets every hypothesis share one whitened signal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, finite
from streamfecg.kernels.jit import helper

HISTORY = 4096  # samples that can be gone back to
MASK = HISTORY - 1
MARGIN = 32  # rows repeated after the ring's end, so that a template's window is always contiguous
HOP = 4  # samples that share one covariance
HOPS = HISTORY // HOP
AHEAD, BEHIND = 8, 22  # hops in the local covariance
RECENT = 32  # hops kept for it
OWN_WEIGHT = 0.4  # of the five hops in the middle, so that a beat does not drown itself
LONG_HOPS = 500.0
LONG_SHARE = 0.05  # of the long-run covariance, for up to four leads
LOADING = 0.003


class Whitener(NamedTuple):
    signal: Array  # (HISTORY, leads)
    whitened: Array  # (HISTORY + MARGIN, leads): the precision times the signal
    precision: Array  # (HOPS, leads * leads)
    near_mother: Array  # (HISTORY,): whether a sample lies in her QRS
    sums: Array  # (RECENT, leads * leads): each hop's outer products
    present: Array  # (RECENT, leads): each hop's usable samples
    window: Array  # weights of the hops, the newest first
    long_run: Array  # (leads, leads)
    local: Array  # (leads, leads)
    scales: Array  # (leads,)


def whitener(leads: int, ahead: int) -> Whitener:
    """A whitener that looks `ahead` hops into the future, and so lags by one hop more."""
    window = np.concatenate([np.linspace(0, 1, ahead + 2)[1:] ** 0.5, np.linspace(1, 0, BEHIND + 2)[1:-1]])
    window[max(0, ahead - 2) : ahead + 3] *= OWN_WEIGHT
    square = leads * leads
    return Whitener(
        np.zeros((HISTORY, leads)),
        np.zeros((HISTORY + MARGIN, leads)),
        np.zeros((HOPS, square)),
        np.zeros(HISTORY, bool),
        np.zeros((RECENT, square)),
        np.zeros((RECENT, leads)),
        window,
        np.zeros((leads, leads)),
        np.zeros((leads, leads)),
        np.zeros(leads),
    )


@helper
def take(state: Whitener, t: int, leads: Array, usable: Array) -> None:
    """Takes sample t."""
    count, slot = len(leads), (t // HOP) % RECENT
    x, sums = state.signal[t & MASK], state.sums[slot]
    if t % HOP == 0:
        sums[:] = 0.0
        state.present[slot, :] = 0.0
    for c in range(count):
        x[c] = finite(leads[c]) if usable[c] > 0 else 0.0
        state.present[slot, c] += x[c] != 0
    for i in range(count):
        for j in range(i + 1):
            sums[i * count + j] += x[i] * x[j]
    ahead = len(state.window) - BEHIND - 1
    if t % HOP == HOP - 1 and t // HOP >= ahead:
        _whiten(state, t // HOP - ahead, t // HOP)


@helper
def _whiten(state: Whitener, hop: int, newest: int) -> None:
    count = len(state.scales)
    local, long_run = state.local, state.long_run
    _local_covariance(state, newest)

    # The long run learns slowly from an artefact, forgets one quickly, and keeps the level of a lead that is out.
    excess = 1.0
    for c in range(count):
        if 0 < 30 * local[c, c] < long_run[c, c]:
            for j in range(count):
                long_run[c, j] *= 0.95
                long_run[j, c] *= 0.95
        if long_run[c, c] > 0:
            excess = max(excess, local[c, c] / (3 * long_run[c, c]))
    step = 1 / min(hop + 1.0, LONG_HOPS) / (excess if hop > 2 * RECENT else 1.0)
    share = LONG_SHARE * max(1.0, count / 4)  # more leads need more samples than the local window has
    for i in range(count):
        for j in range(i + 1):
            if i != j or local[i, i] > 0:
                long_run[i, j] += step * (local[i, j] - long_run[i, j])
            local[i, j] += share * long_run[i, j]
        local[i, i] *= 1 + LOADING
    for c in range(count):
        if state.present[hop % RECENT, c] == 0:
            local[c, c] = 0.0
    precision = state.precision[hop % HOPS]
    invert(local, precision)
    for t in range(hop * HOP, (hop + 1) * HOP):
        for i in range(count):
            total = 0.0
            for j in range(count):
                total += precision[i * count + j] * state.signal[t & MASK, j]
            state.whitened[t & MASK, i] = total
            if t & MASK < MARGIN:
                state.whitened[HISTORY + (t & MASK), i] = total


@helper
def _local_covariance(state: Whitener, newest: int) -> None:
    """Fills the lower triangle of `local`, each lead counted over the samples that it had."""
    flat, scales = state.local.reshape(-1), state.scales
    flat[:] = 0.0
    scales[:] = 0.0
    for age in range(len(state.window)):
        slot, weight = (newest - age) & (RECENT - 1), state.window[age]
        for i in range(len(flat)):
            flat[i] += weight * state.sums[slot, i]
        for c in range(len(scales)):
            scales[c] += weight * state.present[slot, c]
    for i in range(len(scales)):
        scales[i] = 1 / math.sqrt(scales[i]) if scales[i] else 0.0
        for j in range(i + 1):
            state.local[i, j] *= scales[i] * scales[j]


@helper
def invert(matrix: Array, inverse: Array) -> None:
    """Inverts by Cholesky, using up the lower triangle. A lead with no variance gets a zero row and column."""
    count = len(matrix)
    for i in range(count):  # the factor, with reciprocals on its diagonal
        variance = matrix[i, i]
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if variance <= TINY:
                matrix[i, j] = 0.0
            else:
                matrix[i, j] = total * matrix[j, j] if j < i else 1 / math.sqrt(max(total, 1e-4 * variance))
    for i in range(count):  # its inverse, in place
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= matrix[i, k] * matrix[k, j]
            matrix[i, j] = total * matrix[i, i]
    for i in range(count):
        for j in range(i + 1):
            total = 0.0
            for k in range(i, count):
                total += matrix[k, i] * matrix[k, j]
            inverse[i * count + j] = inverse[j * count + i] = total
