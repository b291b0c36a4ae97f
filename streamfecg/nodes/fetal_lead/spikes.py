"""Aims the fetal lead while no fetal beats are known: at upward spikes as sharp as a fetal QRS.

With x the leads' curvature over the last seconds, R its covariance and y = x' inv(R) a at unit variance, the step
a = <x (y^2 - 1)> leads to the direction in which y is most skewed.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.cholesky import factorise, solve
from streamfecg.kernels.dsp import TINY, clip, dot
from streamfecg.kernels.jit import helper
from streamfecg.kernels.state import State
from streamfecg.nodes.fetal_lead.noise import LOADING, OUTLIER

SPAN_S = 0.012  # curvature over this span each side favours the fetal QRS over what is left of the mother's
WINDOW_S = 2.5
FIRST_STEPS = 6  # from no knowledge; later searches make one step from the last direction
SMOOTHING = 0.3  # the share of a later step that is taken


class Spikes(State):
    direction: Array
    curvature: Array  # (leads, samples); this and the rest are scratch
    pull: Array  # (samples,): y^2 - 1
    sizes: Array
    factor: Array
    weights: Array
    span: int


def spikes(leads: int, fs: float) -> Spikes:
    samples = round(WINDOW_S * fs)
    direction, sizes, weights = np.zeros((3, leads))
    curvature, factor = np.zeros((leads, samples)), np.zeros((leads, leads))
    return Spikes(direction, curvature, np.zeros(samples), sizes, factor, weights, round(SPAN_S * fs))


@helper
def follow_spikes(state: Spikes, ring: Array, end: int, afresh: bool) -> float:
    """Moves the direction by the window of a ring of the leads that ends at sample `end`. Returns y's skewness."""
    x, direction, weights, pull = state.curvature, state.direction, state.weights, state.pull
    _take_window(state, ring, end)
    afresh |= not dot(direction, direction)
    if afresh:
        for c in range(len(x)):
            direction[c] = state.sizes[c]
    skewness = 0.0
    for _ in range(FIRST_STEPS if afresh else 1):
        solve(state.factor, direction, weights)
        pull[:] = 0.0
        for c in range(len(x)):
            for t in range(len(pull)):
                pull[t] += weights[c] * x[c, t]
        deviation = math.sqrt(dot(pull, pull) / len(pull) + TINY)
        for t in range(len(pull)):
            pull[t] = min((pull[t] / deviation) ** 2, OUTLIER**2) - 1
        skewness = 0.0
        for c in range(len(x)):
            found = dot(x[c], pull) / len(pull)
            skewness += weights[c] * found / deviation
            direction[c] += (1.0 if afresh else SMOOTHING) * (found - direction[c])
    return skewness


@helper
def _take_window(state: Spikes, ring: Array, end: int) -> None:
    x, span, samples = state.curvature, state.span, len(state.pull)
    for t in range(samples):
        at = end - samples + t - span
        before, middle, after = ring[(at - span) % len(ring)], ring[at % len(ring)], ring[(at + span) % len(ring)]
        for c in range(len(x)):
            x[c, t] = middle[c] - (before[c] + after[c]) / 2 if before[c] and middle[c] and after[c] else 0.0
    for c in range(len(x)):
        state.sizes[c] = size = math.sqrt(dot(x[c], x[c]) / samples)
        for t in range(samples):
            x[c, t] = clip(x[c, t], -2 * OUTLIER * size, 2 * OUTLIER * size)
        for j in range(c + 1):
            state.factor[c, j] = dot(x[c], x[j]) / samples
    factorise(state.factor, LOADING, state.factor)


@helper
def likeness(state: Spikes, other: Array) -> float:
    """The cosine between the direction and another, where the last window is white."""
    solve(state.factor, other, state.weights)
    shared, others = dot(state.weights, state.direction), dot(state.weights, other)
    solve(state.factor, state.direction, state.weights)
    return shared / math.sqrt(others * dot(state.weights, state.direction) + TINY)
