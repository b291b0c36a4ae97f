"""The password: who knows it, and who has tried too often."""

from __future__ import annotations

import hashlib
import hmac
import math
from collections import deque
from pathlib import Path

from streamfecg.errors import InputError

LEAST_CHARACTERS, MOST_CHARACTERS = 8, 200
SESSION_S = 24 * 3600  # an open page renews it
ATTEMPTS_S = 60.0
ATTEMPTS = 5  # wrong ones from one address in that time
ALL_ATTEMPTS = 50  # and from all together


def read_password(path: str) -> str:
    try:
        with Path(path).open(encoding="utf-8-sig") as file:
            password = file.readline(MOST_CHARACTERS + 1).rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"cannot read a password from {path}: {getattr(error, 'strerror', 'it is not UTF-8')}"
        ) from error
    if not LEAST_CHARACTERS <= len(password) <= MOST_CHARACTERS:
        raise InputError(
            f"the first line of {path} must be a password of {LEAST_CHARACTERS} to {MOST_CHARACTERS} characters"
        )
    return password


class Login:
    """A session is signed, not remembered, so it outlasts a restart on the same `secret`, but not a new password."""

    def __init__(self, password: str, secret: bytes) -> None:
        self._secret = secret
        self._key = self._digest(password)
        self._failures: deque[tuple[float, str]] = deque()  # when, and from which address

    def wait_s(self, address: str, now: float) -> int:
        """How long until this address may try a password."""
        while self._failures and self._failures[0][0] <= now - ATTEMPTS_S:
            self._failures.popleft()
        own = [when for when, whose in self._failures if whose == address]
        if len(own) >= ATTEMPTS:
            return math.ceil(own[0] + ATTEMPTS_S - now)
        return math.ceil(self._failures[0][0] + ATTEMPTS_S - now) if len(self._failures) >= ALL_ATTEMPTS else 0

    def attempt(self, password: str, address: str, now: float) -> bool:
        """While the address has to wait, even the right password fails."""
        if self.wait_s(address, now):
            return False
        if not (right := hmac.compare_digest(self._digest(password), self._key)):
            self._failures.append((now, address))
        return right

    def session(self, wall: float) -> str:
        return self._signed(str(round(wall) + SESSION_S))

    def knows(self, session: str, wall: float) -> bool:
        expires = session.partition(".")[0]
        return session.isascii() and hmac.compare_digest(session, self._signed(expires)) and wall < int(expires)

    def _signed(self, text: str) -> str:
        return f"{text}.{hmac.digest(self._key, text.encode(), hashlib.sha256).hex()}"

    def _digest(self, password: str) -> bytes:
        return hmac.digest(self._secret, password.encode(errors="surrogatepass"), hashlib.sha256)
