"""Writes leads, the separated fetal ECG, uterine activity and the engine's events as EDF+."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

import numpy as np

from streamfecg.events import Beat, Notice, Rate, Wave
from streamfecg.formats.leads import Chosen
from streamfecg.graph import Array, Event
from streamfecg.recording.edf_writer import Annotations, Spool, record_seconds, write_edf
from streamfecg.recording.role_labels import NO_UNIT, role_labels, role_units

LABEL_WIDTH = 16
SHORTEST_GAP_S = 0.1  # shorter ones are not annotated
RATE_HZ = 4
UNKNOWN_ACTIVITY = -10.0  # under its scale, since a repeated value would pass for a quiet uterus


class EdfExport:
    """Takes a recording block by block, with the events that each completed. `scratch` is a folder for its use."""

    def __init__(self, scratch: Path, signals: Chosen) -> None:
        fs, channels, toco, ctg = signals.fs, signals.channels, signals.toco, signals.ctg
        record_seconds([fs])
        self._scratch = scratch
        labels = role_labels(channels, signals.reference, LABEL_WIDTH, toco, ctg)
        self._leads = Spool(scratch / "leads", fs, labels, role_units(channels, toco, ctg))
        self._waves: dict[str, Spool | None] = {"fetal": None, "fecg": None}
        self._activity = Spool(scratch / "activity", RATE_HZ, ["Uterine activity"], [NO_UNIT])
        self._annotations = Annotations(scratch / "annotations")
        self._missing_since: list[int | None] = [None] * len(channels)

    def add(self, uv: Array, events: Iterable[Event]) -> None:
        self._note_gaps(np.isnan(uv))
        self._leads.add(uv)
        activity = []
        for event in events:
            if isinstance(event, Rate):
                activity.append(UNKNOWN_ACTIVITY if event.activity is None else event.activity)
            elif isinstance(event, Beat):
                self._annotations.add(event.time_s, f"{event.heart} beat")
            elif isinstance(event, Notice):
                subject = " ".join(filter(None, (event.name, event.lead, event.heart)))
                self._annotations.add(event.time_s, f"{subject}: {event.state}")
            elif isinstance(event, Wave) and event.name in self._waves:
                self._wave_spool(event).add(event.uv)
        self._activity.add(np.array(activity).reshape(-1, 1))

    @property
    def has_activity(self) -> bool:
        """Whether it was ever known. If not, the file has no such signal."""
        return bool(self._activity.high[0] > UNKNOWN_ACTIVITY)

    @property
    def signals(self) -> int:
        return sum(len(spool.labels) for spool in self._spools)

    def write(self, path: Path, start: datetime | None = None) -> float:
        """Writes EDF+, or 24-bit BDF+ if the name ends in .bdf. Returns the coarsest step, in microvolts."""
        self._note_gaps(np.zeros((1, len(self._missing_since)), dtype=bool))
        duration_s = self._leads.samples / self._leads.fs
        self._annotations.add(duration_s, "Recording ends")
        return write_edf(path, self._spools, self._annotations, duration_s, start)

    def close(self) -> None:
        self._annotations.close()

    @property
    def _spools(self) -> list[Spool]:
        activity = self._activity if self.has_activity else None
        return [spool for spool in (self._leads, *self._waves.values(), activity) if spool]

    def _wave_spool(self, wave: Wave) -> Spool:
        if (spool := self._waves[wave.name]) is None:
            stem, count = "fECG" if wave.name == "fetal" else "fECG best", len(wave.leads)
            labels = [stem] if wave.name == "fecg" and count == 1 else [f"{stem} {k + 1}" for k in range(count)]
            spool = self._waves[wave.name] = Spool(self._scratch / wave.name, wave.fs, labels)
        return spool

    def _note_gaps(self, missing: Array) -> None:
        fs = self._leads.fs
        before = [[since is not None for since in self._missing_since]]
        for row, lead in np.argwhere(np.diff(missing, axis=0, prepend=before)).tolist():
            at, since = self._leads.samples + row, self._missing_since[lead]
            self._missing_since[lead] = at if since is None else None
            if since is not None and at - since >= SHORTEST_GAP_S * fs:
                self._annotations.add(since / fs, f"missing {self._leads.labels[lead]}", round((at - since) / fs, 4))
