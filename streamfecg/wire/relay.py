"""Joins the publishers of several processes onto one endpoint."""

from __future__ import annotations

import tempfile
import threading
from typing import Self

import zmq

from streamfecg.wire import endpoints
from streamfecg.wire.publisher import Publisher

_CONTROL = "inproc://relay"


class Relay:
    """Borrows the socket of `publisher` until closed. Others send through it with Publisher(inlet, connect=True).

    Messages pass one way and subscriptions the other inside ZeroMQ, with no Python for each.
    """

    def __init__(self, publisher: Publisher) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="streamfecg-")  # only its owner can enter it
        path = f"{self._folder.name}/inlet"
        private = zmq.has("ipc") and len(path.encode()) <= zmq.IPC_PATH_MAX_LEN
        inlet = publisher.context.socket(zmq.XSUB)
        inlet.bind(f"ipc://{path}" if private else endpoints.ANY_LOCAL_PORT)
        self.inlet = inlet.getsockopt_string(zmq.LAST_ENDPOINT)
        # The inlet counts subscriptions, so it has to hear of the end of each.
        publisher.socket.setsockopt(zmq.XPUB_VERBOSER, 1)
        obeying, self._commanding = publisher.context.socket(zmq.PAIR), publisher.context.socket(zmq.PAIR)
        obeying.bind(_CONTROL)
        self._commanding.connect(_CONTROL)
        self._sockets = (inlet, obeying, self._commanding)
        self._thread = threading.Thread(
            target=zmq.proxy_steerable, args=(inlet, publisher.socket, None, obeying), name="relay", daemon=True
        )
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._commanding.send(b"TERMINATE")
        self._thread.join()
        for socket in self._sockets:
            socket.close(linger=0)
        self._folder.cleanup()
