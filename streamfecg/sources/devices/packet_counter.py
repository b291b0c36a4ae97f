"""Finds lost samples from a packet counter whose habits are not known beforehand."""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array
from streamfecg.sources.devices.gaps import Headroom

LEARNING_PACKETS = 16
LONGEST_PACKET = 64  # samples
AGREEMENT = 0.75


class PacketCounter:
    """Boards count samples or packets of several, in ones or twos, up to various limits, or not at all.

    So the step and the packet's size are learned from the first packets, and the limits as they are reached. A jump is
    a loss only if the clock leaves room for it. What the counter does not show is left to the clock.
    """

    def __init__(self, fs: float) -> None:
        self._headroom = Headroom(fs)
        self._recent = np.empty(0)
        self._step = 0.0  # until it is learned
        self._packet = 1
        self._lowest, self._highest = np.inf, -np.inf

    def push(self, block: Array, counts: Array, now_s: float) -> tuple[Array, int]:
        """Takes samples and the counter at each. Returns them with a row of NaN for each one lost, and how many."""
        self._headroom.arrive(len(block), now_s)
        counts = np.nan_to_num(counts, posinf=0, neginf=0)
        self._lowest, self._highest = min(self._lowest, counts.min()), max(self._highest, counts.max())
        steps = np.diff(counts, prepend=self._recent[-1] if len(self._recent) else counts[0])
        self._recent = counts if self._step else self._learn(np.concatenate([self._recent, counts]))
        if not self._step:
            return block, 0
        places: list[int] = []
        for row in np.flatnonzero((steps != 0) & (steps != self._step)):
            step = steps[row] if steps[row] > 0 else steps[row] + self._highest - self._lowest + self._step
            lost = (round(step / self._step) - 1) * self._packet
            if 0 < lost <= self._headroom.samples:
                self._headroom.fill(lost)
                places += [int(row)] * lost
        return np.insert(block, places, np.nan, axis=0) if places else block, len(places)

    def _learn(self, counts: Array) -> Array:
        """Returns the counts to try again with."""
        changes = np.flatnonzero(np.diff(counts))
        if len(changes) > LEARNING_PACKETS:
            step, packet = _usual(np.diff(counts)[changes]), _usual(np.diff(changes))
            if step > 0 and packet > 0:
                self._step, self._packet = step, int(packet)
        return counts[-2 * LEARNING_PACKETS * LONGEST_PACKET :]


def _usual(values: Array) -> float:
    """The value that most have, or 0."""
    middle = float(np.median(values))
    return middle if np.mean(values == middle) >= AGREEMENT else 0.0
