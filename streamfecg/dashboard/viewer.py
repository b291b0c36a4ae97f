"""One browser's place in the ward's data.

The page asks for each frame once it has the last. So nothing queues for a slow browser, and what it gets is new.
The frames are private to the page and its server.
"""

from __future__ import annotations

import base64
import dataclasses
from dataclasses import dataclass, field
from typing import Any

from streamfecg.dashboard.state import fields
from streamfecg.dashboard.state.bed import BedState, Run
from streamfecg.dashboard.state.history import SLOTS_A_SECOND, RateHistory
from streamfecg.dashboard.state.traces import TraceBuffer
from streamfecg.dashboard.state.ward import WardState

TILE_SLOTS = 20 * 60 * SLOTS_A_SECOND  # what a tile of the ward shows
FRAME_SLOTS = 4 * TILE_SLOTS  # the older rates in one frame: a long history must not hold up the numbers


@dataclass
class _Place:
    """What the page has of one bed."""

    bed: BedState
    first: int = 0  # it has the slots range(first, end)
    end: int = 0
    settled: dict[str, int] = field(default_factory=dict)  # the history's, when it was last sent rates
    revision: int = 0
    run: tuple[object, float | None] | None = None


class Viewer:
    def __init__(self, ward: WardState) -> None:
        self.watched = ""  # the bed whose view is open
        self._ward = ward
        self._lead = ""
        self._places: dict[str, _Place] = {}
        self._traced: tuple[TraceBuffer, str] | None = None
        self._trace_count = 0

    def ask(self, request: dict[str, Any], now: float) -> None:
        self.watched = request["bed"] if isinstance(request.get("bed"), str) else ""
        self._lead = fields.text(request.get("lead"))
        for alarm in map(fields.mapped, fields.listed(request.get("acknowledge"))):
            key, alarm_id = alarm.get("bed"), alarm.get("id")
            if isinstance(key, str) and isinstance(alarm_id, int) and key in self._ward.beds:
                self._ward.beds[key].acknowledge(alarm_id, now)

    def frame(self, now: float) -> dict[str, Any]:
        beds = self._ward.shown()
        self._places = {key: place for key, place in self._places.items() if place.bed is beds.get(key)}
        entries = []
        spare = FRAME_SLOTS
        for key, bed in sorted(beds.items(), key=lambda item: item[0] != self.watched):
            entry = {"key": key, "reset": key not in self._places, **bed.summary(now)}
            place = self._places.setdefault(key, _Place(bed))
            entry["rates"], older = _rates(place, whole=key == self.watched, most_older=spare)
            spare -= older
            if place.run != (run := (bed.runs[-1].id, bed.runs[-1].clock_s)):
                entry["runs"], place.run = [_run(each) for each in bed.runs], run
            if key == self.watched:
                entry["episodes"] = [dataclasses.asdict(each) for each in bed.episodes.changed_since(place.revision)]
                place.revision = bed.episodes.revision
                entry["traces"] = self._traces(bed.traces)
            entries.append(entry)
        if self.watched not in beds:
            self._traced = None
        return {"beds": entries, "unanswered": sorted(self._ward.unanswered)}

    def _traces(self, traces: TraceBuffer) -> dict[str, Any]:
        reset = self._traced != (traces, self._lead)
        news = traces.since(0 if reset else self._trace_count, self._lead)
        self._traced, self._trace_count = (traces, self._lead), traces.count
        return {"reset": reset, **news}


def _rates(place: _Place, whole: bool, most_older: int) -> tuple[list[dict[str, Any]], int]:
    """The new rates, those whose baseline has settled since, and older ones; and the count of the older."""
    history = place.bed.history
    if place.end < max(history.first + 1, history.end - TILE_SLOTS):  # it has none, or is far behind
        place.first = place.end = history.end
    wanted = history.first if whole else max(history.first, history.end - TILE_SLOTS)
    first = min(place.first, max(wanted, place.first - most_older))
    revised = [
        (max(place.settled.get(heart, 0), place.first, history.first), min(end, place.end))
        for heart, end in history.settled.items()
    ]
    spans, older = [(place.end, history.end), *revised, (first, place.first)], place.first - first
    place.first, place.end, place.settled = first, history.end, dict(history.settled)
    return [_span(history, *span) for span in spans if span[0] < span[1]], older


def _span(history: RateHistory, first: int, end: int) -> dict[str, Any]:
    return {"first": first, "codes": base64.b64encode(history.read(first, end)).decode()}


def _run(run: Run) -> dict[str, Any]:
    return {key: getattr(run, key) for key in ("zero_s", "start_s", "end_s", "away_s", "clock_s")}
