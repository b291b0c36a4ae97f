"""The sending socket. Sending never blocks: a subscriber that falls too far behind loses messages."""

from __future__ import annotations

import contextlib
import math
import os
import socket
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

import msgpack
import zmq

from streamfecg.errors import InputError
from streamfecg.wire import endpoints, gate, keys, schema
from streamfecg.wire.archive import HELD_TOPICS, Archive
from streamfecg.wire.endpoints import Endpoint

QUEUE_MESSAGES = 5000  # for each subscriber
LINGER_MS = 500  # how long closing waits for a slow subscriber
RELAY_GREETING = b"history/relay"  # the subscription with which a Relay opens its inlet; it counts as no subscriber
_PAGES = f"{schema.HISTORY}/".encode()
_ALL_BUT_PAGES = [bytes([first]) for first in range(256) if first != _PAGES[0]]
_MAX_SUBSCRIPTION_BYTES = 4096
_SUBSCRIPTIONS_A_CALL = 1000
_BUNDLE_S = 0.002
# Plain integers: pyzmq's enums cost more than the send itself.
_MORE, _EVENTS, _READABLE = int(zmq.SNDMORE), int(zmq.EVENTS), int(zmq.POLLIN)


class Publisher:
    """Binds `endpoint`. One that the network can reach needs `key` and `allow`, or `insecure`.

    `key` is this side's secret key file; `allow` lists the clients' public key files, or folders of them.
    It holds the recent rates and events of every bed, for subscribers that ask for them.
    With `connect`, the endpoint is a Relay's inlet instead, and they are held there. One publisher serves one thread.
    """

    def __init__(
        self,
        endpoint: str = endpoints.DEFAULT,
        *,
        key: str | Path | None = None,
        allow: Sequence[str | Path] = (),
        insecure: bool = False,
        connect: bool = False,
    ) -> None:
        where = Endpoint.parse(endpoint)
        _check_protection(where, key, allow, insecure)
        self._prefixes: Counter[bytes] = Counter()
        self._wanted: dict[bytes, bool] = {}
        self._archive = None if connect else Archive()
        self._bundle: list[tuple[bytes, bytes]] = []
        self._bundling_until = -math.inf
        self.context = zmq.Context()
        self.socket = self.context.socket(zmq.XPUB)
        try:
            # Every subscription is shown, and has no effect until `_route` gives it one.
            self.socket.setsockopt(zmq.XPUB_MANUAL, 1)
            self.socket.setsockopt(zmq.SNDHWM, QUEUE_MESSAGES)
            self.socket.setsockopt(zmq.LINGER, LINGER_MS)
            self.socket.setsockopt(zmq.MAXMSGSIZE, _MAX_SUBSCRIPTION_BYTES)
            self.socket.setsockopt(zmq.IPV6, where.ipv6)
            if key:
                self._encrypt(keys.read_pair(key)[1], keys.read_allowed(allow))
            if connect:
                self.socket.connect(where.address)
            else:
                self._bind(where.address)
        except BaseException:
            self.close()
            raise
        self.endpoint = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)  # with the port, if it was left open

    @property
    def has_subscriber(self) -> bool:
        """As of the last call of `new_subscriptions`."""
        return bool(self._prefixes)

    @property
    def due(self) -> float:
        """When, on the monotonic clock, a fetch of history wants the next call of `new_subscriptions`."""
        return self._archive.due(time.monotonic()) if self._archive else math.inf

    def new_subscriptions(self) -> list[bytes]:
        """The topic prefixes that were subscribed to since the last call. Call it often: it also sends history."""
        return [change[1:] for change in self.subscription_changes() if change[0]]

    def subscription_changes(self) -> list[bytes]:
        """The same with the subscriptions that ended, as ZeroMQ writes them: a byte of 1 or 0, and the prefix."""
        changes, in_step = [], True
        for _ in range(_SUBSCRIPTIONS_A_CALL):
            if not self.socket.get(_EVENTS) & _READABLE:  # type: ignore[operator]
                break
            frame = self.socket.recv()
            is_change = frame[:1] in (b"\x00", b"\x01")
            begins, prefix = frame[:1] == b"\x01", frame[1:]
            # After any other frame, ZeroMQ names the wrong sender for the rest of its queue. So each of
            # those senders is given every live message, and its own socket filters them.
            in_step &= is_change
            self._route(*((begins, prefix) if in_step else (True, b"")))
            if is_change and not prefix.startswith(_PAGES):
                self._count(begins, prefix)
                changes.append(frame)
        if self._archive and (page := self._archive.answer(time.monotonic())):
            self.send(*page)
        return changes

    def wants(self, topic: bytes) -> bool:
        """Whether anyone subscribes to the topic."""
        if topic not in self._wanted:
            self._wanted[topic] = topic.startswith(tuple(self._prefixes))
        return self._wanted[topic]

    def send(self, topic: bytes, payload: bytes) -> None:
        if self._archive is None:  # to a Relay
            self._bundle.append((topic, payload))
            if time.monotonic() >= self._bundling_until:
                self._send_bundle()
            return
        self.socket.send(topic, _MORE)
        self.socket.send(payload)
        if topic.startswith(HELD_TOPICS):
            self._archive.keep(topic, payload, time.monotonic())

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """What goes to a Relay in the next moment shares one frame, since each frame wakes several threads."""
        self._bundling_until = time.monotonic() + _BUNDLE_S
        try:
            yield
        finally:
            self._bundling_until = -math.inf
            if self._bundle:
                self._send_bundle()

    def pass_on(self, frame: bytes) -> None:
        """Sends what a publisher with `connect` has sent."""
        for topic, payload in msgpack.unpackb(frame):
            self.send(topic, payload)

    def close(self) -> None:
        self.socket.close()
        self.context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send_bundle(self) -> None:
        self.socket.send(msgpack.packb(self._bundle))
        self._bundle.clear()
        if self._bundling_until > -math.inf:
            self._bundling_until = time.monotonic() + _BUNDLE_S

    def _route(self, begins: bool, prefix: bytes) -> None:
        """Sets what goes to the subscriber that was last read from. A page goes only to one that names it in full."""
        if self._archive is None:  # a Relay takes whatever is sent
            routed = [b""] if prefix == RELAY_GREETING and begins else []
        elif request := schema.read_request(prefix):
            routed = [prefix]
            if begins:
                self._archive.ask(request)
        elif prefix.startswith(_PAGES) or _PAGES.startswith(prefix):
            routed = [] if prefix else _ALL_BUT_PAGES
        else:
            routed = [prefix]
        for each in routed:
            self.socket.setsockopt(zmq.SUBSCRIBE if begins else zmq.UNSUBSCRIBE, each)

    def _count(self, begins: bool, prefix: bytes) -> None:
        if begins:
            self._prefixes[prefix] += 1
        elif self._archive and self._prefixes[prefix] > 1:  # a Relay reports only the end of the last
            self._prefixes[prefix] -= 1
        else:
            self._prefixes.pop(prefix, None)
        self._wanted.clear()

    def _encrypt(self, secret: bytes, allowed: frozenset[bytes]) -> None:
        gate.guard(self.context, allowed)
        self.socket.setsockopt(zmq.CURVE_SECRETKEY, secret)
        self.socket.setsockopt(zmq.CURVE_SERVER, 1)

    def _bind(self, address: str) -> None:
        taken = f"{address} is in use, perhaps by another engine; stop that one, or choose another with --publish"
        # ZeroMQ would silently replace whatever lies at an ipc path.
        if address.startswith("ipc://") and _path_in_use(address.removeprefix("ipc://")):
            raise InputError(taken)
        try:
            self.socket.bind(address)
        except zmq.ZMQError as error:
            if error.errno == zmq.EADDRINUSE:
                raise InputError(taken) from error
            remedy = f"give --publish an address of this machine, such as {endpoints.DEFAULT}"
            raise InputError(f"cannot publish on {address}: {zmq.strerror(error.errno or 0)}; {remedy}") from error


def _check_protection(where: Endpoint, key: object, allow: object, insecure: bool) -> None:
    if bool(key) != bool(allow):
        raise InputError("encryption needs both --key, this engine's secret key, and --allow, the clients' public keys")
    if key and insecure:
        raise InputError("give either --key and --allow, or --insecure, not both")
    if not (where.local or key or insecure):
        raise InputError(
            f"{where.address} can be reached from the network. Encrypt it with --key and --allow "
            "(make keys with `streamfecg keygen`), or give --insecure to publish patient data to anyone"
        )


def _path_in_use(path: str) -> bool:
    if not os.path.lexists(path):
        return False
    if not Path(path).is_socket():
        return True
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(path) == 0
