"""The ward at work: it hears the engines, asks them for what it missed, and hands its stays to the store."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from collections.abc import Collection
from typing import Any

from streamfecg.dashboard.state.bed import REMINDER_S, BedState
from streamfecg.dashboard.state.ward import WardState
from streamfecg.dashboard.store import Loaded, Store
from streamfecg.wire.schema import KINDS
from streamfecg.wire.subscriber import Subscriber

# Nine messages in ten are traces, so they are received only for the beds that a page shows.
TRACE_KINDS = ("wave", "beat")
ALWAYS_KINDS = tuple(kind for kind in KINDS if kind not in TRACE_KINDS)
REVIEW_S = 0.1
SAVE_S = 1.0
SAVING_S = 1.0  # how long the answer to a person waits for the disk
_FINISHING_S = 5.0
_POLL_S = 0.02  # the wait when no message is there, and the longest stretch of reading when many are

logger = logging.getLogger(__name__)


class Station:
    """`subscriber` takes ALWAYS_KINDS. `own_engine` stands for its one endpoint; see `Settings`."""

    def __init__(self, subscriber: Subscriber, store: Store | None, own_engine: str | None = None) -> None:
        self.store = store
        self._subscriber, self._own_engine = subscriber, own_engine
        loaded, now = store.loaded if store else Loaded(), time.monotonic()
        self.secret = loaded.secret
        self.ward = WardState(now, loaded.stays, loaded.fences, starting=own_engine is not None)
        for bed in self.ward.beds.values():
            if bed.stay.header.id in loaded.discharged:
                bed.discharge(now)
        loaded.stays.clear()  # or they would stay in memory after their discharge
        self._reviewed = self._saved = -math.inf
        self._alarm, self._silenced_until = "", -math.inf
        self._watched: set[BedState] = set()

    async def step(self) -> bool:
        """Does a short stretch of work, and lets the browsers have their turn. Returns whether no message waits."""
        began, drained = time.monotonic(), False
        while not drained and (now := time.monotonic()) - began < _POLL_S:
            malformed = self._subscriber.malformed
            if message := self._subscriber.receive(0):
                message["endpoint"] = self._own_engine or message["endpoint"]
                self.ward.hear(message, now)
            else:
                drained = self._subscriber.malformed == malformed
        if began - self._reviewed > REVIEW_S:
            self._review(time.monotonic())
        if began - self._saved > SAVE_S:
            self.save()
        await asyncio.sleep(_POLL_S if drained else 0)
        return drained

    async def finish(self) -> None:
        """Fetches the end of a run, which a fast replay may have sent faster than it could be read."""
        deadline = time.monotonic() + _FINISHING_S
        while not await self.step() and time.monotonic() < deadline:
            pass
        beds = self.ward.beds.values() if self.store else ()
        for bed in beds:
            bed.missed()
        self._review(time.monotonic())
        while any(bed.catching_up for bed in beds) and time.monotonic() < deadline:
            await self.step()

    def watch(self, keys: Collection[str]) -> None:
        """Says which beds' traces the pages want."""
        watched = {self.ward.beds[key] for key in keys if key in self.ward.beds}
        if watched == self._watched:
            return
        self._subscriber.watch(TRACE_KINDS, [(self._address(bed.endpoint), bed.name) for bed in watched])
        for bed in watched - self._watched:
            bed.traces.forget_waves()  # what is left from the last look would pass for live
        self._watched = watched

    def save(self) -> None:
        self._saved, stays = time.monotonic(), self.ward.stays_to_save()
        if self.store:
            self.store.save(stays)
        for stay in stays:
            stay.saved()

    async def save_now(self) -> None:
        """For what a person has done, which no engine can send again."""
        self.save()
        if self.store and not self.store.problem:
            await asyncio.to_thread(self.store.flush, SAVING_S)

    def summary(self, now: float) -> dict[str, Any]:
        alarm = {"text": self._alarm, "acknowledged": now < self._silenced_until}
        return {"keeps": self.store is not None, "store_alarm": alarm if self._alarm else None}

    def acknowledge_store(self, now: float) -> None:
        """A fault that lasts sounds again. Damage is over once it has been seen."""
        self._silenced_until = now + REMINDER_S["technical"]
        if self.store and self._alarm == self.store.damage:
            self.store.damage = ""

    def _address(self, endpoint: str) -> str:
        return self._subscriber.endpoints[0] if self._own_engine else endpoint

    def _review(self, now: float) -> None:
        self._reviewed = now
        self.ward.review(now)
        for endpoint, bed, since_ns in self.ward.history_to_ask():
            self._subscriber.ask_history(self._address(endpoint), bed, since_ns)
        if not self.store:
            return
        problem = self.store.problem
        alarm = f"Nothing is being saved: {problem}" if problem else self.store.damage
        if alarm != self._alarm:
            if alarm:
                logger.warning("Warning: %s (%s)", alarm, self.store.folder)
            self._alarm, self._silenced_until = alarm, -math.inf
