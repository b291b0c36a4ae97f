"""One fetal heart as the user knows it. Trains may succeed each other in it; its beats stay in order."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from streamfecg.nodes.sparse.common import samples
from streamfecg.nodes.sparse.fetal.template import QrsTemplate
from streamfecg.nodes.sparse.fetal.train import Train

# Log odds that its train is a fetus:
DOUBTED = -1.0  # its beats are held back from here, until it is accepted again
LOST = -4.0

SURE_BEAT, LIKELY_BEAT = 0.85, 0.5  # a beat of the first confidence is sent at once, and one of the second in the end
PATIENCE = samples(1.2)  # how long a doubtful beat waits for the next ones to bear it out
LEAST_EXPECTED = 0.5  # with less, no lead could have shown the beat
REMEMBERED_BEATS = 40
R_LAG = samples(0.008)  # from the R peak to the centre of its energy in the narrow band


class Sent(NamedTuple):
    at: float  # of the template's middle row
    r_peak: float
    confidence: float
    amplitude: float
    atypical: bool


class TrackedHeart:
    def __init__(self) -> None:
        self.train: Train | None = None
        self.state = "acquiring"
        self.sure = False
        self.patience = PATIENCE
        self._follows_withheld = False  # its last beat did
        self.sent: deque[float] = deque(maxlen=REMEMBERED_BEATS)
        self.template: QrsTemplate | None = None  # of its last beat

    @property
    def sent_at(self) -> float:
        return self.sent[-1] if self.sent else -math.inf

    def review(self) -> None:
        """Follows the verdict on its train."""
        odds = self.train.verdict.still_fetus if self.train else -math.inf
        self.sure = self.train is not None and (odds > DOUBTED if self.sure else self.train.accepted)
        if self.sure:
            self.state = "tracking"
        elif odds < LOST and self.state == "tracking":
            self.state = "lost"
        if self.train:
            self.train.learns = self.state == "tracking"  # a lost fetus's template is kept as it was

    def send(self, span: tuple[float, float]) -> list[Sent]:
        """The beats in the span that can be believed."""
        sent: list[Sent] = []
        if not (self.sure and (train := self.train)):
            return sent
        withheld = False
        for index in train.between(max(self.sent_at, span[0]), span[1]):
            at, confidence = train.times[index], train.confidence(index)
            if confidence < SURE_BEAT and span[1] - at < self.patience:
                break
            beat = train.appraise(index)
            after_withheld, withheld = withheld, confidence <= LIKELY_BEAT or beat.expected <= LEAST_EXPECTED
            every_other = after_withheld and self._follows_withheld  # such beats would halve the rate
            if not (withheld or every_other):
                self._follows_withheld = after_withheld
                sent.append(Sent(at, at + beat.centre - R_LAG, confidence, beat.amplitude, beat.atypical))
                train.claim(index, beat.amplitude)
                self.sent.append(at)
                self.template = train.template
        return sent
