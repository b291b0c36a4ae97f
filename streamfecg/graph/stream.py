"""What flows between nodes: signals and events."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]


@dataclass(frozen=True)
class Stream:
    """Describes a signal. Sample k always belongs to input time k / fs; a delay only makes it arrive later."""

    fs: float
    channels: tuple[str, ...]
    delay: int = 0  # sample k exists once the input has reached sample k + delay ...
    hold: int = 0  # ... but not before it has reached this one: a node may keep its warm-up back

    @classmethod
    def numbered(cls, fs: float, width: int, prefix: str = "ch") -> Stream:
        return cls(fs, ()).renamed(width, prefix)

    @property
    def width(self) -> int:
        return len(self.channels)

    def ready_s(self, index: int) -> float:
        """The input time at which sample `index` exists: the `emitted_s` of a decision that needed it."""
        return max(index + self.delay, self.hold) / self.fs

    def delayed(self, samples: int, warm_up: int = 0) -> Stream:
        """The output of a node that looks `samples` ahead and is silent until it has seen sample `warm_up`."""
        return replace(self, delay=self.delay + samples, hold=max(self.hold, warm_up + self.delay))

    def renamed(self, width: int, prefix: str) -> Stream:
        """The same timing with other channels."""
        return replace(self, channels=tuple(f"{prefix}{k + 1}" for k in range(width)))


@dataclass(frozen=True, slots=True)
class Event:
    time_s: float  # when it happened, on the input's clock
    emitted_s: float  # the input time of the newest sample that the decision needed
