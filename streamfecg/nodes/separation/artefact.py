"""Tells artefacts from hearts among separated sources."""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array

STRETCH_S = 1.5  # long enough to hold a beat
SLOPE_S = 0.02  # about the rise of an R wave


def beat_likeness(sources: Array, fs: float) -> Array:
    """For each column, how far its steepest slope stands above its mean slope in nearly every stretch of one beat.

    A heart has one sharp complex in every such stretch and is quiet between. Motion and muscle come in bursts,
    which raise the kurtosis as a heart does, but not the lower quartile over stretches. A sinusoid scores 1.6.
    """
    lag = max(1, min(round(SLOPE_S * fs), len(sources) // 2))
    slopes = np.abs(sources[lag:] - sources[:-lag]).T
    count = max(1, round(slopes.shape[1] / (STRETCH_S * fs)))
    length = slopes.shape[1] // count
    stretches = slopes[:, -count * length :].reshape(len(slopes), count, length)
    return np.sort(stretches.max(axis=2) / (stretches.mean(axis=2) + 1e-300), axis=1)[:, (count - 1) // 4]
