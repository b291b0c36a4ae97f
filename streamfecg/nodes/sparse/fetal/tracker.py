"""Runs a few trains side by side, and gives each its role: a fetal heart, a machine, or a candidate on trial.

Hearts and machines are established: they see the whole signal, and claim their beats. Candidates see what is left.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from streamfecg.graph import Array
from streamfecg.nodes.sparse.common import samples
from streamfecg.nodes.sparse.fetal.heart import Sent, TrackedHeart
from streamfecg.nodes.sparse.fetal.observations import Company, company, note_her_beat
from streamfecg.nodes.sparse.fetal.search import Search
from streamfecg.nodes.sparse.fetal.template import ROWS, QrsTemplate, copied, correlations
from streamfecg.nodes.sparse.fetal.train import STEADY_ERROR, Scene, Train
from streamfecg.nodes.sparse.fetal.whitener import HISTORY, hop_slot

STRIDE = samples(0.032)  # the least time between two steps
CHUNK = samples(4)  # the whitener runs at most this far ahead of the steps
REACH = HISTORY - CHUNK - samples(2)  # how far back beats are recovered
AMPLE_WAIT = samples(0.3)  # a clear beat can do with a little less
HEARTS, MACHINES, CANDIDATES = 2, 3, 3  # a second heart is followed even when it is not shown

SEARCH_FIRST, SEARCH_OVER = samples(3), samples(7)
EAGER_FOR = samples(15)  # after the start or the last beat
# The time between searches: while eager; and later, when it grows with each fruitless one, up to the longest.
EAGER_PAUSE, IDLE_PAUSE, LONGEST_PAUSE = samples(1), samples(3), samples(9)
FRUITLESS = -4.0  # the log odds of its best proposal
GLANCE_PAUSE, WATCHFUL_PAUSE = samples(4), samples(8)  # between glances: while a heart is missing, and if none is
PROPOSALS, ALIKE = 3, 0.8  # so many are compared, whose templates correlate less than this

TRIAL, WATCHFUL_TRIAL = samples(2), samples(6)  # the time that a candidate gets to prove itself
LOOK_BACK, HOPELESS = samples(12), -6.0  # before the span of the search; a train with worse log odds is given up
PROMISING = -1.0  # the log odds at which a candidate is left to it
MACHINE_FOUND, MACHINE_LOST = 2.0, -2.0
SIMULTANEOUS_BEATS = 5  # of a heart's, between those of a train: the train is another heart
SILENT = samples(2.5)  # a heart that has sent nothing for so long gives way, as it must when the baby turns
UNUSED_LIKENESS = 0.5  # a train that is less like a heart in doubt than this begins a new one
HANDOVER = samples(60)  # the only heart that is shown must be gone this long before the second takes its place


class Tracker:
    def __init__(self, scene: Scene, sources: Array, wait: int, fetuses: int) -> None:
        """`wait` is how many samples of evidence after a beat are seen before it is judged."""
        self.scene, self.wait, self.fetuses = scene, wait, fetuses
        self.hearts = [TrackedHeart() for _ in range(HEARTS)]
        self.machines: list[Train] = []
        self.candidates: list[Train] = []
        self._mother = company()
        self._seeker = Search(scene.white.rest, sources, scene.rhythm_prior)
        self._searched = self._glanced = -math.inf
        self._fruitless = 0  # searches in a row
        self._leeway = 0  # how much of its wait a beat may be spared at the next step

    def note_maternal(self, at: float, confidence: float, ectopic: bool, now: int) -> None:
        in_her_qrs = self.scene.white.whole.in_her_qrs
        note_her_beat(self._mother, float(at), float(confidence), bool(ectopic), in_her_qrs, now - REACH)

    def step(self, stop: int) -> list[list[Sent]]:
        """Advances every train up to `stop`, and returns the new beats of each heart."""
        until, earliest = stop - self.wait + self._leeway, stop - REACH
        established = []
        for heart in self.hearts:
            if train := heart.train:
                train.follow(stop, max(heart.sent_at, earliest) if heart.sure else train.judged_at)
                established.append(train)
        for train in self.machines:
            train.follow(stop, train.judged_at)
        claiming = self._claiming()
        for train in established + self.machines:
            if train.has_news(until):
                rivals = [rival for rival in claiming if rival is not train]
                train.judge(until, self._around(rivals), rivals)
        behind = until - ROWS - STRIDE if claiming else stop  # candidates wait for the claims
        if self.candidates:
            around = self._around(claiming)
            for train in self.candidates:
                train.follow(behind, train.judged_at)
                train.judge(behind - self.wait, around)

        self._review_hearts(stop)
        if self.candidates or self.machines:
            self._promote(stop)
            self._drop_failed(stop)
        if self.fetuses == 1 and self.hearts[1].state != "acquiring":
            self._hand_over(stop)
        for train in self.machines:
            for index in train.between(train.claimed_at, until):
                if train.path[index]["evidence"] > 0:
                    train.claim(index, train.appraise(index).amplitude)
        sent = [heart.send((earliest, until)) for heart in self.hearts]
        self._search(behind)
        return sent

    def next_stop(self, stop: int) -> int:
        """When the next beat of a heart will have waited long enough, as far as can be told now.

        One that has not been seen yet could come at any time, so it takes a step to look for it and one to judge it.
        A steady heart is spared the first. The price is that a beat which then comes early is sent late.
        """
        until, self._leeway = stop - self.wait + self._leeway, 0
        trains = [heart.train for heart in self.hearts if heart.train]
        soonest = min([at for train in trains for at in train.times if at > until], default=stop)
        if soonest == stop and len(trains) == 1 and self.wait >= AMPLE_WAIT and trains[0].foreseen_at > stop:
            soonest, self._leeway = min(trains[0].foreseen_at - STEADY_ERROR, stop + self.wait), 2 * STEADY_ERROR
        return max(math.ceil(soonest) + self.wait, stop + STRIDE)

    def _claiming(self) -> list[Train]:
        return [heart.train for heart in self.hearts if heart.sure and heart.train] + self.machines

    def _around(self, others: list[Train]) -> Company:
        if not others:
            return self._mother
        beats = [train.log["at"][: train.count] for train in others] + [
            np.array([*train.claimed, *train.times]) for train in others
        ]
        return replace(self._mother, others=np.concatenate(beats))

    def _review_hearts(self, stop: int) -> None:
        for heart in self.hearts:
            was_sure = heart.sure
            heart.review()
            if heart.train and heart.sure and not was_sure:
                self._establish(heart.train, heart.sent_at, stop)
            elif heart.train and heart.train.verdict.machine > MACHINE_FOUND:
                heart.train.learns = True
                self.machines.append(heart.train)
                heart.train = None

    def _promote(self, stop: int) -> None:
        """Establishes at most one train, as a heart or as a machine."""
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

    def _drop_failed(self, stop: int) -> None:
        found = all(heart.sure for heart in self.hearts[: self.fetuses])
        self.candidates = [train for train in self.candidates if _has_a_chance(train, stop - train.born, found)]
        # A machine that turns and begins to look like a fetus is kept: new trains cannot see the beats that it claimed.
        self.machines = [
            train
            for train in self.machines
            if (train.verdict.promise if train.turns else train.verdict.machine) > MACHINE_LOST
        ][:MACHINES]

    def _hand_over(self, stop: int) -> None:
        """When one heart is shown and a second has been seen."""
        shown, second = self.hearts
        if second.state == "lost":
            self.hearts[1] = TrackedHeart()
        elif second.sure and second.train and not shown.sure:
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
        thorough = bool(missing) and stop - self._searched >= self._pause(missing, stop)
        if not missing:
            self._fruitless = 0
        glance = stop - self._glanced >= (GLANCE_PAUSE if missing else WATCHFUL_PAUSE)
        if stop < SEARCH_FIRST or not (thorough or glance):
            return
        if any(train.verdict.fetus > PROMISING and stop - train.born < EAGER_FOR for train in self.candidates):
            return
        if len(self.candidates) == CANDIDATES:
            if not (tried := [train for train in self.candidates if stop - train.born >= TRIAL]):
                return
            self.candidates.remove(min(tried, key=lambda train: train.verdict.promise))
        self._glanced, self._searched = stop, stop if thorough else self._searched
        train = self._proposal(range(max(0, stop - SEARCH_OVER), stop), thorough)
        if train and train.verdict.promise > HOPELESS:
            self.candidates.append(train)
        self._fruitless = 0 if train and train.verdict.promise > FRUITLESS else self._fruitless + thorough

    def _pause(self, missing: list[TrackedHeart], stop: int) -> int:
        if any(stop - max(heart.sent_at, 0) < EAGER_FOR for heart in missing):
            return EAGER_PAUSE
        return min(IDLE_PAUSE * (1 + self._fruitless), LONGEST_PAUSE)

    def _proposal(self, span: range, thorough: bool) -> Train | None:
        """The most promising new train."""
        if not (templates := _distinct(self._seeker.propose(span, thorough), self.scene, span.stop)):
            return None
        around = self._around(self._claiming())
        trains = [Train(self.scene, copied(template), span, around) for template in templates]
        return self._with_past(max(trains, key=lambda train: train.verdict.promise), span, around)

    def _with_past(self, train: Train, span: range, around: Company) -> Train:
        """A faint train need not wait for new beats to prove itself, if it was there before the span too."""
        if span.start < EAGER_PAUSE or train.verdict.promise < HOPELESS:
            return train
        longer = Train(self.scene, copied(train.template), span, around, max(0, span.start - LOOK_BACK))
        if longer.verdict.promise <= train.verdict.promise:
            return train
        longer.adopt_earlier(span.start)
        return longer


def _has_a_chance(train: Train, age: int, all_found: bool) -> bool:
    if all_found and age >= WATCHFUL_TRIAL:
        return train.verdict.promise > PROMISING
    return age < TRIAL or train.verdict.promise > HOPELESS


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
