"""Reads what a terminal saved from a board, with the decoder that reads the board live."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamfecg.decoding import read_unchecked
from streamfecg.formats import units
from streamfecg.formats.serial_lines import LineDecoder, starts_cut
from streamfecg.formats.table import HEAD_ROWS, Column, TableFile
from streamfecg.formats.text.headings import stated_rate
from streamfecg.graph import Array

_BANNER_LINES = 100
_CONTEXT = 250  # samples


class NoLogError(Exception):
    """The file holds no run of lines that a board could have printed."""


@dataclass
class _Losses:
    lost_samples: int = 0
    corrupt_bytes: int = 0


class SerialLog(TableFile):
    """Its columns are the board's numbers and then the terminal's clock."""

    format = "serial log"

    def __init__(self, path: Path, fs: float | None, top: Sequence[str], headed: Sequence[Column] = ()) -> None:
        """`top` is its first lines, and `headed` the columns that a line of headings among them describes."""
        super().__init__(path)
        decoder, parts = LineDecoder(_Losses()), []
        for values in self._decoded(decoder):
            parts.append(values)
            if sum(map(len, parts)) >= HEAD_ROWS:
                break
        if not parts:
            raise NoLogError
        head = np.concatenate(parts)
        self.width = head.shape[1] - 1
        self._cut = int(starts_cut(head[:, 0]))
        if self._cut:
            self.note("the first line looks cut short, and is left out")
        columns = [Column(*units.split_unit(name)) for name in decoder.names or [""] * self.width]
        if len(headed) == self.width and not decoder.names:
            columns = [Column(column.name, column.unit) for column in headed]
        stamps = Column("time", clock=True, text=bool(np.isnan(head[:, -1]).all()))
        self.describe([*columns, stamps], head[self._cut :], stated_rate(top[:_BANNER_LINES]), fs)

    def rows(self, columns: Sequence[int]) -> Iterator[tuple[Array, Sequence[int]]]:
        losses = _Losses()
        decoder, given = LineDecoder(losses), 0
        # The decoder guesses how many samples a stray line stands for. An even clock of the board's own knows.
        axis = self._counter or self._time
        measured = axis is not None and not (axis.steps.modulus or axis.steps.uneven)
        for values in self._decoded(decoder):
            values = values[0 if given else self._cut :]
            kept = np.flatnonzero(np.isfinite(values).any(axis=1) | (not measured))
            if len(kept):
                yield values[kept][:, columns], (given + 1 + kept).tolist()
            given += len(values)
        if losses.lost_samples:
            self.note(f"samples that are damaged or marked as lead off are kept as gaps: {losses.lost_samples}")
        if decoder.messages:
            self.note(f"lines of text among the samples are skipped, and take no time: {decoder.messages}")

    def _decoded(self, decoder: LineDecoder) -> Iterator[Array]:
        size = self.path.stat().st_size
        decoder.push(b"\n")  # a port's first line is never trusted, but a file's is judged by `starts_cut`
        latest = np.empty(0)  # the last column's newest values
        for text, position in read_unchecked(self.path):
            self.progress = min(1.0, position / size)
            if len(values := decoder.push(text.encode())):
                latest = np.append(latest, values[:, -1])[-_CONTEXT:]
                yield np.column_stack([values, decoder.clock_s])
        # A last line with no end may be cut too, and is judged in the same way.
        values = decoder.push(b"\n")
        if len(values) == 1 and np.isfinite(values).all() and not starts_cut(np.append(latest, values[0, -1])[::-1]):
            yield np.column_stack([values, decoder.clock_s])
