"""Real-time fetal ECG from abdominal electrodes. The public names are listed in docs/python-api.md."""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use, so that `streamfecg --help` does not wait for numpy and numba.
_HOMES = {
    "Monitor": "pipelines.monitor",
    "Subscriber": "wire.subscriber",
    "InputError": "errors",
    **dict.fromkeys(["Beat", "Rate", "Notice", "Measure", "Template", "Wave"], "events"),
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamfecg' has no attribute {name!r}")
    return getattr(import_module(f"streamfecg.{_HOMES[name]}"), name)
