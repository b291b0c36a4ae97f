"""Brings a sound card's rate down to about 1 kHz."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamfecg.graph import Array

LOWEST_FS = 1000
_HALF_LENGTH = 12  # in output samples


class Decimator:
    """A linear-phase low-pass filter, evaluated at every `factor`th sample.

    It is flat up to a quarter of the output rate, and 80 dB down from half of it.
    Output k is centred on input k * factor, so the filter's delay does not shift any beat.
    """

    def __init__(self, rate: int) -> None:
        self.factor = max((k for k in range(1, rate // LOWEST_FS + 1) if rate % k == 0), default=1)
        self.fs = rate / self.factor
        half = _HALF_LENGTH * self.factor if self.factor > 1 else 0
        taps = np.sinc(0.75 * np.arange(-half, half + 1) / self.factor) * np.kaiser(2 * half + 1, 8.6)
        self._taps = taps / taps.sum()
        self._recent: Array | None = None  # (channels, samples), so that each window is contiguous

    def push(self, block: Array) -> Array:
        """Takes (samples, channels), and returns the output samples that they complete."""
        nothing = np.empty((0, block.shape[1]))
        if not len(block):
            return nothing
        if self._recent is None:  # starting at the first sample's level avoids a step
            self._recent = np.repeat(block[:1].T, len(self._taps) // 2, axis=1)
        self._recent = np.concatenate([self._recent, block.T], axis=1, dtype=np.float64)
        if self._recent.shape[1] < len(self._taps):
            return nothing
        windows = sliding_window_view(self._recent, len(self._taps), axis=1)[:, :: self.factor]
        self._recent = self._recent[:, windows.shape[1] * self.factor :]
        return np.einsum("cnk,k->nc", windows, self._taps)
