"""Finds contractions on the trace of activity, and counts them."""

from __future__ import annotations

from collections import deque

from streamfecg.clinical.spell import spoken
from streamfecg.clinical.uterus.activity import PEAK, RAISED, STEP_S, steps
from streamfecg.events import Measure, Notice

SHORTEST_S, LONGEST_S = 24.0, 300.0
BLANK_S = 20.0  # a contraction outlasts a shorter blank
WINDOW_S, MOST = 600.0, 5  # FIGO: more than five contractions in 10 min is too many


class Contractions:
    def __init__(self, lag_s: float) -> None:
        """`lag_s` is how far the trace lags the uterus."""
        self._lag_s = lag_s
        self._onset_s: float | None = None
        self._last_s = self._raised_s = 0.0
        self._peaked = self._started = False
        self._rested = False  # a rise counts only from rest: after a blank, it may be anything

    def step(self, now_s: float, activity: float | None) -> list[Notice]:
        time_s = max(0.0, now_s - self._lag_s)
        if activity is None:
            return self.close(now_s) if time_s - self._last_s > BLANK_S else []
        if activity <= RAISED:
            self._rested = True
            return self.close(now_s)
        if self._onset_s is None:
            if not self._rested:
                return []
            self._onset_s, self._raised_s, self._peaked = max(0.0, time_s - STEP_S), 0.0, False
        self._last_s = time_s
        self._raised_s += STEP_S
        self._peaked |= activity >= PEAK
        if self._raised_s >= LONGEST_S:
            self._rested = False
            return self.close(now_s)
        if self._started or not self._peaked or self._raised_s < SHORTEST_S:
            return []
        self._started = True
        return [Notice(self._onset_s, now_s, "ctg", "contraction", "start", text="A contraction has begun.")]

    def close(self, now_s: float) -> list[Notice]:
        onset_s, started, self._onset_s, self._started = self._onset_s, self._started, None, False
        if onset_s is None or not started:
            return []
        return [_end("contraction", onset_s, self._last_s, now_s)]


class Frequency:
    """Contractions in 10 min, and tachysystole: over five in each of two such spans, or on average in three."""

    def __init__(self) -> None:
        self._onsets_s: deque[float] = deque()
        self._known: deque[bool] = deque(maxlen=steps(WINDOW_S))
        self._since_s: float | None = None

    def step(self, now_s: float, known: bool, found: list[Notice]) -> list[Notice]:
        self._known.append(known)
        onsets_s = self._onsets_s
        while onsets_s and onsets_s[0] <= now_s - 4 * WINDOW_S:
            onsets_s.popleft()
        for notice in found:
            if notice.state == "start":
                onsets_s.append(notice.time_s)
                if self._since_s is None and (since_s := self._too_many_since(notice.time_s)) is not None:
                    self._since_s = since_s
                    text = "Tachysystole: more than five contractions in 10 min."
                    return [Notice(since_s, now_s, "ctg", "tachysystole", "start", text=text)]
        if self._since_s is not None and self._count(now_s - WINDOW_S, now_s) < MOST:
            return self.close(now_s)
        return []

    def close(self, now_s: float) -> list[Notice]:
        since_s, self._since_s = self._since_s, None
        return [] if since_s is None else [_end("tachysystole", since_s, now_s, now_s)]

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
