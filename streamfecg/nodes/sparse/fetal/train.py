"""One hypothesis: a template, the train of beats that it finds, and what those beats say of it."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY
from streamfecg.nodes.sparse.common import map_amplitude, samples
from streamfecg.nodes.sparse.fetal.confidence import BEAT_CUES, NEIGHBOURS, describe_beat
from streamfecg.nodes.sparse.fetal.decoder import BEAT_COST, CANDIDATE, CANDIDATES, LONGEST, SHORTEST, decoder, trace
from streamfecg.nodes.sparse.fetal.observations import (
    EVIDENCE,
    EVIDENCE_RANGE,
    MEMORIES,
    OBSERVATION,
    TIME,
    OtherBeats,
    beat_log,
    observe,
)
from streamfecg.nodes.sparse.fetal.template import (
    AMPLITUDE_SPREAD,
    BAD_FIT,
    HALF,
    ROWS,
    QrsTemplate,
    averaged,
    correlations,
    evidence_of,
    learn,
    rewind,
    scan,
)
from streamfecg.nodes.sparse.fetal.whitener import EMPHASIS, MASK, View, Whitener, hop_slot, subtract
from streamfecg.nodes.sparse.judge import waveform
from streamfecg.nodes.sparse.judge.cues import SHARED_CUES, Describer
from streamfecg.nodes.sparse.judge.trees import Trees

CUES = (*SHARED_CUES, *(f"{name}_{memory}" for memory in MEMORIES for name in OBSERVATION.dtype.names or ()))
SAME_BEAT = SHORTEST - samples(0.012)  # a later decoding may move a beat; one this near to the last is that beat again
LOOK_BACK = samples(20)  # older complexes may have left the rings
SETTLED, SETTLED_BEATS = 4.0, 4  # a verdict with these log odds stands for so many clear beats
STEADY_BEATS, STEADY_ERROR = 8, samples(0.012)  # after so many clear beats this near their time, so should the next be
RECENT_BEATS = 12
PAST_BEATS, PAST_WEIGHT, MOST_PAST = 60, 0.7, 6.0  # the memory of earlier log odds, their weight, and the most of each
CHEST_STEP, USUAL_STEP = 0.04, 0.08  # a beat
CHEST_SHARE = 0.9  # a real fetus can reach the chest at nearly its own size, so only what is larger there counts
MOST_CORRELATION = 0.99
_LAGS = np.arange(1 - ROWS, ROWS)
_INTERVAL = CUES.index("interval")


class Proof(NamedTuple):
    """That a train is a fetus: a cumulative sum of its log odds must reach the `total`."""

    margin: float  # only the log odds beyond this count
    total: float
    most_per_beat: float


LIGHT_PROOF, PROOF, STRONG_PROOF = Proof(0.5, 3.0, 2.5), Proof(1.0, 15.0, 2.5), Proof(2.0, 45.0, 3.0)


class Context(NamedTuple):
    """What all trains share."""

    white: Whitener
    chest: Array  # (HISTORY, thoracic leads)
    describer: Describer
    is_fetus: Trees
    is_interference: Trees  # if it is no fetus
    is_beat: Trees
    rhythm_prior: bool


class Verdict(NamedTuple):
    """Log odds. A train that is neither is noise, a wave of the mother's, or a heart at the wrong rate."""

    fetus: float = -math.inf
    interference: float = -math.inf


class Appraisal(NamedTuple):
    confidence: float  # the probability that the beat is within 50 ms of a real one
    atypical: bool


