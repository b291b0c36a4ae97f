"""Records a live run: the raw input, the pipeline and the results. docs/recording.md describes the files."""

from __future__ import annotations

import contextlib
import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamfecg.analysis.results import ResultWriter
from streamfecg.analysis.wfdb_writer import WfdbWriter, quantize
from streamfecg.errors import InputError
from streamfecg.events import Wave
from streamfecg.graph import Array, Event
from streamfecg.pipelines import loader
from streamfecg.recording.folder import header_comments, reserve, results_folder, store_pipeline
from streamfecg.recording.role_labels import role_labels, role_units

LABEL_WIDTH = 80
WRITE_EVERY_S = 0.25
MAX_QUEUED_BYTES = 32_000_000
STALL_S = 5.0
CLOSE_WAIT_S = 1.2


class _Entry(NamedTuple):
    start: int  # the index of the block's first sample
    block: Array
    events: list[Event]

    @property
    def nbytes(self) -> int:
        return self.block.nbytes + 300 * (1 + len(self.events))  # Python's objects count too, roughly


class Recorder:
    """Writes in a thread of its own, so that `write` never waits for the disk and never raises.

    While the disk is full or too slow, `error` says so. What is lost meanwhile becomes a gap in the record.
    """

    quantize = staticmethod(quantize)  # give the engine these values, and a replay finds exactly the same beats

    def __init__(
        self,
        folder: str | Path,
        fs: float,
        channels: Sequence[str],
        reference: Sequence[str],
        pipeline: loader.Pipeline,
        bed: str,
        toco: str | None = None,
        ctg: bool = False,
    ) -> None:
        self._fs, self._width = fs, len(channels)
        started = datetime.now().astimezone()
        labels, units = role_labels(channels, reference, LABEL_WIDTH, toco, ctg), role_units(channels, toco, ctg)
        try:
            stem = reserve(Path(folder), bed, started)
            comments = header_comments(bed, started, pipeline.fetuses, channels.index(toco) if toco else None)
            self._record = WfdbWriter(stem, fs, labels, units=units, comments=comments, start=started, sync=True)
        except OSError as error:
            raise _cannot_record(folder, error) from error
        self.path = self._record.header_path
        info = {
            "input": self.path.name,
            "record": stem.name,
            "bed": bed,
            "started": started.isoformat(timespec="seconds"),
            "fs": fs,
            "channels": list(channels),
            "reference": list(reference),
            "toco": toco,
            "ctg": ctg,
            "fetuses": pipeline.fetuses,
            "pipeline": pipeline.name,
        }
        try:
            store_pipeline(self.path, pipeline)
            self._results = ResultWriter(results_folder(self.path), info)
            self._results.flush()
        except OSError as error:
            self._record.close()
            raise _cannot_record(folder, error) from error
        self._disk_error: str | None = None
        self._overflowed = False
        self._closing = False
        self._wrong_rate = 0.0, ""  # since when, and why
        self._comments: deque[str] = deque()
        self._writing_since = time.monotonic()
        self._queue: deque[_Entry] = deque()
        # Each counter has one writing thread, so none needs a lock.
        self._samples = self._queued_bytes = self._done_bytes = self._woken_at = 0
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    @property
    def error(self) -> str | None:
        """Why the recording is losing data now, or would in a crash; else None."""
        if self._thread.is_alive() and time.monotonic() - self._writing_since > STALL_S:
            return "the disk does not answer: the newest samples are not saved yet"
        return self._disk_error or ("the disk is too slow: the recording has a gap" if self._overflowed else None)

    @property
    def backlog_bytes(self) -> int:
        """How much is still to be written."""
        return self._queued_bytes - self._done_bytes if self._thread.is_alive() else 0

    def write(self, block: Array, events: Iterable[Event]) -> None:
        """Queues the next (samples, channels) microvolts, NaN where missing, and the events that they completed."""
        entry = _Entry(self._samples, np.array(block), [event for event in events if not isinstance(event, Wave)])
        self._samples += len(block)
        # After an overflow, wait until half the queue is free: one gap is better than many.
        room = MAX_QUEUED_BYTES // 2 if self._overflowed else MAX_QUEUED_BYTES
        self._overflowed = self._queued_bytes - self._done_bytes > room
        if not self._overflowed:
            self._queued_bytes += entry.nbytes
            self._queue.append(entry)
        if self._samples - self._woken_at >= WRITE_EVERY_S * self._fs:  # sooner than the timer in a fast replay
            self._woken_at = self._samples
            self._wake.set()

    def note_rate(self, error: str | None) -> None:
        """States in the header that from here on the sampling rate is wrong or, with None, right again."""
        now_s = self._samples / self._fs
        if error:
            self._wrong_rate = now_s, error
        since_s, cause = self._wrong_rate
        self._comments.append(f"wrong rate: from {since_s:.0f} s{'' if error else f' until {now_s:.0f} s'}: {cause}")

    def close(self) -> None:
        """Writes what is queued and the summary. Gives up on a disk that has stalled, and sets `error`."""
        self._closing = True
        self._wake.set()
        self._thread.join(CLOSE_WAIT_S)
        if self._thread.is_alive():
            self._disk_error = "the disk does not answer: the end of the recording may be missing"

    def _run(self) -> None:
        last = False
        while not last:
            self._wake.wait(WRITE_EVERY_S)
            self._wake.clear()
            last, self._writing_since = self._closing, time.monotonic()
            entries = [self._queue.popleft() for _ in range(len(self._queue))]
            try:
                self._store(entries)
            except OSError as error:
                self._failed(error)
            self._done_bytes += sum(entry.nbytes for entry in entries)
        try:
            with contextlib.closing(self._record):
                self._results.close(self._samples / self._fs)
        except OSError as error:
            self._failed(error)

    def _store(self, entries: list[_Entry]) -> None:
        while self._comments:
            self._record.comment(self._comments.popleft())
        blocks: list[Array] = []
        end = self._record.samples
        for entry in entries:
            if entry.start > end:
                self._append(blocks)
                self._append_gap(entry.start - end)
                blocks = []
            blocks.append(entry.block)
            end = entry.start + len(entry.block)
        self._append(blocks)
        self._results.write([event for entry in entries for event in entry.events])
        self._results.flush()
        if any(len(block) for block in blocks):
            self._disk_error = None

    def _append(self, blocks: list[Array]) -> None:
        if filled := [block for block in blocks if len(block)]:
            self._record.write(np.concatenate(filled))

    def _append_gap(self, samples: int) -> None:
        step = 1_000_000 // self._width
        for start in range(0, samples, step):
            self._record.write(np.full((min(step, samples - start), self._width), np.nan))

    def _failed(self, error: OSError) -> None:
        self._disk_error = f"cannot write the recording in {self.path.parent}: {error.strerror or error}"


def _cannot_record(folder: str | Path, error: OSError) -> InputError:
    return InputError(f"cannot record in {folder}: {error.strerror or error}; give --record a folder with free space")
