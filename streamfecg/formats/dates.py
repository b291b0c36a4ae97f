"""When a recording began, as programs write it. A date that is damaged, or no likely one, is None."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta

_UNIX_S = (1e9, 4e9)  # no count of seconds from the start of a recording is so large
_YEARS = (1985, 2084)  # those that EDF can hold
_WRITTEN = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)[T\s,;]+(\d\d?):(\d\d?):(\d\d?)(?!\d)(?:\.\d+)?(Z|[-+]\d\d:\d\d)?")
_EXCEL_DAY_0 = datetime(1899, 12, 30)
_MATLAB_AHEAD_DAYS = 693_960


def written(text: str) -> datetime | None:
    """The year comes first, since in other orders the day and the month cannot be told apart."""
    if not (found := _WRITTEN.search(text)):
        return None
    try:
        return _likely(
            datetime.strptime(" ".join(filter(None, found.groups())), "%Y %m %d %H %M %S" + " %z" * bool(found[7]))
        )
    except ValueError:
        return None


def of_unix(seconds: float) -> datetime | None:
    return _likely(datetime.fromtimestamp(seconds, UTC)) if _UNIX_S[0] < seconds < _UNIX_S[1] else None


def of_excel(days: float) -> datetime | None:
    try:
        return _likely(_EXCEL_DAY_0 + timedelta(seconds=round(timedelta(days).total_seconds())))
    except (OverflowError, ValueError):
        return None


def of_matlab(days: float) -> datetime | None:
    return of_excel(days - _MATLAB_AHEAD_DAYS)


def _likely(date: datetime) -> datetime | None:
    return date if _YEARS[0] <= date.year <= _YEARS[1] else None
