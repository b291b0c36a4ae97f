"""What every reader offers, and the rules that they share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from streamfecg.errors import InputError
from streamfecg.formats.selection import pick
from streamfecg.graph import Array

MAX_SIGNALS = 512
MAX_GAP_S = 6 * 3600
DAY_S = 86_400
CHUNK_VALUES = 1 << 17  # read at a time: small enough to stay in the processor's cache


@dataclass(frozen=True)
class Signal:
    """One channel of a file. Its value in `unit` is (stored - baseline) / gain."""

    name: str
    unit: str = ""
    fs: float | None = None
    gain: float = 1.0
    baseline: float = 0.0
    unused: str = ""  # why the file itself shows that this is no ECG lead
    forbidden: bool = False  # ... and cannot be made one
    use: str = ""  # the role that the file itself gives it


class SignalFile(ABC):
    """An opened file. It holds no handle: each call of `chunks` reads from the start."""

    format: str
    signals: list[Signal]  # without time, counter and annotation channels
    rate_tolerance = 1e-4  # the share by which --fs may differ from the file's rate and still agree
    rate_problem = "the file does not state its sampling rate"
    ambiguity = ""  # why leads without a telling label cannot be chosen automatically
    on_disk = True
    start: datetime | None = None  # of the first sample, if the file says; without a zone unless it gives one
    fetuses: int | None = None  # as a recording of ours states it
    wrong_rate = ""  # why the rate that it states is known to be wrong

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []  # what the user should know; reading may add to them
        self.progress = 0.0  # the share of the file that `chunks` has read

    @abstractmethod
    def chunks(self, columns: Sequence[int]) -> Iterator[Array]:
        """New (samples, columns) float64 arrays of stored values, at the fastest column's rate, NaN where missing."""

    def length(self, columns: Sequence[int]) -> int | None:
        """How many samples `chunks` gives, if that is known beforehand."""
        return None

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {problem}")

    def pick(self, spec: str, option: str) -> list[int]:
        """The signals that a command-line option names."""
        try:
            return pick(spec, [signal.name for signal in self.signals])
        except InputError as error:
            raise self.error(f"{option}: {error}") from error

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def check_width(self, signals: int) -> None:
        if not 1 <= signals <= MAX_SIGNALS:
            raise self.error(f"it has {signals} signals; a file must have from 1 to {MAX_SIGNALS}")

    def readable(self, claimed: int | None, held: int, what: str, remedy: str) -> int:
        """How much to read. A file cut short is read to its end; a header far from its file is not believed."""
        if held <= 0:
            raise self.error(f"the file holds no {what}; copy it again, or wait until some have been written")
        if claimed is None or claimed <= held:
            return claimed or held
        if claimed >= 10 * held:
            raise self.error(f"the header claims {claimed} {what} but the file holds {held}; {remedy}")
        self.note(f"the file is cut short: it holds {held} of the {claimed} {what} that its header claims")
        return held


class FramedFile(SignalFile):
    """A binary file of equal frames, each with a fixed number of samples of every signal."""

    frames: int
    per_frame: list[int]

    @abstractmethod
    def read_frames(self, start: int, count: int, columns: Sequence[int]) -> list[Array]:
        """For each column, its stored values in these frames."""

    def length(self, columns: Sequence[int]) -> int:
        return self.frames * self.fastest(columns)

    def fastest(self, columns: Sequence[int]) -> int:
        return max(self.per_frame[column] for column in columns)

    def chunks(self, columns: Sequence[int]) -> Iterator[Array]:
        return self.run(0, self.frames, columns)

    def run(self, first: int, end: int, columns: Sequence[int]) -> Iterator[Array]:
        """Frames that follow each other without a gap. Slower signals are interpolated."""
        fastest = self.fastest(columns)
        mixed = any(self.per_frame[column] != fastest for column in columns)
        step = max(1, CHUNK_VALUES // sum(self.per_frame))
        for start in range(first, end, step):
            count = min(step, end - start)
            ahead = int(mixed and start + count < end)  # interpolation needs the next frame's first sample
            chunk = np.empty((count * fastest, len(columns)))
            for k, values in enumerate(self.read_frames(start, count + ahead, columns)):
                ratio = self.per_frame[columns[k]] / fastest
                if ratio < 1:
                    values = np.interp(np.arange(len(chunk)) * ratio, np.arange(len(values)), values)
                chunk[:, k] = values[: len(chunk)]
            self.progress = (start + count) / self.frames
            yield chunk


def gap(samples: int, width: int) -> Iterator[Array]:
    """Missing samples, in chunks of bounded size."""
    step = max(1, CHUNK_VALUES // width)
    for start in range(0, samples, step):
        yield np.full((min(step, samples - start), width), np.nan)


def read_bytes(path: Path, offset: int, count: int) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        data = file.read(count)
    if len(data) < count:
        raise InputError(f"{path}: the file ends at byte {offset + len(data)}, too early; copy it again")
    return data


def int24(data: Array) -> Array:
    """Little-endian 24-bit integers from bytes."""
    triples = data.reshape(-1, 3)
    return triples[:, 2].view(np.int8).astype(np.int32) << 16 | triples[:, 1].astype(np.int32) << 8 | triples[:, 0]


def finite(text: str) -> float:
    """A number in a header, with a decimal point or comma. Raises ValueError."""
    value = float(text.replace(",", "."))
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not finite")
    return value


def beside(path: Path, name: str) -> Path | None:
    """The file of that name, in any letter case, in the folder of `path`."""
    wanted = path.parent / name
    try:
        if wanted.is_file():
            return wanted
        matches = (file for file in path.parent.iterdir() if file.name.casefold() == name.casefold())
        return min((file for file in matches if file.is_file()), default=None)
    except OSError:
        return None
