"""Runs a few trains side by side, and gives each its role: a fetal heart, interference, or a candidate on trial.

Hearts and interference are established: they see the whole signal, and claim their beats. Candidates see what is left.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from streamfecg.graph import Array
from streamfecg.nodes.sparse.common import samples
from streamfecg.nodes.sparse.fetal.heart import ALIKE, DOUBTED, LAST_STRETCH, AcceptedBeat, TrackedHeart
from streamfecg.nodes.sparse.fetal.observations import OtherBeats, note_maternal, other_beats
from streamfecg.nodes.sparse.fetal.search import Search
from streamfecg.nodes.sparse.fetal.template import ROWS, copied, likeness
from streamfecg.nodes.sparse.fetal.train import LIGHT_PROOF, PROOF, STEADY_ERROR, STRONG_PROOF, Context, Train
from streamfecg.nodes.sparse.fetal.whitener import HISTORY

STRIDE = samples(0.032)  # the least time between two steps
CHUNK = samples(4)  # the whitener runs at most this far ahead of the steps
REACH = HISTORY - CHUNK - samples(2)  # how far back beats are recovered
AMPLE_WAIT = samples(0.3)  # a clear beat can do with a little less
HEARTS, INTERFERENCES, CANDIDATES = 2, 3, 3  # a second heart is followed even when it is not shown

SEARCH_FIRST, SEARCH_OVER = samples(3), samples(7)
SEARCH_OFTEN_FOR = samples(15)  # after the start or the last beat
# The time between searches: at first; and later, when it grows with each one that finds nothing, up to the longest.
SHORT_INTERVAL, LATER_INTERVAL, LONGEST_INTERVAL = samples(1), samples(3), samples(9)
QUICK_INTERVALS = samples(4), samples(8)  # between quick searches: while a heart is missing, and if none is
TRIAL, LONG_TRIAL = samples(2), samples(6)  # the time that a candidate gets, and the most while no heart is missing
LEAST_EARLIER, EARLIER = samples(1), samples(12)  # before the span of the search, a new train is looked for too
RESUME_WITHIN = samples(15)  # of its last beat, a heart is expected back
MISTAKE_WITHIN = samples(40)  # a heart that proves to be interference within this never was one

# Log odds:
HOPELESS, NOTHING_FOUND, PROMISING = -7.0, -4.0, -1.0  # of a candidate: it is given up; searches slow down; they stop
INTERFERENCE_FOUND, INTERFERENCE_GONE = 1.0, -2.0
WAS_INTERFERENCE = 2.0  # of a heart's train


class Tracker:
    def __init__(self, context: Context, sources: Array, wait: int, fetuses: int) -> None:
        """`wait` is how many samples of evidence after a beat are seen before it is judged."""
        self.context, self.wait, self.fetuses = context, wait, fetuses
        self.hearts = [TrackedHeart() for _ in range(HEARTS)]
        self.interference: list[Train] = []
        self.candidates: list[Train] = []
        self._mother = other_beats()
        self._seeker = Search(context.white.rest, sources, context.rhythm_prior)
        self._searched = self._quickly_searched = -math.inf
        self._empty_searches = 0  # in a row
        self._slack = 0  # how much of its wait a beat may be spared at the next step

    def note_maternal(self, at: float, confidence: float, ectopic: bool, now: int) -> None:
        in_qrs = self.context.white.whole.in_maternal_qrs
        note_maternal(self._mother, float(at), float(confidence), bool(ectopic), in_qrs, now - REACH)

    def step(self, stop: int) -> list[list[AcceptedBeat]]:
        """Advances every train up to `stop`, and returns the new beats of each heart."""
        until, earliest = stop - self.wait + self._slack, stop - REACH
        judged = []
        for heart in self.hearts:
            if train := heart.train:
                train.follow(stop, max(heart.sent_at, earliest) if heart.confirmed else train.judged_at)
        for train in self.interference:
            train.follow(stop, train.judged_at)
        claiming = self._claiming()
        for train in [heart.train for heart in self.hearts if heart.train] + self.interference:
            if train.has_news(until):
                # Of two trains on the same interference, the first must keep its beats.
                rivals = claiming[: claiming.index(train)] if train in self.interference else claiming
                rivals = [rival for rival in rivals if rival is not train]
                train.judge(until, self._others(rivals), rivals)
                judged.append(train)
        behind = until - ROWS - STRIDE if claiming else stop  # candidates wait for the claims
        for train in self.candidates:
            train.follow(behind, train.judged_at)
            if train.has_news(behind - self.wait):
                train.judge(behind - self.wait, self._others(claiming))
                judged.append(train)

        self._review_hearts(until)
        self._promote([train for train in judged if train not in claiming or train in self.interference], stop)
        self._drop_failed(stop)
        for train in self.interference:
            for index in train.between(train.claimed[-1], until):
                if train.path[index]["evidence"] > 0:
                    train.claim(index)
        sent = [heart.send((earliest, until)) for heart in self.hearts]
        self._search(behind)
        return sent

    def next_stop(self, stop: int) -> int:
        """When the next beat of a heart will have waited long enough, as far as can be told now.

        One that has not been seen yet could come at any time, so it takes a step to look for it and one to judge it.
        A steady heart is spared the first. The price is that a beat which then comes early is sent late.
        """
        until, self._slack = stop - self.wait + self._slack, 0
        trains = [heart.train for heart in self.hearts if heart.train]
        soonest = min([at for train in trains for at in train.times if at > until], default=stop)
        if soonest == stop and len(trains) == 1 and self.wait >= AMPLE_WAIT and trains[0].foreseen_at > stop:
            soonest, self._slack = min(trains[0].foreseen_at - STEADY_ERROR, stop + self.wait), 2 * STEADY_ERROR
        return max(math.ceil(soonest) + self.wait, stop + STRIDE)

    def _claiming(self) -> list[Train]:
        return [heart.train for heart in self.hearts if heart.confirmed and heart.train] + self.interference

    def _others(self, trains: list[Train]) -> OtherBeats:
        if not trains:
            return self._mother
        beats = [train.logged for train in trains] + [np.array([*train.claimed, *train.times]) for train in trains]
        return replace(self._mother, trains=np.concatenate(beats))

    def _review_hearts(self, now: int) -> None:
        for heart in self.hearts:
            heart.review(now)
            if heart.sent and now - heart.sent_at > LAST_STRETCH:
                heart.keep_last_stretch(self.context.white.whole, now)
            if (train := heart.train) and train.verdict.interference > WAS_INTERFERENCE:
                if heart.followed_for < MISTAKE_WITHIN and heart.likeness(train.recent_template()) > ALIKE:
                    heart.followed_for = 0.0
                train.learns = True
                self.interference.append(train)
                heart.train = None
        shown, second = self.hearts
        if self.fetuses == 1 and second.confirmed and not shown.is_known(now):  # the first was a mistake
            second.sent_at = max(shown.sent_at, second.sent_at)
            self.hearts = [second, TrackedHeart()]

    def _promote(self, trains: list[Train], stop: int) -> None:
        """Establishes at most one of the trains, as a heart or as interference."""
        for train in sorted(trains, key=lambda train: -train.verdict.fetus):
            if heart := self._heart_for(train, stop - self.wait):
                self.candidates, self.interference = [], [other for other in self.interference if other is not train]
                for other in self.hearts:
                    if other.train is train:
                        other.train = None
                    elif other.train and not other.confirmed:  # it may be the same train
                        other.train.forget_proof()
                heart.confirm(train, stop - self.wait)
                return self._establish(train, heart.sent_at, stop)
            tried = train in self.candidates and stop - train.born >= TRIAL
            found = train.verdict.interference > INTERFERENCE_FOUND and train.verdict.fetus < DOUBTED
            if tried and found and len(self.interference) < INTERFERENCES:
                self.candidates = [
                    other
                    for other in self.candidates
                    if other.verdict.fetus > PROMISING and likeness(other.template, train.template) < ALIKE / 2
                ]
                self.interference.append(train)
                return self._establish(train, stop - SEARCH_OVER - EARLIER, stop)

    def _establish(self, train: Train, since: float, stop: int) -> None:
        """Decodes the stretch since then again. The train is now known to be there, so its beats have no prior cost."""
        white, span = self.context.white, range(int(max(stop - REACH, since - SEARCH_FIRST, 0)), stop)
        train.redo(white.whole if train.claimed[-1] > max(since, span.start) else white.rest, span, beat_cost=0.0)
        train.view = white.whole

    def _heart_for(self, train: Train, now: float) -> TrackedHeart | None:
        """The heart that a train continues or begins, once it has the proof that this takes."""
        recent = any(now - heart.sent_at < RESUME_WITHIN and not heart.is_beating(now) for heart in self.hearts)
        if not train.has(LIGHT_PROOF if recent else PROOF):
            return None
        template, whole = train.recent_template(), self.context.white.whole
        known = [heart for heart in self.hearts if heart.is_known(now)]
        possible = {}
        for heart in known:
            alike = heart.likeness(template)
            if (heart in train.seen_beside and alike <= ALIKE) or heart.beat_beside(template, whole, now):
                train.seen_beside.add(heart)
            else:
                possible[heart] = alike
        if not possible:
            return next((heart for heart in self.hearts if heart not in known and train.has(PROOF)), None)
        # A twin that has turned is like neither heart, and must not take the place of one that stopped long ago.
        lately = max(heart.sent_at for heart in possible) - LAST_STRETCH
        heart = max(possible, key=lambda heart: (possible[heart] > ALIKE, heart.sent_at > lately, possible[heart]))
        if possible[heart] > ALIKE:
            proof = LIGHT_PROOF if now - heart.sent_at < RESUME_WITHIN else PROOF
        else:
            proof = PROOF if heart.is_continued_by(train) else STRONG_PROOF
        return heart if train.has(proof) and not heart.is_beating(now) else None

    def _worth(self, train: Train) -> float:
        """The log odds that a candidate has a role. Interference comes after any likely fetus."""
        room = len(self.interference) < INTERFERENCES
        return max(train.verdict.fetus, min(train.verdict.interference, 0.0) if room else -math.inf)

    def _drop_failed(self, stop: int) -> None:
        if self.candidates:
            all_found = all(heart.confirmed for heart in self.hearts[: self.fetuses])
            self.candidates = [
                train
                for train in self.candidates
                if stop - train.born < TRIAL
                or self._worth(train) > (PROMISING if all_found and stop - train.born >= LONG_TRIAL else HOPELESS)
            ]
        if self.interference:
            kept = [train for train in self.interference if max(train.verdict) > INTERFERENCE_GONE]
            self.interference = kept[:INTERFERENCES]

    def _search(self, stop: int) -> None:
        missing = [heart for heart in self.hearts[: self.fetuses] if not heart.confirmed]
        thorough = bool(missing) and stop - self._searched >= self._search_interval(missing, stop)
        if not missing:
            self._empty_searches = 0
        if stop < SEARCH_FIRST or not (thorough or stop - self._quickly_searched >= QUICK_INTERVALS[not missing]):
            return
        if any(train.verdict.fetus > PROMISING and stop - train.born < SEARCH_OFTEN_FOR for train in self.candidates):
            return
        if len(self.candidates) == CANDIDATES:
            if not (tried := [train for train in self.candidates if stop - train.born >= TRIAL]):
                return
            self.candidates.remove(min(tried, key=self._worth))
        self._quickly_searched, self._searched = stop, stop if thorough else self._searched
        train = self._proposal(range(max(0, stop - SEARCH_OVER), stop), thorough)
        if train and self._worth(train) > HOPELESS:
            self.candidates.append(train)
        self._empty_searches = 0 if train and self._worth(train) > NOTHING_FOUND else self._empty_searches + thorough

    def _search_interval(self, missing: list[TrackedHeart], stop: int) -> int:
        if any(stop - max(heart.sent_at, 0) < SEARCH_OFTEN_FOR for heart in missing):
            return SHORT_INTERVAL
        return min(LATER_INTERVAL * (1 + self._empty_searches), LONGEST_INTERVAL)

    def _proposal(self, span: range, thorough: bool) -> Train | None:
        """The most promising new train. A faint one need not wait for new beats if it was there earlier too."""
        known = [train.template for train in self.candidates if max(train.verdict) > PROMISING]
        lost = [heart.template for heart in self.hearts if heart.template and not heart.confirmed and not heart.train]
        proposed = self._seeker.propose(span, thorough) + lost
        if not (templates := [new for new in proposed if all(likeness(old, new) < ALIKE for old in known)]):
            return None
        others = self._others(self._claiming())
        train = max((Train(self.context, copied(each), span, others) for each in templates), key=self._worth)
        if span.start < LEAST_EARLIER or self._worth(train) < HOPELESS:
            return train
        longer = Train(self.context, copied(train.template), span, others, max(0, span.start - EARLIER))
        if self._worth(longer) <= self._worth(train):
            return train
        longer.adopt_earlier(span.start)
        return longer
