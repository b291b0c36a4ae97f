"""One bed: whether it is live, its numbers and alarms, and its present stay.

`now` is always the monotonic clock, which times everything. `wall` gives the Unix time, which only labels.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any

from streamfecg.dashboard.state import fields
from streamfecg.dashboard.state.episodes import ACKNOWLEDGED, ALARMS, LINK_ALARM, LoggedEpisode
from streamfecg.dashboard.state.leads import LeadStates
from streamfecg.dashboard.state.readings import Readings
from streamfecg.dashboard.state.stay import ABANDONED_S, Header, Run, Stay
from streamfecg.dashboard.state.traces import TraceBuffer
from streamfecg.errors import InputError
from streamfecg.wire.schema import Message

STALE_S = 2.0  # leaves the page a second of its three
REMINDER_S = {"patient": 180.0, "technical": 300.0}  # an acknowledged alarm that lasts this long sounds again
MAX_NOTES = 1000  # in a stay, marks included
_AVERAGES_LOOK_BACK_S = 180.0
_LINK_TEXTS = {
    "silent": "The engine does not answer",
    "late": "The engine's data arrives too late",
    "stalled": "The engine sends no heart rates",
}
_EARLIER_STAY = ("patient", "earlier_stay", "", "", "An alarm of the stay before was never acknowledged")


class BedState:
    """`successor` closes a stay and gives the next for its header. `starting` says that the engine is on its way."""

    def __init__(
        self,
        stay: Stay,
        now: float,
        wall: Callable[[], float],
        successor: Callable[[Stay, Header], Stay],
        starting: bool = False,
    ) -> None:
        self.endpoint, self.name = stay.header.engine, stay.header.bed
        self.heard = now - max(0.0, wall() - (stay.header.heard or wall()))
        self._listening_since = now
        self.late = False  # as the subscriber last reported
        self._wall, self._successor, self._starting = wall, successor, starting
        self._run_id: str | int | None = None  # of the live messages; None until there has been one
        self._silenced: dict[LoggedEpisode, float] = {}  # until when
        self._forget_run(now)
        self._take(stay, now)

    def hear(self, message: Message, now: float) -> None:
        kind, stay = message["kind"], self.stay
        if not stay.takes(message) or not (run := self._run_of(message, now)):
            return
        stay, self.heard = self.stay, now
        if kind == "rate":
            self._hear_rate(run, message, now)
        elif kind == "meta":
            self._hear_meta(run, message)
        elif kind == "status":
            self._hear_status(run, message)
        elif kind == "event":
            self._hear_event(run, message)
        elif kind != "template" or not stay.inherits(run, run.zero_s + message["time_s"], _AVERAGES_LOOK_BACK_S):
            self.traces.add(message, self.leads.missing())

    def missed(self) -> None:
        """Some rates or events have not arrived."""
        self._behind = self._must_ask = True

    @property
    def catching_up(self) -> bool:
        return self._behind and bool(self._meta.get("history_s")) and self.stay.header.since_ns is not None

    def history_to_ask(self) -> int | None:
        """The time from which the engine should be asked for its history now, if it should."""
        header = self.stay.header
        if not (self._must_ask and self.catching_up):
            return None
        self._must_ask = False
        set_back = header.complete_ns > self._acquired_ns["rate"] > 0  # the engine's clock, so the mark means nothing
        return max(0, header.since_ns or 0, 0 if set_back else header.complete_ns)

    def catch_up(self, page: Message) -> None:
        stay, since_ns = self.stay, self.stay.header.since_ns
        if since_ns is None:
            return  # the answer to an earlier stay's question
        rates, events = (
            [each for each in page[kind] if each["acquired_ns"] >= since_ns and stay.takes(each)]
            for kind in ("rates", "events")
        )
        run = stay.run_of(page["run"])
        if not run and rates:
            run = stay.insert_run(rates[0], page["meta"] or {})
        if run:
            for rate in rates:
                stay.add_rate(run, rate)
            for event in events:
                stay.add_event(run, event, live=False)
        if page["next"] is None and not self._must_ask:
            self._behind = False

    def link(self, now: float) -> str:
        """Either "live", or why not: "starting", "ended", "silent", "late" or "stalled"."""
        if self._run_id is None and self._starting:
            return "starting"
        if self._state == "ended" or (self._run_id is None and self.stay.runs and self.stay.runs[-1].ended):
            return "ended"
        if self._run_id is None or now - self.heard > STALE_S:
            return "silent"
        if self.late:
            return "late"
        # A slow replay has its four rates a second of signal less often by the wall clock.
        if now - self._rate_heard > max(STALE_S, 0.5 / (self._speed or math.inf)):
            return "stalled"
        return "live"

    def review(self, now: float) -> None:
        """Raises and clears the dashboard's own alarm, which no engine can send, and lets acknowledgements run out."""
        log, link = self.stay.episodes, self.link(now)
        text = _LINK_TEXTS.get(link)
        if link == "stalled" and (self._state != "running" or not self._readings.rate):
            text = None  # the engine is starting, or has said itself what is wrong
        if self.stay.header.vacant or (self._run_id is None and now - self._listening_since <= STALE_S):
            text = None
        if link != "silent" or self.stay.header.heard is None:
            self.stay.header.heard = round(self._wall() - (now - self.heard))
        raised = log.open.get(LINK_ALARM)
        if raised and text:
            log.change(raised, text=text)
        elif raised:
            log.end(raised, self.stay.end_s)
        elif text:
            log.activate(LoggedEpisode(*LINK_ALARM, text, self.stay.end_s, self.stay.end_s))
        self._silenced = {alarm: until for alarm, until in self._silenced.items() if now <= until}
        for alarm in log.alarms():
            if alarm.acknowledged is not None and alarm not in self._silenced:
                log.change(alarm, acknowledged=None)

    def abandoned(self, now: float) -> bool:
        return now - self.heard > ABANDONED_S and not self.stay.episodes.unseen

    def acknowledge(self, alarm_ids: Collection[int], now: float, occasion: str = ACKNOWLEDGED) -> None:
        """Only the alarms that the person saw: one that came meanwhile must still sound."""
        log = self.stay.episodes
        seen = [alarm for alarm in log.alarms() if alarm.id in alarm_ids and alarm.acknowledged is None]
        for alarm in seen:
            log.change(alarm, acknowledged=self._wall())
            self._silenced[alarm] = now + REMINDER_S[alarm.category]
        if seen:
            what = "; ".join(dict.fromkeys(alarm.text.rstrip(".") for alarm in seen))
            log.note("acknowledgement", f"{occasion}: {what}"[: 3 * fields.MAX_TEXT], self._now_s(now))

    def note(self, text: str, now: float) -> None:
        """Without a text it is a mark."""
        if self.stay.header.notes >= MAX_NOTES:
            raise InputError(f"This stay has {MAX_NOTES} marks and notes, which is the most that it can hold.")
        self.stay.header.notes += 1
        self.stay.episodes.note("note" if text else "mark", text, self._now_s(now))

    def admit(self, label: str, weeks: float | None, keep: bool, now: float) -> None:
        """With `keep` the strip so far is hers, and this only names it."""
        if not keep:
            if self.stay.header.admitted:
                raise InputError("Someone has been admitted to this bed. Discharge her first.")
            self._change_patient("admission", now)
        header = self.stay.header
        header.admitted, header.label, header.weeks, header.vacant = True, label, weeks, False

    def discharge(self, now: float) -> None:
        self._change_patient("discharge", now)
        self.stay.header.vacant = True

    def summary(self, now: float) -> dict[str, Any]:
        link, stay = self.link(now), self.stay
        header, runs = stay.header, stay.runs
        inherits = bool(runs) and stay.inherits(runs[-1], stay.end_s)
        return {
            "name": self.name,
            "endpoint": self.endpoint,
            "link": link,
            "quiet_s": round(now - self.heard, 2),
            "now_s": stay.end_s,
            "source": fields.text(self._meta.get("source")),
            "speed": self._speed,
            "stay": {key: getattr(header, key) for key in ("id", "began", "admitted", "label", "weeks", "vacant")},
            **{key: getattr(header, key) for key in ("twins", "has_ecg", "has_fetus", "has_mother", "has_uterus")},
            **self._readings.summary(link == "live", header.twins),
            "limits": self._limits,
            "in_use_s": header.in_use_s,
            "notes": header.notes,
            "figures_from_s": stay.own_from_s(runs[-1]) if inherits else None,
            "catching_up": self.catching_up and link == "live",
            "alarms": [
                {
                    **{key: getattr(alarm, key) for key in ("id", "category", "name", "lead", "heart", "text")},
                    "start_s": alarm.start_s,
                    "ended": alarm.end_s is not None,
                    "presumed": alarm.presumed,
                    "acknowledged": alarm.acknowledged is not None,
                }
                for alarm in stay.episodes.alarms()
            ],
        }

    @property
    def _speed(self) -> float | None:
        return self.stay.runs[-1].speed if self.stay.runs else 1.0

    def _now_s(self, now: float) -> float:
        """The present on the strip, which at the bedside moves on while no rates come."""
        if not self.stay.runs:
            return self._wall()
        run = self.stay.runs[-1]
        if run.clock_s is None:
            return run.end_s
        quiet_s = now - self._rate_heard if self._readings.rate else self._wall() - run.heard
        return run.end_s + min(max(0.0, quiet_s), ABANDONED_S)

    def _take(self, stay: Stay, now: float) -> None:
        self.stay, self.traces, self._readings = stay, TraceBuffer(), Readings()
        wall = self._wall()
        self._began = now - max(0.0, wall - stay.header.began)
        self._silenced = {  # an acknowledgement is over at once if the clock has been set back since
            alarm: now + (REMINDER_S[alarm.category] - ago_s if (ago_s := wall - alarm.acknowledged) >= 0 else 0)
            for alarm in stay.episodes.alarms()
            if alarm.acknowledged is not None
        }
        self._status_s = stay.end_s  # when the active alarms were last confirmed
        self.missed()

    def _change_patient(self, occasion: str, now: float) -> None:
        self.acknowledge(list(self.stay.episodes.unseen), now, f"Cleared at {occasion}")
        stay, header = self.stay, Header(self.endpoint, self.name, self._wall(), follows=True)
        if stay.traced_s is not None and self.link(now) == "live" and not self.catching_up:
            header.empty_s = stay.end_s - stay.traced_s
        self._take(self._successor(stay, header), now)

    def _forget_run(self, now: float) -> None:
        self.traces, self._readings = TraceBuffer(), Readings()
        self._rate_heard = now
        self._acquired_ns = {"rate": 0, "event": 0}  # of the latest of each
        self._meta: Message = {}
        self._limits: dict[str, float] | None = None
        self.leads = LeadStates()
        self._state = "running"

    def _run_of(self, message: Message, now: float) -> Run | None:
        """Where a live message belongs, which may be a new run or even a new stay; None for a straggler."""
        stay, run_id, missed = self.stay, message["run"], self._run_id is None
        if stay.runs and run_id == self._run_id:
            return stay.runs[-1]
        run = stay.run_of(run_id)
        if run and run is not stay.runs[-1]:
            return None
        if run_id != self._run_id:
            self._run_id = run_id
            self._forget_run(now)
            self.missed()
        if run:
            return run
        if stay.gap_before(message) > ABANDONED_S:
            since_ns = message["acquired_ns"] - round(1e9 * (message["time_s"] + STALE_S))
            header = Header(self.endpoint, self.name, self._wall(), since_ns=since_ns)
            self._take(self._successor(stay, header), now)
            if stay.episodes.unseen:  # this may be another patient, who is told nothing of the one before
                began_s = header.began
                self.stay.episodes.start(LoggedEpisode(*_EARLIER_STAY, began_s, began_s, began_s))
        run = self.stay.append_run(message, self._wall(), missed)
        if self._meta:
            self.stay.describe(run, self._meta)
        return run

    def _hear_rate(self, run: Run, rate: Message, now: float) -> None:
        self._readings.hear_rate(rate)
        self._rate_heard = now
        header = self.stay.header
        if header.since_ns is None:
            if header.follows and self.late:  # it may have been on its way since before the stay began
                run.start_s = run.end_s = run.zero_s + rate["time_s"]
                return
            # The two machines' clocks need not agree, but they do on how long ago the stay began.
            ago_s = now - self._began - (STALE_S if header.follows else 0.0)
            header.since_ns = rate["acquired_ns"] - round(1e9 * max(0.0, ago_s))
        self.stay.add_rate(run, rate)
        self._keep_up(rate)

    def _hear_event(self, run: Run, event: Message) -> None:
        header, time_s = self.stay.header, run.zero_s + event["time_s"]
        if event["category"] == "state" and event["name"] == "lead":
            self.leads.note(event.get("lead"), event.get("state"))
        if header.follows and self.late and header.since_ns is None:
            return
        if event["category"] == "measure":
            self._readings.hear_measure(event, lambda looks_back_s: self.stay.inherits(run, time_s, looks_back_s))
        self.stay.add_event(run, event, live=True)
        self._keep_up(event)

    def _keep_up(self, message: Message) -> None:
        """A lost event shows only with the next one, so the record is complete only up to the older of the two."""
        self._acquired_ns[message["kind"]] = message["acquired_ns"]
        if not self._behind and (complete_ns := min(self._acquired_ns.values())):
            self.stay.header.complete_ns = complete_ns

    def _hear_meta(self, run: Run, meta: Message) -> None:
        self._meta = meta
        self.stay.describe(run, meta)
        limits = meta.get("limits") or {}
        known = {key: limits.get(key) for key in ("low_bpm", "high_bpm", "low_delay_s", "high_delay_s")}
        self._limits = {key: value for key, value in known.items() if value is not None} or None
        self.leads.hear_meta(meta)

    def _hear_status(self, run: Run, status: Message) -> None:
        stay, log = self.stay, self.stay.episodes
        self._state = fields.text(status.get("state")) or "running"
        if run.ended and self._state == "ended":
            return  # repeated for a new subscriber
        run.ended = self._state == "ended"
        self.leads.hear_status(status)
        if uterus := status.get("uterus"):
            stay.add_uterus(run, uterus)
        if status.get("alarms") is not None:
            # The list is the truth: it makes up for a start or an end that was missed.
            listed = [alarm for alarm in status["alarms"] if alarm.get("category") in ALARMS]
            active = [stay.raise_alarm(run, alarm) for alarm in listed[: 2 * fields.MAX_LEADS]]
            for alarm in log.alarms():
                if alarm.end_s is None and alarm not in active and alarm.key != LINK_ALARM:
                    log.end(alarm, self._status_s, presumed=True)
            self._status_s = run.end_s
        if run.ended:
            stay.cut_off()
