"""Plays a recording or the simulator at the pace of a device."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from streamfecg.graph import Array
from streamfecg.graph.scheduler import STEP_S
from streamfecg.sources.base import Source

if TYPE_CHECKING:
    from streamfecg.formats.leads import Chosen
    from streamfecg.sources.simulator import Simulator

BLOCK_S = 0.02  # of wall time, so a faster replay has longer blocks ...
LONGEST_BLOCK_S = 1.0  # ... up to this much signal


class Replay(Source):
    """Each block is due when its last sample would have been taken. A late reader loses nothing.

    The first `head_start_s` of signal are due at once. `block` is cut to the graph's longest step.
    """

    realtime = False

    def __init__(self, fs: float, channels: tuple[str, ...], speed: float, block: int | None) -> None:
        super().__init__()
        self.fs, self.channels, self.speed = fs, channels, speed
        self.head_start_s = 0.0
        usual = round(fs * min(BLOCK_S * max(speed, 1.0), LONGEST_BLOCK_S))
        self.block = max(1, min(block or usual, round(STEP_S * fs)))
        self.due_s = 0.0  # of the next block, on the monotonic clock
        self._chunks: Iterator[Array] | None = None
        self._chunk = np.empty((0, len(channels)))
        self._samples = 0
        self._origin_s: float | None = None  # when sample 0 would have been taken, once pacing has begun

    def chunks(self, size: int) -> Iterator[Array]:
        """The signal, in pieces of about `size` samples."""
        raise NotImplementedError

    def open(self) -> None:
        """Starts or resumes; the clock starts at the next `read`."""
        if self._chunks is None:
            # Reading many blocks at a time keeps the cost of each small.
            self._chunks = self.chunks(self.block * max(1, round(LONGEST_BLOCK_S * self.fs / self.block)))
        self._origin_s, self.due_s = None, 0.0

    @property
    def paced(self) -> bool:
        return self._origin_s is not None

    def read(self, timeout_s: float) -> Array | None:
        assert self._chunks is not None, "open the source first"
        while not len(self._chunk):
            if (chunk := next(self._chunks, None)) is None:
                return None
            self._chunk = chunk
        if self._origin_s is None:
            if (ahead := round(self.head_start_s * self.fs) - self._samples) > 0:
                return self._cut(ahead)
            self._origin_s = time.monotonic() - self._samples / self.fs / self.speed
            self._set_deadline(self._origin_s)
        if (early_s := self.due_s - time.monotonic()) > 0:
            if timeout_s > 0:
                time.sleep(min(early_s, timeout_s))
            if early_s > timeout_s:
                return self._chunk[:0]
        block = self._cut(self.block)
        self._set_deadline(self._origin_s)
        return block

    def close(self) -> None:
        """A replay keeps its place; its file is closed when it is dropped."""

    def _cut(self, samples: int) -> Array:
        block, self._chunk = self._chunk[:samples], self._chunk[samples:]
        self._samples += len(block)
        return block

    def _set_deadline(self, origin_s: float) -> None:
        # Counted from the origin, so that late wake-ups never add up to drift.
        coming = min(self.block, len(self._chunk)) or self.block
        self.due_s = origin_s + (self._samples + coming) / self.fs / self.speed


class FileReplay(Replay):
    def __init__(self, leads: Chosen, speed: float = 1.0, block: int | None = None) -> None:
        super().__init__(leads.fs, tuple(leads.channels), speed, block)
        self.reference, self.description = tuple(leads.reference), leads.description
        self.toco, self.ctg, self.fetuses = leads.toco, leads.ctg, leads.fetuses
        self._leads = leads

    def chunks(self, size: int) -> Iterator[Array]:
        return self._leads.blocks(size)


class SimulatorReplay(Replay):
    def __init__(self, simulator: Simulator, speed: float = 1.0, block: int | None = None) -> None:
        super().__init__(simulator.fs, tuple(simulator.channels), speed, block)
        self.reference, self.toco = tuple(simulator.reference), simulator.toco
        self.description = f"simulated labour, {len(self.channels) - bool(self.toco)} leads at {self.fs:g} Hz"
        self._simulator = simulator

    def chunks(self, size: int) -> Iterator[Array]:
        while True:
            yield self._simulator.read(size)
