"""Runs a few hypotheses about the fetus side by side, chooses one, and sends its beats while it is sure of them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, add_shifted, clip, records
from streamfecg.kernels.jit import helper
from streamfecg.nodes.sparse.amplitude import map_amplitude
from streamfecg.nodes.sparse.common import note_beat
from streamfecg.nodes.sparse.fetal.decoder import SHORTEST, best_step, change_cost, trace
from streamfecg.nodes.sparse.fetal.presence import (
    ACCEPTED,
    FULL,
    SURE,
    Presence,
    charge_silence,
    follows_mother,
    judge,
    presence,
)
from streamfecg.nodes.sparse.fetal.search import Search, propose, search_state
from streamfecg.nodes.sparse.fetal.trains import (
    AMPLITUDE_SPREAD,
    HALF,
    Trains,
    average_in,
    beat_weight,
    looks_fetal,
    misfit,
    prepare,
    rescale,
    rescan,
    scan,
    trains,
)
from streamfecg.nodes.sparse.fetal.whitener import HISTORY, MASK, Whitener, whitener

STATES = ("acquiring", "tracking", "lost")
ACQUIRING, TRACKING, LOST = range(3)
TRAINS = 3  # one more is kept for trials
STRIDE = 8  # samples between decisions
REACH = HISTORY - 256  # how far back beats are recovered
SEARCH_FIRST, SEARCH_OVER = 750, 1750  # samples
SEARCH_EAGERLY, SEARCH_IDLY = 256, 512  # samples between searches
EAGER_FOR = 3000  # samples after the start or the last beat
TRIAL = 500  # samples that a new train gets to prove itself
PROMISING = 5.0  # the presence at which a train is left to it
FAINT, CLEAR = 1.0, 3.0  # evidence
REFUTED = -4.0  # evidence below which a beat is not sent, whatever the rhythm says
BAD_FIT = 1.6
R_LAG = 2.5  # samples from the R peak to the centre of its energy in the narrow band


class Tracker(NamedTuple):
    clock: Array
    white: Whitener
    bank: Trains
    presence: Presence
    search: Search
    ecg: Array  # (HISTORY, leads): the beats that were sent


def tracker(leads: int, sources: int, ahead: int, wait: int, rhythm_weight: float) -> Tracker:
    """`wait` is how many samples of evidence after a beat are seen before it is judged."""
    return Tracker(
        records(
            1,
            taken=0,
            found=0,
            wait=wait,
            status=ACQUIRING,
            chosen=-1,
            sent_at=-SHORTEST,
            faint=False,
            searched=-HISTORY,
        ),
        whitener(leads, ahead),
        trains(TRAINS + 1, leads, rhythm_weight),
        presence(TRAINS),
        search_state(leads, sources),
        np.zeros((HISTORY, leads)),
    )


@helper
def decide(state: Tracker, stop: int, beats: Array) -> None:
    """Advances every train by STRIDE samples, up to `stop`."""
    clock, standing = state.clock[0], state.presence.trains
    leader, fresh = -1, False
    for k in range(TRAINS):
        if standing[k].alive:
            scan(state.bank, k, state.white, stop - STRIDE, stop)
            fresh |= _judge_beats(state, k, stop) and k == clock.chosen
            if leader < 0 or standing[k].presence > standing[leader].presence:
                leader = k
    if clock.status == TRACKING and standing[clock.chosen].presence <= 0:
        clock.status = LOST
    sure = clock.status == TRACKING and standing[clock.chosen].presence >= SURE
    lead = standing[leader].presence if leader >= 0 else 0.0
    if not sure and lead >= ACCEPTED:
        # The stretch since the last beat that was sent is decoded again, with the template as it is now.
        rescan(state.bank, leader, state.white, int(max(stop - REACH, clock.sent_at - 500, 0)), stop)
        standing[leader].presence = max(lead, 0.5 * (SURE + FULL))
        clock.status, clock.chosen, sure, fresh = TRACKING, leader, True, True
    if sure:
        if fresh:
            _send(state, stop, beats)
        for k in range(TRAINS):
            standing[k].alive = k == clock.chosen
    elif stop >= SEARCH_FIRST and (lead < PROMISING or leader == clock.chosen):
        pause = SEARCH_EAGERLY if stop - clock.sent_at < EAGER_FOR else SEARCH_IDLY
        if stop - clock.searched >= pause:
            _start_train(state, stop)


@helper
def _best_path(state: Tracker, k: int, stop: int, after: float) -> int:
    """Traces train k's best path, back to `after`, into `bank.path`, and returns its length."""
    bank = state.bank
    last = best_step(bank.trains[k], bank.steps[k], stop, bank.rhythm_weight)[0]
    return trace(bank.trains[k], bank.steps[k], last, after, bank.path)


