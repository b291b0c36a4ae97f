"""What Infomax and FastICA share: whitening, a start from the last solution, and the choice of artefacts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamfecg.graph import Array, Stream
from streamfecg.nodes.separation.amuse import Basis, covariance, whiten
from streamfecg.nodes.separation.artefact import beat_likeness
from streamfecg.nodes.separation.separator import WindowedSeparator, WindowSettings

FIRST_ITERATIONS = 100  # at most, when there is no solution to start from
CONVERGED = 1e-4  # the largest change of a weight at which iterating stops


@dataclass(frozen=True)
class IcaSettings(WindowSettings):
    iterations: int = 3  # at most, in one update
    artefacts: int = 1  # so many of the least beat-like sources are left out of `cleaned`; one source always stays


class Ica(WindowedSeparator):
    def _iterate(self, weights: Array, white: Array) -> Array:
        """One step for square weights with rows of unit length, on (components, samples) of whitened data."""
        raise NotImplementedError

    def setup(self, leads: Stream) -> dict[str, Stream]:
        if not 1 <= self.settings.iterations <= 1000 or self.settings.artefacts < 0:
            raise ValueError("iterations must be from 1 to 1000, and artefacts at least 0")
        return self._start(leads, leads.width)

    def _learn(self, window: Array) -> Basis:
        whitening = whiten(covariance(window))
        rank = len(whitening.unmixing)
        if rank == 0:
            return whitening
        iterations = self.settings.iterations
        weights = self.unmixing[self.unmixing.any(axis=1)] @ whitening.mixing
        if len(weights) != rank or not _independent(weights):  # the start, or a lead came or went
            weights, iterations = np.eye(rank), max(iterations, FIRST_ITERATIONS)
        weights = unit_rows(weights)
        white = whitening.unmixing @ window.T
        for _ in range(iterations):
            before, weights = weights, self._iterate(weights, white)
            if np.abs(weights - before).max() < CONVERGED:
                break
        return Basis(weights @ whitening.unmixing, whitening.mixing @ np.linalg.inv(weights))

    def _wanted(self, window: Array, basis: Basis) -> Array:
        wanted = np.full(len(basis.unmixing), True)
        if (unwanted := min(self.settings.artefacts, len(wanted) - 1)) > 0:
            wanted[beat_likeness(window @ basis.unmixing.T, self._fs).argsort()[:unwanted]] = False
        return wanted


def unit_rows(weights: Array) -> Array:
    return weights / (np.linalg.norm(weights, axis=1, keepdims=True) + 1e-300)


def _independent(weights: Array) -> bool:
    return bool(np.linalg.svd(unit_rows(weights), compute_uv=False)[-1] > 1e-3)
