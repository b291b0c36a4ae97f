"""Cuts a signal around beats, which may be reported before or after their samples arrive."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from streamfecg.events import Beat
from streamfecg.graph import Array, Ring, Stream

LATEST_BEAT_S = 20.0  # a beat reported later than this after its time is passed over
LIMIT_UV = 1e12


class BeatWindows:
    def __init__(self, stream: Stream, lead: int, offsets_s: Array) -> None:
        """A window is lead number `lead`, counted from 1, at the rising `offsets_s` from a beat."""
        if not 1 <= lead <= stream.width:
            raise ValueError(f"lead must be from 1 to {stream.width}, not {lead}")
        self._stream, self._column, self._offsets_s = stream, lead - 1, offsets_s
        self._chunk = math.ceil((LATEST_BEAT_S + offsets_s[-1] - offsets_s[0] + 1) * stream.fs)
        self._ring = Ring(2 * self._chunk)
        self._waiting: deque[Beat] = deque()

    def cut(self, block: Array, beats: Sequence[Beat]) -> Iterator[tuple[Beat, Array, float]]:
        """Each beat whose window is now whole, the window, and the input time at which both were known.

        Beats too close to the start of the signal, or with a missing sample, are passed over.
        """
        self._waiting += (beat for beat in beats if beat.emitted_s - beat.time_s <= LATEST_BEAT_S)
        for start in range(0, max(len(block), 1), self._chunk):
            self._ring.write(block[start : start + self._chunk, self._column])
            while self._waiting:
                last = math.floor((self._waiting[0].time_s + self._offsets_s[-1]) * self._stream.fs) + 1
                if last >= self._ring.written:
                    break
                beat = self._waiting.popleft()
                window = self._window(beat.time_s, last)
                if window is not None:
                    yield beat, window, max(beat.emitted_s, self._stream.ready_s(last))

    def _window(self, time_s: float, last: int) -> Array | None:
        positions = (time_s + self._offsets_s) * self._stream.fs
        if positions[0] < max(0, self._ring.written - self._ring.capacity):
            return None
        indices = np.arange(int(positions[0]), last + 1)
        samples = self._ring.data[indices % self._ring.capacity]
        return np.interp(positions, indices, samples) if (np.abs(samples) <= LIMIT_UV).all() else None
