"""One bed's samples on their way to the host. `now` is always the monotonic clock plus the time slept."""

from __future__ import annotations

import math
from collections import deque

from streamfecg.series50.blocks import SAMPLES, Tick, ctg_block
from streamfecg.wire.schema import Message

RESERVE = 4  # samples that stay behind after a block, so that a late one costs no blank
MOST_WAITING = 14
OLDEST_S = 3.5  # no sample goes out that has waited longer
HASTY_S = 0.6  # a request this soon after the last is not for the next second
REPEAT_S = 1.5  # for this long, a hasty request may get the last block again
STRETCH = 0.005  # of the second between automatic blocks, for each sample of reserve too few or too many


class OutgoingTrace:
    """Samples come at the pace of the engine's clock and leave at the host's, so about a second of them waits here."""

    def __init__(self) -> None:
        self.live = False  # the last block had samples
        self._waiting: deque[tuple[float, Tick]] = deque(maxlen=MOST_WAITING + 1)  # with their times of arrival
        self._asked = -math.inf
        self._late = False
        self._begin_run(None)

    def _begin_run(self, run: object) -> None:
        """A new run may be another patient's, so nothing of the last one is kept."""
        self._run = run
        self._waiting.clear()
        self._block, self._taken = b"", -math.inf
        self._next_tick: int | None = None
        self._coinciding: set[str | None] = set()  # the twins whose rate is the mother's; None for a single fetus
        self._operative = True
        self.live = self._twins = self._recorded = False

    @property
    def period_s(self) -> float:
        """Until the next automatic block. It follows the engine's clock, so that no sample is ever lost to drift."""
        return 1 - STRETCH * (len(self._waiting) - RESERVE) if self.live else 1.0

    def hear(self, message: Message, now: float) -> None:
        """Takes a message or a report about the bed."""
        kind = message["kind"]
        if kind in ("stale", "fresh"):
            self._late = message.get("reason") == "late"
        elif kind in ("meta", "status", "event", "rate") and message["run"] != self._run:
            self._begin_run(message["run"])
        if kind == "rate":
            self._hear_rate(message, now)
        elif kind == "meta":
            self._recorded = message.get("ctg", False)
            self._twins |= message.get("fetuses") == 2
        elif kind == "status":
            self._operative = message.get("state") == "running"
            self._coinciding = {alarm.get("heart") for alarm in message.get("alarms", ()) if _is_coincidence(alarm)}
        elif kind == "event" and _is_coincidence(message):
            (self._coinciding.discard if message.get("state") == "end" else self._coinciding.add)(message.get("heart"))

    def block(self, now: float) -> bytes:
        """The next second, or a blank one while too little is waiting."""
        waiting = self._waiting
        hasty, self._asked = now - self._asked < HASTY_S, now
        if len(waiting) > MOST_WAITING or (waiting and now - waiting[0][0] > OLDEST_S):  # skip to the present
            while len(waiting) > SAMPLES + RESERVE or (waiting and now - waiting[0][0] > OLDEST_S):
                waiting.popleft()
        if hasty and self.live and len(waiting) < SAMPLES + RESERVE and now - self._taken < REPEAT_S:
            return self._block
        self.live = len(waiting) >= SAMPLES + (0 if self.live else RESERVE)
        ticks = [waiting.popleft()[1] if self.live else Tick() for _ in range(SAMPLES)]
        self._block, self._taken = ctg_block(ticks, self._twins, self._recorded), now
        return self._block

    def _hear_rate(self, rate: Message, now: float) -> None:
        tick = round(SAMPLES * rate["time_s"])
        missed = 0 if self._next_tick is None else tick - self._next_tick
        if missed < 0:
            return
        self._next_tick = tick + 1
        self._twins |= rate.get("state2") is not None
        if self._late:
            self._waiting.clear()
            return
        self._waiting.extend([(now, Tick())] * min(missed, MOST_WAITING))
        self._waiting.append((now, Tick.of(rate, bool(self._coinciding), self._operative)))


def _is_coincidence(notice: Message) -> bool:
    return (notice["category"], notice["name"]) == ("technical", "coincidence")
