"""Finds the most probable train of beats among candidate peaks, by dynamic programming.

A step is a candidate together with the way it was reached. Its score is the sum of the log-likelihood ratios on
the way, less the costs of changes of rhythm. Those costs are capped, so a clear beat always wins over the rhythm.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import Record, clip, records
from streamfecg.kernels.jit import helper

STEPS = 4096
SLOT = STEPS - 1
WAYS = 5  # steps kept for each candidate
SHORTEST, LONGEST = 53.0, 320.0  # intervals, in samples: 283 to 47 beats a minute
TYPICAL = math.log(107.0)
NONE = -1

# Costs are negative log probabilities.
BEAT_COST = 0.5
MAX_COST = 6.0  # of a change of rhythm
PAUSE_COST = 10.0  # of an interval longer than the longest
BEAM = 9.0  # a way this much worse than a candidate's best is dropped
CHANGE_SCALE = 0.03
_COSTS = np.minimum(MAX_COST, 2 * np.log1p(((np.arange(256) + 0.5) / 1000 / CHANGE_SCALE) ** 2 / 3))


def step_records(count: int) -> Array:
    return records(
        count,
        at=0.0,
        evidence=0.0,  # the log-likelihood ratio of a beat here
        match=0.0,  # the matched filter's output, in standard deviations of the noise
        expected=0.0,  # what a beat of the template's size would give
        score=0.0,
        parent=NONE,
        interval=0.0,  # the logarithm of the interval that led here, or 0 after a pause
        rhythm=0.0,  # the logarithm of the usual interval lately, or 0
        change=0.0,  # how far the interval was from the expected one
    )


@helper
def restart(train: Record) -> None:
    train.steps = train.oldest = 0
    train.paused_step, train.paused_score = NONE, 0.0


@helper
def change_cost(change: float) -> float:
    """The cost of a change in the logarithm of the interval: Student's t with 3 degrees of freedom, capped."""
    return _COSTS[int(min(1000 * change, 255.0))]


@helper
def next_rhythm(rhythm: float, earlier: float, interval: float) -> float:
    """The usual interval after one more. It moves slowly, unless two intervals agree on a new rhythm."""
    if not earlier or abs(interval - earlier) < min(0.1, abs(interval - rhythm) - 0.1):
        return interval
    return rhythm + 0.3 * clip(interval - rhythm, -0.06, 0.06)


@helper
def _change(before: Record, interval: float) -> float:
    """The distance of an interval from the nearest that could be expected after `before`."""
    change = min(abs(interval - before.rhythm), abs(interval - before.interval) + 0.01)
    if (
        before.interval < before.rhythm - 0.15 and 0.1 < interval - before.rhythm < 0.45
    ):  # a premature beat: the pause after it may make up for it
        pair = math.log(0.5 * (math.exp(interval) + math.exp(before.interval)))
        change = min(change, abs(pair - before.rhythm) + 0.02)
    return change


@helper
def add_candidate(
    train: Record, steps: Array, at: float, evidence: float, match: float, expected: float, weight: float
) -> None:
    """Adds the best few ways to reach a candidate. `weight` scales the rhythm prior; 0 turns it off."""
    while train.oldest < train.steps and at - steps[train.oldest & SLOT].at > LONGEST:
        if steps[train.oldest & SLOT].score > train.paused_score:
            train.paused_step, train.paused_score = train.oldest, steps[train.oldest & SLOT].score
        train.oldest += 1
    first = train.steps
    for way in range(WAYS):
        step = steps[(first + way) & SLOT]
        step.at, step.evidence, step.match, step.expected = at, evidence, match, expected
        step.score = train.paused_score - PAUSE_COST if way == 0 else -math.inf
        step.parent, step.interval, step.rhythm, step.change = train.paused_step, 0.0, 0.0, 1.0
    best, worst = steps[first & SLOT], steps[(first + WAYS - 1) & SLOT]
    before_at = interval = 0.0
    for index in range(train.oldest, first):
        before = steps[index & SLOT]
        if at - before.at < SHORTEST:
            break
        needed = max(worst.score, best.score - BEAM)
        if before.score + TYPICAL - math.log(SHORTEST) <= needed:
            continue
        if before.at != before_at or not interval:
            before_at, interval = before.at, math.log(at - before.at)
        change = _change(before, interval) if before.interval else 0.04
        score = before.score - weight * (change_cost(change) + interval - TYPICAL)
        if score > needed:
            step = _make_room(steps, first, score, interval)
            if step.score > score:
                continue
            step.score, step.parent, step.interval, step.change = score, index, interval, change
            step.rhythm = next_rhythm(before.rhythm, before.interval, interval)
    needed = best.score - BEAM
    for way in range(WAYS):
        step = steps[(first + way) & SLOT]
        if step.score >= needed:
            step.score += evidence - BEAT_COST
            train.steps += 1


@helper
def _make_room(steps: Array, first: int, score: float, interval: float) -> Record:
    """The place of a new way among a candidate's. They are kept best first, and one for each interval."""
    way = WAYS - 1
    for other in range(WAYS - 1):
        if abs(steps[(first + other) & SLOT].interval - interval) < 0.01:
            way = other
            break
    while way > 0 and steps[(first + way - 1) & SLOT].score < score:
        steps[(first + way) & SLOT] = steps[(first + way - 1) & SLOT]
        way -= 1
    return steps[(first + way) & SLOT]


@helper
def best_step(train: Record, steps: Array, now: float, weight: float) -> tuple[int, float]:
    """The end of the best train so far, and its score. A train whose next beat is overdue pays for that now."""
    best, top = train.paused_step, train.paused_score - PAUSE_COST
    for index in range(train.steps - 1, train.oldest - 1, -1):
        step = steps[index & SLOT]
        score = step.score
        if score > top and now - step.at > SHORTEST:
            overdue = math.log(now - step.at) - (max(step.rhythm, step.interval) if step.interval else TYPICAL)
            if overdue > 0:
                score -= weight * (change_cost(overdue) + overdue)
        if score > top:
            best, top = index, score
    return best, top


@helper
def trace(train: Record, steps: Array, last: int, after: float, path: Array) -> int:
    """Writes the slots of the steps later than `after` that lead to `last`, newest first. Returns their number."""
    count = 0
    while last > max(NONE, train.steps + WAYS - STEPS) and steps[last & SLOT].at > after and count < len(path):
        path[count] = last & SLOT
        last = steps[last & SLOT].parent
        count += 1
    return count
