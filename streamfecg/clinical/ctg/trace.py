"""The last hour of the fetal rate, and the figures that are read from it."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.clinical.ctg.series import bridge, drop_spikes, median_of_known, runs
from streamfecg.clinical.spell import TICK_S
from streamfecg.graph import Array

SECOND = round(1 / TICK_S)  # ticks
EPOCH = 15  # ticks: the 3.75 s of Dawes and Redman
STEP = 15 * SECOND  # the trace is read this often
MINUTE = 60 * SECOND
EPOCHS_A_MINUTE = MINUTE // EPOCH
WINDOW_MIN = 10
KEPT_MIN = 60
PLAUSIBLE_BPM = (20.0, 400.0)
NORMAL_BPM = (110.0, 160.0)
LOST = 30 * SECOND  # a shorter blank is read across, as the eye does
# A rate this far from the median of the 3.5 s either side is an ectopic or a false beat:
SPIKE_BPM, SPIKE_REACH = 10.0, 14
SIZE_BPM = 15.0  # further than this from the baseline, the rate may be in an acceleration or a deceleration
JUMP_BPM = 25.0  # from one tick to the next: a monitor has halved or doubled the rate, or taken the mother's
STV_DECELERATIONS = ((10.0, 16), (20.0, 8))  # bpm below the baseline, and for how many epochs


class Trace:
    """Arrays of ticks that end with the present minute. NaN is blank, as is all time before the start."""

    def __init__(self) -> None:
        size = KEPT_MIN * MINUTE
        self.ticks = 0  # since the start
        self.origin = MINUTE - size  # the tick at index 0
        self.bpm = np.full(size, np.nan)
        self.clean_bpm = np.full(size, np.nan)  # without spikes, as of the last call of `clean`
        self.activity = np.full(size, np.nan)  # of the uterus
        self.baseline_bpm = np.full(size, np.nan)  # the best estimate so far
        self.excursion = np.zeros(size, bool)  # within an acceleration or a deceleration
        self.doubt = np.zeros(size)  # 0 to 1: the floor of a deceleration may be flat, yet is no baseline
        self.intervals_ms = np.zeros(size // EPOCH)  # the sum of each epoch's regular beat intervals ...
        self.intervals = np.zeros(size // EPOCH)  # ... and their number
        self.clean()  # these load the kernels, which would otherwise stall a live engine
        self.offset_bpm(0, 0)

    def append(self, bpm: float, activity: float = math.nan) -> None:
        index = self.ticks - self.origin
        if index == len(self.bpm):
            self._drop_a_minute()
            index -= MINUTE
        self.bpm[index] = bpm
        self.activity[index] = activity
        self.ticks += 1

    def clean(self) -> None:
        """Cleans one more step. The newest ticks stay blank until their neighbours have come."""
        clean_bpm = self.recent(self.clean_bpm, STEP + SPIKE_REACH)[:STEP]
        drop_spikes(self.recent(self.bpm, STEP + 2 * SPIKE_REACH), SPIKE_REACH, SPIKE_BPM, clean_bpm)

    def span(self, first: int, end: int) -> slice:
        origin = self.origin
        return slice(first - origin if first > origin else 0, end - origin if end > origin else 0)

    def add_interval(self, end_s: float, interval_s: float) -> None:
        """Counts a beat interval, unless the trace is blank there or shows quite another rate."""
        index = min(int(end_s / TICK_S), self.ticks - 1) - self.origin
        if index >= 0 and 0.75 < self.bpm.item(index) * interval_s / 60 < 1.25:
            self.intervals_ms[index // EPOCH] += 1000 * interval_s
            self.intervals[index // EPOCH] += 1

    def loss_percent(self) -> float:
        recent = self.recent(self.bpm, min(self.ticks, WINDOW_MIN * MINUTE))
        return 100 * int(np.count_nonzero(np.isnan(recent))) / len(recent)

    def level(self) -> float | None:
        """The median of the last minute."""
        return median_of_known(self.recent(self.bpm, MINUTE), at_least=MINUTE // 2)

    def known(self, first: int, end: int) -> int:
        """How many of these ticks have a rate."""
        return int(np.count_nonzero(np.isfinite(self.bpm[self.span(first, end)])))

    def offset_bpm(self, first: int, end: int) -> Array:
        """The clean rate less the baseline, drawn across short blanks."""
        span = self.span(first, end)
        offset_bpm: Array = self.clean_bpm[span] - self.baseline_bpm[span]
        bridge(offset_bpm, LOST)
        return offset_bpm

    def swing_bpm(self) -> float:
        """How far the rate usually moves within a step, over the last 10 minutes."""
        steps = self.recent(self.clean_bpm, WINDOW_MIN * MINUTE).reshape(-1, STEP)
        return median_of_known(np.fmax.reduce(steps, axis=1) - np.fmin.reduce(steps, axis=1)) or 0.0

    def variability(self, pending: list[tuple[int, int]]) -> tuple[float | None, float | None]:
        """The bandwidth of the last minute and the median of the last ten, without excursions, found or `pending`."""
        ticks = WINDOW_MIN * MINUTE
        excursion = self.excursion.copy()
        for first, end in pending:
            excursion[self.span(first, end)] = True
        unfit = self.recent(excursion, ticks) | np.isnan(self.recent(self.baseline_bpm, ticks)) | self._scraps(ticks)
        minutes = np.where(unfit, np.nan, self.recent(self.clean_bpm, ticks)).reshape(-1, MINUTE)
        bandwidths = np.fmax.reduce(minutes, axis=1) - np.fmin.reduce(minutes, axis=1)
        bandwidths[np.isnan(minutes).sum(axis=1) > MINUTE // 2] = np.nan
        return median_of_known(bandwidths[-1:]), median_of_known(bandwidths)

    def _scraps(self, ticks: int) -> Array:
        """Where the rate is far from the baseline, and came or went by a blank or a jump.

        That is part of an excursion, too little to be found as one, or a false rate. Neither is variability.
        """
        bpm, scraps = self.recent(self.bpm, ticks), np.zeros(ticks, bool)
        for first, end in runs(np.abs(bpm - self.recent(self.baseline_bpm, ticks)) > SIZE_BPM):
            around = bpm[max(0, first - 1) : end + 1]
            scraps[first:end] = not np.abs(around[1:] - around[:-1]).max() <= JUMP_BPM
        return scraps

    def short_term_variation(self, from_beats: bool) -> float | None:
        if from_beats:
            total_ms, count = self.intervals_ms, self.intervals
        else:
            ticks_ms = 60_000 / self.clean_bpm.reshape(-1, EPOCH)
            total_ms, count = np.nansum(ticks_ms, axis=1), np.isfinite(ticks_ms).sum(axis=1)
        epoch_ms = total_ms / np.where(count > 0, count, np.nan)
        depth_bpm = self.baseline_bpm[::EPOCH] - 60_000 / epoch_ms
        epoch_ms[np.isnan(depth_bpm)] = np.nan
        steps = np.full((KEPT_MIN, EPOCHS_A_MINUTE), np.nan)
        steps.ravel()[1:] = np.abs(epoch_ms[1:] - epoch_ms[:-1])
        known = np.isfinite(steps).sum(axis=1)
        valid = known >= EPOCHS_A_MINUTE // 2
        for fall_bpm, epochs in STV_DECELERATIONS:
            for first, end in runs(depth_bpm > fall_bpm):
                if end - first >= epochs:
                    valid[first // EPOCHS_A_MINUTE : (end - 1) // EPOCHS_A_MINUTE + 1] = False
        if (minutes := np.count_nonzero(valid)) < 2:
            return None
        return float((np.fmax(steps[valid], 0.0).sum(axis=1) / known[valid]).sum() / minutes)

    def recent(self, values: Array, ticks: int) -> Array:
        return values[self.span(self.ticks - ticks, self.ticks)]

    def _drop_a_minute(self) -> None:
        self.origin += MINUTE
        traces = self.bpm, self.clean_bpm, self.activity, self.baseline_bpm
        counts = self.excursion, self.doubt, self.intervals_ms, self.intervals
        for values, blank in (*((trace, math.nan) for trace in traces), *((count, 0.0) for count in counts)):
            minute = len(values) // KEPT_MIN
            values[:-minute] = values[minute:]
            values[-minute:] = blank
