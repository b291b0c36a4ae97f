"""What the report keeps of a recording's events."""

from __future__ import annotations

import math
from array import array
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamfecg.events import Beat, Measure, Notice, Rate, Template, Wave
from streamfecg.graph import Array, Event

SAMPLE_S = 5.0
STEADY_S = 15.0  # the sample is the middle of the first stretch this long with a fetal rate
SETTLED_S = 40.0  # ... that ends after this, when the averages have settled
KEPT_S = 30.0  # of waves and beats, until then
FIGURES = ("baseline_bpm", "variability_bpm", "stv_ms", "irregular_percent")


@dataclass
class ReportedEpisode:
    """A finding or an alarm, from its start to its end, if it had one."""

    start: Notice
    end: Notice | None = None


@dataclass(frozen=True)
class Sample:
    start_s: float
    waves: dict[str, Wave]  # by name; each begins at start_s
    beats: list[Beat]


class Contents:
    def __init__(self) -> None:
        self.duration_s = 0.0
        self.beats: Counter[str] = Counter()
        self.episodes: list[ReportedEpisode] = []
        self.templates: dict[str, Template] = {}  # each heart's latest, of those with the most leads measured
        self._rates = array("d")  # rows of time, fetal rate and maternal rate
        self._figures = array("d")  # rows of time and FIGURES
        self._open: dict[tuple[str, str, str | None], ReportedEpisode] = {}
        self._waves: dict[str, deque[Wave]] = {}
        self._beats: deque[Beat] = deque()
        self._blank_s = 0.0  # when the fetal rate was last unknown
        self._sample_s: float | None = None
        self._sample: Sample | None = None

    @property
    def sampled(self) -> bool:
        return self._sample is not None

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            self.duration_s = max(self.duration_s, event.emitted_s)
            if isinstance(event, Rate):
                self._add_rate(event)
            elif isinstance(event, Beat):
                self.beats[event.heart] += 1
                if not self.sampled:
                    self._beats.append(event)
            elif isinstance(event, Wave) and not self.sampled:
                self._waves.setdefault(event.name, deque()).append(event)
            elif isinstance(event, Notice) and event.category != "state":
                self._add_notice(event)
            elif isinstance(event, Measure) and event.name == "ctg":
                self._figures.extend((event.time_s, *(_number(event.values.get(name)) for name in FIGURES)))
            elif isinstance(event, Template) and _measured(event) >= _measured(self.templates.get(event.heart)):
                self.templates[event.heart] = event
        if not self.sampled:
            self._settle_sample()

    def rates(self) -> Array:
        """Three rows: time, the fetal rate and the maternal rate, NaN where unknown."""
        return np.array(self._rates).reshape(-1, 3).T

    def figure(self, name: str) -> Array:
        """Two rows: time and one of FIGURES."""
        return np.array(self._figures).reshape(-1, 1 + len(FIGURES)).T[[0, 1 + FIGURES.index(name)]]

    def end_s(self, episode: ReportedEpisode) -> float:
        return episode.end.time_s if episode.end else self.duration_s

    def sample(self) -> Sample | None:
        """In a short recording, or one with no steady fetal rate, it comes from near the end."""
        if self._sample or not self._waves:
            return self._sample
        end_s = min(_end_s(waves[-1]) for waves in self._waves.values())
        return self._cut(max(0, math.floor(end_s - SAMPLE_S - 1)) if self._sample_s is None else self._sample_s)

    def _add_rate(self, rate: Rate) -> None:
        self._rates.extend((rate.time_s, _number(rate.fhr_bpm), _number(rate.mhr_bpm)))
        if rate.fhr_bpm is None:
            self._blank_s = rate.time_s
        elif self._sample_s is None and rate.time_s >= max(self._blank_s + STEADY_S, SETTLED_S):
            self._sample_s = math.floor(rate.time_s - (STEADY_S + SAMPLE_S) / 2)

    def _add_notice(self, notice: Notice) -> None:
        key = (notice.category, notice.name, notice.lead)
        if notice.state == "start":
            self._open[key] = ReportedEpisode(notice)
            self.episodes.append(self._open[key])
        elif notice.state == "end" and key in self._open:
            self._open.pop(key).end = notice

    def _settle_sample(self) -> None:
        start_s = self._sample_s
        if start_s is not None and self._waves:
            if all(_end_s(waves[-1]) >= start_s + SAMPLE_S for waves in self._waves.values()):
                self._sample = self._cut(start_s)
                self._waves.clear()
                self._beats.clear()
            return
        for waves in self._waves.values():
            while _end_s(waves[0]) < _end_s(waves[-1]) - KEPT_S:
                waves.popleft()
        while self._beats and self._beats[0].time_s < self.duration_s - KEPT_S:
            self._beats.popleft()

    def _cut(self, start_s: float) -> Sample:
        cut = {}
        for name, waves in self._waves.items():
            first = waves[0]
            skipped = max(0, round((start_s - first.time_s) * first.fs))
            uv = np.concatenate([wave.uv for wave in waves])[skipped : skipped + round(SAMPLE_S * first.fs)]
            if len(uv):
                cut[name] = Wave(start_s, waves[-1].emitted_s, name, first.fs, first.leads, uv.astype(np.float64))
        return Sample(start_s, cut, [beat for beat in self._beats if 0 <= beat.time_s - start_s < SAMPLE_S])


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def _end_s(wave: Wave) -> float:
    return wave.time_s + len(wave.uv) / wave.fs


def _measured(template: Template | None) -> int:
    return sum(figure is not None for figure in template.qrs_ms + template.t_qrs) if template else 0
