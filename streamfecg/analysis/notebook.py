"""`streamfecg.analyze`: a whole recording in one call, with the results in memory."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamfecg.analysis import one_file, tables
from streamfecg.analysis.own_events import known
from streamfecg.analysis.summary import Summary, describe
from streamfecg.analysis.waves import wave_labels
from streamfecg.errors import InputError
from streamfecg.events import Wave
from streamfecg.formats.in_memory import InMemory
from streamfecg.formats.opening import open_signal_file
from streamfecg.formats.signal_file import SignalFile
from streamfecg.graph import Array, Event

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LeadChoice = str | int | Sequence[str | int] | None
_ARGUMENTS = {
    "--fetuses 2": "fetuses=2",
    "--override-fs": "override_fs=True",
    "--out": "folder",
    **{f"--{name}": f"{name}=" for name in ("fs", "channels", "reference", "toco")},
}


def analyze(
    path_or_array: Any,
    fs: float | None = None,
    *,
    channels: LeadChoice = None,
    reference: LeadChoice = None,
    toco: str | int | None = None,
    fetuses: int | None = None,
    pipeline: str | Path = "default",
    settings: Mapping[str, Any] | None = None,
    waves: bool = True,
    override_fs: bool = False,
) -> Analysis:
    """Analyses a file, or microvolts in an array, a list, a dict of columns or a DataFrame.

    `fs` is the sampling rate, where the input does not state it. `channels` are the abdominal leads, `reference` the
    thoracic ones and `toco` a tocometer: names, or indices from 0. Without them the labels decide. `fetuses` is 2 for
    twins. `waves=False` saves their memory. Raises InputError, a ValueError, with the cause and the remedy.
    """
    if fs is not None and not (isinstance(fs, Real) and 0 < fs < math.inf):
        raise InputError(f"fs must be a positive number of samples a second, not {fs!r}")
    if fetuses not in (None, 1, 2):
        raise InputError(f"fetuses must be 1 or 2, not {fetuses!r}")
    with _speaking_of_arguments():
        is_path = isinstance(path_or_array, str | os.PathLike)
        file = open_signal_file(Path(path_or_array).expanduser(), fs) if is_path else InMemory(path_or_array, fs)
        options = one_file.Options(
            _spec(file, "channels", channels),
            _spec(file, "reference", reference),
            fs,
            override_fs,
            str(pipeline),
            dict(settings or {}),
            toco=_spec(file, "toco", toco),
            fetuses=fetuses,
        )
        return Analysis(one_file.FileRun(file, options, waves), waves)


class Analysis:
    """What `analyze` found.

    `beats`, `rates`, `events` and `measures` are record arrays, as in `rates.fhr_bpm`, with NaN for unknown. `waves`
    maps each trace's name to (samples, leads) microvolts from time 0, at `wave_fs[name]`, of `wave_leads[name]`.
    """

    def __init__(self, run: one_file.FileRun, waves: bool) -> None:
        self._run, self._batches = run, list(run.events())
        monitor, twins = run.monitor, run.monitor.fetuses == 2
        events = [known(event) for batch in self._batches for event in batch]
        self.beats = tables.beats(events)
        self.rates = tables.rates(events, twins)
        self.events = tables.notices(events, twins)
        self.measures = tables.measures(events, twins)
        streams = monitor.wave_streams if waves else {}
        self.wave_fs = {name: stream.fs for name, stream in streams.items()}
        self.wave_leads = {name: stream.channels for name, stream in streams.items()}
        self.waves = {name: _joined(self._batches, name, stream.width) for name, stream in streams.items()}
        summary = Summary(twins)
        summary.add(events)
        self.summary = summary.document(run.info(), monitor.time_s)

    def __repr__(self) -> str:
        waves = ", ".join(f"{name} {uv.shape}" for name, uv in self.waves.items()) or "none"
        lines = [
            *map(_with_arguments, describe(self.summary)),
            f".beats ({len(self.beats)}), .rates ({len(self.rates)}), .events ({len(self.events)}), "
            f".measures ({len(self.measures)}), .summary",
            f".waves: {waves}",
            ".beat_times(heart), .to_pandas(table), .plot(), .save(folder)",
        ]
        return "\n  ".join([f"Analysis of {self.summary['input']}: {self.summary['description']}", *lines])

    def beat_times(self, heart: str = "fetal") -> Array:
        """The R peaks of "fetal", "maternal" or, with twins, "fetal2", in seconds."""
        hearts = [name for name in ("fetal", "fetal2", "maternal") if name in self.summary]
        if heart not in hearts:
            raise InputError(f"there is no heart {heart!r}; the hearts are: {', '.join(hearts)}")
        return np.asarray(self.beats.time_s[self.beats.heart == heart])

    def to_pandas(self, table: str = "rates") -> Any:
        """A DataFrame of "rates", "beats", "events", "measures" or one of the waves. Each has the column time_s."""
        records = {"rates": self.rates, "beats": self.beats, "events": self.events, "measures": self.measures}
        if table not in records and table not in self.waves:
            raise InputError(f"there is no table {table!r}; the tables are: {', '.join([*records, *self.waves])}")
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_pandas needs pandas: pip install pandas. The arrays work without it") from error
        if table in records:
            return pd.DataFrame(records[table])
        frame = pd.DataFrame(self.waves[table], columns=wave_labels(table, self.wave_leads[table]))
        frame.insert(0, "time_s", np.arange(len(frame)) / self.wave_fs[table])
        return frame

    def plot(self, start_s: float = 0.0, end_s: float | None = None) -> Figure:
        """Draws the rates and contractions between these times, and some seconds of the ECG, with pyplot."""
        from streamfecg.analysis.plot import draw

        duration_s = self.summary["duration_s"]
        end_s = duration_s if end_s is None else min(end_s, duration_s)
        if not 0 <= start_s < end_s:
            raise InputError(f"nothing lies from {start_s:g} to {end_s:g} s; the recording lasts {duration_s:g} s")
        return draw(self, start_s, end_s)

    def save(self, folder: str | Path, *, report: bool = True, waves: bool = False) -> Path:
        """Writes the files of `streamfecg analyze` into `folder`, in place of any results there, and returns it."""
        if waves and not self.waves:
            raise InputError("there are no waves to save: a CTG has none, and waves=False keeps none")
        folder = Path(os.path.abspath(Path(folder).expanduser()))
        with _speaking_of_arguments():
            try:
                folder.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error
            one_file.save(self._run, self._batches, folder, report, waves)
        return folder


def _joined(batches: list[list[Event]], name: str, width: int) -> Array:
    """One wave, whole. Its pieces in `batches` become views of it, so that it is held once."""
    places = [
        (batch, k, event)
        for batch in batches
        for k, event in enumerate(batch)
        if isinstance(event, Wave) and event.name == name
    ]
    whole = np.concatenate([np.empty((0, width), np.float32), *(wave.uv for _, _, wave in places)])
    start = 0
    for batch, k, wave in places:
        batch[k] = replace(wave, uv=whole[start : start + len(wave.uv)])
        start += len(wave.uv)
    return whole


def _spec(file: SignalFile, argument: str, choice: Any) -> str | None:
    """A choice of leads as the command line writes it, where numbers count from 1."""
    if choice is None:
        return None
    names = [signal.name for signal in file.signals]
    if isinstance(choice, str) and choice not in names:
        return choice
    numbers = []
    for lead in choice if isinstance(choice, Sequence | np.ndarray) and not isinstance(choice, str) else [choice]:
        if isinstance(lead, str) and lead in names:
            numbers.append(names.index(lead) + 1)
        elif isinstance(lead, Integral) and not isinstance(lead, bool) and 0 <= int(lead) < len(names):
            numbers.append(int(lead) + 1)
        else:
            raise file.error(f"{argument}: there is no lead {lead!r}; give indices from 0, or: {', '.join(names)}")
    if not numbers and argument == "channels":
        raise file.error("channels is empty; name at least one abdominal lead, or leave it out")
    return ",".join(map(str, numbers)) or "none"


@contextmanager
def _speaking_of_arguments() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(_with_arguments(str(error))) from None


def _with_arguments(text: str) -> str:
    """The readers' errors and notes name the options of the command line."""
    return re.sub(rf"(?<= )({'|'.join(_ARGUMENTS)})(?![\w-])", lambda option: _ARGUMENTS[option[0]], text)
