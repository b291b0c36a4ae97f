"""A preallocated ring buffer with one writer and several readers."""

from __future__ import annotations

from typing import Any

import numpy as np

from .stream import Array


class Ring:
    __slots__ = ("capacity", "data", "written")

    def __init__(self, capacity: int, shape: tuple[int, ...] = (), dtype: Any = np.float64) -> None:
        self.data = np.empty((capacity, *shape), dtype)
        self.capacity = capacity
        self.written = 0  # rows since the start: the absolute index of the next one

    def reader(self) -> Reader:
        return Reader(self)

    def write(self, rows: Any) -> None:
        count = len(rows)
        start = self.written % self.capacity
        room = self.capacity - start
        if count <= room:
            self.data[start : start + count] = rows
        elif count <= self.capacity:
            self.data[start:] = rows[:room]
            self.data[: count - room] = rows[room:]
        else:
            raise BufferError(f"{count} rows do not fit a ring of {self.capacity}")
        self.written += count


class Reader:
    __slots__ = ("position", "ring")

    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        self.position = ring.written

    def read(self, until: int | None = None) -> Array:
        """The unread rows, up to absolute index `until`. The view holds until the next write."""
        ring = self.ring
        if ring.written - self.position > ring.capacity:
            raise BufferError(f"a reader fell {ring.written - self.position} rows behind a ring of {ring.capacity}")
        count = (ring.written if until is None else until) - self.position
        start = self.position % ring.capacity
        self.position += count
        if start + count <= ring.capacity:
            return ring.data[start : start + count]
        return np.concatenate([ring.data[start:], ring.data[: start + count - ring.capacity]])
