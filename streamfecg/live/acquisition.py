"""Reads a device in a thread of its own, and opens it again when it fails."""

from __future__ import annotations

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from streamfecg.errors import InputError
from streamfecg.graph import Array
from streamfecg.sources.base import Source

RING_S = 30.0
RING_VALUES = 8_000_000  # 64 MB: the ring is shorter for the widest and fastest inputs
REOPEN_AFTER_S = 3.0  # an unplugged device may just go silent
RETRY_S = 0.5
_READ_S = 0.1
_CLOSE_WAIT_S = 0.5


class Arrival(NamedTuple):
    start: int  # the count of samples before this block
    block: Array
    arrived: float  # on the monotonic clock
    session: int  # how often the device had failed before
    slept_s: float  # how long the computer had slept before, which that clock leaves out


class Acquisition:
    """Takes over an open source. When the ring is full its oldest blocks go, so a slow reader blocks nothing."""

    def __init__(self, source: Source, wake: Callable[[], None]) -> None:
        self.session = 0
        self.failure = ""  # why the device is not delivering, when that is known
        self.ended = False
        self._source, self._wake = source, wake
        self._layout = (source.fs, source.channels)
        self._capacity = min(round(RING_S * source.fs), RING_VALUES // len(source.channels))
        self._ring: deque[Arrival] = deque()
        self._lock = threading.Lock()
        self._samples = 0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="acquisition", daemon=True)
        self._thread.start()

    def next(self) -> Arrival | None:
        with self._lock:
            return self._ring.popleft() if self._ring else None

    def stop(self, wait: bool = True) -> None:
        """The thread closes the device. One that is stuck in a driver is left behind."""
        self._stopping.set()
        if wait:
            self._thread.join(_CLOSE_WAIT_S)

    def _run(self) -> None:
        while not (self._stopping.is_set() or self.ended):
            try:
                if self.session:
                    self._reopen()
                self._read_until_silent()
            except Exception as error:  # whatever a driver raises, the bed needs an alarm and another try
                self.failure = str(error) or type(error).__name__
            if not (self._stopping.is_set() or self.ended):
                self.session += 1
            with contextlib.suppress(Exception):
                self._source.close()
            self._wake()
            self._stopping.wait(RETRY_S)

    def _reopen(self) -> None:
        self._source.open()
        if (self._source.fs, self._source.channels) != self._layout:
            raise InputError("the device came back with another rate or other leads; restart this bed to use them")

    def _read_until_silent(self) -> None:
        heard = time.monotonic()
        while not self._stopping.is_set():
            block = self._source.read(_READ_S)
            now = time.monotonic()
            if block is None:
                self.ended = True
                return
            if len(block):
                heard, self.failure = now, ""
                self._store(Arrival(self._samples, block.copy(), now, self.session, self._source.slept_s))
            elif now - heard > REOPEN_AFTER_S:
                return

    def _store(self, arrival: Arrival) -> None:
        self._samples += len(arrival.block)
        with self._lock:
            while self._ring and self._samples - self._ring[0].start > self._capacity:
                self._ring.popleft()
            self._ring.append(arrival)
        self._wake()
