"""What the adaptive nodes share: a robust measure of each lead's size, and a warm-up that is rehearsed."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from streamfecg.graph import Array, Node
from streamfecg.kernels.jit import as_block, helper
from streamfecg.kernels.lanes import Four, Lanes, fours, larger, padded, smaller, where
from streamfecg.kernels.state import State

SEGMENT_S = 1.5  # holds a heartbeat at any rate above 40 bpm
HUGE = 1e12  # inputs are clipped here, so that their powers stay finite
FLAT = 1e-20  # a smaller signal is no signal
ARTEFACT = 2.5  # a sample this many times its lead's usual peak is not learned from
GAIN_STEP = 3.0  # a level that moves by this factor has changed for good
DRIFT_HZ = 5.0  # below this a lead's own drift hides how much of it a reference explains
MAX_WARM_UP_S = 30.0
MAX_REHEARSALS = 100


class Levels(State):
    """Each column's usual peak and power: the median over three segments, so one artefact does not count."""

    peak: Array  # all are padded
    power: Array
    former_peak: Array  # a segment ago
    peaks: Array  # (3, columns), the newest first: the open segment, then the last two
    powers: Array

    @classmethod
    def of(cls, opening: Array, segment: int) -> Levels:
        """Starts from the opening of a signal, (samples, columns), which may be empty."""
        columns = opening.shape[1]
        peak, power = np.zeros((2, padded(columns)))
        if len(opening):
            parts = np.array_split(opening, max(1, len(opening) // segment))
            peak[:columns] = np.median([np.abs(part).max(axis=0) for part in parts], axis=0)
            power[:columns] = np.median([np.mean(part**2, axis=0) for part in parts], axis=0)
        return cls(peak, power, peak.copy(), np.outer([0, 1, 1], peak), np.outer([0, 1, 1], power))


@helper
def add_to_segment(levels: Levels, four: Four, x: Lanes) -> None:
    levels.peaks[0, four] = larger(levels.peaks[0, four], abs(x))
    levels.powers[0, four] += x * x


@helper
def close_segment(levels: Levels, segment: int) -> None:
    for four in fours(len(levels.peak)):
        levels.powers[0, four] /= segment
        levels.former_peak[four] = former = levels.peak[four]
        levels.peak[four] = _median_and_shift(levels.peaks, four, former < FLAT)
        levels.power[four] = _median_and_shift(levels.powers, four, former < FLAT)


@helper
def _median_and_shift(last: Array, four: Four, appeared: Lanes) -> Lanes:
    """A signal that has just `appeared` is taken at its word."""
    a, c = last[0, four], last[2, four]
    b = where(appeared, a, last[1, four])
    last[0, four], last[1, four], last[2, four] = 0.0, a, b
    return larger(smaller(a, b), smaller(larger(a, b), c))


@helper
def flushed(value: Lanes) -> Lanes:
    """0 for a value that has faded away: denormal numbers would be slow."""
    return where(abs(value) > FLAT * FLAT, value, 0.0)


def drift_step(fs: float) -> float:
    """The step of a running mean that follows what lies below DRIFT_HZ."""
    return 1 - math.exp(-2 * math.pi * DRIFT_HZ / fs)


@helper
def without_drift(drift: Array, four: Four, x: Lanes, step: float) -> Lanes:
    """x less its running mean, which then follows it."""
    sharp = x - drift[four]
    drift[four] = flushed(drift[four] + step * sharp)
    return sharp


def bounded_block(block: Array) -> Array:
    return np.clip(np.nan_to_num(block), -HUGE, HUGE)


def require(holds: bool, message: str) -> None:
    if not holds:
        raise ValueError(message)


class AdaptiveNode(Node):
    """Keeps its first `warm_up_s` back and learns from it `rehearsals` times, so that it starts converged."""

    _advance: Callable[..., dict[str, Any]]  # runs one block of each input

    def _hold(self, fs: float, widths: list[int], rehearsals: int) -> int:
        """Prepares the warm-up for inputs of these widths, and returns the index of its last sample."""
        settings = self.settings
        require(0 <= settings.warm_up_s <= MAX_WARM_UP_S, f"warm_up_s must be from 0 to {MAX_WARM_UP_S:g}")
        require(0 <= rehearsals <= MAX_REHEARSALS, f"rehearsals must be from 0 to {MAX_REHEARSALS}")
        samples = round(settings.warm_up_s * fs)
        self._segment = max(1, round(SEGMENT_S * fs))
        self._opening = [np.zeros((samples, width)) for width in widths]
        self._widths, self._held, self._rehearsals = widths, 0, rehearsals
        self._start(*(kept[:0] for kept in self._opening))
        if not samples:
            self._opening = []
        return max(0, samples - 1)

    def _warm_up(self, *blocks: Array) -> dict[str, Any]:
        """Stands in for `_advance` while there is an `_opening`."""
        rows = len(blocks[0])
        blocks = tuple(as_block(block, (rows, width)) for block, width in zip(blocks, self._widths, strict=True))
        taken = min(rows, len(self._opening[0]) - self._held)
        for kept, block in zip(self._opening, blocks, strict=True):
            kept[self._held : self._held + taken] = bounded_block(block[:taken])
        self._held += taken
        if self._held < len(self._opening[0]):
            return self._advance(*(block[:0] for block in blocks))
        return self._release(*(block[taken:] for block in blocks))

    def _release(self, *following: Array) -> dict[str, Any]:
        """Ends the warm-up, and runs it and the blocks that follow it."""
        opening = [kept[: self._held] for kept in self._opening]
        self._opening = []
        self._start(*opening)
        for _ in range(self._rehearsals):
            self._advance(*opening)
            self._rewind()
        return self._advance(*(np.concatenate(pair) for pair in zip(opening, following, strict=True)))

    def _finish(self, *padding: Array) -> dict[str, Any]:
        return self._release(*padding) if self._opening else self._advance(*padding)

    def _start(self, *opening: Array) -> None:
        """Creates the state, sized to the opening of each input."""
        raise NotImplementedError

    def _rewind(self) -> None:
        """Forgets the past samples, and keeps what was learned from them."""
