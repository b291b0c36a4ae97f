"""Uterine activity from a tocometer or a pressure catheter, in any unit and at any resting level."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.clinical.uterus.activity import KNOWN, LEARNING, LOST, REST, STEP_S, steps
from streamfecg.clinical.uterus.order import quantile
from streamfecg.graph import Array
from streamfecg.kernels.dsp import LIMIT_UV, records
from streamfecg.kernels.jit import as_block, block_kernel
from streamfecg.kernels.state import State

SMOOTH = steps(14)  # a median over this long removes a cough or a kick
REST_STEPS, REST_SHARE = steps(240), 0.2
HEIGHT_STEPS, HEIGHT_SHARE = steps(1200), 0.93
HEIGHT = 60.0  # points of activity for a usual contraction
NOISE_HEIGHTS = 12.0  # a usual contraction is at least this many times the change from one step to the next
LEARN = steps(40)
STUCK = steps(120)  # a sensor that has not moved at all for this long is off


class _State(State):
    sensor: Array
    means: Array  # these are rings, one value a step, NaN while lost
    levels: Array
    heights: Array  # over rest
    changes: Array
    spare: Array


class Toco:
    lag_s = SMOOTH * STEP_S / 2

    def __init__(self) -> None:
        sensor = records(
            1, total=0.0, samples=0, value=math.nan, mean=math.nan, stuck_for=0, moving_for=0, steps=0, known=0
        )
        sizes = (SMOOTH, REST_STEPS, HEIGHT_STEPS, HEIGHT_STEPS, HEIGHT_STEPS)
        self._state = _State(sensor, *(np.full(size, np.nan) for size in sizes))

    def add(self, block: Array) -> None:
        _accumulate(self._state.sensor, as_block(block, (len(block), 1)))

    def step(self) -> tuple[int, float]:
        """The state, and the activity if that is KNOWN."""
        return _step(self._state)


@block_kernel
def _accumulate(sensors: Array, block: Array) -> None:
    sensor = sensors[0]
    for row in range(len(block)):
        x = block[row, 0]
        if abs(x) <= LIMIT_UV:
            sensor.total += x
            sensor.samples += 1
            if x != sensor.value:
                sensor.value, sensor.stuck_for = x, 0


@block_kernel
def _step(state: _State) -> tuple[int, float]:
    sensor, spare = state.sensor[0], state.spare
    now, lost = sensor.steps, sensor.samples == 0 or sensor.stuck_for >= STUCK
    mean = math.nan if lost else sensor.total / sensor.samples
    state.changes[now % HEIGHT_STEPS] = math.nan if sensor.stuck_for else abs(mean - sensor.mean)
    state.means[now % SMOOTH] = sensor.mean = mean
    level = math.nan if lost else quantile(state.means, 0.5, spare)
    sensor.moving_for = 0 if sensor.stuck_for >= SMOOTH // 2 else sensor.moving_for + 1
    # A constant reading may be a dropout, and must not become the resting level: the return would be a contraction.
    state.levels[now % REST_STEPS] = level if sensor.moving_for > SMOOTH // 2 else math.nan
    height = state.heights[now % HEIGHT_STEPS] = level - quantile(state.levels, REST_SHARE, spare)
    sensor.total, sensor.samples = 0.0, 0
    sensor.steps += 1
    sensor.stuck_for += 1
    sensor.known += not lost
    if lost:
        return LOST, math.nan
    noise = quantile(state.changes, 0.5, spare)
    if sensor.known < LEARN or not noise > 0 or math.isnan(height):
        return LEARNING, math.nan
    return KNOWN, REST + HEIGHT * height / max(quantile(state.heights, HEIGHT_SHARE, spare), NOISE_HEIGHTS * noise)
