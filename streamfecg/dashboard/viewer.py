"""One browser's place in the ward's data.

The page asks for each frame once it has the last. So nothing queues for a slow browser, and what it gets is new.
The frames are private to the page and its server.
"""

from __future__ import annotations

import base64
from dataclasses import dataclass
from typing import Any

from streamfecg.dashboard.state.episodes import LoggedEpisode
from streamfecg.dashboard.state.history import BLOCK_SLOTS, SLOTS_A_SECOND, RateHistory
from streamfecg.dashboard.state.stay import Run, Stay
from streamfecg.dashboard.state.traces import TraceBuffer
from streamfecg.dashboard.state.ward import WardState

TILE_SLOTS = 20 * 60 * SLOTS_A_SECOND  # what a tile of the ward shows
FRAME_SLOTS = 4 * TILE_SLOTS  # the older rates in one frame: a long history must not hold up the numbers
_EPISODE_FIELDS = ("id", "category", "name", "lead", "heart", "text", "start_s", "end_s", "presumed", "superseded")


@dataclass
class Place:
    """What a page has of one stay."""

    stay: Stay
    first: int = 0  # it has the slots range(first, end)
    end: int = 0
    rates_revision: int = 0
    episodes_revision: int = 0
    runs: object = None

    def news(self, whole: bool, most_older: int) -> tuple[dict[str, Any], int]:
        """What the page lacks: for a tile, or with `whole` for the strip. Also the count of older slots in it."""
        stay = self.stay
        rates, older = self._rates(whole, most_older)
        news: dict[str, Any] = {"rates": rates}
        runs = [(run.start_s, run.clock_s) for run in stay.runs], [run.end_s for run in stay.runs[:-1]]
        if runs != self.runs:
            news["runs"], self.runs = [_run(run) for run in stay.runs], runs
        if whole:
            news["episodes"] = [_episode(each) for each in stay.episodes.changed_since(self.episodes_revision)]
            self.episodes_revision = stay.episodes.revision
        return news, older

    def _rates(self, whole: bool, most_older: int) -> tuple[list[dict[str, Any]], int]:
        """The new rates, those that have changed since, and older ones."""
        history = self.stay.history
        blocks = (
            (number * BLOCK_SLOTS, (number + 1) * BLOCK_SLOTS) for number in history.revised_since(self.rates_revision)
        )
        revised = [(max(first, self.first), min(end, self.end)) for first, end in blocks if end > self.first]
        far_behind = self.end < max(history.first + 1, history.end - TILE_SLOTS)
        if far_behind or len(revised) * BLOCK_SLOTS > FRAME_SLOTS:
            self.first, self.end, revised = history.end, history.end, []
        wanted = history.first if whole else max(history.first, history.end - TILE_SLOTS)
        first = min(self.first, max(wanted, self.first - most_older))
        spans, older = [(self.end, history.end), *revised, (first, self.first)], self.first - first
        self.first, self.end, self.rates_revision = first, history.end, history.revision
        return [_span(history, *span) for span in spans if span[0] < span[1]], older


class Viewer:
    def __init__(self, ward: WardState) -> None:
        self.watched = ""  # the bed whose view is open
        self._ward = ward
        self._lead: str | None = ""  # None for all at once
        self._places: dict[str, Place] = {}
        self._traced: tuple[TraceBuffer, str | None] | None = None
        self._trace_count = 0

    def ask(self, request: Any) -> None:
        asked = request if isinstance(request, dict) else {}
        self.watched, lead = (value if isinstance(value := asked.get(key), str) else "" for key in ("bed", "lead"))
        self._lead = None if asked.get("all_leads") is True else lead

    def frame(self, now: float) -> dict[str, Any]:
        beds = self._ward.beds
        self._places = {
            key: place for key, place in self._places.items() if key in beds and place.stay is beds[key].stay
        }
        entries = []
        spare = FRAME_SLOTS
        for key, bed in sorted(beds.items(), key=lambda item: item[0] != self.watched):
            entry = {"key": key, "reset": key not in self._places, **bed.summary(now)}
            news, older = self._places.setdefault(key, Place(bed.stay)).news(key == self.watched, spare)
            spare -= older
            if key == self.watched:
                news |= {"traces": self._traces(bed.traces), "leads": bed.leads.summary(entry["link"] == "live")}
            entries.append(entry | news)
        if self.watched not in beds:
            self._traced = None
        starting = self._ward.starting
        return {"beds": entries, "starting": starting, "unanswered": [] if starting else sorted(self._ward.unanswered)}

    def _traces(self, traces: TraceBuffer) -> dict[str, Any]:
        reset = self._traced != (traces, self._lead)
        news = traces.since(0 if reset else self._trace_count, self._lead)
        self._traced, self._trace_count = (traces, self._lead), traces.count
        return {"reset": reset, **news}


def _span(history: RateHistory, first: int, end: int) -> dict[str, Any]:
    return {"first": first, "codes": base64.b64encode(history.read(first, end)).decode()}


def _run(run: Run) -> dict[str, Any]:
    return {key: getattr(run, key) for key in ("zero_s", "start_s", "end_s", "clock_s", "started", "heard")}


def _episode(episode: LoggedEpisode) -> dict[str, Any]:
    return {key: getattr(episode, key) for key in _EPISODE_FIELDS}
