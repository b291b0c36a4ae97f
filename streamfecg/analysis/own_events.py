"""Gives an event of a user's own class the shape of a Notice, so that it is a row of the results like any other."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np

from streamfecg.events import Beat, Measure, Notice, Rate, Template, Wave
from streamfecg.graph import Event

_KNOWN = (Rate, Beat, Notice, Measure, Template, Wave)
_COLUMNS = {"name": str, "state": str, "lead": str, "heart": str, "duration_s": Real, "size_bpm": Real}


def known(event: Event) -> Event:
    """The engine's own kinds stay as they are. Any other is "custom", under its class's name, as on the wire.

    A field that has a column goes there. The text is then its `text` if no more is left, or else the rest as JSON.
    """
    if isinstance(event, _KNOWN):
        return event
    own = {field.name: getattr(event, field.name) for field in fields(event)[len(fields(Event)) :]}
    columns: dict[str, Any] = {"category": "custom", "name": type(event).__name__, "state": ""}
    for name, kind in _COLUMNS.items():
        if isinstance(own.get(name), kind):
            columns[name] = own[name] if name == "heart" else own.pop(name)  # only twins' results have that column
    if own.keys() == {"text"} and isinstance(own["text"], str):
        columns["text"] = own["text"]
    elif own:
        columns["text"] = json.dumps(plain(own), ensure_ascii=False)
    return Notice(event.time_s, event.emitted_s, **columns)


def plain(value: Any) -> Any:
    """What strict JSON can hold: NaN becomes null, and anything unusual its text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
