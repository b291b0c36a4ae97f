"""What the dashboard knows of one bed. `now` is always the monotonic wall clock."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

from streamfecg.dashboard.state import fields
from streamfecg.dashboard.state.history import EpisodeLog, LoggedEpisode, RateHistory
from streamfecg.dashboard.state.readings import Readings
from streamfecg.dashboard.state.traces import COMBINED, TraceBuffer
from streamfecg.wire.schema import Message

STALE_S = 2.0  # leaves the page a second of its three
REMINDER_S = 180.0  # an acknowledged patient alarm that lasts this long sounds again
ALARMS = ("patient", "technical")
_RESTART_GAP_S = (5.0, 300.0)  # the least and the most blank paper between two runs
_MAX_RUNS = 200
_TIMES_S = (-60.0, 1e9)
_LINK_ALARMS = {
    "silent": "The engine does not answer",
    "late": "The engine's data arrives too late",
    "stalled": "The engine sends no heart rates",
}
_LINK = ("technical", "no_live_data", "", "")
_UTERUS_UNKNOWN = ("state", "uterus", "", "")


@dataclass(slots=True)
class Run:
    """One start of the engine, and where it lies on the strip."""

    id: object
    zero_s: float  # the strip's time at which the input's clock read 0
    start_s: float
    end_s: float
    away_s: float  # how long nothing had been heard before it
    clock_s: float | None = None  # the Unix time at which the input's clock read 0; None unless it runs in real time


class BedState:
    def __init__(self, endpoint: str, name: str, now: float) -> None:
        self.endpoint, self.name = endpoint, name
        self.history = RateHistory()
        self.episodes = EpisodeLog()
        self.runs: deque[Run] = deque(maxlen=_MAX_RUNS)
        self.heard = now
        self.late = False  # as the subscriber last reported
        self._acknowledged: dict[int, float] = {}  # when, by episode
        self._forget_run(now)

    def hear(self, message: Message, now: float) -> None:
        if not _TIMES_S[0] < message["time_s"] < _TIMES_S[1]:
            return
        if not self.runs or message["run"] != self.runs[-1].id:
            if any(run.id == message["run"] for run in self.runs):
                return
            self._begin_run(message, now)
        self.heard = now
        kind = message["kind"]
        if kind == "rate":
            self._hear_rate(message, now)
        elif kind == "meta":
            self._hear_meta(message)
        elif kind == "status":
            self._hear_status(message)
        elif kind == "event":
            self._hear_event(message)
        else:
            self.traces.add(message, self._missing())

    def link(self, now: float) -> str:
        """Either "live", or why not: "ended", "silent", "late" or "stalled"."""
        if self._state == "ended":
            return "ended"
        if now - self.heard > STALE_S:
            return "silent"
        if self.late:
            return "late"
        # A slow replay has its four rates a second of signal less often by the wall clock.
        if now - self._rate_heard > max(STALE_S, 0.5 / self._speed):
            return "stalled"
        return "live"

    def review(self, now: float) -> None:
        """Raises and clears the dashboard's own alarm, which no engine can send."""
        text = _LINK_ALARMS.get(self.link(now))
        if self.link(now) == "stalled" and (self._state != "running" or not self._readings.rate):
            text = None  # the engine is starting, or has said itself what is wrong
        raised = self.episodes.open.get(_LINK)
        if raised and not text:
            self.episodes.end(raised, self.runs[-1].end_s)
        if text:
            self.episodes.start(LoggedEpisode(*_LINK, text, self.runs[-1].end_s))
        sounding_again = {
            alarm.id
            for alarm in self._alarms()
            if alarm.category == "patient" and now - self._acknowledged.get(alarm.id, now) > REMINDER_S
        }
        kept = {alarm.id for alarm in self._alarms()} - sounding_again
        self._acknowledged = {alarm: when for alarm, when in self._acknowledged.items() if alarm in kept}

    def acknowledge(self, alarm_id: int, now: float) -> None:
        if any(alarm.id == alarm_id for alarm in self._alarms()):
            self._acknowledged.setdefault(alarm_id, now)

    def summary(self, now: float) -> dict[str, Any]:
        link = self.link(now)
        return {
            "name": self.name,
            "endpoint": self.endpoint,
            "link": link,
            "quiet_s": round(now - self.heard, 2),
            "now_s": self.runs[-1].end_s,
            "source": self._source,
            "speed": self._speed if math.isfinite(self._speed) else None,
            **self._readings.summary(link == "live"),
            "has_ecg": self._has_ecg,
            "leads": [[name, state if link == "live" else ""] for name, state in self._leads.items()],
            "alarms": [
                {
                    "id": alarm.id,
                    "category": alarm.category,
                    "name": alarm.name,
                    "lead": alarm.lead,
                    "heart": alarm.heart,
                    "text": alarm.text,
                    "acknowledged": alarm.id in self._acknowledged,
                }
                for alarm in self._alarms()
            ],
        }

    def _alarms(self) -> list[LoggedEpisode]:
        return [episode for episode in self.episodes.open.values() if episode.category in ALARMS]

    def _missing(self) -> list[str]:
        """The leads that have no samples. With none left, nor has their combination."""
        missing = [name for name, state in self._leads.items() if state == "missing"]
        return [*missing, COMBINED] if missing and len(missing) == len(self._leads) else missing

    def _forget_run(self, now: float) -> None:
        self.traces = TraceBuffer()
        self._readings = Readings()
        self._rate_heard = now
        self._has_ecg = True
        self._leads: dict[str, str] = {}
        self._uterus: tuple[str, str] | None = None  # the state and the text last heard
        self._state = "running"
        self._source = ""
        self._speed = 1.0

    def _begin_run(self, message: Message, now: float) -> None:
        start_s = time_s = max(0.0, message["time_s"])
        away_s = now - self.heard
        if self.runs:
            self._end_episodes()
            start_s = math.ceil(self.runs[-1].end_s + min(max(away_s, _RESTART_GAP_S[0]), _RESTART_GAP_S[1]))
            time_s = math.floor(time_s)  # whole seconds keep the rates on their slots
        self.runs.append(Run(message["run"], start_s - time_s, start_s, start_s, away_s))
        self._forget_run(now)

    def _end_episodes(self) -> None:
        for episode in list(self.episodes.open.values()):
            self.episodes.end(episode, self.runs[-1].end_s)

    def _hear_rate(self, rate: Message, now: float) -> None:
        self._readings.hear_rate(rate)
        self._rate_heard = now
        run = self.runs[-1]
        time_s = run.zero_s + rate["time_s"]
        self.history.append(time_s, self._readings.traced())
        run.end_s = max(run.end_s, time_s)
        # Counted back from the newest rate, since a head start or a drifting sample clock moves it.
        clock_s = rate["acquired_ns"] / 1e9 - rate["time_s"]
        if self._speed != 1:
            run.clock_s = None
        elif run.clock_s is None or abs(clock_s - run.clock_s) > STALE_S:
            run.clock_s = clock_s

    def _hear_meta(self, meta: Message) -> None:
        self._source = fields.text(meta.get("source"))
        speed = meta.get("speed")
        self._speed = speed if isinstance(speed, int | float) and speed > 0 else 1.0
        self._has_ecg = meta.get("ctg") is not True
        others = [*fields.listed(meta.get("reference")), meta.get("toco")]
        for name in fields.listed(meta.get("channels")):
            if name not in others and fields.text(name) not in self._leads:
                self._note_lead(name, "")

    def _hear_status(self, status: Message) -> None:
        self._state = fields.text(status.get("state")) or "running"
        for name, state in fields.mapped(status.get("leads")).items():
            self._note_lead(name, state)
        if uterus := fields.mapped(status.get("uterus")):
            self._note_uterus(uterus)
        if self._state == "ended":
            self._end_episodes()
        elif isinstance(status.get("alarms"), list):
            # The list is the truth: it makes up for a start or an end that was missed.
            active = [self._start(fields.mapped(alarm)) for alarm in status["alarms"]]
            for alarm in self._alarms():
                if alarm not in active and alarm is not self.episodes.open.get(_LINK):
                    self.episodes.end(alarm, self.runs[-1].end_s)

    def _hear_event(self, event: Message) -> None:
        category, state = event["category"], event.get("state")
        time_s = self.runs[-1].zero_s + event["time_s"]
        if category == "measure" and event["name"] == "baseline":
            bpm = fields.bpm(fields.mapped(event.get("values")).get("bpm"))
            if time_s >= self.runs[-1].start_s:  # before that lies another run's strip
                self.history.settle(fields.fetus(event.get("heart")) or "fetal", time_s, bpm)
        elif category == "measure":
            self._readings.hear_measure(event)
        elif category == "state" and event["name"] == "uterus":
            self._note_uterus(event)
        elif category == "state" and event["name"] == "lead":
            self._note_lead(event.get("lead"), state)
        elif category in (*ALARMS, "ctg") and state == "start":
            self._start(event)
        elif category == "ctg" and state == "end":
            # Its start may have come before the dashboard did.
            finding = self._start({**event, "time_s": event["time_s"] - (fields.number(event.get("duration_s")) or 0)})
            self.episodes.end(finding, time_s)
        elif category in ALARMS and state == "end" and (alarm := self.episodes.open.get(_key(event))):
            self.episodes.end(alarm, time_s)

    def _start(self, event: Message) -> LoggedEpisode:
        key = _key(event)
        text = fields.text(event.get("text")) or key[1].replace("_", " ").capitalize()
        return self.episodes.start(LoggedEpisode(*key, text, self._onset_s(event)))

    def _onset_s(self, notice: Message) -> float:
        """On the strip, and within this run's part of it."""
        run = self.runs[-1]
        return max(run.start_s, run.zero_s + (fields.number(notice.get("time_s")) or 0.0))

    def _note_uterus(self, notice: Message) -> None:
        """Each reason for an unknown trace is logged, so that it can be read when looking back."""
        state, text = fields.text(notice.get("state")), fields.text(notice.get("text"))
        if (state, text) == self._uterus:  # each status repeats it
            return
        self._uterus, time_s = (state, text), self._onset_s(notice)
        if unknown := self.episodes.open.get(_UTERUS_UNKNOWN):
            self.episodes.end(unknown, time_s)
        if state != "known":
            self.episodes.start(LoggedEpisode(*_UTERUS_UNKNOWN, text, time_s))

    def _note_lead(self, name: Any, state: Any) -> None:
        name = fields.text(name)
        if name and (name in self._leads or len(self._leads) < fields.MAX_LEADS):
            self._leads[name] = fields.text(state)


def _key(notice: Message) -> tuple[str, str, str, str]:
    category, name, lead = (fields.text(notice.get(key)) for key in ("category", "name", "lead"))
    return category, name, lead, fields.fetus(notice.get("heart"))
