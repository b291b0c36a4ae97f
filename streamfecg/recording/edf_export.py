"""Writes leads, the separated fetal ECG, uterine activity and the engine's events as EDF+."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from streamfecg.errors import InputError
from streamfecg.events import Beat, Notice, Rate, Wave
from streamfecg.formats.leads import Chosen
from streamfecg.graph import Array, Event
from streamfecg.recording.role_labels import NO_UNIT, role_labels, role_units

LABEL_WIDTH = 16
LARGEST_UV = 9_999_998  # the header has eight characters for a bound
SHORTEST_GAP_S = 0.1  # shorter ones are not annotated
RATE_HZ = 4
UNKNOWN_ACTIVITY = -10.0  # under its scale, since a repeated value would pass for a quiet uterus
_CHUNK = 1 << 16


class _Spool:
    """Signals of one rate, kept on disk until their range is known. A missing value repeats the last."""

    def __init__(self, path: Path, fs: float, labels: Sequence[str], units: Sequence[str] = ()) -> None:
        self.fs, self.labels, self.samples = fs, labels, 0
        self._path, self._units = path, units or ["uV"] * len(labels)
        self._last = np.full(len(labels), np.nan)
        self.low, self.high = self._last.copy(), self._last.copy()

    def add(self, uv: Array) -> None:
        rows = np.vstack([self._last, np.clip(uv, -LARGEST_UV, LARGEST_UV)])
        newest = np.maximum.accumulate(np.where(np.isnan(rows), 0, np.arange(len(rows))[:, None]))
        rows = np.take_along_axis(rows, newest, axis=0)
        self.low, self.high = np.fmin(self.low, np.fmin.reduce(rows)), np.fmax(self.high, np.fmax.reduce(rows))
        self._last = rows[-1]
        self.samples += len(uv)
        with self._path.open("ab") as file:
            file.write(rows[1:].tobytes())

    def signals(self, seconds: int, bits: int) -> Iterator[Any]:
        """Each signal over the whole digital range, padded to `seconds`."""
        length = round(seconds * self.fs)
        while self.samples < length:
            self.add(np.full((min(_CHUNK, length - self.samples), len(self.labels)), np.nan))
        low, high = np.floor(np.nan_to_num(self.low)) - 1, np.ceil(np.nan_to_num(self.high)) + 1
        top = 2 ** (bits - 1) - 1
        digital = np.empty((len(self.labels), length), dtype=np.int16 if bits == 16 else np.int32)
        with self._path.open("rb") as file:
            for start in range(0, length, _CHUNK):
                count = min(_CHUNK, length - start)
                uv = np.fromfile(file, count=count * len(self.labels)).reshape(count, -1)
                counts = np.rint((uv - low) / (high - low) * 2 * top - top)
                digital[:, start : start + count] = np.nan_to_num(counts).T  # missing from the start: mid-range
        for k, label in enumerate(self.labels):
            yield (edfio.EdfSignal if bits == 16 else edfio.BdfSignal).from_digital(
                digital[k],
                self.fs,
                label=label,
                physical_dimension=self._units[k],
                physical_range=(low[k], high[k]),
                digital_range=(-top, top),
            )


class EdfExport:
    """Takes a recording block by block, with the events that each completed. `scratch` is a folder for its use."""

    def __init__(self, scratch: Path, signals: Chosen) -> None:
        fs, channels, toco, ctg = signals.fs, signals.channels, signals.toco, signals.ctg
        _record_seconds([fs])
        self._scratch = scratch
        labels = role_labels(channels, signals.reference, LABEL_WIDTH, toco, ctg)
        self._leads = _Spool(scratch / "leads", fs, labels, role_units(channels, toco, ctg))
        self._waves: dict[str, _Spool | None] = {"fetal": None, "fecg": None}
        self._activity = _Spool(scratch / "activity", RATE_HZ, ["Uterine activity"], [NO_UNIT])
        self._annotations: list[edfio.EdfAnnotation] = []
        self._missing_since: list[int | None] = [None] * len(channels)

    def add(self, uv: Array, events: Iterable[Event]) -> None:
        self._note_gaps(np.isnan(uv))
        self._leads.add(uv)
        activity = []
        for event in events:
            if isinstance(event, Rate):
                activity.append(UNKNOWN_ACTIVITY if event.activity is None else event.activity)
            elif isinstance(event, Beat):
                self._annotate(event.time_s, f"{event.heart} beat")
            elif isinstance(event, Notice):
                subject = " ".join(filter(None, (event.name, event.lead, event.heart)))
                self._annotate(event.time_s, f"{subject}: {event.state}")
            elif isinstance(event, Wave) and event.name in self._waves:
                self._wave_spool(event).add(event.uv)
        self._activity.add(np.array(activity).reshape(-1, 1))

    @property
    def has_activity(self) -> bool:
        """Whether it was ever known. If not, the file has no such signal."""
        return bool(self._activity.high[0] > UNKNOWN_ACTIVITY)

    def write(self, path: Path, start: datetime | None = None) -> Any:
        """Writes EDF+, or 24-bit BDF+ if the name ends in .bdf. Returns edfio's view of the file."""
        self._note_gaps(np.zeros((1, len(self._missing_since)), dtype=bool))
        duration_s = self._leads.samples / self._leads.fs
        self._annotate(duration_s, "Recording ends")
        spools = [spool for spool in (self._leads, *self._waves.values()) if spool]
        if self.has_activity:
            spools.append(self._activity)
        record_s = _record_seconds([spool.fs for spool in spools])
        seconds = math.ceil(duration_s / record_s) * record_s
        bits = 24 if path.suffix.lower() == ".bdf" else 16
        edf = (edfio.Edf if bits == 16 else edfio.Bdf)(
            [signal for spool in spools for signal in spool.signals(seconds, bits)],
            recording=edfio.Recording(startdate=start.date() if start else None, equipment_code="streamfecg"),
            starttime=start.time() if start else None,
            data_record_duration=record_s,
            annotations=self._annotations,
        )
        edf.write(path)
        return edf

    def _wave_spool(self, wave: Wave) -> _Spool:
        if (spool := self._waves[wave.name]) is None:
            stem, count = "fECG" if wave.name == "fetal" else "fECG best", len(wave.leads)
            labels = [stem] if wave.name == "fecg" and count == 1 else [f"{stem} {k + 1}" for k in range(count)]
            spool = self._waves[wave.name] = _Spool(self._scratch / wave.name, wave.fs, labels)
        return spool

    def _annotate(self, time_s: float, text: str, duration_s: float | None = None) -> None:
        printable = "".join(c if c.isprintable() else " " for c in text)  # control characters delimit annotations
        self._annotations.append(edfio.EdfAnnotation(round(time_s, 4), duration_s, printable))

    def _note_gaps(self, missing: Array) -> None:
        fs = self._leads.fs
        before = [[since is not None for since in self._missing_since]]
        for row, lead in np.argwhere(np.diff(missing, axis=0, prepend=before)).tolist():
            at, since = self._leads.samples + row, self._missing_since[lead]
            self._missing_since[lead] = at if since is None else None
            if since is not None and at - since >= SHORTEST_GAP_S * fs:
                self._annotate(since / fs, f"missing {self._leads.labels[lead]}", round((at - since) / fs, 4))


def _record_seconds(rates: Sequence[float]) -> int:
    """The shortest data record that holds a whole number of samples at every rate."""
    for seconds in range(1, 101):
        if all(math.isclose(seconds * fs, round(seconds * fs), rel_tol=1e-9) for fs in rates):
            return seconds
    raise InputError(f"EDF cannot state a rate of {rates[0]!r} Hz; give it to two decimals with --fs and --override-fs")
