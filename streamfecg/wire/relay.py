"""Joins the publishers of several processes onto one endpoint."""

from __future__ import annotations

import math
import tempfile
import threading
import time
from typing import Self

import zmq

from streamfecg.wire import endpoints
from streamfecg.wire.publisher import RELAY_GREETING, Publisher

_POLL_S = 0.05  # the longest wait, and so the longest that closing takes
_MESSAGES_A_TURN = 200
_READABLE, _AT_ONCE = int(zmq.POLLIN), int(zmq.NOBLOCK)  # plain integers: pyzmq's enums cost more than the call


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
        watched = [(inlet, _READABLE), (publisher.socket, _READABLE)]
        due = math.inf
        while not self._closing:
            wait_s = min(_POLL_S, max(0.0, due - time.monotonic()))
            readable = [socket for socket, _ in zmq.zmq_poll(watched, math.ceil(wait_s * 1000))]
            if inlet in readable:
                self._pass_messages()
            if publisher.socket in readable or time.monotonic() >= due:
                # The inlet counts subscriptions, and tells the others only when the last to a prefix has ended.
                for change in publisher.subscription_changes():
                    inlet.send(change)
                due = publisher.due

    def _pass_messages(self) -> None:
        try:
            for _ in range(_MESSAGES_A_TURN):
                topic = self._socket.recv(_AT_ONCE)
                if self._socket.rcvmore:
                    self._publisher.send(topic, self._socket.recv())
        except zmq.Again:
            pass