class Train:
    def __init__(
        self, context: Context, template: QrsTemplate, span: range, others: OtherBeats, since: int | None = None
    ) -> None:
        """The beats of the `span` that it was learned from earn nothing, but show its rhythm and its phase.

        Those from `since` up to the span are new to it, and count as later ones will.
        """
        self.context, self.template, self.decoder = context, template, decoder(context.rhythm_prior)
        self.cues, self.beat_cues = np.zeros(len(CUES)), BEAT_CUES.copy()
        self.log, self.count = beat_log(), 0
        self.claimed: deque[float] = deque([-math.inf], maxlen=self.log.beats.shape[1])
        start = span.start if since is None else since
        self.born, self.judged_at = span.stop, float(start)
        self.learns = True
        self.seen_beside: set[object] = set()  # the hearts that it cannot be
        self.verdict = Verdict()
        self._past_log_odds = 0.0  # of a heart against interference
        self._sums = dict.fromkeys((LIGHT_PROOF, PROOF, STRONG_PROOF), 0.0)
        self._others, self._chest = others, np.zeros((ROWS, context.chest.shape[1]))
        self.usual_interval, self._verdicts, self._verdict_count = LONGEST, 1, 0
        self._interval, self._steady_beats = 0.0, 0
        self.redo(context.white.rest, range(start, span.stop))
        for index in self.between(start, span.stop - SHORTEST):
            self._observe(self.path[index : index + 1], fresh=self.times[index] < span.start)
        if self.count:
            self._update_verdict()

    @property
    def logged(self) -> Array:
        """The times of the beats that have been judged, the newest first."""
        return self.log.beats[TIME, : self.count]

    @property
    def foreseen_at(self) -> float:
        """The time of the next beat, to within STEADY_ERROR, or -inf if the rhythm does not tell."""
        return self.judged_at + self._interval if self._steady_beats >= STEADY_BEATS else -math.inf

    def has(self, proof: Proof) -> bool:
        return self._sums[proof] >= proof.total

    def forget_proof(self) -> None:
        self._sums = dict.fromkeys(self._sums, 0.0)

    def redo(self, view: View, span: range, beat_cost: float = BEAT_COST) -> None:
        """Decodes the span afresh, with the template as it is now."""
        self.view = view
        rewind(self.template, self.decoder, span.start)
        self.decoder.own["beat_cost"] = beat_cost
        self.follow(span.stop, span.start)
        self.decoder.own["beat_cost"] = BEAT_COST

    def follow(self, stop: int, after: float) -> None:
        """Scans on up to `stop`, and sets `path` to the best beats later than `after`, with a few before them."""
        scan(self.template, self.decoder, self.view, stop, -math.inf)
        first, _ = trace(self.decoder, float(stop), float(after), NEIGHBOURS)
        self.path, self._scanned = self.decoder.path[first:], stop
        self.times: list[float] = self.path["at"].tolist()

    def between(self, last_at: float, until: float) -> range:
        """The places in `path` of the beats after the one at `last_at`."""
        return range(bisect_right(self.times, last_at + SAME_BEAT), bisect_right(self.times, until))

    def has_news(self, until: float) -> bool:
        """Whether `judge` would find a beat, or a long silence."""
        return bool(self.between(self.judged_at, until)) or until - self.judged_at > LONGEST

    def judge(self, until: float, others: OtherBeats, rivals: Sequence[Train] = ()) -> None:
        """Scores the beats up to `until`, and only then learns from them."""
        count, clear, self._others = self.count, True, others
        for index in self.between(self.judged_at, until):
            beat = self.path[index : index + 1]
            for rival in rivals:
                self._discount(beat, rival)
            clear &= self._observe(beat, fresh=True)
            if self.learns:
                learn(self.template, self.context.white.rest, beat, False)
        if until - self.judged_at > LONGEST:  # a stretch with no beat counts as one that was not there
            silence: Array = np.zeros(1, CANDIDATE)
            silence["at"], silence["evidence"], silence["change"] = self.judged_at + LONGEST, EVIDENCE_RANGE[0], 1.0
            clear &= self._observe(silence, fresh=True)
        settled = self.verdict.fetus > SETTLED and self.has(STRONG_PROOF)
        if self.count > count and not (clear and settled and self.count - self._verdict_count < SETTLED_BEATS):
            self._update_verdict()

    def adopt_earlier(self, until: float) -> None:
        """Learns from the beats that it found before its span."""
        learn(self.template, self.view, self.path[: len(self.between(-math.inf, until))], False)

    def appraise(self, index: int) -> Appraisal:
        parts, usual = (self.decoder, self.template, self.view), (self.verdict.fetus, self.usual_interval)
        describe_beat(parts, self.path, index, usual, self._others.trains, self.beat_cues)
        log_odds, cues = self.context.is_beat(self.beat_cues.view(np.float64)), self.beat_cues[0]
        return Appraisal(1 / (1 + math.exp(-log_odds)), bool(cues["misfit"] > BAD_FIT and not cues["hidden"]))

    def claim(self, index: int) -> float:
        """Takes a beat out of the view in which new trains are sought, and returns its amplitude."""
        at, match, expected, *_ = self.path[index].item()
        amplitude = map_amplitude(match * expected, expected**2, AMPLITUDE_SPREAD)
        if at > self.claimed[-1] + SAME_BEAT:
            subtract(self.context.white.rest, at - HALF, self.template.shape, amplitude)
            self.claimed.append(at)
        return amplitude

    def recent_template(self) -> QrsTemplate:
        """Of its latest beats alone. They show what it follows now, which its own template may not."""
        times = self._within_reach(RECENT_BEATS)
        beats: Array = np.zeros(times.stop - times.start, CANDIDATE)
        beats["at"], beats["evidence"] = self.log.beats[[TIME, EVIDENCE], times]
        return averaged(self.context.white.whole, beats)

    def _within_reach(self, most: int) -> slice:
        """The places in the log of the latest beats whose complexes are whole in the rings."""
        times, first = self.logged, 0
        while first < len(times) and times[first] + waveform.REACH > self._scanned + HALF:
            first += 1
        last = min(first + most, len(times))
        while last > first and times[last - 1] < self._scanned - LOOK_BACK:
            last -= 1
        return slice(first, last)

    def _observe(self, beat: Array, fresh: bool) -> bool:
        """Returns whether the beat is clear."""
        at = float(beat["at"][0])
        chest = self._on_chest(round(at)) if self._chest.size and not beat["hidden"][0] else 0.0
        parts = self.decoder, self.template, self.view
        clear = observe(self.log, self.count, beat, (fresh, chest), parts, self._others)
        interval, self.judged_at = at - self.judged_at, at
        self._steady_beats = self._steady_beats + 1 if clear and abs(interval - self._interval) < STEADY_ERROR else 0
        self._interval = interval
        self.count += 1
        return clear

    def _on_chest(self, at: int) -> float:
        """The correlation with the earlier beats, each scaled to one size so that no QRS of hers rules their mean."""
        excerpt = self.context.chest[np.arange(at - HALF, at + HALF + 1) & MASK]
        size = np.linalg.norm(excerpt) + TINY
        shared = np.vdot(excerpt, self._chest) / (np.linalg.norm(self._chest) + TINY)
        self._chest += CHEST_STEP * (excerpt / size - self._chest)
        own_size = np.linalg.norm(self.template.shape) * math.sqrt(excerpt.size / self.template.shape.size)
        # Another wave may keep time with it for a while, as her flutter can at twice its rate, but has another shape.
        chest, shape = self._chest[1:] - EMPHASIS * self._chest[:-1], self.template.shape[1:]
        alike = np.linalg.norm(chest.T @ shape) / (np.linalg.norm(chest) * np.linalg.norm(shape) + TINY)
        return float(alike * shared / size * np.clip(abs(shared) / (own_size + TINY) - CHEST_SHARE, 0, 1))

    def _update_verdict(self) -> None:
        context, template = self.context, self.template
        noise = context.white.powers[hop_slot(int(self.judged_at))]
        beats = self.logged, self.log.beats[EVIDENCE], self._within_reach(waveform.BEATS)
        context.describer.describe(*beats, (template.shape, template.information, noise), self.cues)
        self.cues[len(SHARED_CUES) :] = self.log.means.ravel()
        self._weigh(context.is_fetus(self.cues), context.is_interference(self.cues))
        step = max(USUAL_STEP * min(self.count - self._verdict_count, SETTLED_BEATS), 1 / self._verdicts)
        self.usual_interval += step * (math.exp(self.cues[_INTERVAL]) - self.usual_interval)
        self._verdicts, self._verdict_count = self._verdicts + 1, self.count
        for proof, total in self._sums.items():
            gain = min(self.verdict.fetus - proof.margin, proof.most_per_beat)
            self._sums[proof] = min(max(total + gain, 0.0), proof.total)

    def _weigh(self, fetus_log_odds: float, interference_log_odds: float) -> None:
        """A source seldom changes its nature, so the earlier verdicts on that count too, up to a limit."""
        other = 1 / (1 + math.exp(interference_log_odds))
        fetus, interference = math.exp(fetus_log_odds), math.exp(interference_log_odds) * other
        past = math.exp(PAST_WEIGHT * self._past_log_odds)
        if max(fetus, interference) > other:
            step = min(self.count - self._verdict_count, SETTLED_BEATS) / PAST_BEATS
            latest = min(max(math.log(fetus / interference), -MOST_PAST), MOST_PAST)
            self._past_log_odds += step * (latest - self._past_log_odds)
        fetus, interference = fetus * min(past, 1.0), interference / max(past, 1.0)
        self.verdict = Verdict(math.log(fetus / (interference + other)), math.log(interference / (fetus + other)))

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
