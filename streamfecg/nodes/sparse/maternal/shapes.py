"""Fits what changes from one maternal QRS to the next: breathing turns and stretches it.

Those changes lie near the span of the leads' templates and their derivatives. The leading time shapes of that span
are followed by one step of subspace iteration a beat. Each lead's remainder is projected onto them, with a Wiener
gain that compares the projections inside the QRS with those just before it, so that a fetal beat is mostly spared.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, dot
from streamfecg.kernels.jit import helper
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.maternal.templates import BEFORE, CLASSES, QRS_BEFORE, QRS_ROWS

SHAPES = 4
MEMORY_BEATS = 36
SLOPE_WEIGHT, CURVATURE_WEIGHT = 0.7, 0.3  # of the derivatives in the span: a beat shifts more than it stretches
FLOOR = 1e-6  # of the leading shape's weight; it keeps a shape that the span does not reach
TAPER_KNEE = 0.6  # the height of a half sine above which the taper is flat
TAPER = np.minimum(1.0, np.sin(np.pi * (np.arange(QRS_ROWS) + 0.5) / QRS_ROWS) / TAPER_KNEE) ** 2


class BeatShapes(State):
    shapes: Array  # (CLASSES, SHAPES, QRS_ROWS), orthonormal
    inside: Array  # (CLASSES, leads, SHAPES): mean square projections of the remainder in the QRS
    outside: Array  # the same, just before it
    span: Array  # (3, QRS_ROWS): one lead's template and two derivatives
    product: Array  # (SHAPES, QRS_ROWS)


def beat_shapes(leads: int) -> BeatShapes:
    return BeatShapes(
        np.zeros((CLASSES, SHAPES, QRS_ROWS)),
        np.zeros((CLASSES, leads, SHAPES)),
        np.zeros((CLASSES, leads, SHAPES)),
        np.zeros((3, QRS_ROWS)),
        np.zeros((SHAPES, QRS_ROWS)),
    )


@helper
def reset_shapes(state: BeatShapes, k: int) -> None:
    """Any independent shapes will do for a start."""
    for j in range(SHAPES):
        for i in range(QRS_ROWS):
            state.shapes[k, j, i] = TAPER[i] * math.cos(0.3 * (j + 1) * i + j)
    state.inside[k, :, :] = 0.0
    state.outside[k, :, :] = 0.0


@helper
def follow_shapes(state: BeatShapes, k: int, template: Array, weights: Array) -> None:
    shapes, span, product = state.shapes[k], state.span, state.product
    product[:, :] = 0.0
    for c in range(state.inside.shape[1]):
        for i in range(QRS_ROWS):
            row = BEFORE - QRS_BEFORE + i
            before, here, after = template[row - 1, c], template[row, c], template[row + 1, c]
            span[0, i] = TAPER[i] * here
            span[1, i] = TAPER[i] * (after - before) * SLOPE_WEIGHT
            span[2, i] = TAPER[i] * (after - 2 * here + before) * CURVATURE_WEIGHT
        for vector in span:
            for j in range(SHAPES):
                along = weights[c] * dot(vector, shapes[j])
                for i in range(QRS_ROWS):
                    product[j, i] += along * vector[i]
    floor = FLOOR * (math.sqrt(dot(product[0], product[0])) + FLOOR)
    for j in range(SHAPES):
        for i in range(QRS_ROWS):
            shapes[j, i] = product[j, i] + floor * shapes[j, i]
        for earlier in range(j):
            along = dot(shapes[j], shapes[earlier])
            for i in range(QRS_ROWS):
                shapes[j, i] -= along * shapes[earlier, i]
        scale = 1 / math.sqrt(dot(shapes[j], shapes[j]) + TINY)
        for i in range(QRS_ROWS):
            shapes[j, i] *= scale


@helper
def fit_shapes(state: BeatShapes, k: int, beats: int, remainder: Array, model: Array, weights: Array) -> None:
    """Adds the fitted change to `model`. Both have a template's rows."""
    first = BEFORE - QRS_BEFORE
    step = 1 / min(beats, MEMORY_BEATS)
    for c in range(state.inside.shape[1]):
        if weights[c] == 0:
            continue
        for j in range(SHAPES):
            shape = state.shapes[k, j]
            inside = outside = 0.0
            for i in range(QRS_ROWS):
                inside += shape[i] * remainder[first + i, c]
                outside += shape[i] * remainder[i, c]
            state.inside[k, c, j] += step * (inside * inside - state.inside[k, c, j])
            state.outside[k, c, j] += step * (outside * outside - state.outside[k, c, j])
            gain = max(0.0, 1 - state.outside[k, c, j] / (state.inside[k, c, j] + TINY))
            for i in range(QRS_ROWS):
                model[first + i, c] += gain * inside * shape[i]
