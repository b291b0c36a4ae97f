"""Patient alarms on the fetal rate, and technical alarms on the leads and the signal."""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamfecg.clinical.persistence import Persistence
from streamfecg.clinical.spell import TICK_S, spoken
from streamfecg.events import Category, Measure, Notice, Rate
from streamfecg.graph import EVENTS, OPTIONAL_EVENTS, Node, Stream

LEAD_OFF = ("flat", "railed", "missing")
RECOVERED_S = 1.0  # a technical alarm clears after this much good signal
NEW_DECELERATION_S = 20.0  # after so long at the baseline, the next fall is another deceleration


@dataclass(slots=True)
class _Alarm:
    category: Category
    name: str
    timing: Persistence
    raised_text: str
    cleared_text: str
    lead: str | None = None
    raised_s: float = 0.0

    def notice(self, rate: Rate, state: str, cleared_text: str = "") -> Notice:
        if state == "start":
            self.raised_s = rate.time_s
            duration_s, text = None, self.raised_text
        else:
            duration_s, text = rate.time_s - self.raised_s, cleared_text or self.cleared_text
        return Notice(rate.time_s, rate.emitted_s, self.category, self.name, state, self.lead, duration_s, text=text)


class _Leads:
    """The status of each lead, and an alarm for each that has ever been off."""

    def __init__(self, delay_s: float) -> None:
        self._delay_s = delay_s
        self._states: dict[str, str] = {}
        self._repeating = False
        self.any_usable = False  # a CTG file has no leads, so never
        self.alarms: dict[str, _Alarm] = {}

    def note(self, notice: Notice) -> None:
        if notice.name == "source_repeating":
            self._repeating = notice.state == "start"
        lead = notice.lead
        if notice.name != "lead" or lead is None:
            return
        self._states[lead] = notice.state
        self.any_usable = any(state not in LEAD_OFF for state in self._states.values())
        if notice.state in LEAD_OFF and lead not in self.alarms:
            texts = f"Lead {lead} is off: check its electrode", f"Lead {lead} is back"
            self.alarms[lead] = _Alarm("technical", "lead_off", Persistence(self._delay_s, RECOVERED_S), *texts, lead)

    def step(self, rate: Rate, found: list[Notice]) -> None:
        for lead, alarm in self.alarms.items():
            if not self._source_at_fault(lead) and (state := alarm.timing.step(self._states[lead] in LEAD_OFF)):
                found.append(alarm.notice(rate, state))

    def _source_at_fault(self, lead: str) -> bool:
        """With no new samples, nothing is known of the electrode."""
        if self._repeating:
            return self._states[lead] == "missing" or not self.any_usable
        return all(state == "missing" for state in self._states.values())


