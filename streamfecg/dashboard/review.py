"""A stored recording in the live page: one bed that is never live, and the ECG of whichever moment is asked for."""

from __future__ import annotations

import asyncio
import secrets
import time
from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from operator import attrgetter
from typing import Any, Protocol

import numpy as np
from aiohttp import web

from streamfecg.dashboard.api import Api, query_number
from streamfecg.dashboard.state import fields
from streamfecg.dashboard.state.bed import BedState
from streamfecg.dashboard.state.history import SLOTS_A_SECOND
from streamfecg.dashboard.state.leads import LeadStates
from streamfecg.dashboard.state.readings import MEASURES
from streamfecg.dashboard.state.stay import Header, Run, Stay
from streamfecg.dashboard.state.traces import TraceBuffer
from streamfecg.dashboard.state.ward import WardState
from streamfecg.errors import InputError
from streamfecg.events import Beat, Heart, Measure, Notice, Template, Wave
from streamfecg.graph import Array, Event
from streamfecg.wire import schema

ENGINE = "review"  # in place of an endpoint
LONGEST_S = 14 * 86_400  # a page holds all the rates, which are then 68 MB
AROUND_S = 3.5  # half of the page's window, and a margin for its filter
FIGURES_STAND_S = 60.0
_IDLE_S = 0.1
_time_s = attrgetter("time_s")


class Recorded(Protocol):
    """What the page needs of `recording.review.Review`."""

    title: str
    bed: str | None
    start: datetime | None
    duration_s: float
    fetuses: int
    ctg: bool
    leads: tuple[str, ...]
    no_ecg: str | None
    notes: list[str]
    rates: dict[str, Array]
    notices: list[Notice]
    measures: list[Measure]
    templates: dict[Heart, Template]

    def ecg(self, from_s: float, until_s: float) -> tuple[list[Wave], list[Beat]]: ...


class ReviewStation:
    def __init__(self, recorded: Recorded) -> None:
        self.secret = secrets.token_bytes(32)
        self.ward = WardState(time.monotonic())
        self.ward.beds[ENGINE] = _RecordedBed(recorded)
        self._recorded = recorded
        self._reading = asyncio.Lock()
        self._lead_notices = [each for each in recorded.notices if (each.category, each.name) == ("state", "lead")]
        self._figures: dict[tuple[str, str], list[Measure]] = {}  # by name and heart, in order of time
        for measure in sorted(recorded.measures, key=_time_s):
            self._figures.setdefault((measure.name, measure.heart or "fetal"), []).append(measure)

    def routes(self) -> list[web.RouteDef]:
        return [*Api(self.ward, None).routes(), web.get("/api/moment", self._moment)]

    async def step(self) -> None:
        await asyncio.sleep(_IDLE_S)

    async def finish(self) -> None:
        """Nothing is under way."""

    def watch(self, keys: Collection[str]) -> None:
        """A page asks for each moment's traces by itself."""

    def summary(self, now: float) -> dict[str, Any]:
        return {"keeps": False, "store_alarm": None}

    async def _moment(self, request: web.Request) -> web.Response:
        if (at_s := query_number(request, "at")) is None:
            raise InputError("Say with `at` which second of the recording is wanted.")
        recorded, leads, traces = self._recorded, LeadStates(), TraceBuffer()
        at_s = min(max(0.0, at_s), recorded.duration_s)
        leads.hear_meta({"channels": recorded.leads})
        for notice in self._lead_notices:
            if notice.time_s <= at_s and notice.lead in recorded.leads:
                leads.note(notice.lead, notice.state)
        try:
            async with self._reading:
                waves, beats = await asyncio.to_thread(recorded.ecg, at_s - AROUND_S, at_s + AROUND_S)
            no_ecg = "" if waves else recorded.no_ecg or "There is no ECG at this moment."
        except InputError as error:
            waves, beats, no_ecg = [], [], f"There is no ECG: {error}."
        for event in (*waves, *beats, *recorded.templates.values()):
            traces.add(_message(event), leads.missing())
        figures = [self._figures_at("ctg", heart, at_s) for heart in fields.FETUSES]
        moment = {
            "traces": traces.since(0, request.query.get("lead", "")),
            "no_ecg": no_ecg,
            "leads": leads.summary(live=True),
            "measures": [{key: values.get(key) for key in MEASURES} for values in figures],
            "contractions": self._figures_at("contractions", "fetal", at_s).get("per_10_min"),
        }
        return web.json_response(moment)

    def _figures_at(self, name: str, heart: str, at_s: float) -> Mapping[str, float | None]:
        measures = self._figures.get((name, heart), [])
        k = bisect_right(measures, at_s, key=_time_s)
        return measures[k - 1].values if k and at_s - measures[k - 1].time_s < FIGURES_STAND_S else {}


