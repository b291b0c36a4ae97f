"""Parses the lists of leads that --channels and --reference take."""

from __future__ import annotations

import re
from collections.abc import Sequence

from streamfecg.errors import InputError

_NUMBERS = re.compile(r"(\d{1,9})(?:\s*-\s*(\d{1,9}))?")


def pick(spec: str, names: Sequence[str]) -> list[int]:
    """Indices from 0 for comma-separated names, in any letter case, and numbers or ranges counted from 1."""
    picked: list[int] = []
    for item in map(str.strip, spec.split(",")):
        for index in _indices(item, names):
            if index in picked:
                raise InputError(f"{spec!r} names the lead {names[index]} twice")
            picked.append(index)
    return picked


def _indices(item: str, names: Sequence[str]) -> Sequence[int]:
    if numbers := _NUMBERS.fullmatch(item):
        first, last = int(numbers[1]), int(numbers[2] or numbers[1])
        if 1 <= first <= last <= len(names):
            return range(first - 1, last)
    else:
        matches = [k for k, name in enumerate(names) if name == item]
        matches = matches or [k for k, name in enumerate(names) if name.casefold() == item.casefold()]
        if len(matches) == 1:
            return matches
    choices = ", ".join(f"{k} {name}" for k, name in enumerate(names, 1))
    raise InputError(f"{item!r} is not one lead or a range of them; give names or numbers from: {choices}")
