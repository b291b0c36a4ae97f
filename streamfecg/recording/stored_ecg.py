"""The waves of any stretch of a stored recording, read by seeking."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from streamfecg.analysis import waves
from streamfecg.analysis.wfdb_writer import WfdbWriter
from streamfecg.events import Beat, Wave
from streamfecg.formats import units
from streamfecg.formats.leads import Chosen
from streamfecg.formats.opening import open_signal_file
from streamfecg.formats.signal_file import FramedFile, SignalFile
from streamfecg.graph import Array
from streamfecg.recording.stored_results import StoredResults

TILE_S = 30  # waves are made for whole tiles, so that they do not depend on the window
RUN_IN_S, RUN_OUT_S = 20, 2  # for the filters and the averages to settle, and for the last beat to be known
KEPT_TILES = 6
COPY_BLOCK = 1 << 15
FEWEST_CHECKED, MOST_CHECKED = 15, 80  # beats, to tell whether an ECG is that of some results
LEAST_COHERENCE = 0.3
MAINS_LAG_S = 0.1  # whole cycles of both 50 and 60 Hz
QRS_HALF_S = 0.04


class Seeker:
    """Some signals of a file of equal frames, in microvolts."""

    def __init__(self, file: SignalFile, columns: Sequence[int], fs: float) -> None:
        assert isinstance(file, FramedFile)
        self.fs, self.samples, self.width = fs, file.length(columns), len(columns)
        self._file, self._columns = file, columns
        signals = [file.signals[column] for column in columns]
        self._baselines = np.array([signal.baseline for signal in signals])
        self._gains = np.array([signal.gain / (units.microvolts(signal.unit) or 1.0) for signal in signals])

    @classmethod
    def of_leads(cls, leads: Chosen, scratch: Path) -> Seeker:
        """The abdominal leads. A file that cannot be read by seeking, such as text, is first copied to `scratch`."""
        file, count = leads.file, len(leads.channels) - len(leads.reference) - bool(leads.toco)
        columns = leads.columns[:count]
        if isinstance(file, FramedFile) and leads.samples == file.frames * file.fastest(columns):
            return cls(file, columns, leads.fs)
        with closing(WfdbWriter(scratch / "leads", leads.fs, leads.channels[:count])) as copy:
            for block in leads.blocks(COPY_BLOCK):
                copy.write(block[:, :count])
        return cls(open_signal_file(copy.header_path), range(count), leads.fs)

    def read(self, first: int, end: int) -> Array:
        """As many of these samples as there are."""
        per_frame, end = self._file.fastest(self._columns), min(end, self.samples)
        frames = first // per_frame, min(self._file.frames, end // per_frame + 2)
        stored = np.concatenate([np.empty((0, self.width)), *self._file.run(*frames, self._columns)])
        return np.asarray((stored[first % per_frame :][: max(0, end - first)] - self._baselines) / self._gains)

    def has_beats_at(self, times_s: Array) -> bool:
        """Whether a lead has one shape at all these times, as at its own beats and not at another recording's."""
        lag, half = round(MAINS_LAG_S * self.fs), round(QRS_HALF_S * self.fs)
        centres = np.rint(times_s * self.fs).astype(int)
        centres = centres[(centres >= lag + half) & (centres < self.samples - lag - half)]
        if not len(centres):
            return False
        # Neighbours, since the shape drifts in hours; in several places, since one may be noisy.
        groups = np.array_split(centres, math.ceil(len(centres) / MOST_CHECKED))
        for group in groups[:: math.ceil(len(groups) / 5)]:
            uv = np.array([self.read(at - lag - half, at + lag + half) for at in group.tolist()])
            bends = np.nan_to_num(2 * uv[:, lag:-lag] - uv[:, : -2 * lag] - uv[:, 2 * lag :])  # no drift, and no hum
            shapes = bends / np.maximum(np.linalg.norm(bends, axis=1, keepdims=True), 1e-9)
            if ((shapes.mean(axis=0) ** 2).sum(axis=0) > LEAST_COHERENCE).any():
                return True
        return False


