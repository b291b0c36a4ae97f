"""Writes the engine's events as result files, as they come. docs/files.md describes the files."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from streamfecg import __version__
from streamfecg.events import Beat, Measure, Notice, Rate, Template
from streamfecg.formats.wfdb.annotations import AnnotationWriter
from streamfecg.graph import Event

FORMAT = 1
ANNOTATOR = "fqrs"
_STREAMED = {
    "beats.csv": "heart,time_s,emitted_s,confidence",
    "fhr.csv": "time_s,fhr_bpm,mhr_bpm,quality",
    "events.csv": "time_s,emitted_s,category,name,state,lead,duration_s,size_bpm,text",
    "measures.csv": "time_s,name,key,value",
}
FILES = ("summary.json", *_STREAMED, "templates.csv")  # and the annotation file


def text_cell(text: str | None) -> str:
    """A CSV cell that a spreadsheet shows as text, and does not take for a formula or a number."""
    text = text or ""
    first = text.lstrip()[:1]
    if text.startswith(("\t", "\r", "\n")) or first.isdigit() or (first and first in "=+-@.＝＋－＠"):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',;"\t\r\n') else text


def _number(value: float | None, form: str = ".6f") -> str:
    return format(value, form) if value is not None and math.isfinite(value) else ""


class _Mean:
    def __init__(self) -> None:
        self.total, self.count = 0.0, 0

    def add(self, value: float | None) -> None:
        if value is not None:
            self.total += value
            self.count += 1


class ResultWriter:
    """Streams events into `folder`, in bounded memory.

    `info` goes into summary.json. Its "fs" is the clock of the annotation file (1 kHz without one), and its
    "record" that file's stem (the folder's name without one).
    """

    def __init__(self, folder: str | Path, info: Mapping[str, Any]) -> None:
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.info = dict(info)
        self.summary: dict[str, Any] = {}  # filled by `close`
        with ExitStack() as stack:
            self._files = {
                name: stack.enter_context((self.folder / name).open("w", encoding="utf-8", newline=""))
                for name in _STREAMED
            }
            annotations = self.folder / f"{info.get('record', self.folder.name)}.{ANNOTATOR}"
            self._annotations = AnnotationWriter(annotations, info.get("fs", 1000))
            stack.callback(self._annotations.close)
            self._open_files = stack.pop_all()
        for name, header in _STREAMED.items():
            self._files[name].write(header + "\n")
        self._beats: Counter[str] = Counter()
        self._rates = {"fetal": _Mean(), "maternal": _Mean()}
        self._rate_rows = 0
        self._episodes: Counter[str] = Counter()
        self._measures: dict[str, dict[str, float | None]] = {}
        self._templates: dict[str, Template] = {}

    def write(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, Rate):
                self._rate(event)
            elif isinstance(event, Beat):
                self._beat(event)
            elif isinstance(event, Notice):
                self._notice(event)
            elif isinstance(event, Measure):
                self._measure(event)
            elif isinstance(event, Template):
                self._templates[event.heart] = event

    def flush(self) -> None:
        """Hands everything written so far to the operating system."""
        for file in (*self._files.values(), self._annotations.file):
            file.flush()

    def close(self, duration_s: float) -> None:
        """Completes the files. summary.json comes last, so a folder that has one is whole."""
        self.abandon()
        self._write_templates()
        self.summary = _plain(
            {
                **self.info,
                "format": FORMAT,
                "streamfecg": __version__,
                "duration_s": round(duration_s, 6),
                **{heart: self._heart_summary(heart) for heart in self._rates},
                "episodes": self._episodes,
                "measures": self._measures,
            }
        )
        partial = self.folder / "summary.json.partial"
        partial.write_text(json.dumps(self.summary, indent=2) + "\n", encoding="utf-8")
        partial.replace(self.folder / "summary.json")

    def abandon(self) -> None:
        """Closes the files as they are, with no summary."""
        self._open_files.close()

    def _rate(self, rate: Rate) -> None:
        self._files["fhr.csv"].write(
            f"{rate.time_s:.6f},{_number(rate.fhr_bpm, '.2f')},{_number(rate.mhr_bpm, '.2f')},{rate.quality:.3f}\n"
        )
        self._rate_rows += 1
        self._rates["fetal"].add(rate.fhr_bpm)
        self._rates["maternal"].add(rate.mhr_bpm)

    def _beat(self, beat: Beat) -> None:
        self._files["beats.csv"].write(f"{beat.heart},{beat.time_s:.6f},{beat.emitted_s:.6f},{beat.confidence:.4f}\n")
        self._beats[beat.heart] += 1
        if beat.heart == "fetal":
            self._annotations.add(beat.time_s)
        if beat.atypical:
            self._files["events.csv"].write(f"{beat.time_s:.6f},{beat.emitted_s:.6f},beat,atypical,{beat.heart},,,,\n")

    def _notice(self, notice: Notice) -> None:
        cells = [
            _number(notice.time_s),
            _number(notice.emitted_s),
            *map(text_cell, (notice.category, notice.name, notice.state, notice.lead)),
            _number(notice.duration_s),
            _number(notice.size_bpm, ".2f"),
            text_cell(notice.text),
        ]
        self._files["events.csv"].write(",".join(cells) + "\n")
        if notice.state == "start":
            self._episodes[f"{notice.category}.{notice.name}"] += 1

    def _measure(self, measure: Measure) -> None:
        start = f"{measure.time_s:.6f},{text_cell(measure.name)}"
        for key, value in measure.values.items():
            self._files["measures.csv"].write(f"{start},{text_cell(key)},{_number(value, '.6g')}\n")
        self._measures[measure.name] = {"time_s": measure.time_s, **measure.values}

    def _heart_summary(self, heart: str) -> dict[str, Any]:
        rate = self._rates[heart]
        summary: dict[str, Any] = {
            "beats": self._beats[heart],
            "mean_bpm": round(rate.total / rate.count, 2) if rate.count else None,
            "coverage_percent": round(100 * rate.count / max(self._rate_rows, 1), 2),
            "complex": None,
        }
        if template := self._templates.get(heart):
            summary["complex"] = {
                key: getattr(template, key) for key in ("time_s", "beats", "leads", "qrs_ms", "t_qrs")
            }
        return summary

    def _write_templates(self) -> None:
        with (self.folder / "templates.csv").open("w", encoding="utf-8", newline="") as file:
            file.write("heart,lead,offset_s,uv\n")
            for heart, template in sorted(self._templates.items()):
                for lead, trace in zip(map(text_cell, template.leads), template.uv.T.tolist(), strict=True):
                    for k, uv in enumerate(trace):
                        file.write(f"{heart},{lead},{(k - template.r_index) / template.fs:.6f},{_number(uv, '.6g')}\n")


def _plain(value: Any) -> Any:
    """What strict JSON can hold: NaN becomes null, and anything unusual its text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
