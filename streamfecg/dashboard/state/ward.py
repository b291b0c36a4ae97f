"""The beds of all endpoints."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator

from streamfecg.dashboard.state.bed import BedState
from streamfecg.dashboard.state.stay import Header, Stay
from streamfecg.wire.schema import KINDS, Message

MAX_BEDS = 512


class WardState:
    """A bed is known by its endpoint and its name, so that two engines' "bed 1" are never mixed.

    `fences` are those of the stored stays. Without them nothing is known of earlier discharges, and so nothing from
    before `now` is caught up. `starting` says that the engine is on its way.
    """

    def __init__(
        self,
        now: float,
        stays: Iterable[Stay] = (),
        fences: dict[str | int, float] | None = None,
        starting: bool = False,
        wall: Callable[[], float] = time.time,
    ) -> None:
        self.unanswered: set[str] = set()  # the endpoints from which nothing has come yet
        self.starting = starting
        self._wall = wall
        self._blind_since = now if fences is None else None
        self._fences = {} if fences is None else fences
        self._closed: list[Stay] = []  # until the store has them
        self.beds = {
            _key(stay.header.engine, stay.header.bed): BedState(stay, now, wall, self._successor, starting)
            for stay in stays
        }

    def hear(self, message: Message, now: float) -> None:
        """Takes a message, a page of history or a report of the Subscriber."""
        kind, endpoint, name = message["kind"], message["endpoint"], message["bed"]
        if name is None:
            self.unanswered.add(endpoint)
            return
        self.unanswered.discard(endpoint)
        self.starting = False
        bed = self.beds.get(_key(endpoint, name))
        if kind == "stale" and message["reason"] != "late":
            return  # a bed times its own silence
        if kind in KINDS:
            (bed or self._add(endpoint, name, now)).hear(message, now)
        elif kind in ("stale", "fresh"):
            (bed or self._add(endpoint, name, now)).late = kind == "stale"
        elif bed and kind == "history":
            bed.catch_up(message)
        elif bed and kind == "gap" and message["of"] in ("rate", "event"):
            bed.missed()

    def review(self, now: float) -> None:
        for key, bed in list(self.beds.items()):
            if bed.abandoned(now):
                self._close(self.beds.pop(key).stay)
            else:
                bed.review(now)

    def history_to_ask(self) -> Iterator[tuple[str, str, int]]:
        """The endpoint, the bed and the time of each question for the engines."""
        for bed in self.beds.values():
            if (since_ns := bed.history_to_ask()) is not None:
                yield bed.endpoint, bed.name, since_ns

    def stays_to_save(self) -> list[Stay]:
        closed, self._closed = self._closed, []
        return closed + [bed.stay for bed in self.beds.values()]

    def bed_of(self, stay_id: str) -> BedState | None:
        return next((bed for bed in self.beds.values() if bed.stay.header.id == stay_id), None)

    def _add(self, endpoint: str, name: str, now: float) -> BedState:
        if len(self.beds) >= MAX_BEDS:
            self._close(self.beds.pop(min(self.beds, key=lambda key: _worth(self.beds[key]))).stay)
        if self._blind_since is None:
            header = Header(endpoint, name, self._wall(), since_ns=0)
        else:
            header = Header(endpoint, name, self._wall() - (now - self._blind_since))
        bed = BedState(Stay(header, self._fences), now, self._wall, self._successor)
        self.beds[_key(endpoint, name)] = bed
        return bed

    def _close(self, stay: Stay) -> None:
        stay.close(self._wall())
        self._closed.append(stay)
        self._fences.update({run.id: run.end_s - run.zero_s for run in stay.runs})

    def _successor(self, stay: Stay, header: Header) -> Stay:
        self._close(stay)
        return Stay(header, self._fences)


def _key(endpoint: str, name: str) -> str:
    return f"{endpoint} {name}"


def _worth(bed: BedState) -> tuple[bool, bool, float]:
    return bool(bed.stay.episodes.unseen), bed.stay.header.admitted, bed.heard
