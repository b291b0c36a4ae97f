"""Measures, by a clock, the losses that a device does not count."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array

SETTLE_S = 0.6  # longer than the half-second bursts in which some USB adapters deliver
MEMORY_S = 1.0
MAX_GAP_S = 60.0  # a longer one is left to the live loop, which reconnects and counts the time away


class GapFinder:
    """Tells late samples from lost ones.

    The lag is the clock's time less that of the samples so far. After a pause it is high. If the samples were only
    held up, it falls back as they arrive; what remains of it after SETTLE_S was lost. Until then they are kept back.
    A pause or a lag under `tolerance_s` is taken for jitter. Losses come in multiples of `quantum` samples.
    """

    def __init__(self, fs: float, tolerance_s: float, quantum: int = 1) -> None:
        self._fs, self._tolerance_s, self._quantum = fs, tolerance_s, quantum
        self._samples = 0
        self._arrived_s: float | None = None
        self._lags = [math.inf, math.inf]  # the least lag in the last MEMORY_S, and in the one before
        self._period = 0
        self._held: list[Array] = []
        self._held_since_s = self._held_lag = 0.0
        self._certain = False

    def push(self, block: Array, now_s: float, overflowed: bool = False) -> tuple[Array, int]:
        """Takes what arrived at `now_s`. Returns what can be passed on, and how many rows of NaN were put into it.

        `overflowed` says that something was certainly lost just before the block.
        """
        if len(block):
            self._samples += len(block)
            lag = now_s - self._samples / self._fs
            paused = self._arrived_s is not None and (overflowed or now_s - self._arrived_s > self._tolerance_s)
            self._arrived_s = now_s
            if not self._held:
                if not paused:
                    self._remember(lag)
                    return block, 0
                self._held_since_s, self._held_lag, self._certain = now_s, lag, False
            self._held.append(block)
            self._held_lag = min(self._held_lag, lag)
            self._certain |= overflowed
        if not self._held:
            return block, 0
        excess_s = self._held_lag - min(self._lags)
        if excess_s < self._tolerance_s and not self._certain:
            return self._release(0)
        if now_s - self._held_since_s < SETTLE_S:
            return block[:0], 0
        lost = min(max(excess_s, 0.0), MAX_GAP_S) * self._fs
        return self._release(round(lost / self._quantum) * self._quantum)

    def _release(self, lost: int) -> tuple[Array, int]:
        held, self._held = np.concatenate(self._held), []
        self._samples += lost
        if lost:
            self._lags = [math.inf, math.inf]
        self._remember(self._held_lag - lost / self._fs)
        # Old samples may have waited in a buffer: the loss is where the stream shows a break, if it shows one.
        at = int(np.isnan(held).all(axis=1).argmax())
        return np.concatenate([held[:at], np.full((lost, held.shape[1]), np.nan), held[at:]]), lost

    def _remember(self, lag: float) -> None:
        # Old lags are forgotten, because the device's clock drifts against this one.
        period = int(self._samples / self._fs / MEMORY_S)
        if period != self._period:
            self._period, self._lags = period, [math.inf, self._lags[0]]
        self._lags[0] = min(self._lags[0], lag)
