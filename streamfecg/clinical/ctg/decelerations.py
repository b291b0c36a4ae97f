"""Classes decelerations as variable by their shape, or as early or late by their place beside a contraction."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from streamfecg.clinical.ctg.excursions import Excursion
from streamfecg.clinical.ctg.series import moving_sum
from streamfecg.clinical.ctg.trace import SECOND, Trace
from streamfecg.clinical.spell import TICK_S
from streamfecg.events import Notice
from streamfecg.graph import Array

ABRUPT_S = 30.0  # from onset to nadir
LATE_ONSET_S = 20.0  # after the contraction's onset
# From the contraction's peak to the nadir:
EARLIEST_S, LATEST_S = -25.0, 90.0  # beyond these, the two are unrelated
AFTER_PEAK_S = 10.0  # neither time is known better than this
SHALLOW_BPM = 30.0
CONTRACTIONS_KNOWN_S = 90.0  # this long after a deceleration, its contraction has been reported
LONGEST_CONTRACTION_S = 180.0
SMOOTHING = 5 * SECOND  # either side; variability would otherwise decide where the nadir is
MARGIN = 30 * SECOND
FOOT, CREST = 0.2, 0.8  # shares of the depth. The fall between them takes about half the time from onset to nadir
MOST_BLANK = 1 / 3


@dataclass(slots=True)
class _Gradual:
    excursion: Excursion
    nadir_s: float
    depth_bpm: float


class DecelerationKinds:
    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self._contractions: deque[tuple[float, float]] = deque(maxlen=16)  # onset and end; infinite until it ends
        self._waiting: deque[_Gradual] = deque()

    def note(self, notice: Notice) -> None:
        if notice.name != "contraction":
            return
        onset_s = notice.time_s - (notice.duration_s or 0.0)
        if self._contractions and math.isinf(self._contractions[-1][1]):
            unfinished_s, _ = self._contractions.pop()
            onset_s = unfinished_s if notice.state == "end" else onset_s
        self._contractions.append((onset_s, notice.time_s if notice.state == "end" else math.inf))

    def review(self, ended: list[Excursion], now_s: float, found: list[Notice], last: bool = False) -> None:
        for excursion in ended:
            self._read_shape(excursion, now_s, found)
        while self._waiting and (last or now_s >= self._waiting[0].excursion.end * TICK_S + CONTRACTIONS_KNOWN_S):
            gradual = self._waiting.popleft()
            if kind := self._timing(gradual, now_s):
                _report(kind, gradual.excursion, now_s, found)

    def _read_shape(self, excursion: Excursion, now_s: float, found: list[Notice]) -> None:
        trace, first = self._trace, excursion.first - MARGIN
        depth_bpm = np.nan_to_num(-trace.offset_bpm(first, excursion.end))
        depth_bpm = moving_sum(depth_bpm, SMOOTHING) / (2 * SMOOTHING + 1)
        deepest_bpm = float(depth_bpm[MARGIN:].max())
        if deepest_bpm <= 0:  # the baseline has since come down to it
            return
        crest = MARGIN + np.flatnonzero(depth_bpm[MARGIN:] >= CREST * deepest_bpm)
        foot = max(np.flatnonzero(depth_bpm[: crest[0]] < FOOT * deepest_bpm).tolist(), default=MARGIN)
        fall = trace.bpm[trace.span(first + foot - SMOOTHING, first + crest[0] + 1)]
        if np.isnan(fall).mean() > MOST_BLANK:  # its shape was not seen
            return
        if 2 * (crest[0] - foot) * TICK_S < ABRUPT_S:
            _report("variable", excursion, now_s, found)
        else:
            self._waiting.append(_Gradual(excursion, (first + float(crest.mean())) * TICK_S, deepest_bpm))

    def _timing(self, gradual: _Gradual, now_s: float) -> str | None:
        pairs = [
            (gradual.nadir_s - self._peak_s(onset_s, min(end_s, now_s)), onset_s)
            for onset_s, end_s in self._contractions
        ]
        related = [pair for pair in pairs if EARLIEST_S <= pair[0] <= LATEST_S]
        if not related:
            return None
        lag_s, onset_s = min(related)
        starts_late = gradual.excursion.first * TICK_S - onset_s > LATE_ONSET_S
        if lag_s > (AFTER_PEAK_S if starts_late else 2 * AFTER_PEAK_S):
            return "late"
        return "early" if gradual.depth_bpm <= SHALLOW_BPM else None

    def _peak_s(self, onset_s: float, end_s: float) -> float:
        """The middle of the contraction's crest, or without a uterine trace the middle of the contraction."""
        end_s = min(end_s, onset_s + LONGEST_CONTRACTION_S)
        first = round(onset_s / TICK_S)
        activity: Array = self._trace.activity[self._trace.span(first, round(end_s / TICK_S))]
        if not len(activity) or np.isnan(activity).mean() > MOST_BLANK:
            return (onset_s + end_s) / 2
        low, high = np.nanmin(activity), np.nanmax(activity)
        return (first + float(np.flatnonzero(activity >= low + CREST * (high - low)).mean())) * TICK_S


def _report(kind: str, excursion: Excursion, now_s: float, found: list[Notice]) -> None:
    found += [excursion.notice(f"{kind}_deceleration", state, now_s) for state in ("start", "end")]
