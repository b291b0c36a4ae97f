"""How a dashboard is set up."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from streamfecg.dashboard.access import DEFAULT_HOST

KEEP_DAYS = 30.0


@dataclass(frozen=True)
class Settings:
    endpoints: Sequence[str]
    port: int | None = None  # None is the usual one, or any if that is taken
    host: str = DEFAULT_HOST
    allowed_hosts: Sequence[str] = ()
    key: str | None = None
    server_keys: Sequence[str] = ()
    store: str | None = None  # its folder; None keeps nothing
    keep_days: float = KEEP_DAYS
    password_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    # For the page of one engine that is still starting: a lasting name for it, since its endpoint is new each time.
    own_engine: str | None = None


def default_store() -> str:
    """In the user's data folder."""
    home = os.path.expanduser("~")
    usual = {
        "win32": os.environ.get("LOCALAPPDATA") or os.path.join(home, "AppData", "Local"),
        "darwin": os.path.join(home, "Library", "Application Support"),
    }.get(sys.platform, os.path.join(home, ".local", "share"))
    chosen = os.environ.get("XDG_DATA_HOME", "")
    return os.path.join(chosen if os.path.isabs(chosen) else usual, "streamfecg", "dashboard")
