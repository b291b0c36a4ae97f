"""Analyses one recording, as fast as it can be read, into a folder of results."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamfecg.analysis.result_folders import REPORT, replacing
from streamfecg.analysis.results import ResultWriter
from streamfecg.analysis.waves import WaveWriter
from streamfecg.errors import InputError
from streamfecg.formats.ctg import choose
from streamfecg.formats.leads import Choice
from streamfecg.formats.opening import open_signal_file
from streamfecg.formats.signal_file import SignalFile
from streamfecg.graph import Event
from streamfecg.pipelines.ctg_files import monitor_for

BLOCK_S = 8


@dataclass(frozen=True)
class Options:
    """The options of `streamfecg analyze` that bear on one recording."""

    channels: str | None = None
    reference: str | None = None
    fs: float | None = None
    override_fs: bool = False
    pipeline: str = "default"
    settings: Mapping[str, Any] = field(default_factory=dict)
    block: int | None = None
    report: bool = True
    toco: str | None = None
    fetuses: int | None = None
    waves: bool = False


def analyze(
    path: Path, folder: Path, options: Options, progress: Callable[[float], None] = lambda share: None
) -> dict[str, Any]:
    """Returns the summary. `progress` is told the share done after each block, and may raise to stop the work."""
    run = FileRun(open_signal_file(path, options.fs), options, waves=options.report or options.waves)
    return save(run, run.events(progress), folder, options.report, options.waves)


class FileRun:
    """One pass of the engine over a file."""

    def __init__(self, file: SignalFile, options: Options, waves: bool) -> None:
        self.signals = choose(file, Choice.of(options))
        try:
            self.monitor = monitor_for(self.signals, options.pipeline, options.settings, waves)
        except InputError as error:
            raise file.error(str(error)) from error
        self._options = options

    def events(self, progress: Callable[[float], None] = lambda share: None) -> Iterator[list[Event]]:
        signals, monitor = self.signals, self.monitor
        for block in signals.blocks(self._options.block or round(BLOCK_S * signals.fs)):
            yield monitor.push(block)
            progress(monitor.graph.samples / signals.samples if signals.samples else signals.file.progress)
        yield monitor.flush()

    def info(self) -> dict[str, Any]:
        """What summary.json says of the input. Reading may add to its notes."""
        signals = self.signals
        return {
            "input": str(signals.path),
            "started": signals.file.start and signals.file.start.isoformat(timespec="seconds"),
            "description": signals.summary,
            "notes": signals.file.notes,
            "fs": signals.fs,
            "channels": signals.channels,
            "reference": signals.reference,
            "toco": signals.toco,
            "ctg": signals.ctg,
            "fetuses": self.monitor.fetuses,
            "pipeline": self.monitor.pipeline.name,
            "settings": self._options.settings,
        }


def save(run: FileRun, batches: Iterable[list[Event]], folder: Path, report: bool, waves: bool) -> dict[str, Any]:
    """Writes the events of `run` as a folder of results, and returns the summary."""
    signals, monitor = run.signals, run.monitor
    document = None
    if report:
        from streamfecg.report.document import Report

        document = Report(signals.path.name, signals.fs, signals.channels, signals.toco, signals.file.start)
    streams = monitor.wave_streams if waves else {}
    if waves and not streams:
        signals.file.note("there are no waves to write: " + ("a CTG has no ECG" if signals.ctg else "none is named"))
    with replacing(folder, signals.path if signals.file.on_disk else None) as scratch:
        way = {"input_from_here": _way(folder, signals.path)} if signals.file.on_disk else {}
        writer = ResultWriter(scratch, {"record": folder.name, **run.info(), **way})
        try:
            with closing(WaveWriter(scratch, streams)) as records:
                for events in batches:
                    writer.write(events)
                    if streams:
                        records.write(events)
                    if document:
                        document.add(events)
                records.finish()
            writer.close(monitor.time_s)
        finally:
            writer.abandon()
        if document:
            document.write(scratch / REPORT)
    return writer.summary


def _way(folder: Path, path: Path) -> str:
    """From the results to their input, so that a review finds the ECG from any working folder."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()
