"""Finds the most probable train of beats among candidate peaks, by dynamic programming.

A step is a candidate together with the way it was reached. Its score is the sum of the log-likelihood ratios on
the way, less the costs of changes of rhythm. Those costs are capped, so a clear beat always wins over the rhythm.
Costs are negative log probabilities. Intervals are compared by their logarithms, so a change of 0.1 is about 10 %.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import Record, clip, records
from streamfecg.kernels.jit import block_kernel, helper
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.common import interval_at

# Wider than the rates that are shown, so that a heart beyond those is seen for what it is and not at half its rate.
SHORTEST, LONGEST = interval_at(520), interval_at(26)
TYPICAL = math.log(interval_at(140))
FAST, FAST_COST = math.log(interval_at(190)), 1.5  # faster rates are rare: the cost for each e-fold beyond

BEAT_COST = 0.7
PAUSE_COST = 10.0  # of an interval longer than the longest
CHANGE_SCALE = 0.018  # of Student's t with 3 degrees of freedom, for a heart in a steady rhythm
CHAOS_COST = 2.1  # of any interval, for a heart with no rhythm at all
LEAST_IRREGULARITY = 0.02  # the share of such intervals that is expected of every heart

# What else may be expected of an interval than the usual one, each at the price of a change this large:
AS_LAST, COMPENSATORY, AS_LAST_BUT_ONE, AFTER_PAUSE = 0.01, 0.02, 0.04, 0.04
PREMATURE = 0.15  # an interval this much shorter than usual ...
PAUSE_AFTER_PREMATURE = (0.1, 0.45)  # ... may be made up for by one this much longer
NEW_RHYTHM = 0.1  # two intervals that agree within this, and differ by more from the usual one, replace it
RHYTHM_STEP, RHYTHM_CHANGE = 0.3, 0.06  # otherwise it follows each interval this far, up to this change

WAYS = 4  # steps kept for each candidate ...
SAME_WAY = 0.01  # ... with intervals that differ by more than this
CANDIDATES = 2048  # a power of two, with room for the history
SLOT = CANDIDATES - 1
NONE = -1

# Tables, since the logarithms would take most of the time.
_CHANGE_STEP, _SAMPLE_PARTS = 0.001, 8
_COSTS = 2 * np.log1p(((np.arange(256) + 0.5) * _CHANGE_STEP / CHANGE_SCALE) ** 2 / 3)
_LOGS = np.log((np.arange(round(_SAMPLE_PARTS * (LONGEST + 2))) + 0.5) / _SAMPLE_PARTS)

CANDIDATE = records(
    0,
    at=0.0,
    match=0.0,  # the matched filter's output, in standard deviations of the noise
    expected=0.0,  # what a beat of the template's size would give
    evidence=0.0,  # the log-likelihood ratio of a beat here
    hidden=False,  # it lies in the maternal QRS
    change=0.0,  # on a path: how far the interval that led here was from the expected one
    index=0,
).dtype
_STEP = records(
    0,
    score=0.0,
    interval=0.0,  # the logarithm of the interval that led here, or 0 after a pause
    earlier=0.0,  # of the one before
    rhythm=0.0,  # of the usual interval lately
    change=0.0,
    parent=0,  # steps are numbered from the start, WAYS for each candidate
).dtype


class Decoder(State):
    own: Array  # one record
    candidates: Array
    steps: Array  # (CANDIDATES, WAYS), the best way first
    top_scores: Array  # (CANDIDATES,): the best of each candidate and all before it
    path: Array  # the candidates of a traced train


def decoder(rhythm_prior: bool) -> Decoder:
    own = records(
        1,
        weight=float(rhythm_prior),
        irregularity=LEAST_IRREGULARITY,  # the share of this heart's intervals that keep no rhythm
        beat_cost=BEAT_COST,
        candidates=0,
        oldest=0,  # the first candidate that a new one can follow without a pause
        paused_step=NONE,  # the best step before it
        paused_score=0.0,
    )
    candidates, steps = np.empty(CANDIDATES, CANDIDATE), np.empty((CANDIDATES, WAYS), _STEP)
    return Decoder(own, candidates, steps, np.empty(CANDIDATES), np.empty(512, CANDIDATE))


@helper
def restart(state: Decoder) -> None:
    own = state.own[0]
    own.oldest = own.candidates = 0
    own.paused_step, own.paused_score = NONE, 0.0


@helper
def change_cost(change: float, cap: float) -> float:
    return min(_COSTS[int(min(change * (1 / _CHANGE_STEP), len(_COSTS) - 1.0))], cap)


@helper
def interval_cost(interval: float) -> float:
    """A change of so many per cent spans more peaks in a longer interval, so each is less likely."""
    return max(interval - TYPICAL, FAST - TYPICAL + FAST_COST * (FAST - interval))


@helper
def cost_cap(own: Record) -> float:
    return CHAOS_COST - math.log(max(own.irregularity, LEAST_IRREGULARITY))


@helper
def _next_rhythm(before: Record, interval: float) -> float:
    agreed = abs(interval - before.interval) < min(NEW_RHYTHM, abs(interval - before.rhythm) - NEW_RHYTHM)
    if agreed or not before.interval:
        return interval
    return before.rhythm + RHYTHM_STEP * clip(interval - before.rhythm, -RHYTHM_CHANGE, RHYTHM_CHANGE)


@helper
def _change(before: Record, interval: float) -> float:
    """The distance of an interval from the nearest that could be expected after `before`."""
    if not before.interval:
        return AFTER_PAUSE
    longer = interval - before.rhythm
    change = min(abs(longer), abs(interval - before.interval) + AS_LAST)
    change = min(change, abs(interval - before.earlier) + AS_LAST_BUT_ONE)
    if before.interval < before.rhythm - PREMATURE and PAUSE_AFTER_PREMATURE[0] < longer < PAUSE_AFTER_PREMATURE[1]:
        mean = 0.5 * (interval + before.interval) + (interval - before.interval) ** 2 / 8  # the log of their mean
        change = min(change, abs(mean - before.rhythm) + COMPENSATORY)
    return change


@helper
def next_candidate(state: Decoder) -> Record:
    """The record to fill before `add_candidate`."""
    return state.candidates[state.own[0].candidates & SLOT]


@helper
def add_candidate(state: Decoder) -> None:
    """Adds the best few ways to reach the next candidate."""
    own, steps, candidate = state.own[0], state.steps, next_candidate(state)
    at, ways, cap, weight = candidate.at, steps[own.candidates & SLOT], cost_cap(own), own.weight
    while own.oldest < own.candidates and at - state.candidates[own.oldest & SLOT].at > LONGEST:
        if steps[own.oldest & SLOT, 0].score > own.paused_score:
            own.paused_step, own.paused_score = own.oldest * WAYS, steps[own.oldest & SLOT, 0].score
        own.oldest += 1
    for step in ways:
        step.score, step.interval, step.parent, step.change = -math.inf, 0.0, own.paused_step, 1.0
    ways[0].score = own.paused_score - PAUSE_COST
    beam = weight * cap  # a way that is worse by more can never catch up
    top_score = state.top_scores[(own.candidates - 1) & SLOT] if own.candidates else -math.inf
    useless = (
        top_score - PAUSE_COST - candidate.evidence + own.beat_cost
    )  # a pause after the best train would do as well
    needed = max(ways[0].score - beam, useless)
    for earlier in range(own.candidates - 1, own.oldest - 1, -1):
        since = at - state.candidates[earlier & SLOT].at
        if since < SHORTEST:
            continue
        interval = _LOGS[int(_SAMPLE_PARTS * since)]
        cost = weight * interval_cost(interval)
        if interval > FAST and state.top_scores[earlier & SLOT] - cost <= needed:  # longer intervals only cost more
            break
        for way in range(WAYS):
            before = steps[earlier & SLOT, way]
            if before.score - cost <= needed:
                break
            change = _change(before, interval)
            score = before.score - cost - weight * change_cost(change, cap)
            if score > needed:
                step = _make_room(ways, score, interval)
                if step.score <= score:
                    step.score, step.parent, step.interval, step.change = score, earlier * WAYS + way, interval, change
                    needed = max(ways[WAYS - 1].score, ways[0].score - beam, useless)
    needed = max(ways[0].score - beam, useless)
    for step in ways:
        step.score = step.score + candidate.evidence - own.beat_cost if step.score >= needed else -math.inf
        step.earlier = step.rhythm = 0.0
        if step.interval:
            before = _step(state, step.parent)
            step.earlier, step.rhythm = before.interval, _next_rhythm(before, step.interval)
    state.top_scores[own.candidates & SLOT] = max(top_score, ways[0].score)
    candidate.index = own.candidates
    own.candidates += 1


@helper
def _step(state: Decoder, number: int) -> Record:
    return state.steps[number // WAYS & SLOT, number % WAYS]


@helper
def _make_room(ways: Array, score: float, interval: float) -> Record:
    """The place of a new way among a candidate's. They are kept best first, and one for each interval."""
    way = WAYS - 1
    for other in range(WAYS - 1):
        if abs(ways[other].interval - interval) < SAME_WAY:
            way = other
            break
    while way > 0 and ways[way - 1].score < score:
        ways[way] = ways[way - 1]
        way -= 1
    return ways[way]


