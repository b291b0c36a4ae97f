"""FastICA (Hyvärinen 1999), as Sarfraz et al. use it against motion artefact."""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array
from streamfecg.nodes.separation.ica import Ica, IcaSettings


class FastIca(Ica):
    """The fixed-point rule w <- E[z g(w'z)] - E[g'(w'z)] w with g = tanh, for all components at once.

    Departures from the paper: the stray z in its second expectation is left out; the expectations are over a
    sliding window, with a few iterations in each update; the artefact is chosen automatically.
    """

    Settings = IcaSettings

    def _iterate(self, weights: Array, white: Array) -> Array:
        weights = _orthogonal(weights)  # those of the last window are only nearly so in this one
        g = np.tanh(weights @ white)
        samples = white.shape[1]
        slope = 1 - np.vecdot(g, g) / samples
        moved = _orthogonal(g @ white.T / samples - slope[:, None] * weights)
        # The rule flips the sign of a super-Gaussian component at every step.
        return np.where(np.vecdot(moved, weights)[:, None] < 0, -moved, moved)


def _orthogonal(weights: Array) -> Array:
    """Symmetric decorrelation, (W W')^(-1/2) W."""
    left, _, right = np.linalg.svd(weights)
    return left @ right