class _RecordedBed(BedState):
    def __init__(self, recorded: Recorded) -> None:
        super().__init__(_as_stay(recorded), time.monotonic(), time.time, lambda stay, _: stay)
        self.leads.hear_meta({"channels": recorded.leads})
        traced_s = recorded.rates["time_s"][np.isfinite(recorded.rates["fhr_bpm"])]
        opens_s = min(recorded.duration_s, AROUND_S + max(0.0, float(traced_s[0]) if len(traced_s) else 0.0))
        review = {"notes": [fields.text(note) for note in recorded.notes], "opens_s": opens_s}
        self._about = {"source": fields.text(recorded.title), "review": review}

    def link(self, now: float) -> str:
        return "ended"

    def summary(self, now: float) -> dict[str, Any]:
        """Its alarms are history: they are on the strip and in the list, and wait for nobody."""
        return super().summary(now) | self._about | {"alarms": []}


def _as_stay(recorded: Recorded) -> Stay:
    """The strip's clock is the recording's own."""
    if not 0 <= recorded.duration_s <= LONGEST_S:
        days = f"{recorded.duration_s / 86_400:.0f} days; at most {LONGEST_S // 86_400} can be shown"
        raise InputError(f"{recorded.title} lasts {days}")
    began, end_s, rates = _unix_time(recorded.start), recorded.duration_s, recorded.rates
    name = fields.text(recorded.bed or recorded.title)
    header = Header(ENGINE, name, began or 0.0, twins=recorded.fetuses == 2, has_ecg=not recorded.ctg)
    stay = Stay(header)
    run = Run(ENGINE, 1, 0, 0.0, end_s, header.began, header.began + end_s, began, ended=True)
    stay.runs.append(run)

    hearts = [_within(rates[key], 1 / 100, fields.MAX_BPM) for key in ("fhr_bpm", "fhr2_bpm", "mhr_bpm")]
    baselines = [_within(rates[key], 1 / 10, fields.MAX_BPM) for key in ("baseline_bpm", "baseline2_bpm")]
    activity, quality = _within(rates["activity"], 0, 100), np.nan_to_num(_within(rates["quality"], 0, 1))
    shown = rates["time_s"] >= -0.5 / SLOTS_A_SECOND
    columns: Sequence[Array] = (*hearts, activity, *baselines, quality)
    stay.history.fill(rates["time_s"][shown], [column[shown] for column in columns])
    header.has_fetus, header.has_mother = not np.isnan(hearts[:2]).all(), not np.isnan(hearts[2]).all()
    header.has_uterus = not np.isnan(activity).all()

    for notice in recorded.notices:
        stay.add_event(run, _message(notice), live=True)
    stay.close(header.began + end_s)
    return stay


def _within(values: Array, least: float, most: float) -> Array:
    return np.where((values >= least) & (values <= most), values, np.nan)


def _unix_time(start: datetime | None) -> float | None:
    """A time with no zone is taken as local, so the page shows it as it was written."""
    try:
        return start.timestamp() if start else None
    except (OverflowError, OSError, ValueError):
        return None


def _message(event: Event) -> schema.Message:
    return schema.fields_of(event) | {"kind": schema.kind_of(event)}
