"""Infomax (Bell and Sejnowski 1995), as Sarfraz et al. use it against motion artefact."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamfecg.graph import Array, Stream
from streamfecg.nodes.separation.ica import Ica, IcaSettings, unit_rows

# Eq. 11 is z^5 times this polynomial in z^2, highest power first.
_POLYNOMIAL = (-512 / 3, 128, -112 / 3, 2 / 15, 15 / 2, 2 / 7, 1 / 2)
_RISES_TO = 0.72  # eq. 11 peaks at 0.73, turns negative at 0.8 and explodes beyond 1
_RISE_IN_DEVIATIONS = 2.0  # how many standard deviations of a source are fitted into that range
_LARGEST_STEP = 0.3  # as a norm below 1, it keeps the weights invertible


def paper_activation(z: Array) -> Array:
    """Eq. 11 as printed."""
    square = z * z
    return z * square * square * np.polyval(_POLYNOMIAL, square)


class Infomax(Ica):
    """The natural-gradient rule W <- W + rate (I - E[f(u) u']) W, on whitened leads.

    Departures from the paper: eq. 12 mixes two forms of the gradient, and this is the natural one; it is averaged
    over a sliding window; rows are rescaled in place of its diagonal; each source takes f(u) = u + g(u) or
    u - g(u), whichever is stable for it (extended Infomax). g is tanh or, with `activation = "paper"`, eq. 11
    held to the range in which it rises. The artefact is chosen automatically.
    """

    @dataclass(frozen=True)
    class Settings(IcaSettings):
        iterations: int = 10
        activation: str = "tanh"
        rate: float = 0.4

    def setup(self, leads: Stream) -> dict[str, Stream]:
        if self.settings.activation not in ("tanh", "paper"):
            raise ValueError(f"activation must be 'tanh' or 'paper', not {self.settings.activation!r}")
        if not 0 < self.settings.rate <= 1:
            raise ValueError("rate must be above 0 and at most 1")
        return super().setup(leads)

    def _iterate(self, weights: Array, white: Array) -> Array:
        u = weights @ white
        g, slope = _tanh(u) if self.settings.activation == "tanh" else _bounded_polynomial(u)
        moments = g @ u.T / u.shape[1]
        signs = np.where(slope > moments.diagonal(), 1.0, -1.0)
        step = -self.settings.rate * (weights @ weights.T + signs[:, None] * moments)  # E[u u'] is W W' on white data
        np.fill_diagonal(step, 0)
        step /= max(1.0, float(np.linalg.norm(step)) / _LARGEST_STEP)
        return unit_rows(weights + step @ weights)


def _tanh(u: Array) -> tuple[Array, Array]:
    """g(u), and the mean of g'(u) for each source."""
    g = np.tanh(u)
    return g, 1 - np.vecdot(g, g) / u.shape[1]


def _bounded_polynomial(u: Array) -> tuple[Array, Array]:
    """The same for eq. 11, scaled to level off at 1 as tanh does."""
    scale, top = _RISES_TO / _RISE_IN_DEVIATIONS, paper_activation(np.array(_RISES_TO))
    z = np.clip(scale * u, -_RISES_TO, _RISES_TO)
    square = z * z
    derivative = square * square * np.polyval(np.multiply(_POLYNOMIAL, range(17, 4, -2)), square)
    return paper_activation(z) / top, (derivative * (np.abs(z) < _RISES_TO)).mean(axis=1) * scale / top
