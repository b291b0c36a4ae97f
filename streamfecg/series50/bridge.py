"""Answers the host from the messages of one bed."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

from streamfecg.errors import InputError
from streamfecg.series50.blocks import identity_block
from streamfecg.series50.line import HostLine
from streamfecg.series50.trace import OutgoingTrace
from streamfecg.sources.devices.sleep import SleepWatch
from streamfecg.wire.schema import Message
from streamfecg.wire.subscriber import Subscriber

KINDS = ("meta", "status", "rate", "event")
LATE_S = 1.5  # a rate that is this old when it arrives is not passed on
ROLL_CALL_S = 1.5  # every running bed of an endpoint has spoken by this long after the first
TURN_S = 0.02  # between two looks at the serial line
_CATCH_UP_S = 0.1  # an automatic block that is later than this starts a new rhythm, so that none follows in haste


class Bridge:
    """With no `bed`, it takes the endpoint's only one, and raises InputError if there ever is a second."""

    def __init__(self, line: HostLine, bed: str | None, say: Callable[[str], None]) -> None:
        self._line, self._bed, self._say = line, bed, say
        self._trace = OutgoingTrace()
        self._sleep = SleepWatch()  # what waits in the trace grows old while the computer sleeps, too
        self._sure_at = -math.inf if bed else math.inf  # when the choice of the bed is beyond doubt
        self._due = math.inf  # of the next automatic block
        self._was_live: bool | None = None

    def serve(self, feed: Subscriber, stopping: Callable[[], bool]) -> None:
        while not stopping():
            until = min(time.monotonic() + TURN_S, self._due)
            while message := feed.receive(max(0.0, until - time.monotonic())):
                self.hear(message, now := time.monotonic())
                if now >= until:
                    break
            self.answer(time.monotonic())

    def hear(self, message: Message, now: float) -> None:
        bed = message["bed"]
        if bed is None:
            about = f"bed {self._bed!r}" if self._bed else "any bed"
            self._say(f"Nothing yet from {about} on {message['endpoint']}; check the engine, the name and the keys")
            return
        if self._bed is None:
            self._bed, self._sure_at = bed, now + ROLL_CALL_S
        if bed != self._bed:
            raise InputError(f"{message['endpoint']} has the beds {self._bed!r} and {bed!r}; choose one with --bed")
        self._trace.hear(message, now + self._sleep.total_s())

    def answer(self, now: float) -> None:
        """Obeys what the host has sent, and sends the automatic block if it is due."""
        for command in self._line.receive(now):
            if command == b"?C":
                self._due = math.inf
                self._send_block(now)
            elif command == b"G":
                self._due = self._due if math.isfinite(self._due) else now  # a repeated one keeps the rhythm
            elif command == b"H":
                self._due = math.inf
            elif command == b"?I":
                self._line.send(identity_block(self._bed or ""), now)
        if now >= self._due:
            self._send_block(now)
            self._due = (self._due if now - self._due < _CATCH_UP_S else now) + self._trace.period_s

    def _send_block(self, now: float) -> None:
        trace = self._trace if now >= self._sure_at else OutgoingTrace()
        self._line.send(trace.block(now + self._sleep.total_s()), now)
        if trace.live != self._was_live:
            self._say(f"Sending bed {self._bed!r}" if trace.live else "Sending blanks: there are no live rates")
            self._was_live = trace.live
