"""JADE (Cardoso and Souloumiac), the block method that Jafari and Chambers compare with."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from streamfecg.graph import SIGNAL, Array, Stream
from streamfecg.nodes.adaptive.adapting import FLAT, AdaptiveNode, bounded_block, require

MAX_LEADS = 16  # the work grows with the fifth power
MAX_SWEEPS = 100


def jade(leads: Array) -> Array:
    """The W that makes `leads @ W.T` most independent in its fourth-order cumulants, at unit variance.

    `leads` is (samples, leads), finite. The most kurtotic source comes first. Flat or repeated leads leave
    rows of zeros at the end.
    """
    unmixing = np.zeros((leads.shape[1], leads.shape[1]))
    if len(leads) < 2:
        return unmixing
    centred = leads - leads.mean(axis=0)
    spread = centred.std(axis=0)
    scale = (spread > FLAT) / np.maximum(spread, FLAT)
    powers, axes = np.linalg.eigh(np.outer(scale, scale) * (centred.T @ centred) / len(leads))
    live = powers > 1e-10
    if live.any():
        whitener = (axes[:, live] / np.sqrt(powers[live])).T * scale
        white = centred @ whitener.T
        rotation = _diagonalise_jointly(_cumulant_matrices(white), smallest_angle=0.01 / np.sqrt(len(leads)))
        by_kurtosis = np.argsort(-np.mean((white @ rotation) ** 4, axis=0))
        rows = rotation.T[by_kurtosis] @ whitener
        signs = np.copysign(1, np.sum((centred @ rows.T) ** 3, axis=0))  # peaks point up
        unmixing[: len(rows)] = rows * signs[:, None]
    return unmixing


def _cumulant_matrices(white: Array) -> Array:
    """cum(z_i, z_j, z_k, z_l) as one matrix in k and l for each i <= j, weighted to stand for j < i too."""
    count, size = white.shape
    identity = np.eye(size)
    matrices = []
    for i, j in zip(*np.triu_indices(size), strict=True):
        moments = (white * (white[:, i] * white[:, j])[:, None]).T @ white / count
        pair = np.outer(identity[i], identity[j])
        matrices.append((moments - identity[i, j] * identity - pair - pair.T) * (1 if i == j else np.sqrt(2)))
    return np.array(matrices)


def _diagonalise_jointly(matrices: Array, smallest_angle: float) -> Array:
    """Jacobi sweeps: each plane is turned by the angle that is best for all the matrices together."""
    rotation = np.eye(matrices.shape[1])
    for _ in range(MAX_SWEEPS):
        largest = 0.0
        for p, q in combinations(range(len(rotation)), 2):
            on, off = matrices[:, p, p] - matrices[:, q, q], 2 * matrices[:, p, q]
            angle = np.arctan2(2 * on @ off, on @ on - off @ off) / 4
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            rotation[:, [p, q]] = rotation[:, [p, q]] @ turn
            matrices[:, :, [p, q]] = matrices[:, :, [p, q]] @ turn
            matrices[:, [p, q]] = turn.T @ matrices[:, [p, q]]
            largest = max(largest, abs(angle))
        if largest < smallest_angle:
            break
    return rotation


class Jade(AdaptiveNode):
    """Fits JADE to its warm-up and applies that matrix from then on. A baseline: it tracks nothing."""

    inputs = {"leads": SIGNAL}
    outputs = {"sources": SIGNAL}

    @dataclass(frozen=True)
    class Settings:
        warm_up_s: float = 4.0

    unmixing: Array

    def setup(self, leads: Stream) -> dict[str, Stream]:
        require(leads.width <= MAX_LEADS, f"JADE takes at most {MAX_LEADS} leads; choose fewer, or use 'kf-nga'")
        require(self.settings.warm_up_s >= 1, "warm_up_s must be at least 1: JADE learns from nothing else")
        warm_up = self._hold(leads.fs, [leads.width], rehearsals=0)
        return {"sources": leads.delayed(0, warm_up).renamed(leads.width, "source")}

    def process(self, leads: Array) -> dict[str, Any]:
        return self._warm_up(leads) if self._opening else self._advance(leads)

    def flush(self) -> dict[str, Any]:
        return self._finish(np.empty((0, len(self.unmixing))))

    def _start(self, *opening: Array) -> None:
        self.unmixing = jade(opening[0])

    def _advance(self, leads: Array) -> dict[str, Any]:
        # Not a matrix product, whose rounding depends on the length of the block.
        return {"sources": np.einsum("nj,ij->ni", bounded_block(leads), self.unmixing)}
