"""AMUSE and dAMUSE on whole arrays (Tomé et al. 2005): separation by the eigenvectors of a matrix pencil.

Arrays are (samples, channels), real or complex. Departures from the paper: the lagged covariance is made
Hermitian, so that its eigenvectors are orthogonal; a reconstruction averages the delayed copies of each sample.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamfecg.errors import InputError
from streamfecg.graph import Array

_ROUNDING = 1e-12  # a direction with a smaller share of the largest variance holds only rounding errors
_SILENCE = 1e-60  # a smaller variance is no signal at all


class Basis(NamedTuple):
    """`data @ unmixing.T` are components of unit variance, and `components @ mixing.T` is their part of the data."""

    unmixing: Array
    mixing: Array


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Uncorrelated, filtered copies of the sources. Row 0 belongs to input sample `(delays - 1) * step`."""

    sources: Array  # (samples, components), by falling eigenvalue
    eigenvalues: Array
    unmixing: Array  # (components, channels * delays)
    mixing: Array  # (channels * delays, components)
    mean: Array
    delays: int
    step: int

    def reconstruct(self, keep: Any = slice(None)) -> Array:
        """The input, at its full length, from the components that `keep` indexes: all by default, which denoises."""
        rows, span = len(self.sources), (self.delays - 1) * self.step
        copies = (self.sources[:, keep] @ self.mixing[:, keep].T).reshape(rows, len(self.mean), self.delays)
        total = np.zeros((rows + span, len(self.mean)), copies.dtype)
        count = np.zeros((rows + span, 1))
        for k in range(self.delays):
            first = span - k * self.step
            total[first : first + rows] += copies[:, :, k]
            count[first : first + rows] += 1
        return total / count + self.mean


def damuse(
    data: Any,
    delays: int = 4,
    *,
    step: int = 1,
    threshold: float = 0.95,
    components: int | None = None,
    lag: int = 1,
    band: tuple[float, float] | None = None,
) -> Decomposition:
    """Embeds each channel in `delays` copies, `step` samples apart, and solves the pencil.

    The principal directions that hold `threshold` of the variance are kept, `components` at most. The pencil's
    second matrix is the covariance at `lag` samples or, with `band`, that after a Gaussian filter whose centre
    and width are given in cycles per sample.
    """
    data = np.asarray(data)
    data = data[:, None] if data.ndim == 1 else data
    if min(delays, step, lag, 1 if components is None else components) < 1 or not 0 < threshold <= 1:
        raise InputError("delays, step, lag and components must be at least 1, and threshold above 0 and at most 1")
    if band and not band[1] > 0:
        raise InputError("the width of the band must be above 0")
    if data.ndim != 2 or len(data) <= delays * step + lag:
        raise InputError(f"dAMUSE needs (samples, channels) with more than {delays * step + lag} samples")
    if not (np.abs(data) < 1e100).all():
        raise InputError("dAMUSE cannot take missing or infinite samples; cut them out, or use the Damuse node")
    mean = data.mean(axis=0)
    trajectory = embed(data - mean, delays, step)
    second = filtered_covariance(trajectory, *band) if band else covariance(trajectory, lag)
    eigenvalues, basis = solve_pencil(covariance(trajectory), second, threshold, components)
    return Decomposition(trajectory @ basis.unmixing.T, eigenvalues, *basis, mean, delays, step)


def amuse(data: Any, lag: int = 1) -> Decomposition:
    """dAMUSE with no embedding and no reduction: its outputs are the sources themselves."""
    return damuse(data, 1, threshold=1.0, lag=lag)


def embed(data: Array, delays: int, step: int = 1) -> Array:
    """The trajectory matrix (eq. 1, 2): column `i * delays + k` is channel i, `k * step` samples ago."""
    span = (delays - 1) * step
    rows = data.shape[-2] - span
    trajectory = np.empty((*data.shape[:-2], rows, data.shape[-1] * delays), data.dtype)
    for k in range(delays):
        trajectory[..., k::delays] = data[..., span - k * step :, :][..., :rows, :]
    return trajectory


def covariance(data: Array, lag: int = 0) -> Array:
    """The Hermitian part of E[x(t) x(t - lag)^H]. Leading axes are separate stretches: no product spans two."""
    width = data.shape[-1]
    later = data[..., lag:, :].reshape(-1, width)
    earlier = data[..., : data.shape[-2] - lag, :].reshape(-1, width)
    product = later.T @ earlier.conj()
    return (product + product.conj().T) / (2 * len(later))


def filtered_covariance(data: Array, centre: float, width: float) -> Array:
    """The covariance after a Gaussian band-pass (section 3.4), taken in the frequency domain."""
    frequency = np.fft.fftfreq(len(data))
    is_complex = np.iscomplexobj(data)
    offset = (frequency - centre + 0.5) % 1 - 0.5 if is_complex else np.abs(frequency) - centre
    spectrum = np.fft.fft(data, axis=0, norm="ortho") * np.exp(-0.5 * (offset / width) ** 2)[:, None]
    return covariance(spectrum) if is_complex else covariance(spectrum).real


def whiten(zero_lag: Array, threshold: float = 1.0, components: int | None = None) -> Basis:
    """The first step (eq. 9, 10): the strongest principal directions. Flat data has none."""
    variances, directions = np.linalg.eigh(zero_lag)
    variances, directions = variances[::-1], directions[:, ::-1]
    kept = int(np.count_nonzero(variances[:components] > max(_ROUNDING * variances[0], _SILENCE)))
    if threshold < 1:
        kept = min(kept, 1 + int(np.count_nonzero(variances.cumsum() < threshold * variances.sum())))
    deviations, directions = np.sqrt(variances[:kept]), directions[:, :kept]
    return Basis((directions / deviations).conj().T, directions * deviations)


def solve_pencil(
    zero_lag: Array, second: Array, threshold: float = 1.0, components: int | None = None
) -> tuple[Array, Basis]:
    """Both steps (eq. 9 to 12): the falling eigenvalues of the pencil, and its eigenvectors as a basis."""
    white = whiten(zero_lag, threshold, components)
    eigenvalues, rotation = np.linalg.eigh(white.unmixing @ second @ white.unmixing.conj().T)
    rotation = rotation[:, ::-1]
    return eigenvalues[::-1], Basis(rotation.conj().T @ white.unmixing, white.mixing @ rotation)
