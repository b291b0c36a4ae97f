"""The rate that one heart's latest beats give."""

from __future__ import annotations

import math
from collections import deque
from statistics import fmean, median_high

from streamfecg.events import Beat

SLOWEST_BPM, FASTEST_BPM = 29.0, 360.0  # so that 30 to 350 are shown without a flicker
LONGEST_INTERVAL_S = 2.4  # a longer one is a gap
INTERVALS, LEAST_INTERVALS = 5, 3
AGREEMENT = 0.08  # two intervals within this share confirm each other
LEAP = 1.5  # a change by this factor is what missed or false beats would give ...
LEAP_INTERVALS = 4  # ... so this many in a row must bear it out
REMEMBERED_S = 10.0  # for this long, a rate after a blank is compared with the one before it
DOUBLED = (1.8, 2.25)  # her rate is blank that long after such a leap: a fetus at twice her rate gives it too
FETAL_BPM = 110.0
LEAST_CONFIDENCE = 0.65  # of the last beats, on average
CLEAR_CONFIDENCE = 0.96  # such beats give a rate although they keep no rhythm
OVERDUE_INTERVALS, OVERDUE_S = 2.2, 0.5  # after the last beat's event, a rate lasts the sum of these
# Most doubtful beats are outvoted, but not those that carry the rate away from where it has been.
WRONG_PER_DOUBT, WRONG_PER_DOUBT_AWAY = 0.1, 6.0
AWAY, RECENT_STEP = 0.12, 0.15  # a share of the recent interval, which follows each new one by this step
AWAY_SCATTERS = 2.5  # a heart whose intervals always scatter must go this much further
SCATTER_STEP, MOST_SCATTER = 0.06, 0.3
LEAST_QUALITY = 0.9


class Pulse:
    def __init__(self, fetal: bool, stale_s: float) -> None:
        self._fetal, self._stale_s = fetal, stale_s
        self._intervals: deque[float] = deque(maxlen=INTERVALS)
        self._confidences: deque[float] = deque(maxlen=INTERVALS + 1)
        self._last_s = self._usual_at_s = self._fresh_until_s = -math.inf
        self._usual_s = self._recent_s = self._scatter = 0.0
        self.quality = 0.0  # the probability that the rate is right
        self.state: str | None = None  # the detector's, if it gives one

    def add(self, beat: Beat) -> None:
        if 0 < (interval := beat.time_s - self._last_s) <= LONGEST_INTERVAL_S:
            self._intervals.append(interval)
        else:
            self._intervals.clear()
            self._confidences.clear()
        self._confidences.append(beat.confidence)
        self._last_s, self._fresh_until_s = beat.time_s, -math.inf
        confidence = fmean(self._confidences)
        if len(self._intervals) >= LEAST_INTERVALS and confidence >= LEAST_CONFIDENCE and (usual := self._usual()):
            remembered = beat.time_s - self._usual_at_s <= REMEMBERED_S
            self._recent_s = self._recent_s + RECENT_STEP * (usual - self._recent_s) if remembered else usual
            self._usual_s, self._usual_at_s = usual, beat.time_s
            self._scatter += SCATTER_STEP * (
                min(abs(math.log(interval / self._intervals[-2])), MOST_SCATTER) - self._scatter
            )
            away = math.log(usual / self._recent_s) / max(AWAY, AWAY_SCATTERS * self._scatter)
            away = min(1.0, away * away) if self._fetal else 0.0
            self.quality = 1 - (1 - confidence) * (WRONG_PER_DOUBT + WRONG_PER_DOUBT_AWAY * away)
            if self.quality >= LEAST_QUALITY:
                overdue_s = beat.emitted_s + OVERDUE_S + OVERDUE_INTERVALS * usual
                self._fresh_until_s = min(beat.time_s + self._stale_s, overdue_s)

    def measured_bpm(self, now_s: float) -> float | None:
        return 60 / self._usual_s if now_s <= self._fresh_until_s and self.state in (None, "tracking") else None

    def shown_bpm(self, now_s: float) -> float | None:
        bpm = self.measured_bpm(now_s)
        return bpm if bpm and SLOWEST_BPM <= bpm <= FASTEST_BPM else None

    def shown_state(self, now_s: float) -> str:
        return self.state or ("tracking" if self.measured_bpm(now_s) else "lost" if self._confidences else "acquiring")

    def _usual(self) -> float | None:
        intervals = list(self._intervals)
        usual = self._confirmed(intervals) if self._fetal else median_high(intervals)
        if usual is None or self._last_s - self._usual_at_s > REMEMBERED_S or not self._leaps(usual):
            return usual
        if not self._fetal and 60 / usual > FETAL_BPM and DOUBLED[0] < self._usual_s / usual < DOUBLED[1]:
            return None
        kept = [interval for interval in intervals[-LEAP_INTERVALS:] if not self._leaps(interval)]
        return kept[-1] if kept else usual if len(intervals) >= LEAP_INTERVALS else None

    def _leaps(self, interval: float) -> bool:
        return not self._usual_s / LEAP < interval < self._usual_s * LEAP

    def _confirmed(self, intervals: list[float]) -> float | None:
        """The newest interval that another confirms: one missed or false beat never makes a rate."""
        for newest in range(len(intervals) - 1, len(intervals) - 1 - LEAST_INTERVALS, -1):
            interval, near = intervals[newest], intervals[max(0, newest - LEAST_INTERVALS) :]
            agreeing = [other for other in near if abs(other - interval) < AGREEMENT * interval]
            if len(agreeing) > 1:
                return fmean(agreeing[-LEAST_INTERVALS:])
        clear = len(intervals) == INTERVALS and fmean(self._confidences) >= CLEAR_CONFIDENCE
        return median_high(intervals) if clear else None
