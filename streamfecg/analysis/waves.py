"""Writes a pipeline's waves as a WFDB record, as they come."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from streamfecg.analysis.wfdb_writer import WfdbWriter
from streamfecg.events import Wave
from streamfecg.graph import Array, Event, Stream

RECORD = "waves"
FILE_NAME = re.compile(rf"{RECORD}(_[\d_]+Hz)?\.(hea|dat)")


class WaveWriter:
    """The waves that share the commonest rate are the record `waves`; those of another rate are `waves_1000Hz`.

    A wave waits here only until the most delayed one of its record has caught up.
    """

    def __init__(self, folder: Path, streams: Mapping[str, Stream]) -> None:
        by_rate: dict[float, list[str]] = {}
        for name, stream in streams.items():
            by_rate.setdefault(stream.fs, []).append(name)
        self._waiting: dict[str, Array] = {name: np.empty((0, stream.width)) for name, stream in streams.items()}
        self._records: list[tuple[WfdbWriter, list[str]]] = []
        with ExitStack() as stack:
            for fs, names in sorted(by_rate.items(), key=lambda item: -len(item[1])):
                stem = f"{RECORD}_{fs:g}Hz".replace(".", "_") if self._records else RECORD
                labels = [label for name in names for label in wave_labels(name, streams[name].channels)]
                record = WfdbWriter(folder / stem, fs, labels, comments=["Separated by streamfecg"])
                self._records.append((stack.enter_context(closing(record)), names))
            self._open_files = stack.pop_all()

    def write(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, Wave) and event.name in self._waiting:
                self._waiting[event.name] = np.concatenate([self._waiting[event.name], event.uv])
                self._write_rows()

    def finish(self) -> None:
        """A wave that ends early is missing from there on."""
        for _, names in self._records:
            longest = max(len(self._waiting[name]) for name in names)
            for name in names:
                uv = self._waiting[name]
                self._waiting[name] = np.pad(uv, ((0, longest - len(uv)), (0, 0)), constant_values=np.nan)
        self._write_rows()

    def close(self) -> None:
        self._open_files.close()

    def _write_rows(self) -> None:
        for record, names in self._records:
            if rows := min(len(self._waiting[name]) for name in names):
                record.write(np.hstack([self._waiting[name][:rows] for name in names]))
                self._waiting |= {name: self._waiting[name][rows:] for name in names}


def wave_labels(name: str, leads: tuple[str, ...]) -> list[str]:
    """A wave that is one lead of its own name, such as `fecg`, needs no more."""
    return [name if len(leads) == 1 and lead.lower() == name.lower() else f"{name} {lead}" for lead in leads]
