"""The engine's side of history: each bed's recent rates and events, in pages, and the requests for them."""

from __future__ import annotations

import bisect
import math
import time
import zlib
from collections import deque
from dataclasses import dataclass, field

import msgpack

from streamfecg.wire import schema, validation
from streamfecg.wire.schema import HELD_S, Message, PageRequest

HELD_RATES = 4 * HELD_S  # a fast replay is held for 12 hours of its signal
HELD_BYTES = 16_000_000  # for each bed: three times the usual, against a node that floods it with events
PAGE_BYTES = 60_000  # a page is closed once it has this much, and a larger message is not held
PAGE_INTERVAL_S = 0.005  # between two answers, whoever asks
EAGER_S = 0.25  # after an answer, the next request is looked for more often for this long
MAX_REQUESTS = 256  # waiting at once; further ones are ignored
HELD_TOPICS = tuple(f"{kind}/".encode() for kind in schema.HELD_KINDS)
_PAGE_OVERHEAD_BYTES = 1000  # its objects and its run's `meta`
_NIL = msgpack.packb(None)


@dataclass(slots=True)
class _Payloads:
    """Messages end to end, as they were sent, so that they make a msgpack list with no work for each."""

    count: int = 0
    data: bytearray | bytes = field(default_factory=bytearray)  # bytes once compressed

    def append(self, payload: bytes) -> None:
        self.count += 1
        self.data += payload

    def compress(self) -> None:
        self.data = zlib.compress(self.data, 1)  # what is left is the digits of the numbers: no level gains much

    def packed(self) -> bytes:
        data = zlib.decompress(self.data) if isinstance(self.data, bytes) else self.data
        return msgpack.Packer().pack_array_header(self.count) + data


@dataclass(slots=True)
class _Page:
    run: str | None = None
    meta: bytes = _NIL
    newest_ns: int = 0  # it rises from page to page, even if the clock is set back
    written: float = 0.0  # on the monotonic clock
    rates: _Payloads = field(default_factory=_Payloads)
    events: _Payloads = field(default_factory=_Payloads)

    @property
    def size(self) -> int:
        return len(self.rates.data) + len(self.events.data) + _PAGE_OVERHEAD_BYTES


class _BedArchive:
    """The pages of all runs of one bed, oldest first. The last is open, and the others are compressed."""

    def __init__(self) -> None:
        self._pages: deque[_Page] = deque()
        self._rates = self._bytes = 0  # in the closed pages
        self._dropped_ns: int | None = None

    def keep(self, message: Message, payload: bytes, now: float) -> None:
        page = self._pages[-1] if self._pages else None
        if page is None or page.run != message["run"] or page.size >= PAGE_BYTES:
            page = self._turn_page(message["run"], now)
        if message["kind"] != "meta":
            (page.rates if message["kind"] == "rate" else page.events).append(payload)
            page.newest_ns, page.written = max(page.newest_ns, message["acquired_ns"]), now
        elif page.meta == _NIL:
            page.meta = payload

    def answer(self, request: PageRequest, now: float) -> bytes:
        """The first page with anything from the time that is asked for, or later; else an empty one."""
        self._forget(now)
        pages = self._pages
        index = bisect.bisect_left(pages, request.since_ns, key=lambda page: page.newest_ns)
        page = pages[index] if index < len(pages) else _Page()
        following = PageRequest(request.bed, page.newest_ns + 1).topic.decode() if index + 1 < len(pages) else None
        about = {
            "v": schema.VERSION,
            "bed": request.bed,
            "run": page.run,
            "next": following,
            "dropped_ns": self._dropped_ns,
            "sent_ns": time.time_ns(),
        }
        fields = {name: msgpack.packb(value) for name, value in about.items()}
        fields |= {"meta": page.meta, "rates": page.rates.packed(), "events": page.events.packed()}
        header = msgpack.Packer().pack_map_header(len(fields))
        return b"".join([header, *(part for name, value in fields.items() for part in (msgpack.packb(name), value))])

    def _turn_page(self, run: str, now: float) -> _Page:
        page = _Page(run, written=now)
        if self._pages:
            last = self._pages[-1]
            last.rates.compress()
            last.events.compress()
            self._rates += last.rates.count
            self._bytes += last.size
            page.newest_ns = last.newest_ns + 1
            page.meta = last.meta if last.run == run else _NIL
        self._pages.append(page)
        self._forget(now)
        return page

    def _forget(self, now: float) -> None:
        while self._pages:
            oldest = self._pages[0]
            surplus = self._rates - oldest.rates.count >= HELD_RATES or self._bytes > HELD_BYTES
            if not (surplus or now - oldest.written > HELD_S):
                return
            if len(self._pages) == 1:  # the open one: it keeps its run's `meta`
                if oldest.rates.count or oldest.events.count:
                    self._dropped_ns, oldest.rates, oldest.events = oldest.newest_ns, _Payloads(), _Payloads()
                return
            self._pages.popleft()
            self._rates -= oldest.rates.count
            self._bytes -= oldest.size
            self._dropped_ns = oldest.newest_ns


class Archive:
    """Holds what passes through one endpoint, and answers requests in turn. `now` is the monotonic clock."""

    def __init__(self) -> None:
        self._beds: dict[str, _BedArchive] = {}
        self._requests: dict[PageRequest, None] = {}  # in the order of their arrival
        self._answered = -math.inf

    def keep(self, topic: bytes, payload: bytes, now: float) -> None:
        """Takes a message of one of HELD_TOPICS."""
        if len(payload) > PAGE_BYTES:
            return
        try:
            message = validation.unpack([topic, payload])
        except validation.MalformedError:  # no subscriber took it live either, and it would spoil its page
            return
        if message["bed"] not in self._beds:
            self._beds[message["bed"]] = _BedArchive()
        self._beds[message["bed"]].keep(message, payload, now)

    def ask(self, request: PageRequest) -> None:
        if len(self._requests) < MAX_REQUESTS:
            self._requests[request] = None

    def answer(self, now: float) -> tuple[bytes, bytes] | None:
        """The topic and the payload of one page, if one is due."""
        if not self._requests or now < self._answered + PAGE_INTERVAL_S:
            return None
        request = next(iter(self._requests))
        del self._requests[request]
        self._answered = now
        return request.topic, (self._beds.get(request.bed) or _BedArchive()).answer(request, now)

    def due(self, now: float) -> float:
        """When to look for requests and call `answer` again, so that a fetch does not wait for the next block."""
        return now + PAGE_INTERVAL_S if self._requests or now < self._answered + EAGER_S else math.inf
