"""Receives the messages of one or more engines."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import zmq

from streamfecg.errors import InputError
from streamfecg.wire import keys, schema
from streamfecg.wire.continuity import Continuity
from streamfecg.wire.endpoints import DEFAULT, Endpoint
from streamfecg.wire.schema import Message

REPORTS = ("gap", "restart", "stale", "fresh")
QUEUE_MESSAGES = 50_000  # for each endpoint: room for a replay at full speed
MAX_BEDS = 4096  # for each endpoint
REDIAL_S = 5.0
_CHECK_S = 0.1


@dataclass
class _Link:
    name: str
    endpoint: Endpoint
    server_key: bytes | None
    socket: Any = None
    heard: float = 0.0
    beds: dict[str | None, Continuity] = field(default_factory=dict)  # None stands in until a bed is heard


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
        self._kinds = set(_listed(kinds) or schema.KINDS)
        if unknown := self._kinds - set(schema.KINDS):
            raise InputError(f"there is no kind {min(unknown)!r}; the kinds are: {', '.join(schema.KINDS)}")
        self._beds = {schema.check_bed_name(bed) for bed in _listed(beds)}
        self._stale_s = stale_s
        self._links = _links(_listed(endpoints), _listed(server_keys), encrypted=bool(key))
        self.endpoints = tuple(link.name for link in self._links)
        self._pair = keys.read_pair(key) if key else None
        self._ready: deque[Message] = deque()
        self._context = zmq.Context()
        self._poller = zmq.Poller()
        self._checked = time.monotonic()
        try:
            for link in self._links:
                link.beds[None] = Continuity(link.name, None, stale_s, link.endpoint.local, self._checked)
                self._dial(link)
        except BaseException:
            self.close()
            raise

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """The next message or report, or None after `timeout_s` without one."""
        deadline = math.inf if timeout_s is None else time.monotonic() + timeout_s
        while not self._ready:
            wait_s = min(_CHECK_S, max(0.0, deadline - time.monotonic()))
            readable = dict(self._poller.poll(math.ceil(wait_s * 1000)))
            now = time.monotonic()
            for link in self._links:
                if link.socket in readable:
                    self._read(link, now)
            if now - self._checked >= _CHECK_S:
                self._check_silence(now)
            if now >= deadline:
                break
        return self._ready.popleft() if self._ready else None

    def __iter__(self) -> Iterator[Message]:
        while message := self.receive():
            yield message

    def close(self) -> None:
        self._context.destroy(linger=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _dial(self, link: _Link) -> None:
        if link.socket is not None:
            self._poller.unregister(link.socket)
            link.socket.close(linger=0)
        link.socket = socket = self._context.socket(zmq.SUB)
        link.heard = time.monotonic()
        socket.setsockopt(zmq.RCVHWM, QUEUE_MESSAGES)
        socket.setsockopt(zmq.MAXMSGSIZE, schema.MAX_BYTES)
        socket.setsockopt(zmq.IPV6, link.endpoint.ipv6)
        if self._pair and link.server_key:
            socket.setsockopt(zmq.CURVE_PUBLICKEY, self._pair[0])
            socket.setsockopt(zmq.CURVE_SECRETKEY, self._pair[1])
            socket.setsockopt(zmq.CURVE_SERVERKEY, link.server_key)
        for kind in self._kinds | {"status"}:  # the heartbeat tells a quiet bed from a dead one
            for prefix in [schema.topic(kind, bed) for bed in self._beds] or [f"{kind}/".encode()]:
                socket.subscribe(prefix)
        try:
            socket.connect(link.endpoint.address)
        except zmq.ZMQError as error:
            raise InputError(f"cannot connect to {link.name}: name the engine's host and port") from error
        self._poller.register(socket, zmq.POLLIN)

    def _read(self, link: _Link, now: float) -> None:
        link.heard = now
        try:
            message = schema.unpack(link.socket.recv_multipart())
        except schema.MalformedError:
            self.malformed += 1
            return
        bed = message["bed"]
        if self._beds and bed not in self._beds:  # "a/b" also matches the topics of "a"
            return
        if bed not in link.beds:
            link.beds.pop(None, None)
            if len(link.beds) >= MAX_BEDS:
                del link.beds[next(iter(link.beds))]
            link.beds[bed] = Continuity(link.name, bed, self._stale_s, link.endpoint.local, now)
        message["endpoint"] = link.name
        self._ready += link.beds[bed].hear(message, now)
        if message["kind"] in self._kinds:
            self._ready.append(message)

    def _check_silence(self, now: float) -> None:
        for link in self._links:
            for continuity in link.beds.values():
                self._ready += continuity.check_silence(now)
            # ZeroMQ does not notice a cut link, and gives up for good after a refused key or an oversized message.
            if now - link.heard > REDIAL_S:
                self._dial(link)
        self._checked = now


def _listed(values: Any) -> list[Any]:
    return [values] if isinstance(values, str | Path) else list(values or ())


def _links(names: list[str], server_keys: list[str | Path], encrypted: bool) -> list[_Link]:
    if not names:
        raise InputError(f"give at least one endpoint, such as {DEFAULT}")
    if encrypted != bool(server_keys):
        raise InputError("encryption needs both --key, your secret key, and --server-key, the engine's public key")
    if len(server_keys) not in (0, 1, len(names)):
        raise InputError(f"give one --server-key for all {len(names)} endpoints, or one for each, in their order")
    public: list[bytes | None] = [keys.read_public(path) for path in server_keys] or [None]
    links = [_Link(name, Endpoint.parse(name), public[k % len(public)]) for k, name in enumerate(names)]
    for link in links:
        if link.name.startswith("tcp://") and "*" in link.name:
            raise InputError(f"cannot connect to {link.name}: name the engine's host and port in place of *")
    return list({link.endpoint.address: link for link in links}.values())
