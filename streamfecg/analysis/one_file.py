"""Analyses one recording, as fast as it can be read, into a folder of results."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamfecg.analysis.result_folders import REPORT, replacing
from streamfecg.analysis.results import ResultWriter
from streamfecg.errors import InputError
from streamfecg.formats.leads import Leads, open_leads
from streamfecg.pipelines.monitor import Monitor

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


def analyze(
    path: Path, folder: Path, options: Options, progress: Callable[[float], None] = lambda share: None
) -> dict[str, Any]:
    """Returns the summary. `progress` is told the share done after each block, and may raise to stop the work."""
    leads = open_leads(path, options.channels, options.reference, options.fs, options.override_fs)
    report = None
    if options.report:
        from streamfecg.report.document import Report

        report = Report(leads.path.name, leads.fs, leads.channels)
    monitor = _monitor(leads, options, waves=report is not None and report.wants_waves)
    with replacing(folder, leads.path) as scratch:
        writer = ResultWriter(scratch, _info(leads, folder, monitor, options))

        def keep(events: list[Any]) -> None:
            writer.write(events)
            if report is not None:
                report.add(events)

        try:
            for block in leads.blocks(options.block or round(BLOCK_S * leads.fs)):
                keep(monitor.push(block))
                progress(monitor.time_s * leads.fs / leads.samples if leads.samples else leads.file.progress)
            duration_s = monitor.time_s
            keep(monitor.flush())
            writer.info["notes"] = leads.file.notes
            writer.close(duration_s)
        finally:
            writer.abandon()
        if report is not None:
            report.write(scratch / REPORT)
    return writer.summary


def _monitor(leads: Leads, options: Options, waves: bool) -> Monitor:
    try:
        return Monitor(
            leads.fs,
            leads.channels,
            reference=leads.reference,
            pipeline=options.pipeline,
            settings=options.settings,
            waves=waves,
        )
    except InputError as error:
        raise leads.file.error(str(error)) from error


def _info(leads: Leads, folder: Path, monitor: Monitor, options: Options) -> dict[str, Any]:
    return {
        "record": folder.name,
        "input": str(leads.path),
        "description": leads.summary,
        "fs": leads.fs,
        "channels": leads.channels,
        "reference": leads.reference,
        "pipeline": monitor.pipeline.name,
        "settings": options.settings,
    }
