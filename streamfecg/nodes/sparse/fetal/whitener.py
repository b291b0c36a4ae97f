"""Weighs the leads by the inverse of their noise covariance around each moment.

A burst of muscle noise on one lead then silences only its own direction, and only while it lasts.
The covariance includes the fetal beats: that costs a weak fetus next to nothing, bounds the
evidence that any one spike can give, and lets every train share one whitened signal.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.cholesky import invert
from streamfecg.kernels.dsp import dot
from streamfecg.kernels.interpolation import add_shifted
from streamfecg.kernels.jit import block_kernel, helper
from streamfecg.kernels.lanes import Four, Lanes, fours, padded, read, root, where
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.common import samples

HISTORY = samples(32.768)  # a power of two
MASK = HISTORY - 1
MARGIN = samples(0.128)  # rows repeated after the ring's end, so that a template's window is always contiguous
EMPHASIS = 0.5  # x[t] - EMPHASIS x[t - 1] flattens the noise, which falls with frequency across the band of a QRS

HOP = samples(0.016)  # this long shares one covariance
HOPS = HISTORY // HOP
AHEAD, BEHIND = samples(0.128) // HOP, samples(0.352) // HOP  # hops in the local covariance
RECENT = 1 << (AHEAD + BEHIND).bit_length()  # hops kept for it
OWN_HOPS, OWN_WEIGHT = samples(0.032) // HOP, 0.4  # those to each side count less, or a beat would drown itself
LONG_HOPS = samples(8) / HOP  # the memory of the long-run covariance
SETTLING_HOPS = samples(1.024) // HOP
LONG_SHARE_PER_LEAD, LEAST_LONG_SHARE = 0.0125, 0.05  # more leads need more samples than the local window has
ARTEFACT_POWER = 3.0  # over the long run's: beyond it, the long run learns that much more slowly
FALLEN_POWER, FALL_STEP = 30.0, 0.95  # a lead this far under its long run has lost an artefact, or its gain
LOADING = 0.003


class View(State):
    """The leads as a train sees them."""

    signal: Array  # (HISTORY, leads)
    whitened: Array  # (HISTORY + MARGIN, leads): the precision times the signal
    precision: Array  # (HOPS, leads * leads)
    in_maternal_qrs: Array  # (HISTORY,)


class Whitener(State):
    """Of a covariance only the lower triangle counts."""

    whole: View
    rest: View  # the same, less the beats of the trains that are established
    previous: Array  # (leads,): the last sample, before emphasis
    sums: Array  # (leads, RECENT, padded leads): a ring of each hop's outer products
    present: Array  # (RECENT, padded leads): a ring of each hop's usable samples
    window: Array  # (2 * RECENT,): the weights of the hops, the newest last; twice, to fit a ring at any turn
    ahead: int
    long_run: Array  # (leads, padded leads)
    powers: Array  # (HOPS, leads): its diagonal as it was at each hop, since the whitener runs ahead of the trains
    local: Array  # (leads, padded leads)
    scales: Array  # (padded leads,): scratch space


def whitener(leads: int, ahead: int) -> Whitener:
    """A whitener that looks `ahead` hops into the future, and so lags by one hop more."""
    window = np.concatenate([np.linspace(0, 1, ahead + 2)[1:] ** 0.5, np.linspace(1, 0, BEHIND + 2)[1:-1]])
    window[max(0, ahead - OWN_HOPS) : ahead + OWN_HOPS + 1] *= OWN_WEIGHT
    shared = np.zeros((HOPS, leads * leads)), np.zeros(HISTORY, bool)
    return Whitener(
        View(np.zeros((HISTORY, leads)), np.zeros((HISTORY + MARGIN, leads)), *shared),
        View(np.zeros((HISTORY, leads)), np.zeros((HISTORY + MARGIN, leads)), *shared),
        np.zeros(leads),
        np.zeros((leads, RECENT, padded(leads))),
        np.zeros((RECENT, padded(leads))),
        np.tile(np.pad(window[::-1], (RECENT - len(window), 0)), 2),
        ahead,
        np.zeros((leads, padded(leads))),
        np.zeros((HOPS, leads)),
        np.zeros((leads, padded(leads))),
        np.zeros(padded(leads)),
    )


@helper
def hop_slot(t: int) -> int:
    """The row of `precision` for sample t."""
    return (t // HOP) & (HOPS - 1)


@helper
def take(state: Whitener, t: int, leads: Array) -> None:
    """Takes sample t, which is 0 for a lead that is out."""
    slot = (t // HOP) % RECENT
    for c in range(len(leads)):
        value = leads[c]
        emphasised = value - EMPHASIS * state.previous[c] if value else 0.0
        state.whole.signal[t & MASK, c] = state.rest.signal[t & MASK, c] = emphasised
        state.previous[c] = value
        state.present[slot, c] = (state.present[slot, c] if t % HOP else 0.0) + (value != 0)
    if t % HOP < HOP - 1:
        return
    _local_covariance(state, t // HOP)
    hop = t // HOP - state.ahead
    if hop >= 0:
        _blend_with_long_run(state, hop)
        invert(state.local, LOADING, state.scales, state.whole.precision[hop % HOPS])
        _whiten(state.whole, hop * HOP, (hop + 1) * HOP, state.rest.whitened)  # no beat has been claimed here yet


@block_kernel
def subtract(rest: View, start: float, rows: Array, amplitude: float) -> None:
    """Takes a beat out of the view, so that no other train can be made of it."""
    add_shifted(rest.signal, start, rows, -amplitude, 0)
    _whiten(rest, math.ceil(start), math.ceil(start) + len(rows), rest.whitened)


@helper
def _whiten(view: View, start: int, stop: int, copy: Array) -> None:
    count = view.signal.shape[1]
    for t in range(start, stop):
        precision, row = view.precision[hop_slot(t)], t & MASK
        for i in range(count):
            total = dot(view.signal[row], precision[i * count :])
            view.whitened[row, i] = copy[row, i] = total
            if row < MARGIN:
                view.whitened[HISTORY + row, i] = copy[HISTORY + row, i] = total


@helper
def _blend_with_long_run(state: Whitener, hop: int) -> None:
    """The long run learns slowly from an artefact, forgets one quickly, and keeps the level of a lead that is out."""
    count, local, long_run = len(state.local), state.local, state.long_run
    excess = 1.0
    for c in range(count):
        if 0 < FALLEN_POWER * local[c, c] < long_run[c, c]:
            for j in range(count):
                long_run[c, j] *= FALL_STEP
                long_run[j, c] *= FALL_STEP
        if long_run[c, c] > 0:
            excess = max(excess, local[c, c] / (ARTEFACT_POWER * long_run[c, c]))
    step = 1 / min(hop + 1.0, LONG_HOPS) / (excess if hop > SETTLING_HOPS else 1.0)
    share = max(LEAST_LONG_SHARE, LONG_SHARE_PER_LEAD * count)
    for i in range(count):
        local[i, i] = where(local[i, i] > 0, local[i, i], long_run[i, i])
        for four in fours(i + 1):
            long_run[i, four] += step * (local[i, four] - long_run[i, four])
            local[i, four] += share * long_run[i, four]
        state.powers[hop % HOPS, i] = long_run[i, i]
        if not state.present[hop % RECENT, i]:
            local[i, i] = 0.0


@helper
def _local_covariance(state: Whitener, newest: int) -> None:
    """Adds the newest hop, and fills the lower triangle of `local`, each lead counted over the samples that it had."""
    signal, first, scales, slot = state.whole.signal, (newest * HOP) & MASK, state.scales, newest % RECENT
    weights = state.window[RECENT - 1 - slot :]
    for four in fours(len(scales)):
        present = _weighted(weights, state.present, four)
        scales[four] = where(present > 0, 1 / root(present), 0.0)
    for i in range(len(state.local)):
        for four in fours(i + 1):
            product = 0.0
            for t in range(HOP):
                product += signal[first + t, i] * read(signal, first + t, four)
            state.sums[i, slot, four] = product
            state.local[i, four] = _weighted(weights, state.sums[i], four) * scales[i] * scales[four]


@helper
def _weighted(weights: Array, ring: Array, four: Four) -> Lanes:
    total = 0.0
    for slot in range(RECENT):
        total += weights[slot] * ring[slot, four]
    return total