class Alarms(Node):
    """The rates are its clock. `Persistence` times every alarm."""

    inputs = {"rates": EVENTS, "measures": OPTIONAL_EVENTS, "status": OPTIONAL_EVENTS}
    outputs = {"notices": EVENTS}

    @dataclass(frozen=True)
    class Settings:
        low_bpm: float = 110.0
        low_delay_s: float = 60.0
        high_bpm: float = 170.0  # healthy accelerations often pass 160 bpm for a minute
        high_delay_s: float = 60.0
        deceleration_bpm: float = 15.0
        deceleration_delay_s: float = 180.0
        clear_s: float = 5.0
        signal_lost_delay_s: float = 10.0
        acquire_delay_s: float = 30.0
        lead_off_delay_s: float = 2.0
        heart_lost_delay_s: float = 30.0

    def setup(self) -> dict[str, Stream]:
        settings = self.settings
        for name, value in dataclasses.asdict(settings).items():
            if value < 0:
                raise ValueError(f"{name} is {value:g}; it must not be negative")
        if settings.low_bpm >= settings.high_bpm:
            raise ValueError(f"low_bpm ({settings.low_bpm:g}) must be under high_bpm ({settings.high_bpm:g})")
        self._low = self._patient("low_fhr", f"Fetal rate under {settings.low_bpm:g} bpm", settings.low_delay_s)
        self._high = self._patient("high_fhr", f"Fetal rate over {settings.high_bpm:g} bpm", settings.high_delay_s)
        self._deceleration = self._patient(
            "prolonged_deceleration", "Deceleration", settings.deceleration_delay_s, NEW_DECELERATION_S
        )
        self._heart_lost = _Alarm(
            "patient",
            "fetal_heart_lost",
            Persistence(settings.heart_lost_delay_s, settings.clear_s, forget_s=max(settings.clear_s, TICK_S)),
            "The fetal heartbeat can no longer be found: check the fetus",
            "The fetal heartbeat is back",
        )
        lost = Persistence(settings.acquire_delay_s, RECOVERED_S)
        self._signal_lost = _Alarm(
            "technical", "signal_lost", lost, "No fetal heart rate", "The fetal heart rate is back"
        )
        self._leads = _Leads(settings.lead_off_delay_s)
        self._baseline_bpm = math.nan  # the latest that was known
        self._fell_from_bpm = math.nan  # the baseline when the deceleration alarm was raised
        self._followed = False  # whether there has ever been a fetal rate
        self._measures: deque[Measure] = deque()  # waiting for the rate that follows them
        self._status: deque[Notice] = deque()
        return {}

    def process(
        self, rates: Sequence[Rate], measures: Sequence[Measure] = (), status: Sequence[Notice] = ()
    ) -> dict[str, Any]:
        found: list[Notice] = []
        self._measures += measures
        self._status += status
        low_bpm, high_bpm = self.settings.low_bpm, self.settings.high_bpm
        for rate in rates:
            while self._measures and self._measures[0].emitted_s <= rate.emitted_s:
                self._baseline_bpm = self._measures.popleft().values.get("baseline_bpm") or self._baseline_bpm
            while self._status and self._status[0].emitted_s <= rate.emitted_s:
                self._leads.note(self._status.popleft())
            bpm = rate.fhr_bpm
            if bpm is not None and not math.isfinite(bpm):
                bpm = None
            if state := self._low.timing.step(None if bpm is None else bpm < low_bpm):
                found.append(self._low.notice(rate, state))
            if state := self._high.timing.step(None if bpm is None else bpm > high_bpm):
                found.append(self._high.notice(rate, state))
            self._watch_deceleration(rate, bpm, found)
            self._watch_loss(rate, bpm, found)
            if self._leads.alarms:
                self._leads.step(rate, found)
        return {"notices": found}

    def _watch_deceleration(self, rate: Rate, bpm: float | None, found: list[Notice]) -> None:
        """The baseline follows a fall that lasts, but the alarm stays until the rate is back or at least normal."""
        alarm, settings = self._deceleration, self.settings
        if not alarm.timing.raised:
            self._fell_from_bpm = self._baseline_bpm
        fallen, holds = False, None
        if bpm is not None and not math.isnan(self._baseline_bpm):
            fallen = bpm < self._fell_from_bpm - settings.deceleration_bpm
            holds = fallen and bpm < max(settings.low_bpm, self._baseline_bpm - settings.deceleration_bpm)
        if state := alarm.timing.step(holds):
            found.append(alarm.notice(rate, state, "The fetal rate has settled at a lower baseline" if fallen else ""))

    def _watch_loss(self, rate: Rate, bpm: float | None, found: list[Notice]) -> None:
        if bpm is not None and not self._followed:  # the wait for the first rate was no loss
            self._followed = True
            self._signal_lost.timing.forget()
            self._signal_lost.timing.delay_s = self.settings.signal_lost_delay_s
        if state := self._signal_lost.timing.step(bpm is None):
            found.append(self._signal_lost.notice(rate, state))
        # With no usable lead the count stands still: that time neither shows a loss nor excuses one.
        can_tell = bpm is not None or (self._followed and self._leads.any_usable)
        if can_tell and (state := self._heart_lost.timing.step(bpm is None)):
            found.append(self._heart_lost.notice(rate, state))

    def _patient(self, name: str, condition: str, delay_s: float, forget_s: float = math.inf) -> _Alarm:
        timing = Persistence(delay_s, self.settings.clear_s, forget_s)
        return _Alarm("patient", name, timing, f"{condition} for more than {spoken(delay_s)}", f"{condition} has ended")
