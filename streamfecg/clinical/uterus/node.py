"""The node that gives the lower half of a CTG."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamfecg.clinical.uterus.activity import (
    BREATHING,
    FILTERED,
    KNOWN,
    LEARNING,
    LOST,
    MOVEMENT,
    STATES,
    STEP_S,
    steps,
)
from streamfecg.clinical.uterus.contractions import Contractions, Frequency
from streamfecg.clinical.uterus.ehg import Ehg
from streamfecg.clinical.uterus.toco import Toco
from streamfecg.events import Notice
from streamfecg.graph import EVENTS, NEVER, OPTIONAL_SIGNAL, Array, Event, Node, Stream

TRACE_HZ = 4
MEASURE_S = 30.0
MIN_LEADS_HZ, MIN_TOCO_HZ = 50, 1
TEXTS = {
    KNOWN: "Uterine activity is shown, from {source}.",
    LEARNING: "Uterine activity is unknown: its resting level is still being learned.",
    FILTERED: "Uterine activity is unknown: the leads hold too little from 0.2 to 1 Hz, "
    "as when the recorder filters that band away. Set its high-pass filter to 0.1 Hz or less, or use a tocometer.",
    LOST: "Uterine activity is unknown: there is no signal from {source}.",
    MOVEMENT: "Uterine activity is unknown: movement or a loose electrode hides it.",
    BREATHING: "Uterine activity is unknown: heavy breathing hides it.",
}


class Uterus(Node):
    """Gives uterine activity from 0 to 100 at 4 Hz, NaN when unknown, and finds contractions and tachysystole.

    It reads `toco` when that is connected, else the raw `leads`. With neither it has no trace.
    """

    inputs = {"leads": OPTIONAL_SIGNAL, "toco": OPTIONAL_SIGNAL}
    outputs = {"activity": OPTIONAL_SIGNAL, "notices": EVENTS, "measures": EVENTS}

    def setup(self, leads: Stream | None = None, toco: Stream | None = None) -> dict[str, Stream]:
        self._sensor: Ehg | Toco | None = None
        if (stream := toco or leads) is None:
            return {}
        if toco and (toco.width != 1 or toco.fs < MIN_TOCO_HZ):
            raise ValueError(f"toco must be one channel at {MIN_TOCO_HZ:g} Hz or more")
        if not toco and stream.fs < MIN_LEADS_HZ:
            raise ValueError(f"it needs leads at {MIN_LEADS_HZ} Hz or more, not {stream.fs:g}")
        self._sensor = Toco() if toco else Ehg(stream.fs, stream.width)
        self._source = "the tocometer" if toco else "the abdominal leads"
        self._stream = stream
        self._contractions, self._frequency = Contractions(self._sensor.lag_s), Frequency()
        self._taken = self._steps = self._ticks = 0
        self._step_at = self._sample_at(STEP_S)
        self._trace = [math.nan] * (1 + round(STEP_S * TRACE_HZ))  # decided, and not yet due
        self._activity, self._state = math.nan, -1
        delay, hold = (math.ceil(samples * TRACE_HZ / stream.fs) for samples in (stream.delay, stream.hold))
        return {"activity": Stream(TRACE_HZ, ("activity",), delay, hold)}

    def process(self, leads: Array | None = None, toco: Array | None = None) -> dict[str, Any]:
        block = leads if toco is None else toco
        if block is None or self._sensor is None:
            return {}
        outputs: dict[str, Any] = {}
        while len(block) > (before := self._step_at - self._taken):
            self._sensor.add(block[: before + 1])
            block, self._taken = block[before + 1 :], self._step_at + 1
            for event in self._step(*self._sensor.step()):
                outputs.setdefault("notices" if isinstance(event, Notice) else "measures", []).append(event)
        if len(block):
            self._sensor.add(block)
            self._taken += len(block)
        if (due := math.floor((self._taken - 1) / self._stream.fs * TRACE_HZ) + 1 - self._ticks) > 0:
            outputs["activity"] = np.array(self._trace[:due])[:, None]
            del self._trace[:due]
            self._ticks += due
        return outputs

    def quiet_until_s(self) -> float:
        return self._stream.ready_s(self._step_at) if self._sensor else NEVER

    def flush(self) -> dict[str, Any]:
        if self._sensor is None:
            return {}
        now_s = self._taken / self._stream.fs
        found = self._contractions.close(now_s)
        return {"notices": found + self._frequency.step(now_s, False, found) + self._frequency.close(now_s)}

    def _sample_at(self, time_s: float) -> int:
        return math.ceil(time_s * self._stream.fs)

    def _step(self, state: int, reading: float) -> list[Event]:
        self._steps += 1
        now_s = self._stream.ready_s(self._step_at)
        self._step_at = self._sample_at((self._steps + 1) * STEP_S)
        activity = min(max(reading, 0.0), 100.0) if state == KNOWN else None
        self._draw(math.nan if activity is None else activity)
        events: list[Event] = []
        if state != self._state:
            self._state = state
            events.append(
                Notice(now_s, now_s, "state", "uterus", STATES[state], text=TEXTS[state].format(source=self._source))
            )
        found = self._contractions.step(now_s, activity)
        events += found + self._frequency.step(now_s, activity is not None, found)
        if self._steps % steps(MEASURE_S) == 0:
            events.append(self._frequency.measure(now_s))
        return events

    def _draw(self, activity: float) -> None:
        """The trace of the next step: a straight line to the new value."""
        last, count = activity if math.isnan(self._activity) else self._activity, round(STEP_S * TRACE_HZ)
        self._trace += [last + (activity - last) * k / count for k in range(1, count + 1)]
        self._activity = activity
