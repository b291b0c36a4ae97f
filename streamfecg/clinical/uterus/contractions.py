"""Finds contractions on the trace of activity, and counts them."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from streamfecg.clinical.spell import spoken
from streamfecg.clinical.uterus.activity import PEAK, RAISED, REST, STEP_S, steps
from streamfecg.events import Measure, Notice

SHORTEST_S, LONGEST_S = 20.0, 300.0
BLANK_S = 20.0  # once reported, a contraction outlasts a shorter blank
DIP_S = 10.0  # and a shorter fall below RAISED
SPLIT_S = 50.0  # a trough sooner after the onset lies within one contraction
WINDOW_S, MOST = 600.0, 5  # FIGO: more than five contractions in 10 min is too many


@dataclass(slots=True)
class _Rise:
    onset_s: float
    last_s: float
    peak: float = 0.0
    trough: float = 0.0  # the lowest since the peak
    trough_s: float = 0.0
    reported: bool = False

    def gives_way_to(self, activity: float) -> bool:
        """Whether the next contraction has come before full rest: the trough is under half of both heights."""
        return self.trough_s - self.onset_s >= SPLIT_S and self.trough - REST < (min(self.peak, activity) - REST) / 2


class Contractions:
    """A contraction is a rise that stays over RAISED for SHORTEST_S and reaches PEAK."""

    def __init__(self, lag_s: float) -> None:
        """`lag_s` is how far the trace lags the uterus."""
        self._lag_s = lag_s
        self._rise: _Rise | None = None
        self._overdue = False  # the last rise outlasted any contraction, and has not come down yet

    def step(self, now_s: float, activity: float | None) -> list[Notice]:
        time_s, rise = max(0.0, now_s - self._lag_s), self._rise
        if activity is not None and activity <= RAISED:
            self._overdue = False
        if activity is None or activity <= RAISED or self._overdue:
            outlasts_s = BLANK_S if activity is None else DIP_S
            return self.close(now_s) if rise and (not rise.reported or time_s - rise.last_s > outlasts_s) else []
        found = []
        if rise is None:
            rise = self._rise = _Rise(max(0.0, time_s - STEP_S), time_s)
        elif rise.gives_way_to(activity):
            rise.last_s = rise.trough_s
            found = self.close(now_s)
            rise = self._rise = _Rise(rise.trough_s, time_s)
        rise.last_s = time_s
        if activity > rise.peak or activity < rise.trough:
            rise.peak, rise.trough, rise.trough_s = max(rise.peak, activity), activity, time_s
        if time_s - rise.onset_s >= LONGEST_S:
            self._overdue = True
        elif not rise.reported and rise.peak >= PEAK and time_s - rise.onset_s >= SHORTEST_S:
            rise.reported = True
            found.append(Notice(rise.onset_s, now_s, "ctg", "contraction", "start", text="A contraction has begun."))
        return found

    def close(self, now_s: float) -> list[Notice]:
        rise, self._rise = self._rise, None
        return [_end("contraction", rise.onset_s, rise.last_s, now_s)] if rise and rise.reported else []


class Frequency:
    """Contractions in 10 min, and tachysystole: over five in each of two such spans, or on average in three."""

    def __init__(self) -> None:
        self._onsets_s: deque[float] = deque()
        self._known: deque[bool] = deque(maxlen=steps(WINDOW_S))
        self._since_s: float | None = None  # the onset of a tachysystole
        self._until_s = 0.0  # how far the latest contraction is known to reach
        self._ended_s = 0.0  # the end of the last tachysystole, which the next cannot precede

    def step(self, now_s: float, known: bool, found: list[Notice]) -> list[Notice]:
        self._known.append(known)
        onsets_s = self._onsets_s
        while onsets_s and onsets_s[0] <= now_s - 4 * WINDOW_S:
            onsets_s.popleft()
        for notice in found:
            self._until_s = notice.time_s
            if notice.state == "start":
                onsets_s.append(notice.time_s)
                if self._since_s is None and (since_s := self._too_many_since(notice.time_s)) is not None:
                    self._since_s = next(onset_s for onset_s in onsets_s if onset_s >= max(since_s, self._ended_s))
                    text = "Tachysystole: more than five contractions in 10 min."
                    return [Notice(self._since_s, now_s, "ctg", "tachysystole", "start", text=text)]
        if self._since_s is not None and self._count(now_s - WINDOW_S, now_s) < MOST:
            return self.close(now_s)
        return []

    def close(self, now_s: float) -> list[Notice]:
        since_s, self._since_s = self._since_s, None
        if since_s is None:
            return []
        self._ended_s = self._until_s
        return [_end("tachysystole", since_s, self._ended_s, now_s)]

    def measure(self, now_s: float) -> Measure:
        enough = sum(self._known) >= 0.8 * steps(WINDOW_S)
        count = float(self._count(now_s - WINDOW_S, now_s)) if enough else None
        return Measure(now_s, now_s, "contractions", {"per_10_min": count})

    def _too_many_since(self, end_s: float) -> float | None:
        last, middle, first = (self._count(end_s - (k + 1) * WINDOW_S, end_s - k * WINDOW_S) for k in range(3))
        if last > MOST and middle > MOST:
            return self._onsets_s[-last - middle]
        if last > MOST and first + middle + last > 3 * MOST:
            return self._onsets_s[-last - middle - first]
        return None

    def _count(self, after_s: float, until_s: float) -> int:
        return sum(after_s < onset_s <= until_s for onset_s in self._onsets_s)


def _end(name: str, onset_s: float, end_s: float, now_s: float) -> Notice:
    text = f"{name.capitalize()} of {spoken(end_s - onset_s)}."
    return Notice(end_s, now_s, "ctg", name, "end", duration_s=end_s - onset_s, text=text)
