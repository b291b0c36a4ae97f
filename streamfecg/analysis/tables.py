"""Events as record arrays, with the columns of the result files first."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from streamfecg.events import Beat, Measure, Notice, Rate
from streamfecg.graph import Event

Records = np.recarray[Any, Any]
_TYPES: dict[str, type] = {
    **dict.fromkeys(["heart", "category", "name", "state", "state2", "lead", "text", "key"], object),
    "atypical": bool,
}


def beats(events: Sequence[Event]) -> Records:
    return _fields(events, Beat, "heart time_s emitted_s confidence amplitude atypical")


def rates(events: Sequence[Event], twins: bool) -> Records:
    names = "time_s fhr_bpm mhr_bpm quality maternal_quality state activity"
    return _fields(events, Rate, names + " fhr2_bpm quality2 state2" * twins)


def notices(events: Sequence[Event], twins: bool) -> Records:
    names = "time_s emitted_s category name state lead duration_s size_bpm text"
    return _fields(events, Notice, names + " heart" * twins)


def measures(events: Sequence[Event], twins: bool) -> Records:
    names = ("time_s name key value" + " heart" * twins).split()
    rows = [
        (event.time_s, event.name, key, value, event.heart)[: len(names)]
        for event in events
        if isinstance(event, Measure)
        for key, value in event.values.items()
    ]
    return _records(names, rows)


def _fields(events: Sequence[Event], kind: type, names: str) -> Records:
    columns = names.split()
    return _records(
        columns, [[getattr(event, name) for name in columns] for event in events if isinstance(event, kind)]
    )


def _records(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> Records:
    """None becomes NaN among numbers and "" among text. Text is held as objects, since most of it repeats."""
    records = np.recarray(len(rows), [(name, _TYPES.get(name, float)) for name in names])
    for k, name in enumerate(names):
        if _TYPES.get(name) is object:
            records[name] = [row[k] or "" for row in rows]
        else:  # a user's node may put anything where a number belongs
            records[name] = [row[k] if isinstance(row[k], Real | np.bool_) else None for row in rows]
    return records
