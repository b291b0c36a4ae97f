"""One patient's record: her rates and episodes, through every restart of the engine. It knows nothing of liveness.

The strip's clock counts seconds of signal. It starts at the Unix time, so that there is room before it for what
is caught up later, but only a run's `clock_s` tells the time of day.
"""

from __future__ import annotations

import dataclasses
import json
import math
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from streamfecg.dashboard.state import fields
from streamfecg.dashboard.state.episodes import ALARMS, LINK_ALARM, EpisodeLog, Key, LoggedEpisode
from streamfecg.dashboard.state.history import BLOCK_SLOTS, SLOTS_A_SECOND, RateHistory
from streamfecg.wire.schema import Message

ABANDONED_S = 12 * 3600  # a stay ends by itself after this long without its engine
MAX_RUNS = 200  # on the screen; the store has all
TIMES_S = (-60.0, 1e9)  # on the input's clock
# A running engine's figures look back this far, so at first they may describe the patient before.
LOOKS_BACK_S = 600.0
_FRESH_ENGINE_S = 10.0  # one that had run no longer than this has learnt nothing yet
_OCCUPIED_RATES = 120 * SLOTS_A_SECOND  # this many fetal rates show that a free bed is in use
_LEAST_GAP_S = 5.0  # between two runs
_CLOCK_STEP_S = 2.0

Parts = dict[tuple[str, int], tuple[float, bytes]]  # by kind and number: where each ends on the strip, and its body


@dataclass(slots=True)
class Header:
    engine: str  # its endpoint
    bed: str
    began: float  # Unix time, as are `heard` and `closed`
    id: str = dataclasses.field(default_factory=lambda: secrets.token_hex(8))
    heard: float | None = None  # when its engine last was
    closed: float | None = None
    admitted: bool = False
    label: str = ""
    weeks: float | None = None
    follows: bool = False  # someone began it by hand, so what the engine has from before is another patient's
    empty_s: float = 0.0  # for how long before that no heart had been traced
    vacant: bool = False  # the bed has been free since a discharge
    in_use_s: float | None = None  # on the strip, the first heart of a stay that nobody had been admitted to by then
    # On the engine's clock: history from before `since_ns` is not this stay's, and None until that can be told.
    since_ns: int | None = None
    complete_ns: int = 0  # nothing from before this is still to be fetched
    twins: bool = False
    has_ecg: bool = True
    has_fetus: bool = False
    has_mother: bool = False
    has_uterus: bool = False
    notes: int = 0  # marks included
    trimmed: bool = False  # some of it is only in the store


@dataclass(slots=True)
class Run:
    """One start of the engine, and where it lies on the strip."""

    id: str | int
    number: int
    zero_s: int  # the strip's time at which the input's clock read 0
    start_s: float
    end_s: float
    started: float  # the engine's Unix time at `zero_s`
    heard: float  # and at `end_s`
    clock_s: float | None  # `started` as the time axis shows it; None unless the run is in real time
    speed: float | None = 1.0  # None is full speed
    ended: bool = False  # in order


