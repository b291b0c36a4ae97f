"""The subscriber's side of history: pulls pages from one engine, one at a time."""

from __future__ import annotations

from streamfecg.wire import schema
from streamfecg.wire.schema import Message, PageRequest

REPEAT_S = 2.0  # a request with no answer after this long is made again
LONGEST_REPEAT_S = 60.0  # each repeat waits twice as long, or a slow link would fill up with pages
RECOVERY = 0.9  # each answer shortens the wait by this factor


class CatchUp:
    """Beds take turns, so that one bed's short gap does not wait for another's twelve hours."""

    def __init__(self) -> None:
        self.asked: PageRequest | None = None
        self._asked_at = 0.0
        self._patience_s = REPEAT_S
        self._since_ns: dict[str, int] = {}  # what is still wanted of each bed, in the order of their turns

    def want(self, bed: str, since_ns: int) -> None:
        self._since_ns[bed] = min(since_ns, self._since_ns.get(bed, since_ns))

    def next_request(self, now: float) -> PageRequest | None:
        """Ends the present turn, and begins the next if anything is wanted."""
        patience_s = self._patience_s * (2 if self.overdue(now) else RECOVERY)
        self._patience_s = min(max(patience_s, REPEAT_S), LONGEST_REPEAT_S)
        if self.asked and self.asked.bed in self._since_ns:
            self._since_ns[self.asked.bed] = self._since_ns.pop(self.asked.bed)
        self.asked = next((PageRequest(*wanted) for wanted in self._since_ns.items()), None)
        self._asked_at = now
        return self.asked

    def overdue(self, now: float) -> bool:
        return self.asked is not None and now - self._asked_at > self._patience_s

    def accept(self, topic: bytes, page: Message) -> bool:
        """Whether this is the page that is awaited. If so, it notes what is still to come."""
        asked = self.asked
        if asked is None or topic != asked.topic or asked.since_ns != self._since_ns[asked.bed]:
            return False
        if following := page["next"] and schema.read_request(page["next"].encode()):
            self._since_ns[asked.bed] = following.since_ns
        else:
            del self._since_ns[asked.bed]
        return True
