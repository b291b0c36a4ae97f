"""Hands the live loop its next block without ever waiting, from a device or a replay."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.live.acquisition import Acquisition
from streamfecg.live.timeline import LONGEST_S, Timeline
from streamfecg.sources.base import Losses, Source
from streamfecg.sources.replay import Replay

WATCH_S = 0.05  # a silent device wakes nobody


class Delivery(NamedTuple):
    block: Array
    oldest: float  # when its first and ...
    newest: float  # ... its last part reached the process, on the monotonic clock


class ReplayFeed:
    """A replay can wait, so it needs no thread: the loop reads each block when it is due."""

    silent = False
    failure = ""

    def __init__(self, source: Replay) -> None:
        self.ended = False
        self.due = 0.0  # when `take` will next have something
        self.losses = source.losses
        self._source = source

    def take(self, now: float) -> Delivery | None:
        if now < self.due:
            return None
        source = self._source
        # A device would have delivered the block at its deadline. A faster replay stands for no device.
        arrived = self.due if source.speed <= 1 and source.paced else now
        block = source.read(0.0)
        self.due = source.due_s
        if block is None:
            self.ended = True
        return Delivery(block, arrived, arrived) if block is not None and len(block) else None

    def stop(self, wait: bool = True) -> None:
        self._source.close()

    def remainder(self) -> Iterator[Array]:
        return iter(())


class DeviceFeed:
    """Takes over an open source. `wake` is called from another thread when there is news."""

    def __init__(self, source: Source, wake: Callable[[], None], now: float) -> None:
        self.ended = False
        self.due = 0.0  # when to call `take` again, unless woken sooner
        self._source = source
        self._longest = LONGEST_S * source.fs
        self._timeline = Timeline(source.fs, len(source.channels), now)
        self._acquisition = Acquisition(source, wake)
        self._session = 0
        self._lost_samples = 0
        self._oldest = self._newest = now

    @property
    def silent(self) -> bool:
        return self._timeline.silent or self._timeline.catching_up

    @property
    def failure(self) -> str:
        return "catching up on the time that was missed" if self._timeline.catching_up else self._acquisition.failure

    @property
    def losses(self) -> Losses:
        counted = self._source.losses
        return Losses(self._lost_samples, counted.corrupt_bytes, counted.overruns + self._timeline.overruns)

    def take(self, now: float) -> Delivery | None:
        # Read before the ring, so that no block stored ahead of the news is overlooked.
        session, ended, slept_s = self._acquisition.session, self._acquisition.ended, self._source.slept_s
        caught_up = not self._timeline.has_rows and self._collect()
        if caught_up and ended:
            self._timeline.release()
        block = self._timeline.take()
        if block is None and caught_up:
            self.ended = ended
            self._enter(session)
            block = None if ended else self._timeline.idle(now + slept_s)
            if block is not None:
                self._oldest = self._newest = now
        self.due = now + WATCH_S if caught_up and not self._timeline.has_rows else 0.0
        if block is None:
            return None
        # The source and the timeline may both know of one gap, so the rows themselves are counted.
        self._lost_samples += int(np.isnan(block).all(axis=1).sum())
        return Delivery(block, self._oldest, self._newest)

    def stop(self, wait: bool = True) -> None:
        self._acquisition.stop(wait)

    def remainder(self) -> Iterator[Array]:
        """After `stop`: what was acquired and not yet taken."""
        while not self._collect():
            pass
        self._timeline.release()
        while (block := self._timeline.take()) is not None:
            yield block

    def _collect(self) -> bool:
        """Moves about one block's worth from the ring to the timeline. True when that empties the ring."""
        samples = 0
        while samples < self._longest:
            if (arrival := self._acquisition.next()) is None:
                return True
            if not samples:
                self._oldest = arrival.arrived
            self._newest = arrival.arrived
            self._enter(arrival.session)
            self._timeline.add(arrival.start, arrival.block, arrival.arrived + arrival.slept_s)
            samples += len(arrival.block)
        return False

    def _enter(self, session: int) -> None:
        if session > self._session:
            self._session = session
            self._timeline.interrupt()
