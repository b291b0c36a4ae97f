"""The scale of uterine activity, and what both ways of measuring it share."""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array

STEP_S = 2.0  # activity is measured this often
REST, RAISED, PEAK = 10.0, 24.0, 36.0  # of 100: a contraction stays over RAISED, and reaches PEAK

LEARNING, FILTERED, LOST, MOVEMENT = "learning", "filtered", "lost", "movement"  # why activity is unknown


def steps(duration_s: float) -> int:
    return round(duration_s / STEP_S)


class Recent:
    """The values of the last `duration_s`, one array a step, with NaN for those that are unknown."""

    def __init__(self, duration_s: float, *shape: int) -> None:
        self.values = np.full((*shape, steps(duration_s)), np.nan)  # in no particular order
        self._added = 0

    def add(self, values: Array | float) -> None:
        self.values[..., self._added % self.values.shape[-1]] = values
        self._added += 1


def quantile(values: Array, share: float) -> Array:
    """Along the last axis, of the values that are not NaN. numpy's own takes twenty times as long."""
    ordered = np.sort(values).reshape(-1, values.shape[-1])
    position = share * np.maximum(np.count_nonzero(ordered == ordered, axis=1) - 1, 0)
    rows = np.arange(len(ordered))
    both = ordered[rows, position.astype(int)] + ordered[rows, np.ceil(position).astype(int)]
    return both.reshape(values.shape[:-1]) / 2
