"""Patient alarms on the fetal rate, and technical alarms on the leads and the signal."""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamfecg.clinical.ctg.trace import TICK_S
from streamfecg.clinical.spell import Spell, spoken
from streamfecg.events import Category, Measure, Notice, Rate
from streamfecg.graph import EVENTS, OPTIONAL_EVENTS, Node, Stream

LEAD_OFF = ("flat", "railed", "missing")
FORGET_S = 60.0  # after so long a blank, a patient alarm's delay starts again
RECOVERED_S = 1.0  # a technical alarm clears after this much good signal


@dataclass(slots=True)
class _Alarm:
    category: Category
    name: str
    spell: Spell
    raised_text: str
    cleared_text: str
    lead: str | None = None
    raised_s: float = 0.0

    def step(self, rate: Rate, holds: bool | None, found: list[Notice]) -> None:
        state = self.spell.step(rate.time_s, TICK_S, holds)
        if state is None:
            return
        if state == "start":
            self.raised_s = rate.time_s
            duration_s, text = None, self.raised_text
        else:
            duration_s, text = rate.time_s - self.raised_s, self.cleared_text
        found.append(
            Notice(rate.time_s, rate.emitted_s, self.category, self.name, state, self.lead, duration_s, text=text)
        )


class Alarms(Node):
    """The rates are its clock. A blank rate neither counts towards a patient alarm nor clears one."""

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

    def setup(self) -> dict[str, Stream]:
        settings = self.settings
        for name, value in dataclasses.asdict(settings).items():
            if value < 0:
                raise ValueError(f"{name} is {value:g}; it must not be negative")
        if settings.low_bpm >= settings.high_bpm:
            raise ValueError(f"low_bpm ({settings.low_bpm:g}) must be under high_bpm ({settings.high_bpm:g})")
        self._low = self._patient("low_fhr", f"Fetal rate under {settings.low_bpm:g} bpm", settings.low_delay_s)
        self._high = self._patient("high_fhr", f"Fetal rate over {settings.high_bpm:g} bpm", settings.high_delay_s)
        self._deceleration = self._patient("prolonged_deceleration", "Deceleration", settings.deceleration_delay_s)
        lost = Spell(settings.acquire_delay_s, RECOVERED_S, math.inf)
        self._lost = _Alarm("technical", "signal_lost", lost, "No fetal heart rate", "The fetal heart rate is back")
        self._lead_alarms: dict[str, _Alarm] = {}  # of each lead that has ever been off
        self._lead_states: dict[str, str] = {}
        self._baseline_bpm: float | None = None
        self._measures: deque[Measure] = deque()  # waiting for the rate that follows them
        self._status: deque[Notice] = deque()
        return {}

    def process(
        self, rates: Sequence[Rate], measures: Sequence[Measure] = (), status: Sequence[Notice] = ()
    ) -> dict[str, Any]:
        found: list[Notice] = []
        self._measures.extend(measures)
        self._status.extend(status)
        settings = self.settings
        for rate in rates:
            while self._measures and self._measures[0].emitted_s <= rate.emitted_s:
                self._baseline_bpm = self._measures.popleft().values.get("baseline_bpm", self._baseline_bpm)
            while self._status and self._status[0].emitted_s <= rate.emitted_s:
                self._note_lead(self._status.popleft())
            bpm = rate.fhr_bpm
            low = high = fallen = None
            if bpm is not None and math.isfinite(bpm):
                low, high = bpm < settings.low_bpm, bpm > settings.high_bpm
                if self._baseline_bpm is not None:
                    fallen = bpm < self._baseline_bpm - settings.deceleration_bpm
                self._lost.spell.delay_s = settings.signal_lost_delay_s
            self._low.step(rate, low, found)
            self._high.step(rate, high, found)
            self._deceleration.step(rate, fallen, found)
            self._lost.step(rate, low is None, found)
            self._watch_leads(rate, found)
        return {"notices": found}

    def _watch_leads(self, rate: Rate, found: list[Notice]) -> None:
        # With no samples at all the fault is in the source, and nothing is known of the electrodes.
        if any(state != "missing" for state in self._lead_states.values()):
            for lead, alarm in self._lead_alarms.items():
                alarm.step(rate, self._lead_states[lead] in LEAD_OFF, found)

    def _patient(self, name: str, condition: str, delay_s: float) -> _Alarm:
        spell = Spell(delay_s, self.settings.clear_s, FORGET_S, outlasts_blanks=True)
        return _Alarm("patient", name, spell, f"{condition} for more than {spoken(delay_s)}", f"{condition} has ended")

    def _note_lead(self, notice: Notice) -> None:
        lead = notice.lead
        if notice.name != "lead" or lead is None:
            return
        self._lead_states[lead] = notice.state
        if notice.state in LEAD_OFF and lead not in self._lead_alarms:
            spell = Spell(self.settings.lead_off_delay_s, RECOVERED_S, math.inf)
            texts = f"Lead {lead} is off: check its electrode", f"Lead {lead} is back"
            self._lead_alarms[lead] = _Alarm("technical", "lead_off", spell, *texts, lead)
