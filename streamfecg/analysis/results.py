"""Writes the engine's events as result files, as they come. docs/files.md describes the files."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from streamfecg.analysis.own_events import known
from streamfecg.analysis.summary import Summary
from streamfecg.events import Beat, Measure, Notice, Rate
from streamfecg.formats.wfdb.annotations import AnnotationWriter
from streamfecg.graph import Event

ANNOTATORS = {"fetal": "fqrs", "fetal2": "fqrs2"}
_HEARTS = (*ANNOTATORS, "maternal")
_STREAMED = {
    "beats.csv": "heart,time_s,emitted_s,confidence",
    "fhr.csv": "time_s,fhr_bpm,mhr_bpm,quality",
    "events.csv": "time_s,emitted_s,category,name,state,lead,duration_s,size_bpm,text",
    "measures.csv": "time_s,name,key,value",
    "uterus.csv": "time_s,activity",
}
_TWIN_COLUMNS = {"fhr.csv": "fhr2_bpm", "events.csv": "heart", "measures.csv": "heart"}  # last, and only with twins
_TEXT: dict[str, Any] = {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""}
FILES = ("summary.json", *_STREAMED, "templates.csv")  # and the annotation files


def text_cell(text: object) -> str:
    """A CSV cell that a spreadsheet shows as text, and does not take for a formula or a number."""
    text = "" if text is None else str(text)
    if _needs_apostrophe(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',;"\t\r\n') else text


def cell_text(cell: str) -> str:
    """The text that `text_cell` was given, from the cell as a CSV reader gives it."""
    return cell[1:] if cell.startswith("'") and _needs_apostrophe(cell[1:]) else cell


def _needs_apostrophe(text: str) -> bool:
    first = text.lstrip()[:1]
    return text.startswith(("\t", "\r", "\n")) or first.isdigit() or (first != "" and first in "=+-@.＝＋－＠")


def _number(value: Any, form: str = ".6f") -> str:
    """A user's node may put anything where a number belongs. That is kept as text."""
    try:
        return format(value, form) if value is not None and math.isfinite(value) else ""
    except (TypeError, ValueError, OverflowError):
        return text_cell(value)


class ResultWriter:
    """Streams events into `folder`, in bounded memory.

    `info` goes into summary.json. Its "fs" is the clock of the annotation file (1 kHz without one), and its
    "record" that file's stem (the folder's name without one). Its "fetuses" is 2 for twins.
    """

    def __init__(self, folder: str | Path, info: Mapping[str, Any]) -> None:
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.info = dict(info)
        self.summary: dict[str, Any] = {}  # filled by `close`
        self._twins = info.get("fetuses") == 2
        self._summary = Summary(self._twins)
        with ExitStack() as stack:
            self._files = {name: stack.enter_context((self.folder / name).open("w", **_TEXT)) for name in _STREAMED}
            self._annotations: dict[str, AnnotationWriter] = {}
            for heart in ("fetal", "fetal2") if self._twins else ("fetal",):
                path = self.folder / f"{info.get('record', self.folder.name)}.{ANNOTATORS[heart]}"
                self._annotations[heart] = stack.enter_context(closing(AnnotationWriter(path, info.get("fs", 1000))))
            self._open_files = stack.pop_all()
        for name, header in _STREAMED.items():
            self._write_row(name, header, _TWIN_COLUMNS.get(name))

    def write(self, events: Iterable[Event]) -> None:
        self._summary.add(events := list(map(known, events)))
        for event in events:
            if isinstance(event, Rate):
                self._rate(event)
            elif isinstance(event, Beat):
                self._beat(event)
            elif isinstance(event, Notice):
                self._notice(event)
            elif isinstance(event, Measure):
                self._measure(event)

    def flush(self) -> None:
        """Hands everything written so far to the operating system."""
        for file in (*self._files.values(), *(writer.file for writer in self._annotations.values())):
            file.flush()

    def close(self, duration_s: float) -> None:
        """Completes the files. summary.json comes last, so a folder that has one is whole."""
        self.abandon()
        self._write_templates()
        self.summary = self._summary.document(self.info, duration_s)
        partial = self.folder / "summary.json.partial"
        partial.write_text(json.dumps(self.summary, indent=2) + "\n", encoding="utf-8")
        partial.replace(self.folder / "summary.json")

    def abandon(self) -> None:
        """Closes the files as they are, with no summary."""
        self._open_files.close()

    def _write_row(self, name: str, row: str, twin_cell: str | None = None) -> None:
        self._files[name].write(f"{row},{twin_cell}\n" if self._twins and twin_cell is not None else f"{row}\n")

    def _rate(self, rate: Rate) -> None:
        row = f"{rate.time_s:.6f},{_number(rate.fhr_bpm, '.2f')},{_number(rate.mhr_bpm, '.2f')},{rate.quality:.3f}"
        self._write_row("fhr.csv", row, _number(rate.fhr2_bpm, ".2f"))
        self._write_row("uterus.csv", f"{rate.time_s:.6f},{_number(rate.activity, '.1f')}")

    def _beat(self, beat: Beat) -> None:
        heart = beat.heart if beat.heart in _HEARTS else text_cell(beat.heart)
        self._write_row("beats.csv", f"{heart},{beat.time_s:.6f},{beat.emitted_s:.6f},{beat.confidence:.4f}")
        if beat.heart in self._annotations:
            self._annotations[beat.heart].add(beat.time_s)
        if beat.atypical:
            row = f"{beat.time_s:.6f},{beat.emitted_s:.6f},beat,atypical,{heart},,,,"
            self._write_row("events.csv", row, beat.heart if beat.heart in self._annotations else "")

    def _notice(self, notice: Notice) -> None:
        cells = [
            _number(notice.time_s),
            _number(notice.emitted_s),
            *map(text_cell, (notice.category, notice.name, notice.state, notice.lead)),
            _number(notice.duration_s),
            _number(notice.size_bpm, ".2f"),
            text_cell(notice.text),
        ]
        self._write_row("events.csv", ",".join(cells), text_cell(notice.heart))

    def _measure(self, measure: Measure) -> None:
        start, heart = f"{measure.time_s:.6f},{text_cell(measure.name)}", text_cell(measure.heart)
        for key, value in measure.values.items():
            self._write_row("measures.csv", f"{start},{text_cell(key)},{_number(value, '.6g')}", heart)

    def _write_templates(self) -> None:
        with (self.folder / "templates.csv").open("w", **_TEXT) as file:
            file.write("heart,lead,offset_s,uv\n")
            for heart, template in sorted(self._summary.templates.items()):
                for lead, trace in zip(map(text_cell, template.leads), template.uv.T.tolist(), strict=True):
                    for k, uv in enumerate(trace):
                        offset_s = (k - template.r_index) / template.fs
                        file.write(f"{text_cell(heart)},{lead},{offset_s:.6f},{_number(uv, '.6g')}\n")
