"""Runs a few trains side by side, and gives each its role: a fetal heart, a machine, or a candidate on trial.

Hearts and machines are established: they see the whole signal, and claim their beats. Candidates see what is left.
"""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import replace

import numpy as np

from streamfecg.graph import Array
from streamfecg.nodes.sparse.common import samples
from streamfecg.nodes.sparse.fetal.decoder import decoder
from streamfecg.nodes.sparse.fetal.heart import Sent, TrackedHeart
from streamfecg.nodes.sparse.fetal.observations import QRS_REACH, Company, company
from streamfecg.nodes.sparse.fetal.search import propose
from streamfecg.nodes.sparse.fetal.template import ROWS, QrsTemplate, correlations
from streamfecg.nodes.sparse.fetal.train import Scene, Train
from streamfecg.nodes.sparse.fetal.whitener import HISTORY, MASK, hop_slot

STRIDE = samples(0.032)  # the least time between two steps
CHUNK = samples(4)  # the whitener runs at most this far ahead of the steps
REACH = HISTORY - CHUNK - samples(2)  # how far back beats are recovered
HEARTS, MACHINES, CANDIDATES = 2, 3, 3  # a second heart is followed even when it is not shown

SEARCH_FIRST, SEARCH_OVER = samples(3), samples(7)
EAGER_FOR = samples(15)  # after the start or the last beat
# The time between searches, and their seeds: while eager, after that, and while every wanted heart is found.
EAGER, IDLE, WATCHFUL = (samples(1), 8), (samples(3), 8), (samples(8), 2)
WATCHFUL_SCORE = 20.0  # the least for a proposal then
PROPOSALS, ALIKE = 3, 0.8  # so many are compared, whose templates correlate less than this

TRIAL, WATCHFUL_TRIAL = samples(2), samples(6)  # the time that a candidate gets to prove itself
LOOK_BACK, HOPELESS = samples(12), -6.0  # before the span of the search, for a proposal with better log odds
PROMISING = -1.0  # the log odds at which a candidate is left to it
MACHINE_FOUND, MACHINE_LOST = 2.0, -2.0
SIMULTANEOUS_BEATS = 5  # of a heart's, between those of a train: the train is another heart
SILENT = samples(2.5)  # a heart that has sent nothing for so long gives way, as it must when the baby turns
UNUSED_LIKENESS = 0.5  # a train that is less like a heart in doubt than this begins a new one
HANDOVER = samples(60)  # the only heart that is shown must be gone this long before the second takes its place


