"""Notices that the computer has slept, which the monotonic clock of Linux and macOS does not count."""

from __future__ import annotations

import sys
import time

SHORTEST_S = 0.25
# Clocks that go on in sleep, and that nobody can set. On Windows the monotonic clock does, so sleep is just a silence.
_CLOCKS = {"linux": "CLOCK_BOOTTIME", "darwin": "CLOCK_MONOTONIC_RAW"}
_THROUGH_SLEEP = getattr(time, _CLOCKS[sys.platform]) if sys.platform in _CLOCKS else None


def slept_s() -> float:
    """Since some fixed moment. A delay between the two readings can only make it too small."""
    return 0.0 if _THROUGH_SLEEP is None else time.clock_gettime(_THROUGH_SLEEP) - time.monotonic()


class SleepWatch:
    def __init__(self) -> None:
        self._before_s = max(slept_s() for _ in range(3))
        self._total_s = 0.0

    def total_s(self) -> float:
        """Since this was made. It changes only at a sleep."""
        if (total_s := slept_s() - self._before_s) > self._total_s + SHORTEST_S:
            self._total_s = total_s
        return self._total_s
