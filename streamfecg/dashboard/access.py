"""Where the server listens, and whom it answers."""

from __future__ import annotations

import errno
import ipaddress
import logging
import re
import socket
import ssl
from collections.abc import Sequence

from streamfecg.errors import InputError

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 8556
_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "[::1]")
_NAME = r"[\w.-]+|\[[0-9a-f:.]+\]"

logger = logging.getLogger(__name__)


class Access:
    """Keeps other web sites from reading the ward through a visitor's browser. `login` keeps people out."""

    def __init__(self, host: str, allowed_hosts: Sequence[str]) -> None:
        names = [_bracketed(name).lower() for name in allowed_hosts]
        for given, name in zip(allowed_hosts, names, strict=True):
            if not re.fullmatch(_NAME, name, re.ASCII):
                raise InputError(f"--allow-host takes one host name or address, with no port or *, not {given!r}")
        if not names and not _is_loopback(host):
            raise InputError(
                f"--host {host} shows the beds to the network. "
                "Give --allow-host for each name or address that browsers will use for this machine"
            )
        self._host = host
        self.name = _bracketed(host).lower() if _is_loopback(host) else names[0]  # the one to tell the user
        self._names = {self.name, *names, *_LOOPBACK_NAMES}

    def warn_if_exposed(self, has_password: bool, has_tls: bool) -> None:
        if _is_loopback(self._host):
            return
        if not has_password:
            logger.warning(
                "Warning: the page is served on %s with no password. Anyone who reaches it can see the beds, "
                "acknowledge alarms and discharge patients. Give --password-file.",
                self._host,
            )
        if not has_tls:
            logger.warning(
                "Warning: the page is served on %s without TLS, so others on the network can read what it sends, "
                "a password included. Give --tls-cert and --tls-key.",
                self._host,
            )

    def refusal(self, host: str, origin: str | None, writes: bool = False) -> str | None:
        """Why a request with these headers is refused, if it is."""
        match = re.fullmatch(rf"({_NAME})(:\d+)?", host.lower(), re.ASCII)
        if not match or match[1] not in self._names:  # such as a stranger's name that resolves to this machine
            return "This host name is not allowed. Start the dashboard with --allow-host NAME to add it."
        if origin is not None and origin.lower() not in (f"http://{host.lower()}", f"https://{host.lower()}"):
            return "Pages from other origins may not use the dashboard."
        if writes and origin is None:
            return "A request that changes something must name the dashboard's own address as its Origin."
        return None


def tls_context(certificate: str | None, key: str | None) -> ssl.SSLContext | None:
    """The key may also be in the certificate's file."""
    if certificate is None:
        if key is not None:
            raise InputError("--tls-key needs --tls-cert, the certificate that goes with it")
        return None

    def no_passphrase() -> str:
        raise InputError(f"the key in {key or certificate} has a passphrase; give one without")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    files = " and ".join(filter(None, (certificate, key)))
    try:
        context.load_cert_chain(certificate, key, no_passphrase)
    except ssl.SSLError as error:
        raise InputError(f"TLS needs a certificate and its own key in PEM form, which are not in {files}") from error
    except OSError as error:
        raise InputError(f"cannot read {files}: {error.strerror}") from error
    return context


def listen(host: str, port: int | None) -> socket.socket:
    """Without `port`: the default one, or any if that is taken."""
    address = host.strip("[]")
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        return socket.create_server((address, DEFAULT_PORT if port is None else port), family=family)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            remedy = "give --host an address of this machine, and --port one that you may use"
            raise InputError(f"cannot serve the dashboard on {host}: {error.strerror}; {remedy}") from error
        if port is None:
            return listen(host, 0)
        raise InputError(f"the dashboard's port {port} is in use; choose another with --port") from error


def _bracketed(host: str) -> str:
    return f"[{host}]" if host.count(":") > 1 and not host.startswith("[") else host


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"
