"""How the report writes times: from the start of a file, or by the clock on the wall for a stay."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo

import numpy as np

from streamfecg.graph import Array

WHOLE_MINUTE_S = 2.0  # an axis whose labels are all this near to a whole minute leaves out the seconds
REAL_TIME = (0.8, 1.25)  # speeds that may be a device's, timed over a short stretch
REPLAYED_SHARE = 0.05


class Elapsed:
    """Times count from the first sample, as in the result files. `start` is its date, if that is known."""

    origin_s = 0.0  # the grid's lines are whole minutes from here
    remark = "times are from the start of the recording"

    def __init__(self, start: datetime | None = None) -> None:
        self._start = start

    def time(self, time_s: float) -> str:
        minutes, seconds = divmod(round(time_s), 60)
        return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"

    def axis(self, times_s: Sequence[float]) -> list[tuple[str, str]]:
        """For each tick from the first, its label and what stands below that."""
        return [(self.time(time_s), "") for time_s in times_s]

    def dated(self, from_s: float, until_s: float) -> str:
        """For the foot of a page that shows this span."""
        if self._start is None:
            return "The date of the recording is not known"
        return f"Recording began {_day(self._start)}, {self._start:%H:%M:%S} {_offset(self._start)}".rstrip()


class WallClock(Elapsed):
    """`pairs` hold a time on the paper's axis and its Unix time. Outside them the two run at one pace."""

    remark = "clock times"

    def __init__(
        self, pairs: Sequence[tuple[float, float]], zone: tzinfo | None, from_s: float, until_s: float
    ) -> None:
        self._times_s, self._unix_s = np.array(sorted(pairs, key=lambda pair: pair[0]), float).T
        self._zone, self._until_s = zone, until_s
        first, last = self._at(from_s), self._at(until_s)
        self.origin_s = from_s - (3600 * first.hour + 60 * first.minute + first.second)
        self._days = first.date() != last.date()
        self._offsets = first.utcoffset() != last.utcoffset()  # an hour may then come twice

    def time(self, time_s: float) -> str:
        at = self._at(time_s)
        day = f"{at.day} {at:%b} " if self._days else ""
        return f"{day}{at:%H:%M:%S}" + (f" {_offset(at)}" if self._offsets else "")

    def axis(self, times_s: Sequence[float]) -> list[tuple[str, str]]:
        """Paper after the end has no time."""
        times_s = [*times_s[:1], *(time_s for time_s in times_s[1:] if time_s <= self._until_s)]
        whole = all(abs((self._at(time_s).second + 30) % 60 - 30) <= WHOLE_MINUTE_S for time_s in times_s)
        labels, before = [], ""
        for time_s in times_s:
            at = self._at(time_s, 60 if whole else 1)
            day = f"{at:%a} {at.day} {at:%b}" + (f", {_offset(at)}" if self._offsets else "")
            labels.append((f"{at:%H:%M}" if whole else f"{at:%H:%M:%S}", "" if day == before else day))
            before = day
        return labels

    def dated(self, from_s: float, until_s: float) -> str:
        first, last = self._at(from_s), self._at(until_s)
        offset = "" if first.utcoffset() == last.utcoffset() else f" {_offset(first)}"
        day = "" if first.date() == last.date() else f"{_day(last)}, "
        return f"{_day(first)}, {first:%H:%M:%S}{offset} to {day}{last:%H:%M:%S} {_offset(last)}"

    def replay_speed(self, times_s: Array) -> float | None:
        """The usual speed of those of these times that did not pass in real time; None if hardly any did so."""
        paces = np.diff(self._unix_s) / np.maximum(np.diff(self._times_s), 1e-9)
        speeds = 1 / np.maximum(np.concatenate([[1], paces, [1]]), 1e-9)[np.searchsorted(self._times_s, times_s)]
        replayed = speeds[(speeds < REAL_TIME[0]) | (speeds > REAL_TIME[1])]
        return float(np.median(replayed)) if len(replayed) > REPLAYED_SHARE * len(speeds) else None

    def _at(self, time_s: float, step_s: int = 1) -> datetime:
        unix_s = time_s + float(np.interp(time_s, self._times_s, self._unix_s - self._times_s))
        return datetime.fromtimestamp(step_s * round(unix_s / step_s), UTC).astimezone(self._zone)


def _day(at: datetime) -> str:
    return f"{at:%a} {at.day} {at:%b %Y}"


def _offset(at: datetime) -> str:
    """Not the zone's name, which is a sentence on Windows."""
    offset = f"{at:%z}"
    return offset and f"UTC{offset[:3]}:{offset[3:5]}".removesuffix("+00:00")
