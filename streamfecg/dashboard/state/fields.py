"""The wire checks each field's type. These check its sense: a value without any counts as unknown."""

from __future__ import annotations

MAX_TEXT = 300
MAX_LEADS = 64
MAX_BPM = 650
FETUSES = ("fetal", "fetal2")


def bpm(value: float | None) -> float | None:
    return value if value is not None and 0 < value < MAX_BPM else None


def within(value: float | None, most: float) -> float | None:
    return value if value is not None and 0 <= value <= most else None


def fetus(value: str | None) -> str:
    """Which twin something is about; empty if it names none."""
    return value if value and value in FETUSES else ""


def text(value: str | None) -> str:
    return (value or "")[:MAX_TEXT]
