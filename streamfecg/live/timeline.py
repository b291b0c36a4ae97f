"""Keeps a device's samples at their true time across silences and overruns."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from streamfecg.graph import Array

SILENCE_S = 1.25  # well over the half-second bursts of some USB adapters, and early enough to blank within 2 s
SETTLE_S = 0.6  # returning data is watched for this long, to see how much of it was only held up
JITTER_S = 0.1  # the host's clock cannot tell a shorter gap from none
MEMORY_S = 2.0  # older arrivals are forgotten, because the device's clock drifts against the host's
LONGEST_S = 1.0  # of one block out
BACKLOG_S = 5.0  # so much of a silence is still to come out only after a sleep or the like


class Timeline:
    """Time is the count of samples. The host's clock serves only to measure a silence, which no count covers.
    That clock must go on while the computer sleeps.

    During a silence, rows of NaN come out in real time, SILENCE_S behind. Samples that turn up for a stretch
    already filled are dropped, whether they were held up or are the source's own NaN for the same gap.
    """

    def __init__(self, fs: float, width: int, now: float) -> None:
        self.silent = False
        self.catching_up = False  # the device is back, but its samples wait behind a long gap
        self.overruns = 0
        self._fs, self._width = fs, width
        self._received = 0  # the source's count
        self._shift = 0  # true index less the source's count
        self._given = 0  # the true index of the next row out
        self._arrived = now
        # (arrival, lag): lag is the arrival less the time of the samples so far. The least is the source's time zero.
        self._lags = deque([(now, now)])
        self._ready: deque[tuple[int, Array]] = deque()
        self._held: list[tuple[int, Array]] = []
        self._held_since = 0.0
        self._held_lag = math.inf

    @property
    def has_rows(self) -> bool:
        return bool(self._ready)

    def interrupt(self) -> None:
        """The source has failed: whatever comes next follows a gap, however short."""
        self.release()
        self.silent = True

    def add(self, start: int, block: Array, arrived: float) -> None:
        """`start` counts the samples that the source gave before this block; a jump in it is an overrun."""
        first = self._received == 0
        self.overruns += start > self._received
        self._received = start + len(block)
        lag = arrived - self._received / self._fs
        if arrived - self._arrived > SILENCE_S:
            self.interrupt()
        self._arrived = arrived
        if first:  # no earlier sample has a time to keep
            self.silent, self._shift = False, self._given
            self._lags.clear()
        if self.silent:
            if not self._held:
                self._held_since, self._held_lag = arrived, lag
            self._held.append((start, block))
            self._held_lag = min(self._held_lag, lag)
            if arrived - self._held_since >= SETTLE_S:
                self.release()
            return
        self._ready.append((start + self._shift, block))
        self._lags.append((arrived, lag))
        while self._lags[0][0] < arrived - MEMORY_S:
            self._lags.popleft()

    def release(self) -> None:
        """Ends the watch on returning data, and places it."""
        if not self._held:
            return
        gap_s = self._held_lag - self._least_lag()
        if gap_s > JITTER_S:
            self._shift += round(gap_s * self._fs)
        self._ready += [(start + self._shift, block) for start, block in self._held]
        self.catching_up |= self._held[0][0] + self._shift - self._given > BACKLOG_S * self._fs
        self._lags = deque([(self._arrived, self._held_lag)])
        self._held, self.silent = [], False

    def take(self) -> Array | None:
        """The next rows that are in place, if any."""
        longest = round(LONGEST_S * self._fs)
        parts: list[Array] = []
        end = self._given + longest
        while self._ready and self._given < end:
            start, block = self._ready[0]
            if start > self._given:
                parts.append(self._gap(min(start, end)))
                continue
            self.catching_up = False
            parts.append(block[self._given - start : end - start])
            self._given += len(parts[-1])
            if self._given >= start + len(block):
                self._ready.popleft()
        if not parts:
            return None
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def idle(self, now: float) -> Array | None:
        """Call this when nothing has arrived and nothing is left to take. Gives the NaN that are due, if any."""
        if now - self._arrived <= SILENCE_S and not self.silent:
            return None
        if now - self._arrived > SILENCE_S:
            self.interrupt()
        if self._held or self._ready:
            return None
        due = self._shift + math.floor((now - SILENCE_S - self._least_lag()) * self._fs)
        end = min(due, self._given + round(LONGEST_S * self._fs))
        return self._gap(end) if end - self._given >= self._fs / 50 else None

    def _gap(self, end: int) -> Array:
        rows = np.full((end - self._given, self._width), np.nan)
        self._given = end
        return rows

    def _least_lag(self) -> float:
        return min(lag for _, lag in self._lags)
