"""What the engine finds. Times are seconds on the input's clock; None means unknown."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from streamfecg.graph import Array, Event

Heart = Literal["fetal", "fetal2", "maternal"]
Category = Literal["state", "ctg", "patient", "technical"]


@dataclass(frozen=True, slots=True)
class Beat(Event):
    """One heartbeat, at its R peak. Never retracted; each heart's beats come in order of time."""

    heart: Heart
    confidence: float  # the probability that the beat is real
    amplitude: float = 1.0  # relative to its template
    atypical: bool = False  # it fits the usual template badly


@dataclass(frozen=True, slots=True)
class Rate(Event):
    """What a bedside display shows at `time_s`, four times a second."""

    fhr_bpm: float | None
    mhr_bpm: float | None
    quality: float  # the probability that the fetal rate is right; 0 while it is blank
    state: str = "tracking"  # acquiring, tracking or lost
    maternal_quality: float = 0.0
    activity: float | None = None  # of the uterus, 0 to 100
    fhr2_bpm: float | None = None  # this and the next two are the second twin's
    quality2: float = 0.0
    state2: str | None = None  # None unless twins are monitored


@dataclass(frozen=True, slots=True)
class Notice(Event):
    """Something began, ended or changed.

    `category` is "state" (tracking, lead status), "ctg" (a finding on the trace), or the kind of alarm:
    "patient" or "technical". Findings and alarms have the states "start" and "end".
    """

    category: Category
    name: str
    state: str
    lead: str | None = None
    duration_s: float | None = None
    size_bpm: float | None = None
    text: str = ""
    heart: Heart | None = None  # which twin it is about, when twins are monitored


@dataclass(frozen=True, slots=True)
class Measure(Event):
    """Figures over the recent past, such as the baseline or the HRV bands. Keys end in their unit."""

    name: str
    values: dict[str, float | None]
    heart: Heart | None = None  # as for a Notice


@dataclass(frozen=True, slots=True, eq=False)
class Template(Event):
    """One heart's averaged PQRST complex in the wide band."""

    heart: Heart
    fs: float
    leads: tuple[str, ...]
    uv: Array  # (samples, leads)
    r_index: int
    beats: int
    qrs_ms: tuple[float | None, ...]  # for each lead
    t_qrs: tuple[float | None, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Wave(Event):
    """The next samples of a trace; `time_s` is that of the first."""

    name: str
    fs: float
    leads: tuple[str, ...]
    uv: Array  # (samples, leads)
