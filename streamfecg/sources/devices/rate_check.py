"""Counts a device's samples against the clock. A wrong --fs scales every heart rate, and nothing later can notice."""

from __future__ import annotations

from collections import deque

WRONG_SHARE, RIGHT_SHARE = 0.03, 0.02  # apart, so that a rate at the limit does not come and go
MARKS = 20


class RateCheck:
    """Judges the last `span_s`, or as much of it as has passed, so a gross error shows within a tenth of it.

    Samples can be late but never early, so each twentieth of the span is marked by its promptest arrival.
    """

    def __init__(self, fs: float, span_s: float) -> None:
        self.wrong_fs: float | None = None  # the rate that was measured, while it is wrong
        self._fs, self._span_s = fs, span_s
        self._marks: deque[tuple[float, int]] = deque(maxlen=MARKS + 1)  # the time, and the count of samples
        self._samples = 0
        self._promptest: tuple[float, int] | None = None
        self._mark_due_s = 0.0

    def restart(self) -> None:
        """The device has been away. A wrong rate stays wrong until a whole span shows otherwise."""
        self._marks.clear()
        self._promptest = None

    def add(self, samples: int, now_s: float) -> None:
        if self._promptest and now_s >= self._mark_due_s:
            self._marks.append(self._promptest)
            self._promptest = None
            self._judge(self._marks[-1])
        self._samples += samples
        if self._marks and self._lag_s((now_s, self._samples)) < self._lag_s(self._marks[0]):
            self._judge((now_s, self._samples))  # too many samples need no mark: no delay explains them
        if self._promptest is None:
            self._mark_due_s = now_s + self._span_s / MARKS
        self._promptest = min(self._promptest or (now_s, self._samples), (now_s, self._samples), key=self._lag_s)

    def _lag_s(self, mark: tuple[float, int]) -> float:
        return mark[0] - mark[1] / self._fs

    def _judge(self, last: tuple[float, int]) -> None:
        first = self._marks[0]
        elapsed_s, drift_s = last[0] - first[0], abs(self._lag_s(last) - self._lag_s(first))
        if self.wrong_fs is None:
            # Over a short time, a loss too small to be found as a gap would pass for a wrong rate.
            if elapsed_s > 0 and drift_s > WRONG_SHARE * max(elapsed_s, self._span_s / 2):
                self.wrong_fs = (last[1] - first[1]) / elapsed_s
        elif len(self._marks) > MARKS and drift_s < RIGHT_SHARE * elapsed_s:
            self.wrong_fs = None
