"""The engine for one bed: samples in, events out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from streamfecg.errors import InputError
from streamfecg.events import Wave
from streamfecg.graph import Event, Graph, GraphError, Stream
from streamfecg.limits import MAX_FS, MAX_LEADS, MIN_FS
from streamfecg.pipelines import loader, twins


class Monitor:
    """Runs a pipeline on blocks of microvolts.

    `channels` is the number of columns, or their names. `reference` picks the thoracic ones among them, by
    name or by index from 0. `toco` picks a tocometer, in any unit, in the same way. `fetuses` is 2 for twins;
    without it the pipeline decides. `settings` overrides the pipeline's, as in {"fetus.delay_s": 0.5}.
    With `waves`, the pipeline's traces are returned too.
    """

    def __init__(
        self,
        fs: float,
        channels: int | Sequence[str],
        *,
        reference: Sequence[str | int] = (),
        pipeline: str | Path = "default",
        settings: Mapping[str, Any] | None = None,
        waves: bool = False,
        toco: str | int | None = None,
        fetuses: int | None = None,
    ) -> None:
        if not MIN_FS <= fs <= MAX_FS:
            raise InputError(f"the sampling rate is {fs:g} Hz; it must be from {MIN_FS} to {MAX_FS} Hz")
        if isinstance(channels, str) or not isinstance(channels, Iterable | Integral):
            raise InputError(f"channels must be a whole number or a list of names, not {channels!r}")
        if isinstance(reference, str) or not isinstance(reference, Iterable):
            raise InputError(f"reference must be a list of names or indices, such as [{reference!r}]")
        names = tuple(map(str, channels)) if isinstance(channels, Iterable) else None
        count = int(channels) if names is None else len(names)
        if not 1 <= count <= MAX_LEADS + (toco is not None):
            raise InputError(f"there are {count} leads; there must be from 1 to {MAX_LEADS}")
        if names and len(set(names)) < count:
            raise InputError(f"each lead needs a name of its own, not: {', '.join(names)}")
        self.fs = float(fs)
        self.channels = names or Stream.numbered(fs, count).channels
        thoracic = sorted({self._column(lead, "reference") for lead in reference})
        uterine = [] if toco is None else [self._column(toco, "tocometer")]
        if set(uterine) & set(thoracic):
            raise InputError(f"{self.channels[uterine[0]]} is both a reference and the tocometer; a lead has one role")
        abdominal = [column for column in range(count) if column not in thoracic + uterine]
        if not abdominal:
            others = "a reference or the tocometer" if uterine else "a reference"
            raise InputError(f"every lead is {others}; at least one must be abdominal")
        roles = {"leads": abdominal, "reference": thoracic, "toco": uterine}
        columns = {role: columns for role, columns in roles.items() if columns}
        self._start(columns, loader.load(pipeline, settings, fetuses), waves)
        if uterine and not any("input.toco" in inputs.values() for inputs in self.graph.connections.values()):
            raise InputError(f"pipeline {self.pipeline.name}: no node reads the tocometer; it needs the node 'uterus'")

    def _start(self, columns: dict[str, list[int]], pipeline: loader.Pipeline, waves: bool) -> None:
        """`columns` are those of each of the graph's inputs."""
        self._columns, self.pipeline, self.fetuses = columns, pipeline, pipeline.fetuses
        self._flushed, self._row = False, (len(self.channels),)
        self._split = list(columns.values()) if len(columns) > 1 else []
        inputs = {
            name: Stream(self.fs, tuple(self.channels[column] for column in columns))
            for name, columns in self._columns.items()
        }
        try:
            self.graph = Graph(inputs, self.pipeline.wirings())
            traces = self.pipeline.waves if waves else {}
            self._taps = [(name, self.graph.tap(port), self.graph.streams[port]) for name, port in traces.items()]
        except GraphError as error:
            remedy = ""
            if ".reference, which this input lacks" in str(error):
                remedy = ". This pipeline needs a thoracic reference lead: name one with --reference"
            raise InputError(f"pipeline {self.pipeline.name}: {error}{remedy}") from error

    @property
    def time_s(self) -> float:
        """How much input has been pushed."""
        return self.graph.samples / self.fs

    @property
    def wave_streams(self) -> dict[str, Stream]:
        """The traces that `push` returns."""
        return {name: stream for name, _, stream in self._taps}

    def push(self, block: Any) -> list[Event]:
        """Takes (samples, channels) microvolts, NaN where missing, and returns the events that they complete."""
        if self._flushed:
            raise InputError("this Monitor has been flushed; make a new one for new input")
        try:
            block = np.asarray(block, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"a block must be a table of numbers: {error}") from error
        if block.shape[1:] != self._row:
            if block.ndim != 1 or len(self.channels) != 1:
                raise InputError(f"a block must have the shape (samples, {len(self.channels)}), not {block.shape}")
            block = block[:, None]
        if len(block) > (size := self.graph.step_samples):
            return [event for start in range(0, len(block), size) for event in self.push(block[start : start + size])]
        events = self.graph.step([block[:, each] for each in self._split] if self._split else (block,))
        return self._completed(events) if events or self._taps else events

    def flush(self) -> list[Event]:
        """Ends the input, and returns the events that were waiting for more of it."""
        if self._flushed:
            return []
        self._flushed = True
        return self._completed(self.graph.flush())

    def _completed(self, events: list[Event]) -> list[Event]:
        if self._taps:
            self._add_waves(events)
        return events if self.fetuses == 1 else [twins.named(event) for event in events]

    def _add_waves(self, events: list[Event]) -> None:
        self.graph.catch_up()
        for name, reader, stream in self._taps:
            if reader.position < reader.ring.written:
                first_s = reader.position / stream.fs
                uv = reader.read().astype(np.float32)
                events.append(Wave(first_s, self.time_s, name, stream.fs, stream.channels, uv))

    def _column(self, lead: str | int, role: str) -> int:
        if isinstance(lead, str) and lead in self.channels:
            return self.channels.index(lead)
        if isinstance(lead, int | np.integer) and 0 <= lead < len(self.channels):
            return int(lead)
        raise InputError(f"there is no lead {lead!r} to use as a {role}; the leads are: {', '.join(self.channels)}")
