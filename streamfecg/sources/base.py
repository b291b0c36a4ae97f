"""What every live source offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from streamfecg.graph import Array
from streamfecg.sources.identity import Claim


class SourceLostError(OSError):
    """The device stopped working. The source may be closed and opened again."""


@dataclass(slots=True)
class Losses:
    """Totals since the source was made."""

    lost_samples: int = 0
    corrupt_bytes: int = 0
    overruns: int = 0


class Source(ABC):
    """A stream of microvolts. `fs`, `channels` and their roles are valid once `open` has returned."""

    fs: float
    channels: tuple[str, ...]  # every column, whatever its role
    reference: tuple[str, ...] = ()  # the thoracic ones
    toco: str | None = None  # the tocometer, which is not in microvolts
    ctg: bool = False  # the columns are a CTG's heart rates and contractions
    fetuses: int | None = None  # None leaves it to the pipeline
    description: str = ""  # for people: what was opened
    rate_error: str | None = None  # for people: why `fs` is not the rate at which samples arrive
    rate_known: bool = True  # False until a device's rate has been checked against the clock
    slept_s: float = 0.0  # how long the computer has slept since a device was first opened
    realtime: bool = True  # False when it can wait for a slow consumer, as a file can

    def __init__(self) -> None:
        self.losses = Losses()
        self.claim = Claim()  # a ward puts its own here, which outlasts the source

    @abstractmethod
    def open(self) -> None:
        """Starts delivery, also after `close`. Raises InputError with the cause and the remedy."""

    @abstractmethod
    def read(self, timeout_s: float) -> Array | None:
        """The next (samples, channels) float64 block: empty after `timeout_s` of silence, None at the end.

        Samples known to be lost are rows of NaN, so that later ones keep their time.
        Raises SourceLostError when the device has gone.
        """

    @abstractmethod
    def close(self) -> None:
        """Releases the device. Harmless when it is not open."""
