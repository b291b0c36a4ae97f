"""The beds of all endpoints."""

from __future__ import annotations

from streamfecg.dashboard.state.bed import BedState
from streamfecg.dashboard.state.history import HISTORY_S
from streamfecg.wire.schema import KINDS, Message

MAX_BEDS = 512


class WardState:
    """A bed is known by its endpoint and its name, so that two engines' "bed 1" are never mixed."""

    def __init__(self) -> None:
        self.beds: dict[str, BedState] = {}
        self.unanswered: set[str] = set()  # the endpoints from which nothing has come yet

    def hear(self, message: Message, now: float) -> None:
        """Takes a message or a report of the Subscriber."""
        kind, endpoint, name = message["kind"], message["endpoint"], message["bed"]
        if name is None:
            self.unanswered.add(endpoint)
            return
        self.unanswered.discard(endpoint)
        key = f"{endpoint} {name}"
        if kind == "stale" and message["reason"] != "late":
            return  # a bed times its own silence
        if key not in self.beds:
            if len(self.beds) >= MAX_BEDS:
                del self.beds[min(self.beds, key=lambda other: self.beds[other].heard)]
            self.beds[key] = BedState(endpoint, name, now)
        if kind in KINDS:
            self.beds[key].hear(message, now)
        elif kind in ("stale", "fresh"):
            self.beds[key].late = kind == "stale"

    def review(self, now: float) -> None:
        for key, bed in list(self.beds.items()):
            if now - bed.heard > HISTORY_S:
                del self.beds[key]
            elif bed.runs:
                bed.review(now)

    def shown(self) -> dict[str, BedState]:
        return {key: bed for key, bed in self.beds.items() if bed.runs}
