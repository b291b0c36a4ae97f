"""Checks endpoints, and tells this machine's from the network's."""

from __future__ import annotations

import ipaddress
import re
from dataclasses import dataclass

from streamfecg.errors import InputError

DEFAULT = "tcp://127.0.0.1:5556"
ANY_LOCAL_PORT = "tcp://127.0.0.1:*"
_TCP = re.compile(r"tcp://(\*|[\w.-]+|\[[\w:.%]+\]):(\*|\d{1,5})", re.ASCII)


@dataclass(frozen=True)
class Endpoint:
    address: str  # as ZeroMQ takes it
    local: bool  # only this machine can reach it
    ipv6: bool = False
    host_name: str | None = None  # if the host is not given in numbers

    @classmethod
    def parse(cls, text: str) -> Endpoint:
        if text.startswith("ipc://") and len(text) > len("ipc://"):
            return cls(text, local=True)
        match = _TCP.fullmatch(text)
        if not match or (match[2] != "*" and int(match[2]) > 65535):
            raise InputError(f"{text!r} is not an endpoint; write tcp://HOST:PORT, as in {DEFAULT}, or ipc://PATH")
        host = "127.0.0.1" if match[1].lower() == "localhost" else match[1]
        address, ipv6 = f"tcp://{host}:{match[2]}", host.startswith("[")
        try:
            return cls(address, ipaddress.ip_address(host.strip("[]")).is_loopback, ipv6)
        except ValueError:
            return cls(address, local=False, ipv6=ipv6, host_name=host.strip("[]"))
