"""One hypothesis: a template, the train of beats that it finds, and what those beats say of it."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY
from streamfecg.nodes.sparse.common import interval_at, samples
from streamfecg.nodes.sparse.fetal.confidence import BEAT_CUES, NEIGHBOURS, Appraisal, appraise, beat_cues
from streamfecg.nodes.sparse.fetal.cues import CUES, scratch_space, summarise
from streamfecg.nodes.sparse.fetal.decoder import CANDIDATE, CANDIDATES, LONGEST, SHORTEST, decoder, trace
from streamfecg.nodes.sparse.fetal.explanations import TURNS, Verdict, confidence, explain
from streamfecg.nodes.sparse.fetal.observations import EVIDENCE_RANGE, LOG_BEATS, OBSERVATION, Company, observe
from streamfecg.nodes.sparse.fetal.template import (
    HALF,
    ROWS,
    QrsTemplate,
    correlations,
    evidence_of,
    learn,
    rewind,
    scan,
)
from streamfecg.nodes.sparse.fetal.whitener import EMPHASIS, MASK, View, Whitener, hop_slot, subtract

SAME_BEAT = SHORTEST - samples(0.012)  # a later decoding may move a beat; one this near to the last is that beat again
CONVINCING, ACCEPTED = 1.0, 4.0  # the log odds beyond the first must add up to the second: one beat will do, or several
SETTLED, SETTLED_BEATS = 3.0, 4  # a verdict with these log odds stands for so many clear beats
WATCHED_BEATS = 16  # a train that does not turn must be watched this long for a crystal's clock to show
STEADY_BEATS, STEADY_ERROR = 8, samples(0.012)  # after so many clear beats this near their time, so should the next be
CHEST_STEP, USUAL_STEP = 0.04, 0.08  # a beat
CHEST_SHARE = 0.9  # a real fetus can reach the chest at nearly its own size, so only what is larger there counts
MOST_CORRELATION = 0.99
_LAGS = np.arange(1 - ROWS, ROWS)


class Scene(NamedTuple):
    """What all trains share."""

    white: Whitener
    chest: Array  # (HISTORY, thoracic leads)
    rhythm_prior: bool


class Train:
    def __init__(
        self, scene: Scene, template: QrsTemplate, span: range, around: Company, since: int | None = None
    ) -> None:
        """The beats of the `span` that it was learned from earn nothing, but show its rhythm and its phase.

        Those from `since` up to the span are new to it, and count as later ones will.
        """
        self.scene, self.template, self.decoder = scene, template, decoder(scene.rhythm_prior)
        self.view = scene.white.rest
        self.born = span.stop
        self.log: Array = np.zeros(LOG_BEATS, OBSERVATION)
        self.count = 0
        self.claimed: deque[float] = deque(maxlen=LOG_BEATS)
        start = span.start if since is None else since
        self.judged_at = float(start)
        self.claimed_at = -math.inf
        self.learns = True
        self.cues, self.beat_cues, self._scratch = CUES.copy(), BEAT_CUES.copy(), scratch_space()
        self._chest = np.zeros((ROWS, scene.chest.shape[1]))
        self.verdict, self.conviction = Verdict(), 0.0
        self._usual_interval, self._verdicts, self._explained = LONGEST, 1, 0
        self._interval, self._steady_beats = 0.0, 0
        self.redo(self.view, range(start, span.stop))
        for index in self.between(start, span.stop - SHORTEST):
            self._observe(self.path[index : index + 1], around, fresh=self.times[index] < span.start)
        if self.count:
            self._explain()

    @property
    def turns(self) -> bool:
        return float(self.cues["turning"][0]) > TURNS

    @property
    def accepted(self) -> bool:
        """As a fetus."""
        return self.conviction >= ACCEPTED and (self.count >= WATCHED_BEATS or self.turns)

    @property
    def foreseen_at(self) -> float:
        """The time of the next beat, to within STEADY_ERROR, or -inf if the rhythm does not tell."""
        return self.judged_at + self._interval if self._steady_beats >= STEADY_BEATS else -math.inf

    def redo(self, view: View, span: range) -> None:
        """Decodes the span afresh, with the template as it is now."""
        self.view = view
        rewind(self.template, self.decoder, span.start)
        self.follow(span.stop, span.start)

    def follow(self, stop: int, after: float) -> None:
        """Scans on up to `stop`, and sets `path` to the best beats later than `after`, with a few before them."""
        scan(self.template, self.decoder, self.view, stop, -math.inf)
        first, _ = trace(self.decoder, float(stop), float(after), NEIGHBOURS)
        self.path = self.decoder.path[first:]
        self.times: list[float] = self.path["at"].tolist()

    def between(self, last_at: float, until: float) -> range:
        """The places in `path` of the beats after the one at `last_at`."""
        return range(bisect_right(self.times, last_at + SAME_BEAT), bisect_right(self.times, until))

    def has_news(self, until: float) -> bool:
        """For `judge`."""
        return bool(self.between(self.judged_at, until)) or until - self.judged_at > LONGEST

    def judge(self, until: float, around: Company, rivals: Sequence[Train] = ()) -> None:
        """Scores the beats up to `until`, and only then learns from them."""
        count, clear = self.count, True
        for index in self.between(self.judged_at, until):
            beat = self.path[index : index + 1]
            for rival in rivals:
                self._discount(beat, rival)
            clear &= self._observe(beat, around, fresh=True)
            if self.learns:
                learn(self.template, self.scene.white.rest, beat, False)
        if until - self.judged_at > LONGEST:  # a stretch with no beat counts as one that was not there
            silence: Array = np.zeros(1, CANDIDATE)
            silence["at"], silence["evidence"], silence["change"] = self.judged_at + LONGEST, EVIDENCE_RANGE[0], 1.0
            clear &= self._observe(silence, around, fresh=True)
        stands = clear and self.verdict.fetus > SETTLED and self.count - self._explained < SETTLED_BEATS
        if self.count > count and not (stands and self.accepted):
            self._explain()

    def adopt_earlier(self, until: float) -> None:
        """Learns from the beats that it found before its span."""
        learn(self.template, self.view, self.path[: len(self.between(-math.inf, until))], False)

    def confidence(self, index: int) -> float:
        beat_cues(self.decoder, self.path, index, (self.verdict.still_fetus, self._usual_interval), self.beat_cues)
        return confidence(self.beat_cues)

    def appraise(self, index: int) -> Appraisal:
        return Appraisal(*appraise(self.template, self.view, self.path, index))

    def claim(self, index: int, amplitude: float) -> None:
        """Takes a beat out of the view in which new trains are sought."""
        if (at := self.times[index]) > self.claimed_at + SAME_BEAT:
            subtract(self.scene.white.rest, at - HALF, self.template.shape, amplitude)
            self.claimed_at = at
            self.claimed.append(at)

    def beats_beside(self, times: Iterable[float]) -> int:
        """How many of the times lie between two beats of its own, and apart from both."""
        seen: Array = np.sort(self.log[: self.count], order="at")
        clear = np.minimum(seen["evidence"][:-1], seen["evidence"][1:]) > 0
        starts, ends = seen["at"][:-1][clear] + ROWS, seen["at"][1:][clear] - ROWS
        return sum(bool(((starts < at) & (at < ends)).any()) for at in times)

    def _observe(self, beat: Array, around: Company, fresh: bool) -> bool:
        """Returns whether the beat is clear."""
        at, clear = observe(self.log, self.count, beat, fresh, self.decoder, around)
        interval, self.judged_at = at - self.judged_at, at
        self._steady_beats = self._steady_beats + 1 if clear and abs(interval - self._interval) < STEADY_ERROR else 0
        self._interval = interval
        if self._chest.size:
            self.log[self.count % LOG_BEATS]["chest"] = 0.0 if beat["hidden"][0] else self._on_chest(round(at))
        self.count += 1
        return clear

    def _on_chest(self, at: int) -> float:
        """The correlation with the earlier beats, each scaled to one size so that no QRS of hers rules their mean."""
        excerpt = self.scene.chest[np.arange(at - HALF, at + HALF + 1) & MASK]
        size = np.linalg.norm(excerpt) + TINY
        shared = np.vdot(excerpt, self._chest) / (np.linalg.norm(self._chest) + TINY)
        self._chest += CHEST_STEP * (excerpt / size - self._chest)
        own_size = np.linalg.norm(self.template.shape) * math.sqrt(excerpt.size / self.template.shape.size)
        # Another wave may keep time with it for a while, as her flutter can at twice its rate, but has another shape.
        chest, shape = self._chest[1:] - EMPHASIS * self._chest[:-1], self.template.shape[1:]
        alike = np.linalg.norm(chest.T @ shape) / (np.linalg.norm(chest) * np.linalg.norm(shape) + TINY)
        return float(alike * shared / size * np.clip(abs(shared) / (own_size + TINY) - CHEST_SHARE, 0, 1))

    def _explain(self) -> None:
        noise = self.scene.white.powers[hop_slot(int(self.judged_at))]
        summarise(self.log, self.count, self.template, noise, self._scratch, self.cues)
        self.verdict = explain(self.cues)
        interval = interval_at(float(self.cues["bpm"][0]))
        step = max(USUAL_STEP * min(self.count - self._explained, SETTLED_BEATS), 1 / self._verdicts)
        self._usual_interval += step * (interval - self._usual_interval)
        self._verdicts, self._explained = self._verdicts + 1, self.count
        self.conviction = min(max(self.conviction + self.verdict.fetus - CONVINCING, 0.0), ACCEPTED)

    def _discount(self, beat: Array, rival: Train) -> None:
        """Where a rival has a beat too, only what the rival cannot explain is evidence: no heart is counted twice."""
        own = beat[0]
        for index, at in enumerate(rival.times):
            if abs(lag := at - own["at"]) < ROWS - 1 and 2 * rival.path[index]["match"] > rival.path[index]["expected"]:
                shared = correlations(self.template, rival.template, self.view.precision[hop_slot(int(at))])
                rho = min(max(float(np.interp(lag, _LAGS, shared)), -MOST_CORRELATION), MOST_CORRELATION)
                apart = math.sqrt(1 - rho * rho)
                match = (own["match"] - rho * rival.path[index]["match"]) / apart
                own["evidence"] = min(own["evidence"], evidence_of(match, own["expected"] * apart))
                self.decoder.candidates[own["index"] % CANDIDATES]["evidence"] = own["evidence"]
