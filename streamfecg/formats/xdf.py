"""Reads XDF, in which LabRecorder saves Lab Streaming Layer streams, through pyxdf."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from streamfecg.formats import roles, timing
from streamfecg.formats.library import MAX_VALUES, library, logged_errors, parsing
from streamfecg.formats.signal_file import Signal
from streamfecg.formats.stretches import Stretch, StretchFile
from streamfecg.graph import Array
from streamfecg.limits import MIN_FS

MAX_BYTES = 4 * MAX_VALUES  # most streams have four bytes a value
_JITTER_S = 0.1  # a shorter delay of a time stamp is never a gap
_CLOCK_SLACK = 0.01  # a device's clock against a computer's
_BIOPOTENTIAL = re.compile(r"e[ckemx]g", re.IGNORECASE)


@dataclass(frozen=True)
class _Stream:
    name: str
    fs: float
    rate_problem: str


class XdfFile(StretchFile):
    """Each channel of each stream of numbers is a signal."""

    format = "XDF"

    def __init__(self, path: Path, fs: float | None = None) -> None:
        super().__init__(path)
        pyxdf = library(path, self.format, "pyxdf")
        if (size := path.stat().st_size) > MAX_BYTES:
            raise self.error(f"it has {size} bytes, and the limit is {MAX_BYTES}; save the leads as WFDB, EDF or .npy")
        self._streams: list[_Stream] = []  # of each signal
        signals: list[Signal] = []
        stretches: list[list[Stretch]] = []
        with path.open("rb") as file, parsing(path, "not a whole XDF file; copy it again"):
            with logged_errors("pyxdf.pyxdf") as errors:
                loaded, _ = pyxdf.load_xdf(file, dejitter_timestamps=False)  # that would smooth short gaps away
            sampled = [one for one in loaded if _is_sampled(one)]
            any_ecg = any(_BIOPOTENTIAL.search(_text(one["info"], "type")) for one in sampled)
            for one in sampled:
                stream, runs = _timing(one["info"], one["time_stamps"], fs)
                own = _signals(one["info"], one["time_series"].shape[1], stream.fs, any_ecg)
                if len(sampled) > 1:
                    self.note(f"signals {len(signals) + 1} to {len(signals) + len(own)} are the stream {stream.name!r}")
                if len(runs) > 1:
                    self.note(f"jumps in the time stamps of {stream.name!r} are kept as gaps")
                self._streams += [stream] * len(own)
                signals += own
                stretches += [
                    [Stretch(v[rows], stream.fs, start_s) for rows, start_s in runs] for v in one["time_series"].T
                ]
        if not signals:
            raise self.error("it holds no stream of samples; record the amplifier's stream too")
        if errors:
            self.note("the file is damaged or cut short, and only its whole parts are read")
        self.describe(signals, stretches)

    def length(self, columns: Sequence[int]) -> int:
        streams = list({id(self._streams[column]): self._streams[column] for column in columns}.values())
        if len(fast := [repr(stream.name) for stream in streams if stream.fs >= MIN_FS]) > 1:
            raise self.error(
                f"the streams {', '.join(fast)} have a clock each; choose one's leads with --channels and --reference"
            )
        for stream in streams:
            if stream.rate_problem:
                raise self.error(f"the stream {stream.name!r} {stream.rate_problem}; give the true rate with --fs")
        return super().length(columns)


def _is_sampled(stream: dict[str, Any]) -> bool:
    """Markers are text, or numbers that come now and then."""
    stamps = stream["time_stamps"]
    if not isinstance(stream["time_series"], np.ndarray) or len(stamps) < 2 or not stamps[-1] > stamps[0]:
        return False
    return float(_text(stream["info"], "nominal_srate")) > 0 or len(stamps) / (stamps[-1] - stamps[0]) > MIN_FS / 2


def _timing(info: Any, stamps: Array, asked: float | None) -> tuple[_Stream, list[tuple[slice, float]]]:
    """The stream's rate, checked against its time stamps, and the rows and the start of each unbroken run."""
    stated = float(_text(info, "nominal_srate"))
    steps = timing.fit_steps(stamps)
    longest_s = max(_JITTER_S, steps.longest if steps else 0)
    moves = timing.without_stalls(np.diff(stamps), steps.step, steps.longest) if steps else np.diff(stamps)
    unbroken = abs(moves) <= longest_s
    edges = [0, *(np.flatnonzero(~unbroken) + 1).tolist(), len(stamps)]
    duration_s = float(moves[unbroken].sum())
    measured = int(unbroken.sum()) / duration_s
    slack = _CLOCK_SLACK + (len(edges) - 1) * float(np.ptp(moves[unbroken])) / duration_s
    fs, problem = stated, ""
    if abs(stated / measured - 1) > slack:
        fs = asked if asked and abs(asked / measured - 1) <= slack else float(f"{measured:.4g}")
        says = f"states {stated:g} Hz" if stated else "states no rate"
        problem = "" if asked else f"{says}, and its time stamps show about {fs:g} Hz"
    runs, free_s = [], -np.inf
    for first, end in pairwise(edges):
        # Samples are stamped late, never early, so the first second's most punctual one tells the start.
        early = stamps[first : min(end, first + 1 + int(fs))]
        start_s = max(free_s, float(np.min(early - np.arange(len(early)) / fs)))
        runs.append((slice(first, end), start_s))
        free_s = start_s + (end - first) / fs
    return _Stream(_text(info, "name"), fs, problem), runs


def _signals(info: Any, count: int, fs: float, any_ecg: bool) -> list[Signal]:
    channels = _child(_child(info, "desc"), "channels")
    described = channels.get("channel", []) if isinstance(channels, dict) else []
    stream_type = _text(info, "type")
    signals = []
    for channel in (described + [None] * count)[:count]:
        unused = ""
        if roles.kind_of(kind := _text(channel, "type")) not in ("", *roles.LEADS):
            unused = f"a channel of type {kind}"
        elif not _BIOPOTENTIAL.search(stream_type) and (any_ecg or roles.kind_of(stream_type) == "accelerometer"):
            unused = f"in a stream of type {stream_type or 'unknown'}"
        signals.append(Signal(_text(channel, "label"), _text(channel, "unit"), fs, unused=unused))
    return signals


def _child(element: Any, name: str) -> Any:
    """pyxdf gives XML as dicts of lists, and an empty element as None."""
    return (element.get(name) or [None])[0] if isinstance(element, dict) else None


def _text(element: Any, name: str) -> str:
    return text.strip() if isinstance(text := _child(element, name), str) else ""
