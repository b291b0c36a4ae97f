"""Each heart's averaged complex, and the maternal and fetal traces, in the wide band."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfecg.clinical.morphology.averaging import (
    Rings,
    average,
    forget,
    learn,
    misfits,
    prominence,
    rebuild,
    shapes,
    split,
    store,
)
from streamfecg.clinical.morphology.delineation import Spans, delineate
from streamfecg.events import Beat, Heart, Template
from streamfecg.graph import EVENTS, OPTIONAL_EVENTS, OPTIONAL_SIGNAL, SIGNAL, Array, Node, Stream
from streamfecg.kernels.interpolation import REACH
from streamfecg.kernels.jit import as_block

HISTORY_S = 16.0  # older beats are not averaged
STEP_S = 8.0  # a longer block is taken in steps, so that it cannot overwrite the history
STALE_S = 30.0  # after so long without a beat, an average starts afresh
FEWEST_BEATS = 4  # to show an average
FEWEST_MEASURED = 12  # to measure it
LEAD_IN = 0.35  # a cycle begins this share of an interval before its R peak, at the most
FETAL_QRS_HALF_S = 0.028
FETAL_PROMINENCE = (2.0, 4.0)  # a thoracic lead is muted above the second, until it is below the first
LEARN, REBUILD = 0, 1  # tasks due at the same sample are done in this order


@dataclass(frozen=True)
class Anatomy:
    """Seconds from the R peak."""

    before_s: float
    after_s: float
    qrs_half_s: float
    qrs_pause_s: float
    t_first_s: float
    t_last_s: float
    shortest_s: float  # interval


ANATOMY: dict[Heart, Anatomy] = {
    "maternal": Anatomy(0.25, 0.95, 0.1, 0.016, 0.14, 0.42, 0.34),
    "fetal": Anatomy(0.15, 0.6, 0.056, 0.012, 0.08, 0.25, 0.2),
}


class _Heart:
    def __init__(self, name: Heart, fs: float, width: int, memory: int) -> None:
        self.name = name
        self.anatomy = anatomy = ANATOMY[name]
        self.r_index = round(anatomy.before_s * fs)
        self.length = self.r_index + round(anatomy.after_s * fs)
        self.usual = average(self.length, width, self.r_index, float(memory))
        lengths_s = (anatomy.qrs_half_s, anatomy.qrs_pause_s, anatomy.t_first_s, anatomy.t_last_s)
        self.spans = tuple(round(length_s * fs) for length_s in lengths_s)
        self.interval = 0.0  # samples, averaged as the beats are
        self.newest: Beat | None = None  # to arrive
        self.learned_s = -math.inf  # the time of the newest beat in the average ...
        self.shown_s = -math.inf  # ... and in the last Template

    def lead_in(self, interval: float) -> int:
        return self.r_index if LEAD_IN * interval > self.r_index else round(LEAD_IN * interval)


class Morphology(Node):
    """Averages each heart's cycles, and splits the leads into `maternal`, rebuilt from her average, and the rest.

    The rest is the output `fetal`: real signal with its noise, whatever the fetal detector makes of it.
    Both are 0 while a lead is not usable. Atypical beats stay out of the published averages; the mother's
    have an average of their own, so that her ectopic beats are removed too.

    Thoracic `reference` leads have the same beats taken out of them. What is left, the output `thoracic`, is the
    chest's view of what is left of her in `fetal`, and so the reference that a canceller needs. A thoracic
    lead that shows the fetal beats, as it does if it shares an electrode with the abdomen, is 0 there.
    """

    inputs = {
        "leads": SIGNAL,
        "usable": OPTIONAL_SIGNAL,
        "maternal": EVENTS,
        "fetal": OPTIONAL_EVENTS,
        "reference": OPTIONAL_SIGNAL,
    }
    outputs = {"maternal": SIGNAL, "fetal": SIGNAL, "thoracic": OPTIONAL_SIGNAL, "templates": EVENTS}

    @dataclass(frozen=True)
    class Settings:
        delay_s: float = 0.45  # what has been output of a maternal beat before it is detected cannot be removed
        warm_up_s: float = 5.0
        every_s: float = 5.0
        maternal_beats: int = 40
        fetal_beats: int = 120
        baseline_hz: float = 0.5  # the high-pass that the leads have been through; 0 for none

    settings: Settings

    def setup(self, leads: Stream, usable: Stream | None = None, reference: Stream | None = None) -> dict[str, Stream]:
        settings, fs, width = self.settings, leads.fs, leads.width
        if not 200 <= fs <= 500:
            raise ValueError(f"it needs leads at 200 to 500 Hz, such as condition.wide, not {fs:g} Hz")
        if usable and usable.width != width:
            raise ValueError(f"`usable` has {usable.width} channels, but `leads` has {width}")
        if not (0 <= settings.delay_s <= 5 and 0 <= settings.warm_up_s <= 10 and 0 <= settings.baseline_hz <= 2):
            raise ValueError("it needs delay_s from 0 to 5, warm_up_s from 0 to 10 and baseline_hz from 0 to 2")
        if min(settings.every_s, settings.maternal_beats, settings.fetal_beats) < 1:
            raise ValueError("every_s, maternal_beats and fetal_beats must be at least 1")
        self._stream, self._fs = leads, fs
        self._columns = columns = width + (reference.width if reference else 0)
        self._mother = _Heart("maternal", fs, columns, settings.maternal_beats)
        self._fetus = _Heart("fetal", fs, columns, settings.fetal_beats)
        self._ectopic = average(self._mother.length, columns, self._mother.r_index, 8.0)
        self._qrs_half = round(0.06 * fs)
        self._shapes = shapes(self._qrs_half, width)
        shape = (columns, 1 << math.ceil(math.log2((HISTORY_S + STEP_S + 4) * fs)))
        self._rings = Rings(np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int64), width)
        self._lag = max(0, round(settings.delay_s * fs) - leads.delay)
        self._warm_up = round(settings.warm_up_s * fs)
        self._step = round(STEP_S * fs)
        self._taken = self._given = 0
        self._template_due = self._every = round(settings.every_s * fs)
        self._tasks: list[tuple[int, int, float, Heart, float, bool]] = []  # due, task, R peak, heart, interval, odd
        self._thoracic = range(width, columns)
        self._muted: list[tuple[int, list[int]]] = [(0, [])]  # which thoracic columns are, from each sample on
        self._load_kernels()
        sources = {"maternal": leads, "fetal": leads} | ({"thoracic": reference} if reference else {})
        return {port: stream.delayed(self._lag, self._warm_up) for port, stream in sources.items()}

    def process(
        self,
        leads: Array,
        usable: Array | None = None,
        maternal: Sequence[Beat] = (),
        fetal: Sequence[Beat] = (),
        reference: Array | None = None,
    ) -> dict[str, Any]:
        for beat in maternal:
            self._plan(self._mother, beat)
        for beat in fetal:
            self._plan(self._fetus, beat)
        if usable is None:
            usable = np.ones_like(leads)
        if reference is not None:  # a thoracic lead is exactly 0 while it is not usable
            leads, usable = np.concatenate((leads, reference), axis=1), np.concatenate((usable, reference != 0), axis=1)
        if len(leads) <= self._step:
            return self._advance(leads, usable)
        steps = range(0, len(leads), self._step)
        parts = [self._advance(leads[k : k + self._step], usable[k : k + self._step]) for k in steps]
        signals = {port: np.concatenate([part[port] for part in parts]) for port in parts[0] if port != "templates"}
        return signals | {"templates": [template for part in parts for template in part["templates"]]}

    def quiet_until_s(self) -> float:
        return self._stream.ready_s(self._template_due)

    def flush(self) -> dict[str, Any]:
        for task in sorted(self._tasks, key=lambda task: task[1:]):
            if task[2] + self._qrs_half + REACH < self._taken:
                self._do(*task[1:], now=self._taken - 1, earliest=self._given)
        self._tasks = []
        return self._give(self._taken, self._templates(self._taken - 1))

    def _load_kernels(self) -> None:
        """Otherwise the first beat, or the first ectopic one, would stall a live engine. The rings are still zero."""
        heart = _Heart("maternal", self._fs, self._columns, 1)
        learn(heart.usual, self._rings, 0.0, heart.length, False)
        rebuild(heart.usual, self._rings, self._shapes, 0.0, 0, 0)
        self._template(heart, 0.0)
        if self._thoracic:
            prominence(heart.usual, 0, 1)

    def _advance(self, leads: Array, usable: Array) -> dict[str, Any]:
        shape = len(leads), self._columns
        store(self._rings, self._taken, as_block(leads, shape), as_block(usable, shape), self._mother.length + REACH)
        self._taken += len(leads)
        templates: list[Template] = []
        while self._template_due < self._taken:
            self._work_until(self._template_due + 1)
            templates += self._templates(self._template_due)
            self._template_due += self._every
        self._work_until(self._taken)
        return self._give(self._settled(self._taken), templates)

    def _settled(self, taken: int) -> int:
        """How many samples are output, and so final, once `taken` have come in."""
        return taken - self._lag if taken > self._warm_up and taken > self._lag else 0

    def _give(self, until: int, templates: list[Template]) -> dict[str, Any]:
        shape, width = (until - self._given, self._columns), self._rings.abdominal
        maternal, fetal = np.empty(shape), np.empty(shape)
        split(self._rings, self._given, maternal, fetal)
        first, self._given = self._given, until
        if not self._thoracic:
            return {"maternal": maternal, "fetal": fetal, "templates": templates}
        self._mute(fetal, first)
        maternal, fetal, thoracic = maternal[:, :width], fetal[:, :width], fetal[:, width:]
        return {"maternal": maternal, "fetal": fetal, "thoracic": thoracic, "templates": templates}

    def _mute(self, fetal: Array, first: int) -> None:
        end = len(fetal)
        for since, columns in reversed(self._muted):
            start = max(0, since - first)
            for column in columns:
                fetal[start:end, column] = 0.0
            end = min(start, end)
        del self._muted[:-1]

    def _look_for_the_fetus_on_the_chest(self, earliest: int) -> None:
        before, usual, half = self._muted[-1][1], self._fetus.usual, round(FETAL_QRS_HALF_S * self._fs)
        if max(usual.leads["beats"].tolist()) >= FEWEST_BEATS:
            stays, begins = FETAL_PROMINENCE
            muted = [c for c in self._thoracic if prominence(usual, c, half) > (stays if c in before else begins)]
            self._muted.append((earliest, muted))

    def _plan(self, heart: _Heart, beat: Beat) -> None:
        """Schedules the work for a beat by sample, so that it does not matter which block brought it."""
        previous = heart.newest
        if not math.isfinite(beat.time_s + beat.emitted_s) or (previous and beat.time_s <= previous.time_s):
            return
        heart.newest = beat
        fs, stream, at = self._fs, self._stream, float(beat.time_s) * self._fs
        known = math.ceil(beat.emitted_s * fs - 1e-6)
        known = known - stream.delay if known > stream.hold else 0
        interval = float(beat.time_s - previous.time_s) * fs if previous else math.inf
        whole = int(at) + self._qrs_half + REACH
        if heart is self._mother:
            due = known if known > whole else whole
            heapq.heappush(self._tasks, (max(due, self._warm_up), REBUILD, at, heart.name, interval, beat.atypical))
        else:
            due = max(known, whole, int(at) + self._lag + REACH, self._warm_up + 1)  # once the mother has been removed
        # A cycle is learned when the next beat shows where it ends.
        if previous and previous.confidence >= 0.5 and interval >= heart.anatomy.shortest_s * fs:
            heapq.heappush(self._tasks, (due, LEARN, at - interval, heart.name, interval, previous.atypical))

    def _work_until(self, end: int) -> None:
        while self._tasks and self._tasks[0][0] < end:
            due, task, at, name, interval, atypical = heapq.heappop(self._tasks)
            self._do(task, at, name, interval, atypical, due, self._settled(due))

    def _do(self, task: int, at: float, name: Heart, interval: float, atypical: bool, now: int, earliest: int) -> None:
        heart = self._mother if name == "maternal" else self._fetus
        if at < 0 or at < now - HISTORY_S * self._fs:
            return
        if task == REBUILD:
            chosen = self._ectopic if atypical and self._is_ectopic(at) else heart.usual
            rebuild(chosen, self._rings, self._shapes, at, heart.lead_in(interval), earliest)
            return
        length = min(heart.length, heart.r_index + int(interval - 0.7 * heart.lead_in(interval)))
        if at < heart.r_index + REACH or at - heart.r_index + length + REACH > now:
            return
        if not atypical:
            self._learn_usual(heart, at, length, interval)
            if heart is self._fetus and self._thoracic:
                self._look_for_the_fetus_on_the_chest(earliest)
        elif heart is self._mother:
            learn(self._ectopic, self._rings, at, length, False)

    def _is_ectopic(self, at: float) -> bool:
        """An atypical beat may be a usual one in noise, or under a fetal one: the other shape must fit far better."""
        usual, ectopic = misfits((self._mother.usual, self._ectopic), self._rings, at, self._qrs_half)
        return ectopic < usual / 4

    def _learn_usual(self, heart: _Heart, at: float, length: int, interval: float) -> None:
        if at / self._fs - heart.learned_s > STALE_S:
            heart.interval = min(interval, heart.length)
            for lead in range(self._columns):
                forget(heart.usual, lead)
        heart.learned_s = at / self._fs
        heart.interval += (min(interval, 1.2 * heart.interval) - heart.interval) / 8
        learn(heart.usual, self._rings, at, length, heart is self._fetus)

    def _templates(self, now: int) -> list[Template]:
        """Of each heart whose average has changed."""
        found = []
        for heart in (self._mother, self._fetus):
            beats = heart.usual.leads["beats"][: self._stream.width].tolist()
            if heart.learned_s > heart.shown_s and max(beats) >= FEWEST_BEATS:
                heart.shown_s = heart.learned_s
                found.append(self._template(heart, self._stream.ready_s(now)))
        return found

    def _template(self, heart: _Heart, emitted_s: float) -> Template:
        fs, anatomy, usual = self._fs, heart.anatomy, heart.usual
        interval = max(heart.interval, anatomy.shortest_s * fs)
        r_index = heart.lead_in(interval)
        first = heart.r_index - r_index
        span = slice(first, first + round(interval))
        abdominal = slice(self._stream.width)
        cycle, variance = usual.mean[abdominal, span].copy(), usual.variance[abdominal, span].copy()
        spans = Spans(r_index, *heart.spans)
        figures = np.empty((2, len(cycle)))
        corner = 2 * math.pi * self.settings.baseline_hz / fs
        delineate(cycle, variance, spans, corner, figures[0], figures[1], np.empty(cycle.shape[1]))
        beats, skipped = usual.leads["beats"][abdominal].tolist(), usual.leads["skipped"][abdominal].tolist()
        sound = [
            taken >= FEWEST_MEASURED and missed < FEWEST_BEATS for taken, missed in zip(beats, skipped, strict=True)
        ]
        qrs_ms, t_qrs = _known(figures[0] * (1000 / fs), sound), _known(figures[1], sound)
        count = int(min(max(beats), usual.memory))
        leads, uv = self._stream.channels, cycle.T.copy()
        return Template(heart.learned_s, emitted_s, heart.name, fs, leads, uv, r_index, count, qrs_ms, t_qrs)


def _known(figures: Array, sound: list[bool]) -> tuple[float | None, ...]:
    pairs = zip(figures.tolist(), sound, strict=True)
    return tuple(round(figure, 3) if good and not math.isnan(figure) else None for figure, good in pairs)
