"""What a simulated heart looks like from the electrodes: a moving dipole, turned and scaled by breathing."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.jit import kernel

TABLE_HZ = 4000
BEFORE_S, AFTER_S = 0.3, 0.6  # how far a complex reaches from its R peak
BREATH_TURN = 0.06  # radians
BREATH_GAIN = 0.05


class Deflection(NamedTuple):
    """One Gaussian of the dipole's path."""

    at_s: float
    width_s: float
    moment: tuple[float, float, float]


MATERNAL = (
    Deflection(-0.165, 0.021, (0.08, 0.05, -0.02)),  # P
    Deflection(-0.024, 0.007, (-0.14, 0.10, 0.16)),  # Q
    Deflection(0.0, 0.010, (1.0, 0.0, 0.0)),  # R
    Deflection(0.022, 0.009, (-0.26, -0.38, 0.14)),  # S
    Deflection(0.215, 0.048, (0.11, 0.04, 0.03)),  # the T wave rises slowly ...
    Deflection(0.265, 0.030, (0.14, 0.06, 0.03)),  # ... and falls fast
)
VENTRICULAR = (  # an ectopic beat: wide, on another axis, with no P wave and an opposed T wave
    Deflection(0.0, 0.022, (0.55, 1.05, -0.55)),
    Deflection(0.052, 0.020, (-0.45, -0.15, 0.35)),
    Deflection(0.260, 0.055, (-0.20, -0.32, 0.12)),
)
FETAL = (
    Deflection(-0.095, 0.011, (0.07, 0.04, -0.02)),
    Deflection(-0.013, 0.004, (-0.24, 0.14, 0.20)),
    Deflection(0.0, 0.0055, (1.0, 0.0, 0.0)),
    Deflection(0.013, 0.005, (-0.40, -0.36, 0.14)),
    Deflection(0.165, 0.026, (0.12, 0.04, 0.03)),
)


def lead_vectors(rng: np.random.Generator, count: int) -> Array:
    """(3, count): random views of a dipole. Each sees some of the R wave, and the best sees it at unit size."""
    along = rng.uniform(0.35, 1, count) * rng.choice([-1, 1], count)
    vectors = np.vstack([along, rng.uniform(-0.9, 0.9, (2, count))])
    return vectors / np.abs(along).max()


def other_vectors(rng: np.random.Generator, first: Array) -> Array:
    """Views of a heart that lies elsewhere: of a few random ones, those least like `first`."""
    drawn = [lead_vectors(rng, first.shape[1]) for _ in range(3)]
    return min(drawn, key=lambda vectors: abs(vectors[0] @ first[0]) / np.linalg.norm(vectors[0]))


class Heart:
    def __init__(
        self, usual: tuple[Deflection, ...], ectopic: tuple[Deflection, ...], pace: float, fs: float, vectors: Array
    ) -> None:
        """`pace` is the rate relative to a usual one; it scales the QT interval as in Fridericia's formula."""
        self._paths = np.stack([_path(shape, pace ** (-1 / 3), fs) for shape in (usual, ectopic)])
        active = np.flatnonzero(np.abs(self._paths).max(axis=(0, 2)) > 1e-5)
        self._paths = np.ascontiguousarray(self._paths[:, active[0] : active[-1] + 1])
        self._onset_s = active[0] / TABLE_HZ - BEFORE_S
        self._vectors = vectors
        self._turned = np.stack([-vectors[1], vectors[0], np.zeros_like(vectors[2])])
        self._fs = fs

    def add(self, uv: Array, start_s: float, times_s: Array, ectopic: Array, breath: Array) -> None:
        """Adds beats to the block that begins at `start_s`. `breath` runs from -1 to 1, one value a beat."""
        depth = breath[:, None, None]
        views = (1 + BREATH_GAIN * depth) * (self._vectors + BREATH_TURN * depth * self._turned)
        _add_beats(uv, self._fs, times_s - start_s + self._onset_s, ectopic.astype(np.int64), self._paths, views)


def _path(shape: tuple[Deflection, ...], qt_scale: float, fs: float) -> Array:
    time_s = np.arange(round((BEFORE_S + AFTER_S) * TABLE_HZ)) / TABLE_HZ - BEFORE_S
    path = np.zeros((len(time_s), 3))
    for at_s, width_s, moment in shape:
        stretch = min(qt_scale, 1.25) if at_s > 0.1 else 1.0
        blurred_s = math.hypot(stretch * width_s, 0.5 / fs)  # a recorder's anti-alias filter
        bell = stretch * width_s / blurred_s * np.exp(-0.5 * ((time_s - stretch * at_s) / blurred_s) ** 2)
        path += np.outer(bell, moment)
    return path


@kernel
def _add_beats(uv: Array, fs: float, onsets_s: Array, shapes: Array, paths: Array, views: Array) -> None:
    length_s = (paths.shape[1] - 2) / TABLE_HZ
    for beat in range(len(onsets_s)):
        path, view, onset_s = paths[shapes[beat]], views[beat], onsets_s[beat]
        for sample in range(max(0, math.ceil(onset_s * fs)), min(len(uv), math.ceil((onset_s + length_s) * fs))):
            position = max(0.0, (sample / fs - onset_s) * TABLE_HZ)
            row = int(position)
            share = position - row
            x = path[row, 0] + share * (path[row + 1, 0] - path[row, 0])
            y = path[row, 1] + share * (path[row + 1, 1] - path[row, 1])
            z = path[row, 2] + share * (path[row + 1, 2] - path[row, 2])
            for lead in range(uv.shape[1]):
                uv[sample, lead] += x * view[0, lead] + y * view[1, lead] + z * view[2, lead]
