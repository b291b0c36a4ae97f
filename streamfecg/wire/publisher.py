"""The sending socket. Sending never blocks: a subscriber that falls too far behind loses messages."""

from __future__ import annotations

import os
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import zmq

from streamfecg.errors import InputError
from streamfecg.wire import endpoints, keys
from streamfecg.wire.endpoints import Endpoint

QUEUE_MESSAGES = 5000  # for each subscriber
LINGER_MS = 500  # how long closing waits for a slow subscriber
_MAX_SUBSCRIPTION_BYTES = 4096
_SUBSCRIPTIONS_A_CALL = 1000
# Plain integers: pyzmq's enums cost more than the send itself.
_MORE, _EVENTS, _READABLE = int(zmq.SNDMORE), int(zmq.EVENTS), int(zmq.POLLIN)


class Publisher:
    """Binds `endpoint`. One that the network can reach needs `key` and `allow`, or `insecure`.

    `key` is this side's secret key file; `allow` lists the clients' public key files, or folders of them.
    With `connect`, the endpoint is a Relay's inlet instead. One publisher serves one thread.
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
        self._prefixes: set[bytes] = set()
        self._wanted: dict[bytes, bool] = {}
        self._authenticator: Any = None
        self.context = zmq.Context()
        self.socket = self.context.socket(zmq.XPUB)
        try:
            self.socket.setsockopt(zmq.XPUB_VERBOSE, 1)  # show every newcomer, not just the first to a topic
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

    def new_subscriptions(self) -> list[bytes]:
        """The topic prefixes that were subscribed to since the last call. Call it often."""
        found = []
        for _ in range(_SUBSCRIPTIONS_A_CALL):
            if not self.socket.get(_EVENTS) & _READABLE:  # type: ignore[operator]
                break
            frame = self.socket.recv()
            if frame[:1] == b"\x01":
                self._prefixes.add(frame[1:])
                found.append(frame[1:])
            elif frame[:1] == b"\x00":
                self._prefixes.discard(frame[1:])
            self._wanted.clear()
        return found

    def wants(self, topic: bytes) -> bool:
        """Whether anyone subscribes to the topic."""
        if topic not in self._wanted:
            self._wanted[topic] = topic.startswith(tuple(self._prefixes))
        return self._wanted[topic]

    def send(self, topic: bytes, payload: bytes) -> None:
        self.socket.send(topic, _MORE)
        self.socket.send(payload)

    def close(self) -> None:
        self.socket.close()
        if self._authenticator:
            self._authenticator.stop()
        self.context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _encrypt(self, secret: bytes, allowed: frozenset[bytes]) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        # Without an authenticator, CURVE accepts any client's key.
        self._authenticator = ThreadAuthenticator(self.context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback(credentials_provider=_AllowList(allowed))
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


class _AllowList:
    def __init__(self, allowed: frozenset[bytes]) -> None:
        self._allowed = allowed

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._allowed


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
