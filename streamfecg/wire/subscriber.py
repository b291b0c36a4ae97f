"""Receives the messages of one or more engines."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import zmq

from streamfecg.errors import InputError
from streamfecg.wire import keys, schema, validation
from streamfecg.wire.continuity import Continuity
from streamfecg.wire.endpoints import DEFAULT
from streamfecg.wire.link import Link
from streamfecg.wire.schema import Message

MAX_BEDS = 4096  # for each endpoint
_CHECK_S = 0.1
_LOOK_UP_S = 0.2  # how long the constructor waits for host names; slower ones are connected later
_READABLE = int(zmq.POLLIN)


class Subscriber:
    """Yields messages as dicts, each with its `kind` and `endpoint` added and its arrays as numpy arrays.

    Among them come reports, of the kinds "gap", "restart", "stale" and "fresh"; see docs/protocol.md.
    Malformed messages are skipped and counted in `malformed`. `kinds` and `beds` narrow what is received.
    For CURVE, `key` is this side's secret key file, and `server_keys` the engines' public key files:
    one for all, or one for each endpoint. One subscriber serves one thread.
    """

    def __init__(
        self,
        endpoints: str | Sequence[str] = DEFAULT,
        *,
        kinds: Iterable[str] | None = None,
        beds: Iterable[str] | None = None,
        key: str | Path | None = None,
        server_keys: str | Path | Sequence[str | Path] = (),
        stale_s: float = 2.5,
    ) -> None:
        self.malformed = 0
        self._kinds = set(_listed(kinds))
        if unknown := self._kinds - set(schema.KINDS):
            raise InputError(f"there is no kind {min(unknown)!r}; the kinds are: {', '.join(schema.KINDS)}")
        self._watched_kinds: set[str] = set()
        self._beds = {schema.check_bed_name(bed) for bed in _listed(beds)}
        self._stale_s = stale_s
        self._links = _links(_listed(endpoints), key, _listed(server_keys), _prefixes(self._kinds, self._beds))
        self.endpoints = tuple(self._links)
        self._ready: deque[Message] = deque()
        self._checked = time.monotonic()
        # By endpoint and bed. None stands in until a bed is heard.
        self._continuity: dict[str, dict[str | None, Continuity]] = {
            name: {None: Continuity(name, None, stale_s, link.endpoint.local, self._checked)}
            for name, link in self._links.items()
        }
        self._context = zmq.Context()
        try:
            for link in self._links.values():
                link.resolver.refresh()
            for link in self._links.values():
                link.resolver.wait(self._checked + _LOOK_UP_S - time.monotonic())
                link.dial(self._context, time.monotonic())
        except BaseException:
            self.close()
            raise

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """The next message or report, or None after `timeout_s` without one."""
        deadline = math.inf if timeout_s is None else time.monotonic() + timeout_s
        while not self._ready:
            wait_s = min(_CHECK_S, max(0.0, deadline - time.monotonic()))
            watched = [(link.socket, _READABLE) for link in self._links.values()]
            readable = dict(zmq.zmq_poll(watched, math.ceil(wait_s * 1000)))
            now = time.monotonic()
            for link in self._links.values():
                if link.socket in readable:
                    self._read(link, now)
            if now - self._checked >= _CHECK_S:
                self._check(now)
            if now >= deadline:
                break
        return self._ready.popleft() if self._ready else None

    def ask_history(self, endpoint: str, bed: str, since_ns: int = 0) -> None:
        """Asks for the rates and events that the engine holds of a bed, from an `acquired_ns` on.

        It returns at once. They come from `receive` as messages of the kind "history", oldest first,
        and the last has None for `next`. An engine of version 0.1.0 never answers.
        """
        if endpoint not in self._links:
            raise InputError(f"{endpoint!r} is not one of this subscriber's endpoints: {', '.join(self.endpoints)}")
        if not 0 <= since_ns < 2**63:
            raise InputError(f"since_ns is a Unix time in nanoseconds, or 0 for everything, not {since_ns}")
        link = self._links[endpoint]
        link.catch_up.want(schema.check_bed_name(bed), int(since_ns))
        if link.catch_up.asked is None:
            link.ask(time.monotonic())

    def watch(self, kinds: Sequence[str], beds: Collection[tuple[str, str]]) -> None:
        """Also receives these kinds, but only of these pairs of an endpoint and a bed. It replaces the last call."""
        self._watched_kinds = set(kinds)
        for name, link in self._links.items():
            link.add_topics({schema.topic(kind, bed) for kind in kinds for endpoint, bed in beds if endpoint == name})

    def __iter__(self) -> Iterator[Message]:
        while message := self.receive():
            yield message

    def close(self) -> None:
        self._context.destroy(linger=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read(self, link: Link, now: float) -> None:
        link.heard = now
        frames = link.socket.recv_multipart()
        try:
            message = validation.unpack(frames)
        except validation.MalformedError:
            self.malformed += 1
            return
        message["endpoint"] = link.name
        if message["kind"] == schema.HISTORY:
            self._hear_page(link, frames[0], message, now)
        elif not self._beds or message["bed"] in self._beds:  # "a/b" also matches the topics of "a"
            self._hear_live(link, message, now)

    def _hear_page(self, link: Link, topic: bytes, page: Message, now: float) -> None:
        if link.catch_up.accept(topic, page):
            for held in validation.held_in(page):
                held["endpoint"] = link.name
            self._ready.append(page)
        if link.catch_up.asked and link.catch_up.asked.topic == topic:
            link.ask(now)

    def _hear_live(self, link: Link, message: Message, now: float) -> None:
        bed, beds = message["bed"], self._continuity[link.name]
        if bed not in beds:
            beds.pop(None, None)
            if len(beds) >= MAX_BEDS:
                del beds[next(iter(beds))]
            beds[bed] = Continuity(link.name, bed, self._stale_s, link.endpoint.local, now)
        self._ready += beds[bed].hear(message, now)
        if not self._kinds or message["kind"] in self._kinds or message["kind"] in self._watched_kinds:
            self._ready.append(message)

    def _check(self, now: float) -> None:
        for link in self._links.values():
            for continuity in self._continuity[link.name].values():
                self._ready += continuity.check_silence(now)
            link.maintain(self._context, now)
        self._checked = now


def _listed(values: Any) -> list[Any]:
    return [values] if isinstance(values, str | Path) else list(values or ())


def _prefixes(kinds: set[str], beds: set[str]) -> list[bytes]:
    if not kinds and not beds:
        return [b""]  # the kinds of later releases too
    wanted = kinds | {"status"} if kinds else schema.KINDS  # the heartbeat tells a quiet bed from a dead one
    return [schema.topic(kind, bed) for kind in wanted for bed in beds] or [f"{kind}/".encode() for kind in wanted]


def _links(
    names: list[str], key: str | Path | None, server_keys: list[str | Path], prefixes: list[bytes]
) -> dict[str, Link]:
    if not names:
        raise InputError(f"give at least one endpoint, such as {DEFAULT}")
    if bool(key) != bool(server_keys):
        raise InputError("encryption needs both --key, your secret key, and --server-key, the engine's public key")
    if len(server_keys) not in (0, 1, len(names)):
        raise InputError(f"give one --server-key for all {len(names)} endpoints, or one for each, in their order")
    options: list[dict[int, bytes]] = [{}]
    if key:
        public, secret = keys.read_pair(key)
        options = [
            {zmq.CURVE_PUBLICKEY: public, zmq.CURVE_SECRETKEY: secret, zmq.CURVE_SERVERKEY: keys.read_public(path)}
            for path in server_keys
        ]
    links = [Link(name, options[k % len(options)], prefixes) for k, name in enumerate(names)]
    distinct = {link.endpoint.address: link for link in links}
    return {link.name: link for link in distinct.values()}
