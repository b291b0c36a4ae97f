"""One fetal heart as the user knows it. Trains succeed each other in it, if they can be the same heart."""

from __future__ import annotations

import math
from collections import deque
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.nodes.sparse.common import samples
from streamfecg.nodes.sparse.fetal.decoder import decoder, trace
from streamfecg.nodes.sparse.fetal.observations import CLEAR, EVIDENCE
from streamfecg.nodes.sparse.fetal.template import HALF, QrsTemplate, averaged, copied, likeness, rewind, scan
from streamfecg.nodes.sparse.fetal.train import LOOK_BACK, Train
from streamfecg.nodes.sparse.fetal.whitener import View, subtract
from streamfecg.nodes.sparse.judge.rhythm import RATE_BEATS

# Log odds that its train is a fetus:
DOUBTED = -2.0  # its beats are held back from here, until it is accepted again
LOST = -4.0

SURE_BEAT, LIKELY_BEAT = 0.85, 0.5  # a beat of the first confidence is sent at once, and one of the second in the end
LONGEST_WAIT = samples(1.2)  # of a doubtful beat, for the next ones to bear it out
LEAST_EXPECTED = 0.5  # with less, no lead could have shown the beat
REMEMBERED_BEATS = 64
R_LAG = samples(0.008)  # from the R peak to the centre of its energy in the narrow band

SILENT = samples(2.5)  # a heart that has sent nothing for so long gives way, as it must when the baby turns
KNOWN_AFTER = samples(8)  # a heart that was followed for less may have been a mistake, and binds no later train
ALIKE = 0.75  # the likeness of two templates of one source
LAST_STRETCH = samples(8)  # of a heart's beats, which is kept to see what else was beating then
BESIDE_SHARE, BESIDE_BEATS = 0.4, 5  # of another train's beats there, and at least: clear, and apart from the heart's
SAME_RATE, GAP = 0.12, 1.6  # shares of its interval


class AcceptedBeat(NamedTuple):
    at: float  # of the template's middle row
    r_peak: float
    confidence: float
    amplitude: float
    atypical: bool


class _Stretch(NamedTuple):
    """A copy of the leads up to a heart's last beat, with its own beats taken out."""

    view: View
    start: float
    end: float


class TrackedHeart:
    def __init__(self) -> None:
        self.train: Train | None = None
        self.state = "acquiring"
        self.confirmed = False  # its train passes for a fetus now
        self.longest_wait = LONGEST_WAIT
        self.sent: deque[float] = deque(maxlen=REMEMBERED_BEATS)
        self.sent_at = -math.inf
        self.followed_for = 0.0  # samples, since it was first confirmed
        self.template: QrsTemplate | None = None  # of its last beat
        self._confirmed_at = 0.0
        self._follows_withheld = False  # the beat before its last one was withheld
        self._stretch: _Stretch | None = None

    def is_beating(self, now: float) -> bool:
        return self.confirmed and now - max(self.sent_at, self._confirmed_at) <= SILENT

    def is_known(self, now: float) -> bool:
        return self.followed_for >= KNOWN_AFTER or self.is_beating(now)

    def confirm(self, train: Train, now: float) -> None:
        self.train, self.confirmed, self.state, self._confirmed_at = train, True, "tracking", now
        train.learns = True

    def review(self, now: float) -> None:
        """Follows the verdict on its train."""
        log_odds = self.train.verdict.fetus if self.train else -math.inf
        long_silent = not self.is_beating(now - SILENT)  # for twice that time
        if self.confirmed and self.train and (log_odds <= DOUBTED or long_silent):
            # The train may drift to another source, so it must prove itself again, against the heart as it was.
            self.confirmed, self.template = False, self.template and copied(self.template)
            self.train.forget_proof()
        if log_odds < LOST and self.state == "tracking":
            self.state = "lost"
            if self.train:
                self.train.learns = False  # a lost fetus's template is kept as it was

    def send(self, span: tuple[float, float]) -> list[AcceptedBeat]:
        """The beats in the span that can be believed."""
        sent: list[AcceptedBeat] = []
        if not (self.confirmed and (train := self.train)):
            return sent
        withheld = False
        for index in train.between(max(self.sent_at, span[0]), span[1]):
            at, (confidence, atypical) = train.times[index], train.appraise(index)
            if confidence < SURE_BEAT and span[1] - at < self.longest_wait:
                break
            unseen = confidence <= LIKELY_BEAT or train.path[index]["expected"] <= LEAST_EXPECTED
            after_withheld, withheld = withheld, unseen
            every_other = after_withheld and self._follows_withheld  # such beats would halve the rate
            if not (withheld or every_other):
                r_peak = at + float(train.template.own["centre"][0]) - R_LAG
                sent.append(AcceptedBeat(at, r_peak, confidence, train.claim(index), atypical))
                self.followed_for += min(max(at - max(self.sent_at, self._confirmed_at), 0), SILENT)
                self.sent.append(at)
                self.sent_at, self.template, self._follows_withheld = at, train.template, after_withheld
        return sent

    def likeness(self, template: QrsTemplate) -> float:
        return likeness(template, self.template) if self.template else 0.0

    def is_continued_by(self, train: Train) -> bool:
        """Whether the train takes up its rhythm where it left off, as it does when the baby turns."""
        clear = train.logged[train.log.beats[EVIDENCE, : train.count] > CLEAR]
        follows = ((clear > self.sent_at) & (clear < self.sent_at + SILENT)).sum() > 1
        if len(self.sent) < 2 or not follows or self._is_apart(clear).sum() >= BESIDE_BEATS:
            return False
        return abs(math.log(train.usual_interval / np.median(np.diff(self.sent)[-RATE_BEATS:]))) < SAME_RATE

    def keep_last_stretch(self, view: View, now: float) -> _Stretch:
        """Copies the stretch up to its last beat, once, since the rings will soon lose it."""
        if not self._stretch or self._stretch.end != self.sent_at:
            start = max(self.sent[0], self.sent_at - LAST_STRETCH, now - LOOK_BACK)
            self._stretch = _Stretch(deepcopy(view), start, self.sent_at)
            for at in self.sent:
                if self.template and at >= start:
                    subtract(self._stretch.view, at - HALF, self.template.shape, 1.0)
        return self._stretch

    def beat_beside(self, template: QrsTemplate, view: View, now: float) -> bool:
        """Whether something was beating beside this heart, and the template is more like that than like the heart."""
        if len(self.sent) < 2:
            return False
        stretch, start, end = self.keep_last_stretch(view, now)
        matched, found = copied(template), decoder(True)
        rewind(matched, found, int(start))
        scan(matched, found, stretch, int(end), -math.inf)
        beats = found.path[trace(found, float(end), float(start), 0)[0] :]
        apart = beats[self._is_apart(beats["at"]) & (beats["evidence"] > 0)]
        if len(apart) < max(BESIDE_BEATS, BESIDE_SHARE * len(beats)) or apart["evidence"].mean() < CLEAR / 2:
            return False
        return likeness(template, averaged(stretch, apart)) > max(ALIKE, self.likeness(template))

    def _is_apart(self, times: Array) -> Array:
        """Which times cannot be its own beats. One in a gap, or halfway between two, may be a beat that it missed."""
        sent = np.array(self.sent)
        after = np.searchsorted(sent, times).clip(1, len(sent) - 1)
        since, until = times - sent[after - 1], sent[after] - times
        unbroken = since + until < GAP * np.median(np.diff(sent))
        return unbroken & (np.minimum(np.minimum(since, until), abs(since - until) / 2) > HALF / 2)
