"""The rate that one heart's latest beats give."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import deque
from statistics import median_high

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
MATERNAL_AGREEMENT, MATERNAL_CLEAR_CONFIDENCE = 0.1, 0.8  # as AGREEMENT and CLEAR_CONFIDENCE, for her
OVERDUE_INTERVALS, OVERDUE_S = 2.2, 0.5  # after the last beat's event, a rate lasts the sum of these
# Most doubtful beats are outvoted, but not those that carry the rate away from where it has been.
WRONG_PER_DOUBT, WRONG_PER_DOUBT_AWAY = 0.1, 6.0
AWAY, RECENT_STEP = 0.12, 0.15  # a share of the recent interval, which follows each new one by this step
AWAY_SCATTERS = 2.5  # a heart whose intervals always scatter must go this much further
SCATTER_STEP, MOST_SCATTER = 0.06, 0.3
LEAST_QUALITY = 0.9


class Pulse(ABC):
    """Beats wait in `arriving` until the time at which they were emitted."""

    def __init__(self, stale_s: float) -> None:
        self.arriving: deque[Beat] = deque()
        self.quality = 0.0  # the probability that the rate is right
        self._stale_s = stale_s
        self._intervals: deque[float] = deque(maxlen=INTERVALS)
        self._confidences: deque[float] = deque(maxlen=INTERVALS + 1)
        self._last_s = self._usual_at_s = self._fresh_until_s = -math.inf
        self._usual_s = 0.0

    @property
    def heard(self) -> bool:
        return bool(self._confidences)

    def bpm(self, now_s: float) -> float | None:
        arriving = self.arriving
        while arriving and arriving[0].emitted_s <= now_s:
            self._add(arriving.popleft())
        return 60 / self._usual_s if now_s <= self._fresh_until_s else None

    @abstractmethod
    def _usual(self, intervals: list[float], confidence: float) -> float | None:
        """The interval that the latest ones stand for."""

    def _wrong_per_doubt(self, usual: float, remembered: bool) -> float:
        """Called once for each new rate."""
        return WRONG_PER_DOUBT

    def _after_leap(self, usual: float, intervals: list[float]) -> float | None:
        kept = [interval for interval in intervals[-LEAP_INTERVALS:] if not self._leaps(interval)]
        return kept[-1] if kept else usual if len(intervals) >= LEAP_INTERVALS else None

    def _leaps(self, interval: float) -> bool:
        return not self._usual_s / LEAP < interval < self._usual_s * LEAP

    def _add(self, beat: Beat) -> None:
        time_s, confidences = beat.time_s, self._confidences
        if 0 < (interval := time_s - self._last_s) <= LONGEST_INTERVAL_S:
            self._intervals.append(interval)
        else:
            self._intervals.clear()
            confidences.clear()
        confidences.append(beat.confidence)
        self._last_s, self._fresh_until_s = time_s, -math.inf
        intervals, confidence = [*self._intervals], math.fsum(confidences) / len(confidences)
        if not (len(intervals) >= LEAST_INTERVALS and confidence >= LEAST_CONFIDENCE):
            return
        usual, remembered = self._usual(intervals, confidence), time_s - self._usual_at_s <= REMEMBERED_S
        if usual and remembered and self._leaps(usual):
            usual = self._after_leap(usual, intervals)
        if usual:
            self._usual_s, self._usual_at_s = usual, time_s
            self.quality = 1 - (1 - confidence) * self._wrong_per_doubt(usual, remembered)
            if self.quality >= LEAST_QUALITY:
                overdue_s = beat.emitted_s + OVERDUE_S + OVERDUE_INTERVALS * usual
                self._fresh_until_s = min(time_s + self._stale_s, overdue_s)


class MaternalPulse(Pulse):
    def _usual(self, intervals: list[float], confidence: float) -> float | None:
        """The median. Doubtful beats must keep a rhythm too, since some may be false and others missed."""
        usual = median_high(intervals)
        agreeing = sum(abs(interval - usual) < MATERNAL_AGREEMENT * usual for interval in intervals)
        return usual if agreeing >= LEAST_INTERVALS or confidence >= MATERNAL_CLEAR_CONFIDENCE else None

    def _after_leap(self, usual: float, intervals: list[float]) -> float | None:
        if 60 / usual > FETAL_BPM and DOUBLED[0] < self._usual_s / usual < DOUBLED[1]:
            return None
        return super()._after_leap(usual, intervals)


class FetalPulse(Pulse):
    def __init__(self, stale_s: float) -> None:
        super().__init__(stale_s)
        self._recent_s = self._scatter = 0.0

    def _usual(self, intervals: list[float], confidence: float) -> float | None:
        """The newest interval that another confirms: one missed or false beat never makes a rate."""
        for age in range(1, LEAST_INTERVALS + 1):
            interval, agreeing = intervals[-age], []
            within = AGREEMENT * interval
            for other in intervals[-age - LEAST_INTERVALS :]:
                if -within < other - interval < within:
                    agreeing.append(other)
            if len(agreeing) > 1:
                del agreeing[:-LEAST_INTERVALS]
                return math.fsum(agreeing) / len(agreeing)
        return median_high(intervals) if len(intervals) == INTERVALS and confidence >= CLEAR_CONFIDENCE else None

    def _wrong_per_doubt(self, usual: float, remembered: bool) -> float:
        self._recent_s = self._recent_s + RECENT_STEP * (usual - self._recent_s) if remembered else usual
        change = abs(math.log(self._intervals[-1] / self._intervals[-2]))
        self._scatter += SCATTER_STEP * (min(change, MOST_SCATTER) - self._scatter)
        away = math.log(usual / self._recent_s) / max(AWAY, AWAY_SCATTERS * self._scatter)
        return WRONG_PER_DOUBT + WRONG_PER_DOUBT_AWAY * min(1.0, away * away)
