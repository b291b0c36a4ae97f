"""Measures, by a clock, the losses that a device does not count."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.sources.devices.rate_check import WRONG_SHARE

SETTLE_S = 0.6  # longer than the half-second bursts in which some USB adapters deliver
MEMORY_S = 1.0
MAX_GAP_S = 60.0  # a longer one is left to the live loop, which reconnects and counts the time away
SLACK_S = 0.25  # the host's clock is not asked about a shorter loss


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

    def push(self, block: Array, now_s: float, overflowed: bool = False, most: float = math.inf) -> tuple[Array, int]:
        """Takes what arrived at `now_s`. Returns what can be passed on, and how many rows of NaN were put into it.

        `overflowed` says that something was certainly lost just before the block. A gap of over `most` samples is none.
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
        lost = round(min(max(excess_s, 0.0), MAX_GAP_S) * self._fs / self._quantum) * self._quantum
        if lost:
            self._lags = [math.inf, math.inf]
        return self._release(lost if lost <= most else 0)

    def _release(self, lost: int) -> tuple[Array, int]:
        held, self._held = np.concatenate(self._held), []
        self._samples += lost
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


class Headroom:
    """How long a loss the host's clock can bear out. A device's stamps or counter may jump with nothing lost."""

    def __init__(self, fs: float) -> None:
        self._fs = fs
        self._arrived_s: float | None = None
        self._behind_s = 0.0  # of the samples, from the promptest that they have been

    @property
    def samples(self) -> float:
        return (self._behind_s + SLACK_S) * self._fs

    def arrive(self, samples: int, now_s: float) -> None:
        if samples:
            elapsed_s = 0.0 if self._arrived_s is None else now_s - self._arrived_s
            self._arrived_s = now_s
            self._behind_s += elapsed_s - WRONG_SHARE * min(elapsed_s, MEMORY_S)  # a slow crystal earns no room
            self.fill(samples)

    def fill(self, samples: int) -> None:
        self._behind_s = max(0.0, self._behind_s - samples / self._fs)