@helper
def _start_train(state: Tracker, stop: int) -> None:
    """Puts a new proposal in the place of the train that promises least."""
    clock, bank, standing = state.clock[0], state.bank, state.presence.trains
    k, least = -1, PROMISING
    for other in range(TRAINS):
        age = stop - standing[other].born
        promise = standing[other].presence - 1e-6 * age if standing[other].alive else -math.inf
        if other != clock.chosen and promise < least and (age >= TRIAL or not standing[other].alive):
            k, least = other, promise
    if k < 0:
        return
    clock.searched, start, own = stop, max(0, stop - SEARCH_OVER), standing[k]
    own.alive = propose(state.search, bank, state.white, k, TRAINS, start, stop)
    if own.alive:
        prepare(bank, k)
        rescan(bank, k, state.white, start, stop)
        own.born, own.paid_until, own.judged_at, own.presence = stop, stop, start, 0.0
        # The beats that it was learned from earn nothing, but they set its rhythm and show any lock to the mother.
        state.presence.phases[k, :, :] = 0.0
        for position in range(_best_path(state, k, stop, start) - 1, -1, -1):
            step = bank.steps[k, bank.path[position]]
            follows_mother(state.presence, k, step, step.at - own.judged_at)
            own.judged_at, own.interval, own.rhythm = step.at, step.interval, step.rhythm


@helper
def _judge_beats(state: Tracker, k: int, stop: int) -> bool:
    """Scores the beats of train k that are old enough, and only then learns from them. Says if there were any."""
    clock, bank, white, own = state.clock[0], state.bank, state.white, state.presence.trains[k]
    ripe, trusted = stop - clock.wait, k == clock.chosen and clock.status == TRACKING
    if ripe < own.judged_at + SHORTEST:
        return False
    judged = False
    for position in range(_best_path(state, k, stop, max(own.judged_at + SHORTEST - 3, stop - REACH)) - 1, -1, -1):
        step = bank.steps[k, bank.path[position]]
        if step.at > ripe:
            break
        hides_a_beat = white.near_mother[int(0.5 * (step.at + own.judged_at)) & MASK]
        judge(state.presence, k, step, trusted, looks_fetal(bank, k, white), hides_a_beat)
        judged = True
        if trusted or k != clock.chosen:  # a lost fetus's template is kept as it was
            weight = beat_weight(step, white)
            rescale(bank, k, 1 + 0.1 * weight * clip(step.match / (step.expected + TINY) - 1, -0.5, 1.0))
            average_in(bank, k, white, step.at + 0.3 * bank.trains[k].centre, weight)  # which also recentres it
            prepare(bank, k)
    charge_silence(own, ripe)
    return judged


@helper
def _send(state: Tracker, stop: int, beats: Array) -> None:
    """Sends the chosen train's beats that are old enough, going back as far as the evidence for them holds."""
    clock, bank, white = state.clock[0], state.bank, state.white
    k, ripe = clock.chosen, stop - clock.wait
    count = _best_path(state, k, stop, max(clock.sent_at + SHORTEST - 3, stop - REACH))
    total = best = 0.0
    keep, newest_seen = 0, count
    for position in range(count):
        step = bank.steps[k, bank.path[position]]
        total += clip(step.evidence, -4.0, 4.0) + 0.5 - 0.3 * change_cost(step.change)
        if step.evidence >= CLEAR:
            newest_seen = min(newest_seen, position)
        if total > best or (position == count - 1 and total > best - 8):
            best, keep = total, position + 1
    for position in range(keep - 1, -1, -1):
        step = bank.steps[k, bank.path[position]]
        # One faint beat is sent on trust. More wait for a clear one to follow, in case the heart has stopped.
        if step.at > ripe or (clock.faint and position < newest_seen):
            break
        clock.sent_at, clock.faint = step.at, step.evidence < FAINT or (clock.faint and step.evidence < CLEAR)
        if step.evidence < REFUTED or step.expected < 0.5:  # the second: no lead could have shown it
            continue
        amplitude = map_amplitude(step.match * step.expected, step.expected**2, AMPLITUDE_SPREAD)
        confidence = 1 / (1 + math.exp(0.5 * change_cost(step.change) - step.evidence - 2.2))
        atypical = not white.near_mother[int(step.at) & MASK] and misfit(bank, k, white, step) > BAD_FIT
        note_beat(
            beats, clock.found, step.at + bank.trains[k].centre - R_LAG, clock.taken, confidence, amplitude, atypical
        )
        clock.found += 1
        add_shifted(state.ecg, step.at - HALF, bank.templates[k], amplitude, ripe - STRIDE - HALF)
