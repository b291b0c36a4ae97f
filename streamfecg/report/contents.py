"""What the report keeps of a recording's events."""

from __future__ import annotations

import math
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamfecg.events import Beat, Measure, Notice, Rate, Template, Wave
from streamfecg.graph import Array, Event
from streamfecg.report.clock import Elapsed
from streamfecg.report.sample import Sampler

TRACES = ("time", "fetal", "fetal2", "maternal", "activity")
FIGURES = {  # by measure
    "ctg": ("baseline_bpm", "variability_bpm", "stv_ms", "irregular_percent"),
    "baseline": ("bpm",),
    "contractions": ("per_10_min",),
}
SETTLED_EVERY_S = 15.0
DECELERATION_KINDS = tuple(f"{kind}_deceleration" for kind in ("early", "late", "variable", "prolonged"))
SAME_ONSET_S = 7.5  # half of the shortest deceleration
ENTRY_KINDS = {"mark": "Mark", "note": "Note", "acknowledgement": "Acknowledged"}


@dataclass(frozen=True)
class Entry:
    """What someone at the bedside added to a stay."""

    time_s: float
    kind: str  # one of ENTRY_KINDS
    text: str


@dataclass
class ReportedEpisode:
    """A finding or an alarm, from its start to its end, if it had one."""

    start: Notice
    end: Notice | None = None
    presumed: bool = False  # its end was not heard


