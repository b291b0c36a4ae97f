"""Admits the listed clients to a context's CURVE sockets. Without it, CURVE accepts any client's key."""

from __future__ import annotations

import contextlib
import threading

import zmq
from zmq.utils import z85

_ZAP = "inproc://zeromq.zap.01"  # where ZeroMQ asks: https://rfc.zeromq.org/spec/27/


def guard(context: zmq.Context[zmq.Socket[bytes]], allowed: frozenset[bytes]) -> None:
    """`allowed` holds public keys in Z85. The thread that answers ends with the context.

    pyzmq's own authenticator polls through asyncio, which fails on the default event loop of Windows.
    """
    socket = context.socket(zmq.REP)
    socket.setsockopt(zmq.LINGER, 0)
    socket.bind(_ZAP)
    keys = frozenset(map(z85.decode, allowed))
    threading.Thread(target=_answer, args=(socket, keys), name="gate", daemon=True).start()


def _answer(socket: zmq.Socket[bytes], keys: frozenset[bytes]) -> None:
    with socket, contextlib.suppress(zmq.ContextTerminated):
        while True:
            version, request, _domain, _address, _identity, mechanism, *credentials = socket.recv_multipart()
            admitted = mechanism == b"CURVE" and credentials[0] in keys
            socket.send_multipart([version, request, b"200" if admitted else b"400", b"", b"", b""])