class WrittenWaves:
    """What `analyze --waves` wrote: the pipeline's own waves."""

    def __init__(self, headers: Sequence[Path]) -> None:
        self._waves: list[tuple[str, tuple[str, ...], Seeker]] = []
        for file in map(open_signal_file, headers):
            labels = [signal.name.partition(" ") for signal in file.signals]
            for name in dict.fromkeys(name for name, _, _ in labels):
                leads = {column: lead or name for column, (of, _, lead) in enumerate(labels) if of == name}
                self._waves.append((name, tuple(leads.values()), Seeker(file, list(leads), file.signals[0].fs or 1.0)))

    @staticmethod
    def headers(folder: Path) -> list[Path]:
        return sorted(path for path in folder.glob(f"{waves.RECORD}*.hea") if waves.FILE_NAME.fullmatch(path.name))

    def read(self, from_s: float, until_s: float) -> list[Wave]:
        found = []
        for name, leads, seeker in self._waves:
            first, end = _samples(from_s, until_s, seeker.fs)
            found.append(Wave(first / seeker.fs, until_s, name, seeker.fs, leads, seeker.read(first, end).astype("f4")))
        return found


class RebuiltWaves:
    """Separates the leads again around the beats that were found at the time. No detector runs, and no user's code."""

    def __init__(self, seeker: Seeker, leads: tuple[str, ...], results: StoredResults) -> None:
        self._seeker, self._leads, self._results = seeker, leads, results
        self._tile = lru_cache(KEPT_TILES)(self._make_tile)

    def read(self, from_s: float, until_s: float) -> list[Wave]:
        from streamfecg.nodes.condition.node import FS

        until_s = min(until_s, self._seeker.samples / self._seeker.fs)
        first, end = _samples(from_s, until_s, FS)
        length = round(TILE_S * FS)
        tiles = [self._tile(number) for number in range(first // length, (end - 1) // length + 1) if first < end]
        found = []
        for name in tiles[0] if tiles else ():
            uv = np.concatenate([tile[name] for tile in tiles])[first % length :][: end - first]
            found.append(Wave(first / FS, until_s, name, FS, (name,) if name == "fecg" else self._leads, uv))
        return found

    def _make_tile(self, number: int) -> dict[str, Array]:
        from streamfecg.clinical.morphology import Morphology
        from streamfecg.nodes.condition.node import FS, Condition
        from streamfecg.nodes.fetal_lead import FetalLead

        fs = self._seeker.fs
        first, end = _samples(max(0, number * TILE_S - RUN_IN_S), (number + 1) * TILE_S + RUN_OUT_S, fs)
        origin_s = first / fs
        beats: dict[str, list[Beat]] = {"maternal": [], "fetal": [], "fetal2": []}
        for beat in self._results.beats(origin_s, end / fs):
            # Hindsight: each is known at once, as the first of a run was not.
            beats[beat.heart].append(replace(beat, time_s=beat.time_s - origin_s, emitted_s=beat.time_s - origin_s))
        clean = Condition().run(fs, leads=self._seeker.read(first, end))
        parts = Morphology().run(
            FS, leads=clean["wide"], usable=clean["usable"], maternal=beats["maternal"], fetal=beats["fetal"]
        )
        made = {
            "fecg": FetalLead().run(FS, leads=parts["fetal"], beats=beats["fetal"])["fecg"],
            "raw": clean["wide"],
            "maternal": parts["maternal"],
            "fetal": parts["fetal"],
        }
        skipped = round((number * TILE_S - origin_s) * FS)
        return {name: uv[skipped : skipped + round(TILE_S * FS)].astype("f4") for name, uv in made.items()}


def _samples(from_s: float, until_s: float, fs: float) -> tuple[int, int]:
    """The first sample of a span, and the one after its last."""
    return math.ceil(from_s * fs - 1e-6), math.ceil(until_s * fs - 1e-6)