class Contents:
    def __init__(self, clock: Elapsed | None = None) -> None:
        self.clock = clock or Elapsed()
        self.from_s = self.until_s = 0.0  # the span that is printed
        self.heading = ""  # a title that is too long for the pages, and so heads the list
        self.entries: list[Entry] = []  # in order of time
        self.missing: list[tuple[float, float]] = []  # spans of which nothing is recorded
        self.twins = False
        self.has_ecg = False  # a CTG file has only rates
        self.has_figures = True  # of FIGURES, a stay keeps only the baseline
        self.beats: Counter[str] = Counter()
        self.episodes: list[ReportedEpisode] = []
        self.uterus: list[Notice] = []  # each change of the uterine trace's state
        self.templates: dict[str, Template] = {}  # each heart's latest, of those with the most leads measured
        self.sampler = Sampler()
        self._traces = array("d")  # rows of TRACES
        self._figures: dict[tuple[str, str], array[float]] = {}  # by heart and key: pairs of a time and a value
        self._open: dict[tuple[str, str, str | None, str | None], ReportedEpisode] = {}

    @property
    def duration_s(self) -> float:
        return self.until_s - self.from_s

    @property
    def fetuses(self) -> tuple[str, ...]:
        return ("fetal", "fetal2") if self.twins else ("fetal",)

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            self.until_s = max(self.until_s, event.emitted_s)
            self.has_ecg |= isinstance(event, Beat | Wave | Template)
            if isinstance(event, Rate | Beat | Wave):
                self.sampler.add(event)
            if isinstance(event, Rate):
                self.twins |= event.state2 is not None
                row = event.time_s, event.fhr_bpm, event.fhr2_bpm, event.mhr_bpm, event.activity
                self._traces.extend(map(_number, row))
            elif isinstance(event, Beat):
                self.beats[event.heart] += 1
            elif isinstance(event, Notice):
                self._add_notice(event)
            elif isinstance(event, Measure):
                for key in FIGURES.get(event.name, ()):
                    pairs = self._figures.setdefault((event.heart or "fetal", key), array("d"))
                    pairs.extend((event.time_s, _number(event.values.get(key))))
            elif isinstance(event, Template) and _measured(event) >= _measured(self.templates.get(event.heart)):
                self.templates[event.heart] = event
        self.sampler.settle(self.until_s)

    def trace(self, name: str) -> Array:
        """One of TRACES, with a value for each Rate; NaN where it is unknown."""
        return np.array(self._traces[TRACES.index(name) :: len(TRACES)])

    def figure(self, key: str, heart: str = "fetal") -> Array:
        """Two rows: time, and one of FIGURES."""
        return np.array(self._figures.get((heart, key), ()), float).reshape(-1, 2).T

    def baseline(self, heart: str) -> Array:
        prompt, settled = self.figure("baseline_bpm", heart), self.figure("bpm", heart)
        return baseline_trace(self.trace("time"), self.trace(heart), prompt, settled)

    def shown_episodes(self) -> list[ReportedEpisode]:
        """In order of time. The finding that names a deceleration's kind stands for that deceleration."""
        episodes = sorted(self.episodes, key=lambda episode: episode.start.time_s)
        onsets_s: dict[str | None, list[float]] = {}
        for notice in (episode.start for episode in episodes):
            if notice.category == "ctg" and notice.name in DECELERATION_KINDS:
                onsets_s.setdefault(notice.heart, []).append(notice.time_s)

        def superseded(notice: Notice) -> bool:
            if (notice.category, notice.name) != ("ctg", "deceleration"):
                return False
            kinds_s = onsets_s.get(notice.heart, [])
            before, after = (bisect_left(kinds_s, notice.time_s + sign * SAME_ONSET_S) for sign in (-1, 1))
            return before < after

        return [episode for episode in episodes if not superseded(episode.start)]

    def about(self, notice: Notice, text: str) -> str:
        """Begins `text` with the twin that the notice is about, unless it is named already."""
        name = self.name(notice.heart) if self.twins and notice.heart in self.fetuses else ""
        return f"{name}: {text}" if name.lower() not in text.lower() else text

    def name(self, heart: str | None) -> str:
        return f"Twin {self.fetuses.index(heart) + 1}" if self.twins and heart in self.fetuses else str(heart).title()

    def end_s(self, episode: ReportedEpisode) -> float:
        return episode.end.time_s if episode.end else self.until_s

    def why_unknown(self, from_s: float, until_s: float) -> str:
        """The reason that holds for most of this span of the uterine trace; empty if none was given."""
        lasted_s: dict[str, float] = {}
        ends_s = [notice.time_s for notice in self.uterus[1:]] + [math.inf]
        for notice, end_s in zip(self.uterus, ends_s, strict=False):
            if notice.state != "known" and (shared_s := min(end_s, until_s) - max(notice.time_s, from_s)) > 0:
                lasted_s[notice.text] = lasted_s.get(notice.text, 0.0) + shared_s
        return max(lasted_s, key=lasted_s.__getitem__, default="")

    def _add_notice(self, notice: Notice) -> None:
        key = (notice.category, notice.name, notice.lead, notice.heart)
        if notice.category == "state":
            self.has_ecg |= notice.name in ("lead", "tracking")
            if notice.name == "uterus":
                self.uterus.append(notice)
        elif notice.state == "start":
            self._open[key] = ReportedEpisode(notice)
            self.episodes.append(self._open[key])
        elif notice.state == "end" and key in self._open:
            self._open.pop(key).end = notice


def baseline_trace(time_s: Array, rate_bpm: Array, prompt: Array, settled: Array) -> Array:
    """The settled baseline where there is one, or else the prompt estimate; none without a rate."""
    (prompt_s, prompt_bpm), (settled_s, settled_bpm) = prompt, settled
    bpm = np.append(math.nan, prompt_bpm)[np.searchsorted(prompt_s, time_s, side="right")]
    if len(settled_s):
        nearest = np.searchsorted((settled_s[1:] + settled_s[:-1]) / 2, time_s)
        between = np.interp(time_s, settled_s, settled_bpm)
        between = np.where(np.isnan(between), settled_bpm[nearest], between)
        bpm = np.where(np.abs(time_s - settled_s[nearest]) <= SETTLED_EVERY_S, between, bpm)
    return np.where(np.isnan(rate_bpm), math.nan, bpm)


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def _measured(template: Template | None) -> int:
    return sum(figure is not None for figure in template.qrs_ms + template.t_qrs) if template else 0
