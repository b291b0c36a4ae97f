"""A subscriber's connection to one endpoint. `now` is always the monotonic clock."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import zmq

from streamfecg.errors import InputError
from streamfecg.wire import schema
from streamfecg.wire.catch_up import CatchUp
from streamfecg.wire.endpoints import Endpoint
from streamfecg.wire.resolver import Resolver

QUEUE_MESSAGES = 50_000  # room for a replay at full speed
REDIAL_S = 5.0


class Link:
    """`options` are further socket options: those of CURVE."""

    def __init__(self, name: str, options: dict[int, bytes], prefixes: Sequence[bytes]) -> None:
        self.name, self.endpoint = name, Endpoint.parse(name)
        if name.startswith("tcp://") and "*" in name:
            raise InputError(f"cannot connect to {name}: name the engine's host and port in place of *")
        self.socket: Any = None
        self.heard = 0.0
        self.catch_up = CatchUp()
        self.resolver = Resolver(self.endpoint)
        self._options, self._prefixes = options, prefixes
        self._added: set[bytes] = set()
        self._address: str | None = None  # the one that the socket is connected to
        self._dialled = 0.0

    def dial(self, context: Any, now: float) -> None:
        """Replaces the socket. Until a host name is resolved, the new one is connected to nothing."""
        if self.socket is not None:
            self.socket.close(linger=0)
        self.socket = socket = context.socket(zmq.SUB)
        self._dialled = now
        socket.setsockopt(zmq.RCVHWM, QUEUE_MESSAGES)
        socket.setsockopt(zmq.MAXMSGSIZE, schema.MAX_BYTES)
        socket.setsockopt(zmq.IPV6, self.endpoint.ipv6)
        for option, value in self._options.items():
            socket.setsockopt(option, value)
        for prefix in (*self._prefixes, *self._added):
            socket.subscribe(prefix)
        if self.catch_up.asked:
            socket.subscribe(self.catch_up.asked.topic)
        self._address = self.resolver.after(self._address)
        if self._address:
            try:
                socket.connect(self._address)
            except zmq.ZMQError as error:
                raise InputError(f"cannot connect to {self.name}: name the engine's host and port") from error

    def maintain(self, context: Any, now: float) -> None:
        """Call it now and then."""
        if self.socket.poll(0):  # what it waits for may be in the queue
            return
        # ZeroMQ does not notice a cut link, and gives up for good after a refused key or an oversized message.
        if now - max(self.heard, self._dialled) > REDIAL_S:
            self.dial(context, now)
            self.resolver.refresh()
        elif self.heard < self._dialled and self.resolver.addresses and self._address not in self.resolver.addresses:
            self.dial(context, now)
        elif self.catch_up.overdue(now):
            self.ask(now)

    def add_topics(self, topics: set[bytes]) -> None:
        """In place of those that were added before."""
        for topic in topics - self._added:
            self.socket.subscribe(topic)
        for topic in self._added - topics:
            self.socket.unsubscribe(topic)
        self._added = topics

    def ask(self, now: float) -> None:
        """Withdraws the last request for history, and makes the next."""
        if self.catch_up.asked:
            self.socket.unsubscribe(self.catch_up.asked.topic)
        if request := self.catch_up.next_request(now):
            self.socket.subscribe(request.topic)
