"""Joins the publishers of several processes onto one endpoint."""

from __future__ import annotations

import contextlib
import math
import tempfile
import threading
import time
from typing import Self

import zmq

from streamfecg.wire import endpoints
from streamfecg.wire.publisher import RELAY_GREETING, Publisher

_TURN_S = 0.02  # between two looks at the subscriptions: polling both sockets for each message would cost far more
_DRAIN_S = 0.5  # how long closing may pass on what is still queued


class Relay:
    """Borrows `publisher` until closed. Others send through it with Publisher(inlet, connect=True).

    Messages pass one way and subscriptions the other. History stays with `publisher`, so it outlives
    a process that crashes, and fetching it costs the beds nothing.
    """

    def __init__(self, publisher: Publisher) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="streamfecg-")  # only its owner can enter it
        path = f"{self._folder.name}/inlet"
        private = zmq.has("ipc") and len(path.encode()) <= zmq.IPC_PATH_MAX_LEN
        self._publisher = publisher
        self._socket = publisher.context.socket(zmq.XSUB)
        self._socket.bind(f"ipc://{path}" if private else endpoints.ANY_LOCAL_PORT)
        self._socket.send(b"\x01" + RELAY_GREETING)
        self.inlet = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._closing = False
        self._thread = threading.Thread(target=self._work, name="relay", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._thread.join()
        self._socket.close(linger=0)
        self._folder.cleanup()

    def _work(self) -> None:
        inlet, publisher = self._socket, self._publisher
        while not self._closing:
            # The inlet counts subscriptions, and tells the others only when the last to a prefix has ended.
            for change in publisher.subscription_changes():
                inlet.send(change)
            due = min(time.monotonic() + _TURN_S, publisher.due)
            inlet.setsockopt(zmq.RCVTIMEO, max(1, math.ceil(1000 * (due - time.monotonic()))))
            with contextlib.suppress(zmq.Again):
                while time.monotonic() < due:
                    publisher.pass_on(inlet.recv())
        due = time.monotonic() + _DRAIN_S
        while time.monotonic() < due and inlet.poll(0):  # among them are the beds' last words
            publisher.pass_on(inlet.recv())