@helper
def _best_step(state: Decoder, now: float) -> tuple[int, float]:
    """The end of the best train so far, and its score. A train whose next beat is overdue pays for that now."""
    own, cap = state.own[0], cost_cap(state.own[0])
    best, top = own.paused_step, own.paused_score - PAUSE_COST
    for number in range(own.candidates * WAYS - 1, own.oldest * WAYS - 1, -1):
        step = _step(state, number)
        score, since = step.score, now - state.candidates[number // WAYS & SLOT].at
        if score > top and since > SHORTEST:
            overdue = math.log(since) - (max(step.rhythm, step.interval) if step.interval else TYPICAL)
            if overdue > 0:
                score -= own.weight * (change_cost(overdue, cap) + overdue)
        if score > top:
            best, top = number, score
    return best, top


@block_kernel
def trace(state: Decoder, now: float, after: float, context: int) -> tuple[int, float]:
    """Writes the best train's beats later than `after`, and `context` more, to the end of `path`.

    Returns where in `path` they begin, and the train's score over that of no train.
    """
    own, first = state.own[0], len(state.path)
    last, score = _best_step(state, now)
    while last > NONE and last // WAYS > own.candidates - CANDIDATES and first > 0:
        beat, step = state.candidates[last // WAYS & SLOT], _step(state, last)
        context -= beat.at <= after
        if context < 0:
            break
        first -= 1
        state.path[first] = beat
        state.path[first].change = step.change
        last = step.parent
    return first, score + PAUSE_COST  # every train pays it to start
