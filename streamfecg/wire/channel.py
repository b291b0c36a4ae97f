"""One bed's messages, for one run."""

from __future__ import annotations

import secrets
import time
from collections.abc import Iterable, Sequence

from streamfecg.events import Notice, Rate
from streamfecg.graph import Event
from streamfecg.wire import schema
from streamfecg.wire.publisher import Publisher
from streamfecg.wire.schema import Message

AlarmKey = tuple[str, str | None, str | None]  # name, lead and heart


class Channel:
    """Wraps events in the envelope, and remembers what a newcomer has to be told.

    Its owner keeps `time_s` and `acquired_ns` up to date, and passes new subscriptions to `greet`.
    """

    def __init__(self, publishers: Sequence[Publisher], bed: str) -> None:
        self.bed = schema.check_bed_name(bed)
        self.run = secrets.token_hex(8)
        self.time_s = 0.0
        self.acquired_ns = time.time_ns()
        self.tracking = "acquiring"
        self.tracking2: str | None = None  # of the second twin, if `meta` says that there is one
        self.leads: dict[str, str] = {}
        self.alarms: dict[AlarmKey, Notice] = {}  # the active ones
        self._uterus: Notice | None = None  # the latest state of the uterine trace
        self._publishers = publishers
        self._topics = {kind: schema.topic(kind, bed) for kind in schema.KINDS}
        self._counts = dict.fromkeys(schema.KINDS, 0)
        self._pack = schema.packer().pack
        self._meta: Message | None = None
        self._recorded_rates = False  # a CTG has no detector to say whether it is tracking
        self._health: Message | None = None

    def describe(self, meta: Message) -> None:
        self._meta = meta
        self._recorded_rates = bool(meta.get("ctg"))
        if meta.get("fetuses") == 2:
            self.tracking2 = self.tracking2 or "acquiring"
        self.send("meta", {**meta, "history_s": schema.HELD_S})

    def heartbeat(self, health: Message) -> None:
        """Sends `status`: the engine's health, and the present state, so that a missed event hides nothing."""
        self._health = health
        alarms = [schema.fields_of(alarm) for alarm in self.alarms.values()]
        tracking = {"tracking": self.tracking} | ({"tracking2": self.tracking2} if self.tracking2 else {})
        uterus = self._uterus and schema.fields_of(self._uterus)
        self.send("status", {**health, **tracking, "leads": self.leads, "alarms": alarms, "uterus": uterus})

    def fail(self, cause: str, for_good: bool = False) -> None:
        """The bed has stopped working: blanks its rates and raises the alarm. Repeat it as the heartbeat."""
        self.acquired_ns = time.time_ns()
        now_s = self.time_s
        alarm = Notice(now_s, now_s, "technical", "bed_failed", "start", text=f"Monitoring has stopped: {cause}")
        if (alarm.name, None, None) not in self.alarms:
            self.publish([alarm, self.blank_rate(now_s, now_s)])
        self.alarms[alarm.name, None, None] = alarm
        self.tracking, self.tracking2, self.leads = "lost", self.tracking2 and "lost", {}
        self._uterus = None
        totals = {name: (self._health or {}).get(name, 0) for name in ("lost_samples", "corrupt_bytes", "overruns")}
        state = "ended" if for_good else "failed"
        self.heartbeat(totals | {"state": state, "load": 0.0, "queue_ms": 0.0, "placement": None})

    def blank_rate(self, time_s: float, emitted_s: float) -> Rate:
        return Rate(time_s, emitted_s, None, None, 0.0, "lost", state2=self.tracking2 and "lost")

    def greet(self, prefixes: Sequence[bytes]) -> None:
        """Repeats `meta` and `status` if any of these new subscriptions covers them."""
        if self._meta is not None and self._topics["meta"].startswith(tuple(prefixes)):
            self.describe(self._meta)
        if self._health is not None and self._topics["status"].startswith(tuple(prefixes)):
            self.heartbeat(self._health)

    def publish(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, Notice):
                self._remember(event)
            elif isinstance(event, Rate) and self._recorded_rates:
                self.tracking, self.tracking2 = event.state, event.state2
            kind = schema.kind_of(event)
            if self.wanted(kind):
                self.send(kind, schema.fields_of(event))
            else:
                self.skip(kind)

    def wanted(self, kind: str) -> bool:
        """By a subscriber, or for the history."""
        topic = self._topics[kind]
        return kind in schema.HELD_KINDS or any(publisher.wants(topic) for publisher in self._publishers)

    def skip(self, kind: str) -> None:
        """Counts a message that nobody subscribes to, so that one who was away can tell what it missed."""
        self._counts[kind] += 1

    def send(self, kind: str, fields: Message) -> None:
        payload = self._pack(
            {
                "time_s": self.time_s,
                **fields,
                "v": schema.VERSION,
                "bed": self.bed,
                "run": self.run,
                "seq": self._counts[kind],
                "acquired_ns": self.acquired_ns,
            }
        )
        self._counts[kind] += 1
        for publisher in self._publishers:
            publisher.send(self._topics[kind], payload)

    def _remember(self, notice: Notice) -> None:
        if notice.category in ("patient", "technical"):
            if notice.state == "end":
                self.alarms.pop((notice.name, notice.lead, notice.heart), None)
            else:
                self.alarms[notice.name, notice.lead, notice.heart] = notice
        elif notice.category == "state" and notice.name == "tracking":
            self.tracking = notice.state
        elif notice.category == "state" and notice.name == "tracking2":
            self.tracking2 = notice.state
        elif notice.category == "state" and notice.name == "uterus":
            self._uterus = notice
        elif notice.category == "state" and notice.name == "lead" and notice.lead is not None:
            self.leads[notice.lead] = notice.state
