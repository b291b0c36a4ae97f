"""A recording or a folder of results, opened to be looked through: the whole CTG, and the ECG of any moment."""

from __future__ import annotations

import contextlib
import heapq
import math
import tempfile
import threading
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamfecg.analysis import one_file
from streamfecg.errors import InputError
from streamfecg.events import Beat, Rate, Wave
from streamfecg.formats.leads import Chosen
from streamfecg.formats.opening import open_signal_file
from streamfecg.graph import Array, Event
from streamfecg.recording import finding
from streamfecg.recording.folder import recorded_bed, stored_pipeline
from streamfecg.recording.stored_ecg import RebuiltWaves, Seeker, WrittenWaves
from streamfecg.recording.stored_results import StoredResults
from streamfecg.report.contents import Contents, baseline_trace

LONGEST_WINDOW_S = 120.0
SHORTFALL_S = 5.0  # results that end this long before their recording are said to


class EcgWindow(NamedTuple):
    waves: list[Wave]  # one of each name; none if there is no ECG here
    beats: list[Beat]


class Review:
    """Times are seconds from the first sample. Raises InputError for what cannot be opened; close it after use.

    A recording without results is analysed first, into a temporary folder, and `progress` is told the share done.
    With `options`, so is one that has them.
    """

    def __init__(
        self,
        path: str | Path,
        options: one_file.Options | None = None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> None:
        self.notes: list[str] = []  # what the reader should know
        self.no_ecg: str | None = None  # why `ecg` gives no waves
        self._scratch = tempfile.TemporaryDirectory(prefix="streamfecg-review-")
        self._lock = threading.Lock()
        try:
            self._open(Path(path).expanduser(), options, progress)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Review:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._scratch.cleanup()

    def ecg(self, from_s: float, until_s: float) -> EcgWindow:
        """The waves and the beats of at most LONGEST_WINDOW_S. Any thread may ask."""
        if not 0 <= until_s - from_s <= LONGEST_WINDOW_S:
            raise InputError(f"a window of ECG lasts 0 to {LONGEST_WINDOW_S:g} s, not from {from_s:g} to {until_s:g} s")
        from_s, until_s = (min(max(0.0, time_s), self.duration_s) for time_s in (from_s, until_s))
        try:
            with self._lock:
                waves = self._waves.read(from_s, until_s) if self._waves else []
        except OSError as error:
            raise InputError(f"the ECG cannot be read any more: {error}") from error
        return EcgWindow([wave for wave in waves if len(wave.uv)], self._stored.beats(from_s, until_s))

    def events(self) -> Iterator[Event]:
        """The rates, notices, measures and templates, in about the order in which an engine sent them."""
        others = sorted((*self.notices, *self.measures, *self.templates.values()), key=lambda event: event.emitted_s)
        return heapq.merge(self._rates(), others, key=lambda event: event.emitted_s)

    def _rates(self) -> Iterator[Rate]:
        names = ("time_s", "quality", "fhr_bpm", "mhr_bpm", "activity", "fhr2_bpm")
        for row in np.column_stack([self.rates[name] for name in names]):
            time_s, quality, *values = row.tolist()
            fhr, mhr, activity, fhr2 = (value if math.isfinite(value) else None for value in values)
            state, state2 = ("lost" if bpm is None else "tracking" for bpm in (fhr, fhr2))
            twin = state2 if self.fetuses == 2 else None
            yield Rate(time_s, time_s, fhr, mhr, quality, state, activity=activity, fhr2_bpm=fhr2, state2=twin)

    def _open(self, path: Path, options: one_file.Options | None, progress: Callable[[float], None]) -> None:
        file, folder = finding.what_is(path)
        stored = StoredResults(folder) if folder else None
        leads = None
        if file and (options or not stored or not len(stored.rates["time_s"])):
            stored, leads = self._analyse(file, options, progress)
        elif options:
            raise InputError(f"{path} holds only results; to analyse again, name the recording")
        assert stored
        self._stored, summary = stored, stored.summary
        self._waves: WrittenWaves | RebuiltWaves | None = None
        self.leads = finding.abdominal_leads(stored)
        self.ctg: bool = summary.get("ctg", False)
        try:
            leads = self._find_ecg(leads or (finding.as_recorded(file) if file else None))
        except InputError as error:
            self.no_ecg = f"There is no ECG: {error}."
        self.title = file.name if file else finding.file_name(summary.get("input") or stored.folder.resolve().name)
        self.bed: str | None = summary.get("bed") or (recorded_bed(file) if file else None)
        self.start = _date(summary.get("started")) or (leads.file.start if leads else None)
        self.fetuses = 2 if stored.twins else 1
        self.notices, self.measures, self.templates = stored.notices, stored.measures, stored.templates
        self.rates = stored.rates | _baselines(stored)
        last_s = float(self.rates["time_s"].max(initial=0))
        recorded_s = (leads.samples or 0) / leads.fs if leads else 0.0
        self.duration_s: float = max(last_s, recorded_s, summary.get("duration_s", 0))
        if self.duration_s - last_s > SHORTFALL_S:
            self.notes.append(f"the results end {self.duration_s - last_s:.0f} s before the recording does")
        read = leads.file.notes if leads and file else ()
        self.notes = list(dict.fromkeys([*self.notes, *stored.notes, *map(str, summary.get("notes", ())), *read]))

    def _analyse(
        self, file: Path, options: one_file.Options | None, progress: Callable[[float], None]
    ) -> tuple[StoredResults, Chosen]:
        if options is None:
            try:
                options = one_file.Options(pipeline=str(stored_pipeline(file) or "default"))
            except InputError as error:
                self.notes.append(f"the recording's own pipeline was not used: {error}")
                options = one_file.Options()
        run = one_file.FileRun(open_signal_file(file, options.fs), options, waves=False)
        folder = Path(self._scratch.name, "results")
        one_file.save(run, run.events(progress), folder, report=False, waves=False)
        self.notes.append(f"analysed just now, with the pipeline {run.monitor.pipeline.name}")
        return StoredResults(folder), run.signals

    def _find_ecg(self, leads: Chosen | None) -> Chosen | None:
        """The pipeline's own waves are best. Returns the input, if it is known."""
        stored, scratch = self._stored, Path(self._scratch.name)
        if self.ctg or (leads and leads.ctg):
            self.ctg, self.leads, self.no_ecg = True, (), "There is no ECG: this is a CTG, which has only heart rates."
            return leads
        if headers := WrittenWaves.headers(stored.folder):
            try:
                self._waves = WrittenWaves(headers)
                return leads
            except InputError as error:
                self.notes.append(f"the stored waves are not shown: {error}")
        leads, seeker = (leads, Seeker.of_leads(leads, scratch)) if leads else finding.input_of(stored, scratch)
        if len(self.leads) != seeker.width:  # after a crash, only the record names them
            self.leads = leads.channels[: seeker.width]
        self._waves = RebuiltWaves(seeker, self.leads, stored)
        return leads


def _baselines(stored: StoredResults) -> dict[str, Array]:
    """As the report draws them."""
    contents, rates = Contents(), stored.rates
    contents.add(stored.measures)
    return {
        name: baseline_trace(
            rates["time_s"], rates[bpm], contents.figure("baseline_bpm", heart), contents.figure("bpm", heart)
        )
        for name, bpm, heart in (("baseline_bpm", "fhr_bpm", "fetal"), ("baseline2_bpm", "fhr2_bpm", "fetal2"))
    }


def _date(text: str | None) -> datetime | None:
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(text or "")
    return None
