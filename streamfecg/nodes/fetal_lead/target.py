"""What the fetal lead is aimed at: how the fetal QRS is spread over the leads, and how large it is."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.cholesky import solve
from streamfecg.kernels.dsp import TINY, Record, clip, padded_dot, records
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import Four, fours, larger, padded, root, smaller, sum_of, where
from streamfecg.kernels.state import State
from streamfecg.nodes.fetal_lead.noise import OUTLIER, Noise, any_present, prepare

MEMORY_BEATS = 12
QRS_SHARE = 0.22  # of a fetal cycle, at 140 bpm
FRESH_BEATS = 2  # what is left of the memory when the baby has turned, or a lead has been away
TURN_BEATS = 4  # the baby has turned when about so many beats are smaller in the fetal lead ...
LEAST_TURN = 0.2  # ... by this share at the least
INVERTED = 1.4  # a lead on show is turned over when its trough is this many times its peak: a biphasic QRS would flap
ENDS = 5  # one in so many samples, at each end of a QRS, gives its baseline


class Target(State):
    """The leads are padded, and so is `shape`."""

    qrs: Array  # (samples, leads): the running average T
    beats: Array  # in each lead's average
    shape: Array  # q, the QRS in the fetal lead, of unit norm
    direction: Array  # a = T'q
    sizes: Array  # of the QRS in each lead
    weights: Array  # those that give q, in the long run's noise
    recent: Array  # one record: whether a fetus was `found` and `shown`, and how the last beats fit
    leads: int


def target(samples: int, leads: int) -> Target:
    beats, direction, sizes, weights = np.zeros((4, padded(leads)))
    recent = records(1, found=False, shown=False, size=1.0, last_size=1.0, scatter=0.05, since_turn=MEMORY_BEATS)
    qrs, shape = np.zeros((samples, padded(leads))), np.zeros(padded(samples))
    return Target(qrs, beats, shape, direction, sizes, weights, recent, leads)


@helper
def add_beat(state: Target, noise: Noise, beat: Array, whole: Array) -> None:
    """Averages in the (samples, leads) around a fetal beat, for the leads that are `whole` there."""
    recent, qrs = state.recent[0], state.qrs
    seen = expected = 0.0
    for four in fours(state.leads):
        taken, beats = whole[four] > 0, state.beats[four]
        faded = smaller(beats, larger(beats - 1, FRESH_BEATS))
        state.beats[four] = beats = where(taken, smaller(beats + 1, MEMORY_BEATS), faded)
        _level(beat, four)
        limit = OUTLIER * root(noise.usual_power[four]) + where(recent.found, state.sizes[four], math.inf)
        step, weight, power = taken / larger(beats, 1.0), taken * state.weights[four], 0.0
        for i in range(len(beat)):
            seen += weight * state.shape[i] * beat[i, four]
            expected += weight * state.shape[i] * qrs[i, four]
            qrs[i, four] += step * clip(beat[i, four] - qrs[i, four], -limit, limit)
            power += qrs[i, four] * qrs[i, four]
        state.sizes[four] = root(power)
    if sum_of(expected) > 0 and _has_turned(recent, clip(sum_of(seen) / sum_of(expected), -1.0, 2.0)):
        recent.since_turn = 0
        for four in fours(state.leads):
            state.beats[four] = smaller(state.beats[four], FRESH_BEATS)
    recent.since_turn += 1
    recent.found = True
    if any_present(noise):
        _aim(state, noise)


@helper
def _has_turned(recent: Record, size: float) -> bool:
    """Takes a beat's size in the fetal lead, as a share of the average's. Have the last few shrunk beyond chance?"""
    recent.size += (size - recent.size) / TURN_BEATS
    chance = OUTLIER * math.sqrt(recent.scatter / (2 * TURN_BEATS - 1))
    recent.scatter += ((size - recent.last_size) ** 2 / 2 - recent.scatter) / MEMORY_BEATS
    recent.last_size = size
    turned = bool(1 - recent.size > max(chance, LEAST_TURN))
    if turned:
        recent.size = 1.0
    return turned


@helper
def _level(qrs: Array, four: Four) -> None:
    """Takes off the drift: the line through the two ends."""
    ends = len(qrs) // ENDS
    first = last = 0.0
    for i in range(ends):
        first += qrs[i, four] / ends
        last += qrs[len(qrs) - 1 - i, four] / ends
    for i in range(len(qrs)):
        qrs[i, four] -= first + (last - first) * (i - (ends - 1) / 2) / (len(qrs) - ends)


@helper
def _aim(state: Target, noise: Noise) -> None:
    """One step of the power method towards the w with the greatest w'T'Tw / w'Rw, kept upright."""
    shape, qrs = state.shape, state.qrs
    prepare(noise, 0, False, fetal_power(state))
    if padded_dot(shape, shape) == 0:
        shape[len(qrs) // 2] = 1.0
    _project(state)
    solve(noise.factor, state.direction, state.weights)
    peak = trough = 0.0
    for i in range(len(qrs)):
        shape[i] = padded_dot(qrs[i], state.weights)
        peak, trough = larger(peak, shape[i]), larger(trough, -shape[i])
    recent = state.recent[0]
    margin = 1 + (INVERTED - 1) * recent.shown * min(1.0, recent.since_turn / MEMORY_BEATS)
    scale = (-1.0 if trough > margin * peak else 1.0) / math.sqrt(padded_dot(shape, shape) + TINY)
    for four in fours(len(shape)):
        shape[four] *= scale
    for four in fours(state.leads):
        state.weights[four] *= scale
    _project(state)


@helper
def fetal_power(state: Target) -> float:
    """In the average lead, over a whole cycle."""
    return padded_dot(state.sizes, state.sizes) / (len(state.qrs) * state.leads) * QRS_SHARE


@helper
def _project(state: Target) -> None:
    for four in fours(state.leads):
        total = 0.0
        for i in range(len(state.qrs)):
            total += state.shape[i] * state.qrs[i, four]
        state.direction[four] = total
