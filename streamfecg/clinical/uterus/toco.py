"""Uterine activity from a tocometer or a pressure catheter, in any unit and at any resting level."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.clinical.uterus.activity import LEARNING, LOST, REST, STEP_S, Recent, quantile, steps
from streamfecg.graph import Array
from streamfecg.kernels.dsp import LIMIT_UV, records
from streamfecg.kernels.jit import as_block, block_kernel

SMOOTH_S = 10.0  # a median over this long removes a cough or a kick
REST_S, REST_SHARE = 300.0, 0.2
HEIGHT_S, HEIGHT_SHARE = 1200.0, 0.9
HEIGHT = 60.0  # points of activity for a usual contraction
NOISE_HEIGHTS = 12.0  # a contraction is at least this many times the noise of one step
LEARN_S = 60.0
STUCK_S = 120.0  # a sensor that has not moved at all for this long is off


class Toco:
    lag_s = SMOOTH_S / 2

    def __init__(self) -> None:
        self._sums = records(1, total=0.0, samples=0, value=math.nan, moved=False)
        self._recent, self._levels = Recent(SMOOTH_S), Recent(REST_S)
        self._heights, self._changes = Recent(HEIGHT_S), Recent(HEIGHT_S)
        self._mean = math.nan
        self._known = self._stuck = 0

    def add(self, block: Array) -> None:
        _accumulate(self._sums, as_block(block))

    def step(self) -> float | str:
        """The activity, or why it is unknown."""
        sums = self._sums[0]
        self._stuck = 0 if sums["moved"] else self._stuck + 1
        mean = sums["total"] / sums["samples"] if sums["samples"] and self._stuck * STEP_S < STUCK_S else math.nan
        sums["total"], sums["samples"], sums["moved"] = 0.0, 0, False
        self._changes.add(abs(mean - self._mean) or math.nan)
        self._mean = mean
        self._recent.add(mean)
        if math.isnan(mean):
            return LOST
        level = float(quantile(self._recent.values, 0.5))
        self._levels.add(level)
        height = level - float(quantile(self._levels.values, REST_SHARE))
        self._heights.add(height)
        self._known += 1
        if self._known < steps(LEARN_S):
            return LEARNING
        noise = float(np.nan_to_num(quantile(self._changes.values, 0.5)))
        usual = max(float(quantile(self._heights.values, HEIGHT_SHARE)), NOISE_HEIGHTS * noise)
        return REST + HEIGHT * height / usual if usual > 0 else REST


@block_kernel
def _accumulate(state: Array, block: Array) -> None:
    sums = state[0]
    for row in range(len(block)):
        x = block[row, 0]
        if abs(x) <= LIMIT_UV:
            sums.total += x
            sums.samples += 1
            sums.moved = sums.moved or x != sums.value
            sums.value = x
