"""What the fetal lead is aimed at: how the fetal QRS is spread over the leads, and how large it is."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.cholesky import solve
from streamfecg.kernels.dsp import TINY, Record, clip, dot, records
from streamfecg.kernels.jit import helper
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
    qrs: Array  # (samples, leads): the running average T
    beats: Array  # in each lead's average
    shape: Array  # q, the QRS in the fetal lead, of unit norm
    direction: Array  # a = T'q
    sizes: Array  # of the QRS in each lead
    weights: Array  # those that give q, in the long run's noise
    recent: Array  # one record: whether a fetus was `found` and `shown`, and how the last beats fit


def target(samples: int, leads: int) -> Target:
    beats, direction, sizes, weights = np.zeros((4, leads))
    recent = records(1, found=False, shown=False, size=1.0, last_size=1.0, scatter=0.05, since_turn=MEMORY_BEATS)
    return Target(np.zeros((samples, leads)), beats, np.zeros(samples), direction, sizes, weights, recent)


@helper
def add_beat(state: Target, noise: Noise, beat: Array, whole: Array) -> None:
    """Averages in the (samples, leads) around a fetal beat, for the leads that are `whole` there."""
    recent, rows = state.recent[0], len(beat)
    seen = expected = 0.0
    for c in range(beat.shape[1]):
        if not whole[c]:
            state.beats[c] = min(state.beats[c], max(state.beats[c] - 1, FRESH_BEATS))
            continue
        state.beats[c] = min(state.beats[c] + 1, MEMORY_BEATS)
        _level(beat[:, c])
        power = 0.0
        limit = OUTLIER * math.sqrt(noise.long_run[c, c]) + (state.sizes[c] if recent.found else math.inf)
        for i in range(rows):
            seen += state.weights[c] * state.shape[i] * beat[i, c]
            expected += state.weights[c] * state.shape[i] * state.qrs[i, c]
            state.qrs[i, c] += clip(beat[i, c] - state.qrs[i, c], -limit, limit) / state.beats[c]
            power += state.qrs[i, c] ** 2
        state.sizes[c] = math.sqrt(power)
    if expected > 0 and _has_turned(recent, clip(seen / expected, -1.0, 2.0)):
        recent.since_turn = 0
        for c in range(len(state.beats)):
            state.beats[c] = min(state.beats[c], FRESH_BEATS)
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
def _level(qrs: Array) -> None:
    """Takes off the drift: the line through the two ends."""
    ends = len(qrs) // ENDS
    first = last = 0.0
    for i in range(ends):
        first += qrs[i] / ends
        last += qrs[len(qrs) - 1 - i] / ends
    for i in range(len(qrs)):
        qrs[i] -= first + (last - first) * (i - (ends - 1) / 2) / (len(qrs) - ends)


@helper
def _aim(state: Target, noise: Noise) -> None:
    """One step of the power method towards the w with the greatest w'T'Tw / w'Rw, kept upright."""
    shape, qrs = state.shape, state.qrs
    prepare(noise, 0, False, fetal_power(state))
    if not dot(shape, shape):
        shape[len(shape) // 2] = 1.0
    _project(state)
    solve(noise.factor, state.direction, state.weights)
    peak = trough = 0.0
    for i in range(len(shape)):
        shape[i] = dot(qrs[i], state.weights)
        peak, trough = max(peak, shape[i]), max(trough, -shape[i])
    recent = state.recent[0]
    margin = 1 + (INVERTED - 1) * recent.shown * min(1.0, recent.since_turn / MEMORY_BEATS)
    scale = (-1.0 if trough > margin * peak else 1.0) / math.sqrt(dot(shape, shape) + TINY)
    for i in range(len(shape)):
        shape[i] *= scale
    for c in range(len(state.weights)):
        state.weights[c] *= scale
    _project(state)


@helper
def fetal_power(state: Target) -> float:
    """In the average lead, over a whole cycle."""
    return dot(state.sizes, state.sizes) / state.qrs.size * QRS_SHARE


@helper
def _project(state: Target) -> None:
    for c in range(len(state.direction)):
        state.direction[c] = dot(state.qrs[:, c], state.shape)
