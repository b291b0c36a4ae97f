"""Looks up an engine's host name in the background.

ZeroMQ would do it in its one I/O thread, where a slow answer stalls every other engine's messages, and the exit.
"""

from __future__ import annotations

import contextlib
import socket
import threading

from streamfecg.wire.endpoints import Endpoint


class Resolver:
    def __init__(self, endpoint: Endpoint) -> None:
        self._host, self._port = endpoint.host_name, endpoint.address.rpartition(":")[2]
        # In numbers. A look-up that fails leaves those of the last one.
        self.addresses = [] if self._host else [endpoint.address]
        self._thread: threading.Thread | None = None

    def refresh(self) -> None:
        """Starts a look-up, unless one is under way or the endpoint needs none."""
        if self._host and not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=self._look_up, name=f"look-up of {self._host}", daemon=True)
            self._thread.start()

    def wait(self, timeout_s: float) -> None:
        if self._thread:
            self._thread.join(timeout_s)

    def after(self, address: str | None) -> str | None:
        """The address to try next: a name may have several, and the engine may listen on only one."""
        addresses = self.addresses
        place = addresses.index(address) + 1 if address in addresses else 0
        return addresses[place % len(addresses)] if addresses else None

    def _look_up(self) -> None:
        with contextlib.suppress(OSError, UnicodeError):
            found = socket.getaddrinfo(self._host, None, socket.AF_INET, socket.SOCK_STREAM)
            self.addresses = list(dict.fromkeys(f"tcp://{each[4][0]}:{self._port}" for each in found))
