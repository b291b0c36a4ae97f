"""The last hour of the fetal rate, and the figures that are read from it."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.clinical.spell import TICK_S
from streamfecg.graph import Array

EPOCH = 15  # ticks: the 3.75 s of Dawes and Redman
MINUTE = 240  # ticks
EPOCHS_A_MINUTE = MINUTE // EPOCH
WINDOW_MIN = 10
KEPT_MIN = 60
PLAUSIBLE_BPM = (20.0, 400.0)

BASELINE_BAND_BPM = 10.0
SHIFT_BPM = 15.0
FLAT_BPM = 8.0  # an epoch whose range is this wide has half the weight of a level one
# A peak or a floor may be flat, yet is poor evidence of the baseline. Too low a baseline hides decelerations.
ACCELERATION_TRUST, DECELERATION_TRUST = 0.5, 0.25
_BELL = np.exp(-0.5 * (np.arange(-12, 13) / 4.0) ** 2)
STV_DECELERATIONS = ((10.0, 16), (20.0, 8))  # bpm below the baseline, and for how many epochs


class Trace:
    """Arrays of ticks that end with the present minute. NaN is blank, as is all time before the start."""

    def __init__(self) -> None:
        size = KEPT_MIN * MINUTE
        self.ticks = 0  # since the start
        self.origin = MINUTE - size  # the tick at index 0
        self.bpm = np.full(size, np.nan)
        self.baseline_bpm = np.full(size, np.nan)  # the one that each tick was judged against
        self.excursion = np.zeros(size, bool)  # within an acceleration or a deceleration
        self.trust = np.ones(size)  # as evidence of the baseline
        self.intervals_ms = np.zeros(size // EPOCH)  # the sum of each epoch's regular beat intervals ...
        self.intervals = np.zeros(size // EPOCH)  # ... and their number

    def append(self, bpm: float) -> None:
        if self.ticks - self.origin == len(self.bpm):
            self._drop_a_minute()
        self.bpm[self.ticks - self.origin] = bpm
        self.ticks += 1

    def span(self, first: int, end: int) -> slice:
        return slice(max(0, first - self.origin), max(0, end - self.origin))

    def add_interval(self, end_s: float, interval_s: float) -> None:
        """Counts a beat interval, unless the trace is blank there or shows quite another rate."""
        index = min(int(end_s / TICK_S), self.ticks - 1) - self.origin
        if index >= 0 and 0.75 < self.bpm.item(index) * interval_s / 60 < 1.25:
            self.intervals_ms[index // EPOCH] += 1000 * interval_s
            self.intervals[index // EPOCH] += 1

    def loss_percent(self) -> float:
        recent = self._recent(self.bpm, min(self.ticks, WINDOW_MIN * MINUTE))
        return 100 * int(np.count_nonzero(np.isnan(recent))) / len(recent)

    def level(self) -> float | None:
        """The median of the last minute."""
        return _median(self._recent(self.bpm, MINUTE), at_least=MINUTE // 2)

    def baseline(self, previous_bpm: float | None) -> float | None:
        """The mean of the flat epochs of the last 10 minutes that lie near the prevailing level.

        The level is sought in 20 minutes, so that a new one takes over when it has lasted 10. One far from
        `previous_bpm` must fill half of those 10, not counting decelerations that the rate has recovered from.
        """
        ticks, window = 2 * WINDOW_MIN * MINUTE, WINDOW_MIN * EPOCHS_A_MINUTE
        epochs = np.sort(self._recent(self.bpm, ticks).reshape(-1, EPOCH), axis=1)  # blanks sort last
        known = EPOCH - np.isnan(epochs).sum(axis=1)
        rows = np.flatnonzero(known > EPOCH // 2)
        known = known[rows]
        recent = rows >= window
        if known[recent].sum() < 2 * MINUTE:
            return None
        bpm = epochs[rows, known // 2]
        spread = epochs[rows, known - 1] - epochs[rows, 0]
        trust = self._recent(self.trust, ticks)[::EPOCH][rows]
        weight = trust / (1 + (spread / FLAT_BPM) ** 2)
        for sought in (slice(None), recent):
            density = np.convolve(np.bincount(np.rint(bpm[sought]).astype(int), weight[sought]), _BELL)
            level = float(density.argmax() - len(_BELL) // 2)
            for _ in range(3):  # each round moves to the middle of the band, and so follows a drift
                near = recent & (np.abs(bpm - level) <= BASELINE_BAND_BPM)
                if known[near].sum() < MINUTE:
                    break
                level = float(bpm[near] @ weight[near] / weight[near].sum())
            else:
                shifted = previous_bpm is not None and abs(level - previous_bpm) > SHIFT_BPM
                if not shifted or known[near & (trust > DECELERATION_TRUST)].sum() >= WINDOW_MIN * MINUTE / 2:
                    return level
        return None

    def variability(self) -> tuple[float | None, float | None]:
        """The bandwidth of the last minute, and the median bandwidth of the last ten."""
        ticks = WINDOW_MIN * MINUTE
        unfit = self._recent(self.excursion, ticks) | np.isnan(self._recent(self.baseline_bpm, ticks))
        minutes = np.where(unfit, np.nan, self._recent(self.bpm, ticks)).reshape(-1, MINUTE)
        bandwidths = np.fmax.reduce(minutes, axis=1) - np.fmin.reduce(minutes, axis=1)
        bandwidths[np.isnan(minutes).sum(axis=1) > MINUTE // 2] = np.nan
        return _median(bandwidths[-1:], at_least=1), _median(bandwidths, at_least=1)

    def short_term_variation(self, from_beats: bool) -> float | None:
        if from_beats:
            total_ms, count = self.intervals_ms, self.intervals
        else:
            ticks_ms = 60_000 / self.bpm.reshape(-1, EPOCH)
            total_ms, count = np.nansum(ticks_ms, axis=1), np.isfinite(ticks_ms).sum(axis=1)
        epoch_ms = total_ms / np.where(count > 0, count, np.nan)
        depth_bpm = self.baseline_bpm[::EPOCH] - 60_000 / epoch_ms
        epoch_ms[np.isnan(depth_bpm)] = np.nan
        steps = np.abs(np.diff(epoch_ms, prepend=np.nan)).reshape(-1, EPOCHS_A_MINUTE)
        known = np.isfinite(steps).sum(axis=1)
        valid = known >= EPOCHS_A_MINUTE // 2
        for fall_bpm, epochs in STV_DECELERATIONS:
            edges = np.flatnonzero(np.diff(depth_bpm > fall_bpm, prepend=False, append=False))
            for first, end in edges.reshape(-1, 2).tolist():
                if end - first >= epochs:
                    valid[first // EPOCHS_A_MINUTE : (end - 1) // EPOCHS_A_MINUTE + 1] = False
        if valid.sum() < 2:
            return None
        return float(np.mean(np.nansum(steps[valid], axis=1) / known[valid]))

    def _recent(self, values: Array, ticks: int) -> Array:
        return values[self.span(self.ticks - ticks, self.ticks)]

    def _drop_a_minute(self) -> None:
        self.origin += MINUTE
        blanks = (self.bpm, math.nan), (self.baseline_bpm, math.nan), (self.excursion, False), (self.trust, 1.0)
        for values, blank in (*blanks, (self.intervals_ms, 0.0), (self.intervals, 0.0)):
            minute = len(values) // KEPT_MIN
            values[:-minute] = values[minute:]
            values[-minute:] = blank


def _median(values: Array, at_least: int) -> float | None:
    known = np.sort(values[~np.isnan(values)])
    return float(known[(len(known) - 1) // 2] + known[len(known) // 2]) / 2 if len(known) >= at_least else None
