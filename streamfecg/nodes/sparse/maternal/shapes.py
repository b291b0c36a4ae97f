"""Fits what changes from one maternal QRS to the next: breathing turns and stretches it.

Those changes lie near the span of the leads' templates and their derivatives. The leading time shapes of that span
are followed by one step of subspace iteration a beat. Each lead's remainder is projected onto them, with a Wiener
gain that compares the projections inside the QRS with those just before it, so that a fetal beat is mostly spared.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, add_scaled, clear, padded_dot
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import fours, larger, pad, padded
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.maternal.templates import CLASSES, QRS_ROWS, QRS_START

SHAPES = 4
MEMORY_BEATS = 36
SLOPE_WEIGHT, CURVATURE_WEIGHT = 0.7, 0.3  # of the derivatives in the span: a beat shifts more than it stretches
FLOOR = 1e-6  # of the leading shape's weight; it keeps a shape that the span does not reach
TAPER_KNEE = 0.6  # the height of a half sine above which the taper is flat
TAPER = np.minimum(1.0, np.sin(np.pi * (np.arange(QRS_ROWS) + 0.5) / QRS_ROWS) / TAPER_KNEE) ** 2


class BeatShapes(State):
    """The last axis of each array is padded."""

    shapes: Array  # (CLASSES, SHAPES, QRS_ROWS), orthonormal
    inside: Array  # (CLASSES, SHAPES, leads): mean square projections of the remainder in the QRS
    outside: Array  # the same, just before it
    start: Array  # (SHAPES, QRS_ROWS): those of a new class; any independent shapes will do
    span: Array  # (3, QRS_ROWS): one lead's template and two derivatives
    product: Array  # (SHAPES, QRS_ROWS)
    leads: int


def beat_shapes(leads: int) -> BeatShapes:
    j, i = np.ogrid[:SHAPES, :QRS_ROWS]
    return BeatShapes(
        np.zeros((CLASSES, SHAPES, padded(QRS_ROWS))),
        np.zeros((CLASSES, SHAPES, padded(leads))),
        np.zeros((CLASSES, SHAPES, padded(leads))),
        pad(TAPER * np.cos(0.3 * (j + 1) * i + j)),
        np.zeros((3, padded(QRS_ROWS))),
        np.zeros((SHAPES, padded(QRS_ROWS))),
        leads,
    )


@helper
def reset_shapes(state: BeatShapes, k: int) -> None:
    for j in range(len(state.start)):
        for four in fours(state.start.shape[1]):
            state.shapes[k, j, four] = state.start[j, four]
    clear(state.inside[k])
    clear(state.outside[k])


@helper
def follow_shapes(state: BeatShapes, k: int, template: Array, weights: Array) -> None:
    shapes, span, product = state.shapes[k], state.span, state.product
    clear(product)
    for c in range(state.leads):
        for i in range(len(TAPER)):
            row = QRS_START + i
            before, here, after = template[row - 1, c], template[row, c], template[row + 1, c]
            span[0, i] = TAPER[i] * here
            span[1, i] = TAPER[i] * (after - before) * SLOPE_WEIGHT
            span[2, i] = TAPER[i] * (after - 2 * here + before) * CURVATURE_WEIGHT
        for order in range(len(span)):
            for j in range(len(shapes)):
                add_scaled(product[j], weights[c] * padded_dot(span[order], shapes[j]), span[order])
    floor = FLOOR * (math.sqrt(padded_dot(product[0], product[0])) + FLOOR)
    for j in range(len(shapes)):
        shape = product[j]
        add_scaled(shape, floor, shapes[j])
        for earlier in range(j):
            add_scaled(shape, -padded_dot(shape, shapes[earlier]), shapes[earlier])
        scale = 1 / math.sqrt(padded_dot(shape, shape) + TINY)
        for four in fours(len(shape)):
            shapes[j, four] = scale * shape[four]


@helper
def fit_shapes(state: BeatShapes, k: int, beats: int, remainder: Array, model: Array, weights: Array) -> None:
    """Adds the fitted change to `model`. Both have a template's rows."""
    for four in fours(state.leads):
        works = weights[four] > 0
        step = works / min(beats, MEMORY_BEATS)
        for j in range(len(state.product)):
            shape = state.shapes[k, j]
            inside = outside = 0.0
            for i in range(QRS_ROWS):
                inside += shape[i] * remainder[QRS_START + i, four]
                outside += shape[i] * remainder[i, four]
            state.inside[k, j, four] += step * (inside * inside - state.inside[k, j, four])
            state.outside[k, j, four] += step * (outside * outside - state.outside[k, j, four])
            gain = works * larger(0.0, 1 - state.outside[k, j, four] / (state.inside[k, j, four] + TINY))
            for i in range(QRS_ROWS):
                model[QRS_START + i, four] += gain * inside * shape[i]
