"""Notices what one bed's messages do not say: gaps, restarts and stale data."""

from __future__ import annotations

import math
import time

from streamfecg.wire.schema import KINDS, Message

_CLOCK_DRIFT = 1e-3  # two machines' clocks part more slowly than this


class Continuity:
    """`now` is always the subscriber's monotonic clock."""

    def __init__(self, endpoint: str, bed: str | None, stale_s: float, same_clock: bool, now: float) -> None:
        self._about = {"endpoint": endpoint, "bed": bed}
        self._stale_s = stale_s
        self._same_clock = same_clock
        self._heard = now
        self._run: object = None
        self._next_seq: dict[str, int] = {}
        self._ended = False
        self._stale: str | None = None  # the reason
        self._least_lag_s = math.inf
        self._acquired_s = 0.0

    def hear(self, message: Message, now: float) -> list[Message]:
        """The reports that go before this message."""
        reports = []
        kind, seq = message["kind"], message["seq"]
        if message["run"] != self._run:
            if self._run is not None:
                reports.append(self._report("restart", run=message["run"]))
            self._run, self._next_seq, self._ended = message["run"], {}, False
        missed = seq - self._next_seq.get(kind, seq)
        if missed > 0:
            reports.append(self._report("gap", of=kind, missed=missed))
        if kind in KINDS:  # there is no end to the others
            self._next_seq[kind] = seq + 1
        self._least_lag_s += _CLOCK_DRIFT * (now - self._heard)
        self._heard = now
        if kind == "status":
            self._ended = message.get("state") == "ended"
        if kind in ("beat", "rate", "wave"):
            late = self._age_s(message["acquired_ns"] / 1e9, now) > self._stale_s
            return reports + self._become("late" if late else None)
        # The other kinds need not follow from new input, so they do not show whether it is late.
        return reports if self._stale == "late" else reports + self._become(None)

    def check_silence(self, now: float) -> list[Message]:
        if now - self._heard <= self._stale_s:
            return []
        return self._become("ended" if self._ended else "silent")

    def _age_s(self, acquired_s: float, now: float) -> float:
        if self._same_clock:
            return time.time() - acquired_s
        # Another machine's clock may be set wrong, so age counts from the promptest message so far.
        clock_set_back = acquired_s < self._acquired_s
        self._least_lag_s = now - acquired_s if clock_set_back else min(self._least_lag_s, now - acquired_s)
        self._acquired_s = acquired_s
        return now - acquired_s - self._least_lag_s

    def _become(self, stale: str | None) -> list[Message]:
        if stale == self._stale:
            return []
        self._stale = stale
        return [self._report("stale", reason=stale) if stale else self._report("fresh")]

    def _report(self, kind: str, **fields: object) -> Message:
        return {"kind": kind, **self._about, **fields}