class Tracker:
    def __init__(self, scene: Scene, sources: Array, wait: int, fetuses: int) -> None:
        """`wait` is how many samples of evidence after a beat are seen before it is judged."""
        self.scene, self.sources, self.wait, self.fetuses = scene, sources, wait, fetuses
        self.hearts = [TrackedHeart() for _ in range(HEARTS)]
        self.machines: list[Train] = []
        self.candidates: list[Train] = []
        self._mother = company()
        self._trials = decoder(scene.rhythm_prior)
        self._searched = -math.inf

    def note_maternal(self, at: float, confidence: float, now: int) -> None:
        for ring, value in ((self._mother.her_beats, at), (self._mother.her_confidences, confidence)):
            ring[:-1], ring[-1] = ring[1:], value
        for t in range(max(round(at) - QRS_REACH, now - REACH), round(at) + QRS_REACH + 1):
            self.scene.white.whole.in_her_qrs[t & MASK] = True

    def step(self, stop: int) -> list[list[Sent]]:
        """Advances every train up to `stop`, and returns the new beats of each heart."""
        until, earliest = stop - self.wait, stop - REACH
        established = [heart.train for heart in self.hearts if heart.train] + self.machines
        for heart in self.hearts:
            if train := heart.train:
                train.follow(stop, max(heart.sent_at, earliest) if heart.sure else train.judged_at)
        for train in self.machines:
            train.follow(stop, train.judged_at)
        claiming = self._claiming()
        for train in established:
            rivals = [rival for rival in claiming if rival is not train]
            train.judge(until, self._around(rivals), rivals)
        behind = until - ROWS - STRIDE if claiming else stop  # candidates wait for the claims
        if self.candidates:
            around = self._around(claiming)
            for train in self.candidates:
                train.follow(behind, train.judged_at)
                train.judge(behind - self.wait, around)

        self._assign_roles(stop)
        for train in self.machines:
            for index in train.between(train.claimed_at, until):
                if train.path[index]["evidence"] > 0:
                    train.claim(index)
        sent = [heart.send((earliest, until)) for heart in self.hearts]
        self._search(behind)
        return sent

    def next_stop(self, stop: int) -> int:
        """When the next beat of a heart will have waited long enough, as far as can be told now."""
        waiting = [at for heart in self.hearts if heart.train for at in heart.train.times if at > stop - self.wait]
        return max(math.ceil(min(waiting, default=stop)) + self.wait, stop + STRIDE)

    def _claiming(self) -> list[Train]:
        return [heart.train for heart in self.hearts if heart.sure and heart.train] + self.machines

    def _around(self, others: list[Train]) -> Company:
        if not others:
            return self._mother
        beats = [train.log["at"][: train.count] for train in others] + [
            np.array([*train.claimed, *train.times]) for train in others
        ]
        return replace(self._mother, others=np.concatenate(beats))

    def _assign_roles(self, stop: int) -> None:
        for heart in self.hearts:
            was_sure = heart.sure
            heart.review()
            if heart.train and heart.sure and not was_sure:
                self._establish(heart.train, heart.sent_at, stop)
            elif heart.train and heart.train.verdict.machine > MACHINE_FOUND:
                heart.train.learns = True
                self.machines.append(heart.train)
                heart.train = None
        for train in sorted(self.candidates + self.machines, key=lambda train: -train.verdict.fetus):
            if train.accepted and (vacant := self._heart_for(train, stop - self.wait)):
                self.machines = [other for other in self.machines if other is not train]
                vacant.train, vacant.sure = train, False
                vacant.review()
                self._establish(train, vacant.sent_at, stop)
                break
            tried = train in self.candidates and stop - train.born >= TRIAL
            if tried and train.verdict.machine > MACHINE_FOUND and len(self.machines) < MACHINES:
                self.machines.append(train)
                self._establish(train, stop - SEARCH_OVER - LOOK_BACK, stop)
                break
        # One that turns and begins to look like a fetus is kept: the beats that it claimed are hidden from new trains.
        self.machines = [
            train
            for train in self.machines
            if (train.verdict.promise if train.turns else train.verdict.machine) > MACHINE_LOST
        ][:MACHINES]

        shown, second = self.hearts
        if self.fetuses == 1 and second.state == "lost":
            self.hearts[1] = TrackedHeart()
        elif self.fetuses == 1 and second.sure and second.train and not shown.sure:
            same_heart = _likeness(second.train, shown) > ALIKE and second.train.view.signal.shape[1] > 1
            if same_heart or stop - shown.sent_at > HANDOVER:
                shown.train, shown.sure = second.train, True
                shown.sent.append(max(shown.sent_at, second.sent_at))
                self.hearts[1] = TrackedHeart()

    def _establish(self, train: Train, since: float, stop: int) -> None:
        """Decodes the stretch since then again. Whatever is still in doubt may be the same train, so it starts anew."""
        white, span = self.scene.white, range(int(max(stop - REACH, since - SEARCH_FIRST, 0)), stop)
        train.redo(white.whole if train.claimed_at > max(since, span.start) else white.rest, span)
        train.view, self.candidates = white.whole, []
        for heart in self.hearts:
            if heart.train and not heart.sure:
                heart.train.conviction = 0.0

    def _heart_for(self, train: Train, until: float) -> TrackedHeart | None:
        """The heart that an accepted train continues or begins, or None while it only repeats one that is tracked."""
        if self.fetuses == 1 and not self.hearts[0].sure:
            return self.hearts[0]
        same = [heart for heart in self.hearts if heart.sent and train.beats_beside(heart.sent) < SIMULTANEOUS_BEATS]
        vacant = [heart for heart in same or self.hearts if not heart.sure or until - heart.sent_at > SILENT]
        return max(vacant, key=lambda heart: _likeness(train, heart), default=None)

    def _search(self, stop: int) -> None:
        missing = [heart for heart in self.hearts[: self.fetuses] if not heart.sure]
        if not missing:
            self.candidates = [
                train
                for train in self.candidates
                if stop - train.born < WATCHFUL_TRIAL or train.verdict.promise > PROMISING
            ]
        eager = any(stop - max(heart.sent_at, 0) < EAGER_FOR for heart in missing)
        pause, seeds = EAGER if eager else IDLE if missing else WATCHFUL
        if stop < SEARCH_FIRST or stop - self._searched < pause:
            return
        if any(train.verdict.fetus > PROMISING and stop - train.born < EAGER_FOR for train in self.candidates):
            return
        if len(self.candidates) == CANDIDATES:
            if not (tried := [train for train in self.candidates if stop - train.born >= TRIAL]):
                return
            self.candidates.remove(min(tried, key=lambda train: train.verdict.promise))
        self._searched, span = stop, range(max(0, stop - SEARCH_OVER), stop)
        sources = self.sources if missing else self.sources[:, :0]
        proposals = propose(self.scene.white.rest, sources, self._trials, span, seeds)
        around = self._around(self._claiming())
        worthy = [template for score, template in proposals if missing or score > WATCHFUL_SCORE]
        trains = [Train(self.scene, template, span, around) for template in _distinct(worthy, self.scene, stop)]
        if trains:
            self.candidates.append(self._with_past(max(trains, key=lambda train: train.verdict.promise), span, around))

    def _with_past(self, train: Train, span: range, around: Company) -> Train:
        """A faint train need not wait for new beats to prove itself, if it was there before the span too."""
        if span.start < EAGER[0] or train.verdict.promise < HOPELESS:
            return train
        longer = Train(self.scene, deepcopy(train.template), span, around, max(0, span.start - LOOK_BACK))
        if longer.verdict.promise <= train.verdict.promise:
            return train
        longer.adopt_earlier(span.start)
        return longer


def _likeness(train: Train, heart: TrackedHeart) -> float:
    if heart.template is None:
        return UNUSED_LIKENESS
    precision = train.view.precision[hop_slot(int(train.judged_at))]
    return float(correlations(train.template, heart.template, precision).max())


def _distinct(templates: list[QrsTemplate], scene: Scene, stop: int) -> list[QrsTemplate]:
    """The first few, less any that is like an earlier one."""
    precision, kept = scene.white.rest.precision[hop_slot(stop)], templates[:1]
    for template in templates[1:]:
        if len(kept) < PROPOSALS and all(correlations(template, other, precision).max() < ALIKE for other in kept):
            kept.append(template)
    return kept
