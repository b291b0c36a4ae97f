"""Reads the fetal rate as a midwife reads a CTG strip."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamfecg.clinical.ctg.baseline import OPEN_STEPS, Baseline
from streamfecg.clinical.ctg.decelerations import DecelerationKinds
from streamfecg.clinical.ctg.excursions import Excursions
from streamfecg.clinical.ctg.irregular import IrregularBeats
from streamfecg.clinical.ctg.patterns import SINUSOIDAL, Patterns
from streamfecg.clinical.ctg.series import median_of_known
from streamfecg.clinical.ctg.sinusoidal import regularity
from streamfecg.clinical.ctg.trace import LOST, MINUTE, PLAUSIBLE_BPM, STEP, WINDOW_MIN, Trace
from streamfecg.clinical.spell import TICK_S
from streamfecg.events import Beat, Measure, Notice, Rate
from streamfecg.graph import EVENTS, OPTIONAL_EVENTS, Node, Stream

LEAST_KNOWN = 2 * MINUTE  # of the last ten, for a baseline
PROMPT_STEPS = 3  # the prompt baseline is the level this many steps back: the newest sways with the variability
_OPEN_TICKS = np.arange(OPEN_STEPS * STEP, dtype=float)
_OPEN_MIDDLES = _OPEN_TICKS[STEP // 2 :: STEP].copy()


class Ctg(Node):
    """Baseline, variability, accelerations, decelerations and irregular beats, from rates at 4 Hz.

    Departures from FIGO 2015, which describes reading by eye: the baseline is not rounded to 5 bpm, and follows a
    rise sooner than in 10 minutes; an acceleration or deceleration must also stand out from the variability around
    it. Short-term variation follows Dawes and Redman, but finds its decelerations from this baseline and not from
    their filter's.
    """

    inputs = {"rates": EVENTS, "beats": OPTIONAL_EVENTS, "contractions": OPTIONAL_EVENTS}
    outputs = {"notices": EVENTS, "measures": EVENTS}

    def setup(self) -> dict[str, Stream]:
        self._trace = Trace()
        self._baseline = Baseline(self._trace)
        self._rises = Excursions(self._trace, "acceleration", 1)
        self._falls = Excursions(self._trace, "deceleration", -1)
        self._kinds = DecelerationKinds(self._trace)
        self._patterns = Patterns()
        self._irregular = IrregularBeats()
        self._beats: deque[Beat] = deque()  # waiting for the rate that follows them
        self._contractions: deque[Notice] = deque()
        self._regularities: deque[float] = deque(maxlen=WINDOW_MIN)
        self._has_beats = False
        self._settled = 0  # the first tick of the next step whose baseline is to be published
        self._baseline_bpm: float | None = None
        self._variability_bpm: float | None = None
        self._stv_ms: float | None = None
        self._now_s = 0.0
        return {}

    def process(
        self, rates: Sequence[Rate], beats: Sequence[Beat] = (), contractions: Sequence[Notice] = ()
    ) -> dict[str, Any]:
        notices: list[Notice] = []
        measures: list[Measure] = []
        self._beats += beats
        self._contractions += contractions
        trace = self._trace
        for rate in rates:
            self._now_s = rate.emitted_s
            tick = round(rate.time_s / TICK_S)
            bpm = rate.fhr_bpm
            if bpm is None or not PLAUSIBLE_BPM[0] < bpm < PLAUSIBLE_BPM[1]:
                bpm = math.nan
            while trace.ticks <= tick:
                if trace.ticks == tick:
                    trace.append(bpm, math.nan if rate.activity is None else rate.activity)
                else:  # a tick that has no Rate is blank
                    trace.append(math.nan)
                if self._beats:
                    self._take_beats(notices)
                if trace.ticks % STEP == 0:
                    self._read_step(notices)
                    self._follow_patterns(notices)
                    measures += [*self._settle(trace.ticks - (OPEN_STEPS - 1) * STEP), self._measure()]
        return {"notices": notices, "measures": measures}

    def flush(self) -> dict[str, Any]:
        notices: list[Notice] = []
        trace, end = self._trace, self._trace.ticks
        measures = [self._measure()] if end % STEP else []
        if end % STEP:
            while trace.ticks % STEP:
                trace.append(math.nan)
            self._revise_baseline()
        self._find_excursions(notices, last=True)
        self._irregular.close(self._now_s, notices)
        notices += self._patterns.close(self._now_s)
        return {"notices": notices, "measures": self._settle(end - STEP // 2) + measures}

    def _take_beats(self, notices: list[Notice]) -> None:
        while self._beats and self._beats[0].emitted_s <= self._now_s:
            beat = self._beats.popleft()
            if beat.heart == "fetal":
                self._has_beats = True
                if interval_s := self._irregular.add(beat, self._now_s, notices):
                    self._trace.add_interval(beat.time_s, interval_s)

    def _read_step(self, notices: list[Notice]) -> None:
        self._revise_baseline()
        self._find_excursions(notices)
        self._irregular.expire(self._now_s, notices)

    def _revise_baseline(self) -> None:
        trace = self._trace
        trace.clean()
        levels_bpm = self._baseline.revise()
        held_bpm, self._baseline_bpm = self._baseline_bpm if self._falls.under_way else None, None
        if trace.known(trace.ticks - WINDOW_MIN * MINUTE, trace.ticks) >= LEAST_KNOWN:
            trace.recent(trace.baseline_bpm, len(_OPEN_TICKS))[:] = np.interp(_OPEN_TICKS, _OPEN_MIDDLES, levels_bpm)
            if trace.known(trace.ticks - LOST, trace.ticks):
                self._baseline_bpm = held_bpm or float(levels_bpm[-PROMPT_STEPS])

    def _find_excursions(self, notices: list[Notice], last: bool = False) -> None:
        while self._contractions and (last or self._contractions[0].emitted_s <= self._now_s):
            self._kinds.note(self._contractions.popleft())
        if self._rises.review(self._now_s, notices, last):
            notices += self._patterns.close(self._now_s, (SINUSOIDAL,))
        self._kinds.review(self._falls.review(self._now_s, notices, last), self._now_s, notices, last)

    def _follow_patterns(self, notices: list[Notice]) -> None:
        trace, follow = self._trace, self._patterns.follow
        notices += follow("baseline", trace.level(), self._baseline_bpm, self._time_s(), STEP * TICK_S, self._now_s)
        if trace.ticks % MINUTE:
            return
        minute = self._time_s(), MINUTE * TICK_S, self._now_s
        bandwidth_bpm, self._variability_bpm = trace.variability(self._rises.pending + self._falls.pending)
        notices += follow("variability", bandwidth_bpm, self._variability_bpm, *minute)
        latest = regularity(trace)
        self._regularities.append(math.nan if latest is None else latest)
        notices += follow("regularity", latest, median_of_known(np.array(self._regularities)), *minute)
        self._stv_ms = trace.short_term_variation(self._has_beats)
        self._irregular.next_minute()

    def _settle(self, end: int) -> list[Measure]:
        """The baseline in the middle of each step that begins before `end`; unknown where the rate was lost."""
        trace, measures = self._trace, []
        while self._settled < end:
            middle = self._settled + STEP // 2
            bpm = trace.baseline_bpm.item(middle - trace.origin)
            known = trace.known(self._settled, self._settled + STEP) and not math.isnan(bpm)
            measures.append(
                Measure(middle * TICK_S, self._now_s, "baseline", {"bpm": round(bpm, 2) if known else None})
            )
            self._settled += STEP
        return measures

    def _measure(self) -> Measure:
        values = {
            "baseline_bpm": self._baseline_bpm,
            "variability_bpm": None if self._baseline_bpm is None else self._variability_bpm,
            "stv_ms": self._stv_ms,
            "signal_loss_percent": self._trace.loss_percent(),
            "irregular_percent": self._irregular.percent(),
        }
        rounded = {key: None if value is None else round(value, 2) for key, value in values.items()}
        return Measure(self._time_s(), self._now_s, "ctg", rounded)

    def _time_s(self) -> float:
        return (self._trace.ticks - 1) * TICK_S
