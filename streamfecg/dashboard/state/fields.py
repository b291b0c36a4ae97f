"""Reads the fields that the wire's schema leaves unchecked. One of the wrong type counts as unknown."""

from __future__ import annotations

from typing import Any

MAX_TEXT = 300
MAX_LEADS = 64
FETUSES = ("fetal", "fetal2")


def number(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and abs(value) < 1e12 else None


def bpm(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 < value < 1000 else None


def activity(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 <= value <= 100 else None


def fetus(value: Any) -> str:
    """Which twin something is about; empty if it names none."""
    return value if isinstance(value, str) and value in FETUSES else ""


def text(value: Any) -> str:
    return value[:MAX_TEXT] if isinstance(value, str) else ""


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def mapped(value: Any) -> dict[Any, Any]:
    return value if isinstance(value, dict) else {}