class Stay:
    """`fences` tells for each run the input time up to which it belongs to earlier stays."""

    def __init__(self, header: Header, fences: Mapping[str | int, float] | None = None) -> None:
        self.header = header
        self.history = RateHistory()
        self.episodes = EpisodeLog()
        self.runs: list[Run] = []  # in order of time
        self._fences = {} if fences is None else fences
        self._fetal_rates = 0
        self.traced_s: float | None = None  # when a heart was last traced; None if that is not known
        self._saved_runs: dict[int, Run] = {}

    @property
    def end_s(self) -> float:
        return self.runs[-1].end_s if self.runs else self.header.began

    def run_of(self, run_id: str | int) -> Run | None:
        return next((run for run in reversed(self.runs) if run.id == run_id), None)

    def takes(self, message: Message) -> bool:
        return TIMES_S[0] < message["time_s"] <= _sent_s(message) < TIMES_S[1]

    def gap_before(self, message: Message) -> float:
        """The seconds from the last run's end until the start of the run of this message."""
        if not self.runs:
            return 0.0
        last = self.runs[-1]
        at_same_speed = message["acquired_ns"] / 1e9 - _sent_s(message) / (last.speed or math.inf)
        started_ns = message.get("started_ns") if message["kind"] == "meta" else None
        return (started_ns / 1e9 if started_ns else at_same_speed) - last.heard

    def append_run(self, message: Message, wall: float, missed: bool = False) -> Run:
        """With `missed`, the last run may have gone on unheard, and there must be room to catch up with it."""
        if not self.runs:
            return self._place(message, round(wall - _sent_s(message)), 0)
        last = self.runs[-1]
        self.cut_off()
        pace = max(1.0, last.speed or 1.0) if missed and not last.ended else 1.0
        gap_s = min(max(self.gap_before(message) * pace, _LEAST_GAP_S), ABANDONED_S)
        return self._place(message, math.ceil(last.end_s + gap_s), len(self.runs))

    def cut_off(self) -> None:
        """Ends what was under way when the last run stopped."""
        for episode in list(self.episodes.open.values()):
            if episode.key != LINK_ALARM:  # which the bed ends by itself
                self.episodes.end(episode, self.end_s, presumed=True)
            if episode.category == "patient":  # no engine will remind anyone of it, though it may well go on
                self.episodes.change(episode, acknowledged=None)

    def insert_run(self, message: Message, meta: Message) -> Run | None:
        """Places a run that was over before it was heard of. None if it is not older than the newest."""
        started = meta.get("started_ns") or round(1e9 * _started(message))
        k = next((k for k, run in enumerate(self.runs) if run.started > started / 1e9), None)
        if k is None or self.runs[k].started - started / 1e9 > 2 * ABANDONED_S + message["time_s"]:
            return None
        pace = max(1.0, _speed(meta) or 1.0)
        zero_s = self.runs[k].zero_s - math.ceil(pace * (self.runs[k].started - started / 1e9))
        if k:
            zero_s = max(zero_s, math.floor(self.runs[k - 1].end_s - message["time_s"]) + 1)
        if zero_s + message["time_s"] >= self.runs[k].zero_s:
            return None
        run = self._place(message, zero_s, k)
        self.describe(run, meta)
        return run

    def describe(self, run: Run, meta: Message) -> None:
        run.speed = _speed(meta)
        run.started = (meta.get("started_ns") or 1e9 * run.started) / 1e9
        if run.speed != 1:
            run.clock_s = None
        if run is self.runs[-1]:
            self.header.has_ecg = not meta.get("ctg")
        self.header.twins |= meta.get("fetuses") == 2

    def add_rate(self, run: Run, rate: Message) -> None:
        time_s, header = run.zero_s + rate["time_s"], self.header
        if rate["time_s"] <= self._fences.get(run.id, -math.inf) or not self._has_room(run, time_s):
            return
        if not self.history.add(time_s, rate):
            return
        run.start_s = min(run.start_s, time_s)
        if time_s >= run.end_s:
            run.end_s, run.heard = time_s, rate["acquired_ns"] / 1e9
            # Counted back from the newest rate, since a head start, a drifting sample clock or a clock that is set
            # moves it.
            if run.clock_s is not None and abs(_started(rate) - run.clock_s) > _CLOCK_STEP_S:
                run.clock_s = _started(rate)
        header.twins |= bool(rate.get("state2"))
        header.has_uterus |= "activity" in rate
        header.has_mother |= rate["mhr_bpm"] is not None
        has_fetus = rate["fhr_bpm"] is not None or rate.get("fhr2_bpm") is not None
        has_heart = has_fetus or rate["mhr_bpm"] is not None
        if has_heart or self.traced_s is None:
            self.traced_s = max(time_s, self.traced_s or time_s)
        if has_heart and (not header.admitted if header.in_use_s is None else time_s < header.in_use_s):
            header.in_use_s = time_s
        if has_fetus:
            self._fetal_rates += 1
            header.has_fetus = True
            header.vacant &= self._fetal_rates < _OCCUPIED_RATES

    def add_event(self, run: Run, event: Message, live: bool) -> None:
        category, name = event["category"], event["name"]
        time_s = run.zero_s + event["time_s"]
        if not self._has_room(run, time_s):
            return
        if category == "measure" and name in ("ctg", "baseline"):
            heart, values = fields.fetus(event.get("heart")) or "fetal", event.get("values") or {}
            if time_s < run.start_s or self.inherits(run, time_s):
                return
            if name == "ctg":
                self.history.estimate(heart, time_s, fields.bpm(values.get("baseline_bpm")))
            else:
                self.history.settle(heart, time_s, fields.bpm(values.get("bpm")))
        elif category == "state" and name == "uterus":
            self.add_uterus(run, event)
        elif category in (*ALARMS, "ctg") and event.get("state") == "start":
            self._start(run, event, live)
        elif category in (*ALARMS, "ctg") and event.get("state") == "end":
            self._end(run, event)

    def add_uterus(self, run: Run, notice: Message) -> None:
        """Each reason for an unknown trace is logged, so that it can be read when looking back. Known has no text."""
        text = "" if notice.get("state") == "known" else fields.text(notice.get("text"))
        onset_s = run.zero_s + (notice.get("time_s") or 0.0)
        self.episodes.start(LoggedEpisode("state", "uterus", "", "", text, onset_s, max(onset_s, run.start_s)))

    def raise_alarm(self, run: Run, notice: Message) -> LoggedEpisode | None:
        episode = self._episode(run, notice, notice.get("time_s") or 0.0)
        return episode and self.episodes.activate(episode)

    def inherits(self, run: Run, time_s: float, looks_back_s: float = LOOKS_BACK_S) -> bool:
        """Whether a figure for this time may rest on signal from before the stay."""
        return time_s < self.own_from_s(run, looks_back_s)

    def own_from_s(self, run: Run, looks_back_s: float = LOOKS_BACK_S) -> float:
        header = self.header
        ran_before = header.follows and run is self.runs[0] and run.start_s - run.zero_s > _FRESH_ENGINE_S
        return run.start_s + looks_back_s - header.empty_s if ran_before else -math.inf

    def close(self, wall: float) -> None:
        for episode in list(self.episodes.open.values()):
            self.episodes.end(episode, self.end_s, presumed=True)
        self.header.closed = wall

    def parts(self, everything: bool = False) -> Parts:
        """What has changed since `saved`, or all that is in memory."""
        blocks = self.history.blocks
        parts: Parts = {
            ("rates", number): ((number + 1) * BLOCK_SLOTS / SLOTS_A_SECOND, bytes(blocks[number]))
            for number in (blocks if everything else self.history.unsaved)
        }
        for episode in self.episodes if everything else self.episodes.unsaved:
            parts["episode", episode.id] = math.inf if episode.end_s is None else episode.end_s, _encoded(episode)
        for run in self.runs:
            if everything or run != self._saved_runs.get(run.number):
                parts["run", run.number] = run.end_s, _encoded(run)
        return parts

    def saved(self) -> None:
        """The store has been given the changes, so what is old may leave the memory."""
        self.history.unsaved.clear()
        self.episodes.unsaved.clear()
        self.header.trimmed |= self.history.trim() | self.episodes.trim() | (len(self.runs) > MAX_RUNS)
        del self.runs[1 : -MAX_RUNS + 1]  # the first sets the clock of the CSV file
        saved = self._saved_runs
        self._saved_runs = {
            run.number: saved[run.number] if run == saved.get(run.number) else dataclasses.replace(run)
            for run in self.runs
        }

    @classmethod
    def restored(cls, header: Header, parts: Parts, fences: Mapping[str | int, float] | None = None) -> Self:
        """Raises ValueError or TypeError if the parts are damaged."""
        stay = cls(header, fences)

        def bodies(wanted: str) -> dict[int, bytes]:
            return {number: body for (kind, number), (_, body) in parts.items() if kind == wanted}

        stay.history.restore(bodies("rates"))
        stay.episodes = EpisodeLog(LoggedEpisode(**json.loads(body)) for body in bodies("episode").values())
        stay.runs = sorted((Run(**json.loads(body)) for body in bodies("run").values()), key=lambda run: run.zero_s)
        return stay

    def _place(self, message: Message, zero_s: int, index: int) -> Run:
        number = max((run.number for run in self.runs), default=0) + 1
        time_s, started = zero_s + max(0.0, _sent_s(message)), _started(message)
        run = Run(message["run"], number, zero_s, time_s, time_s, started, message["acquired_ns"] / 1e9, started)
        self.runs.insert(index, run)
        return run

    def _has_room(self, run: Run, time_s: float) -> bool:
        """No run may reach into the paper of another."""
        if len(self.runs) == 1:
            return True
        k = next(k for k in range(len(self.runs) - 1, -1, -1) if self.runs[k] is run)
        after_previous = k == 0 or time_s > self.runs[k - 1].end_s
        return after_previous and (run is self.runs[-1] or time_s < self.runs[k + 1].zero_s)

    def _start(self, run: Run, event: Message, live: bool) -> None:
        if not (new := self._episode(run, event, event["time_s"])):
            return
        is_alarm = new.category in ALARMS
        logged = self.episodes.activate(new) if live and is_alarm else self.episodes.start(new)
        # An alarm from the past must not sound as if it were active. If it is, the next status says so.
        if logged is new and new.end_s is None and not live and (is_alarm or run is not self.runs[-1]):
            self.episodes.end(new, run.end_s, presumed=True)

    def _end(self, run: Run, event: Message) -> None:
        end_s, duration_s = run.zero_s + event["time_s"], fields.within(event.get("duration_s"), TIMES_S[1])
        is_finding = event["category"] == "ctg"
        episode = self.episodes.ended_by(_key(event), end_s, duration_s)
        if not episode and (is_finding or duration_s is not None):  # its start was missed
            start = event if is_finding else event | {"text": ""}
            new = self._episode(run, start, event["time_s"] - (duration_s or 0.0))
            episode = new and self.episodes.start(new)
        if episode:
            self.episodes.end(episode, end_s)
            if is_finding and event.get("text"):
                self.episodes.change(episode, text=fields.text(event["text"]))

    def _episode(self, run: Run, notice: Message, input_s: float) -> LoggedEpisode | None:
        """None if it is not this stay's."""
        key, onset_s = _key(notice), run.zero_s + input_s
        category, name = key[:2]
        text = fields.text(notice.get("text")) or name.replace("_", " ").capitalize()
        earlier = self.header.follows and run is self.runs[0] and onset_s <= run.start_s
        if category == "ctg" and (earlier or (name != "contraction" and self.inherits(run, onset_s))):
            return None  # it was judged against another baby's baseline
        if self.header.vacant and (category == "technical" or earlier):
            return None
        if earlier and category == "patient":  # it may be true of this patient too, and would not be raised again
            text = f"Since before this stay: {text}"
        start_s = max(onset_s, run.start_s if self.header.follows else run.zero_s)
        return LoggedEpisode(*key, text, onset_s, start_s)


def _key(notice: Message) -> Key:
    category, name, lead = (fields.text(notice.get(key)) for key in ("category", "name", "lead"))
    return category, name, lead, fields.fetus(notice.get("heart"))


def _sent_s(message: Message) -> float:
    """On the input's clock. A finding or a settled baseline describes a time that is minutes earlier."""
    return max(message["time_s"], message.get("emitted_s") or -math.inf)


def _started(message: Message) -> float:
    """When the message's run began, had it gone in real time."""
    return message["acquired_ns"] / 1e9 - _sent_s(message)


def _speed(meta: Message) -> float | None:
    speed = meta.get("speed") or 1.0
    return None if math.isinf(speed) else speed if speed > 0 else 1.0


def _encoded(record: Any) -> bytes:
    return json.dumps({name: getattr(record, name) for name in record.__slots__}, separators=(",", ":")).encode()
