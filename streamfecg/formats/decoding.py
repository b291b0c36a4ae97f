"""Turns the bytes of a text file into text."""

from __future__ import annotations

from pathlib import Path


def read_text(path: Path) -> str:
    """The whole of a small text file."""
    return path.read_text(encoding="utf-8-sig")
