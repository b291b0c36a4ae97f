"""Aims the fetal lead while no fetal beats are known: at upward spikes as sharp as a fetal QRS.

With x the leads' curvature over the last seconds, R its covariance and y = x' inv(R) a at unit variance, the step
a = <x (y^2 - 1)> leads to the direction in which y is most skewed.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.cholesky import factorise, solve
from streamfecg.kernels.dsp import TINY, clip, padded_dot
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import fours, padded, root, smaller, where
from streamfecg.kernels.state import State
from streamfecg.nodes.fetal_lead.noise import LOADING, OUTLIER, measure_covariance

SPAN_S = 0.012  # curvature over this span each side favours the fetal QRS over what is left of the mother's
WINDOW_S = 2.5
FIRST_STEPS = 6  # from no knowledge; later searches make one step from the last direction
SMOOTHING = 0.3  # the share of a later step that is taken


class Spikes(State):
    """The leads are padded."""

    direction: Array
    curvature: Array  # (samples, leads); this and the rest are scratch
    y: Array  # (samples,)
    found: Array
    sizes: Array
    factor: Array
    weights: Array
    span: int


def spikes(leads: int, fs: float) -> Spikes:
    direction, found, sizes, weights = np.zeros((4, padded(leads)))
    curvature, factor = np.zeros((round(WINDOW_S * fs), padded(leads))), np.zeros((leads, padded(leads)))
    return Spikes(direction, curvature, np.zeros(len(curvature)), found, sizes, factor, weights, round(SPAN_S * fs))


@helper
def follow_spikes(state: Spikes, ring: Array, end: int, afresh: bool) -> float:
    """Moves the direction by the window of a ring of the leads that ends at sample `end`. Returns y's skewness."""
    x, direction, weights, found = state.curvature, state.direction, state.weights, state.found
    _take_window(state, ring, end)
    afresh |= padded_dot(direction, direction) == 0
    for four in fours(len(direction)):
        direction[four] = where(afresh, state.sizes[four], direction[four])
    skewness = 0.0
    for _ in range(FIRST_STEPS if afresh else 1):
        solve(state.factor, direction, weights)
        variance = TINY
        for t in range(len(x)):
            state.y[t] = y = padded_dot(weights, x[t])
            variance += y * y / len(x)
        for four in fours(len(direction)):
            total = 0.0
            for t in range(len(x)):
                total += (smaller(state.y[t] * state.y[t] / variance, OUTLIER * OUTLIER) - 1) * x[t, four]
            found[four] = total / len(x)
            direction[four] += where(afresh, 1.0, SMOOTHING) * (found[four] - direction[four])
        skewness = padded_dot(weights, found) / math.sqrt(variance)
    return skewness


@helper
def _take_window(state: Spikes, ring: Array, end: int) -> None:
    x, span = state.curvature, state.span
    newest = end % len(ring)  # an index below 0 counts from the ring's end
    for four in fours(x.shape[1]):
        power = 0.0
        for t in range(len(x)):
            at = newest - len(x) + t - span
            before, middle, after = ring[at - span][four], ring[at][four], ring[at + span][four]
            present = (before != 0) & (middle != 0) & (after != 0)
            x[t, four] = curvature = where(present, middle - (before + after) / 2, 0.0)
            power += curvature * curvature
        state.sizes[four] = size = root(power / len(x))
        for t in range(len(x)):
            x[t, four] = clip(x[t, four], -2 * OUTLIER * size, 2 * OUTLIER * size)
    measure_covariance(x, state.factor)
    factorise(state.factor, LOADING, state.factor)


@helper
def likeness(state: Spikes, other: Array) -> float:
    """The cosine between the direction and another, where the last window is white."""
    solve(state.factor, other, state.weights)
    shared, others = padded_dot(state.weights, state.direction), padded_dot(state.weights, other)
    solve(state.factor, state.direction, state.weights)
    return shared / math.sqrt(others * padded_dot(state.weights, state.direction) + TINY)
