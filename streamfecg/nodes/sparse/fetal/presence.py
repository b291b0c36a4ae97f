"""Weighs whether a train of beats is a fetus at all.

A template finds some train in any noise. So each beat is scored before the template learns from it, for its
evidence and for keeping the rhythm of the beats scored before it, and the scores add up to a bounded `presence`.
Noise loses on average. So does anything that keeps time with the mother: what is left of her always does.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import Record, clip, records
from streamfecg.kernels.jit import helper
from streamfecg.nodes.sparse.fetal.decoder import next_rhythm

FULL = 20.0
ACCEPTED = 13.0  # a train becomes the fetus here
SURE = 12.0  # below this its beats are held back; at 0 it is lost
MOST_PER_BEAT = 3.0
STRONG = 7.0  # evidence that her leftovers do not reach outside her P wave and QRS
ADULT_INTERVAL = 5.0  # the logarithm of 148 samples: about 100 a minute
TREMOR_INTERVAL = 4.3  # about 200 a minute: beyond it, a muscle's own firing is likelier than a heart
QRS_REACH = 14  # samples either side of her R peak
P_REACH = 70  # before it
LOCK_MEMORY = 1000.0  # samples
LOCK_REACH = 6.0  # samples within which two beats have the same phase
BIN = 2.0  # samples


class Presence(NamedTuple):
    trains: Array
    phases: Array  # (trains, 2, bins): recent beats, by their distance from her last beat and to her next
    mother: Array
    maternal_beats: Array  # her latest, in no order


def presence(count: int) -> Presence:
    return Presence(
        records(count, alive=False, born=0, presence=0.0, judged_at=0.0, paid_until=0.0, interval=0.0, rhythm=0.0),
        np.zeros((count, 2, 200)),
        records(1, beats=0, interval=200.0, confidence=0.0),
        np.full(32, -math.inf),
    )


@helper
def note_maternal_beat(state: Presence, at: float, confidence: float) -> None:
    mother, latest = state.mother[0], state.maternal_beats
    gap = at - latest[(mother.beats - 1) % len(latest)]
    if 0 < gap < 500:
        mother.interval = gap if mother.beats == 1 else mother.interval * clip(gap / mother.interval, 0.85, 1.15) ** 0.5
    latest[mother.beats % len(latest)] = at
    mother.beats += 1
    mother.confidence += (confidence - mother.confidence) / min(mother.beats, 8)


@helper
def judge(state: Presence, k: int, step: Record, trusted: bool, looks_fetal: bool, hides_a_beat: bool) -> None:
    """Counts one more beat of train k, which is `trusted` while it is tracked as the fetus.

    `hides_a_beat` says that her QRS lies halfway since the last one, so that the true rate might be double.
    """
    train, mother = state.trains[k], state.mother[0]
    elapsed = step.at - train.judged_at
    interval = math.log(elapsed)
    change = min(abs(interval - train.rhythm), abs(interval - train.interval) + 0.01)
    train.rhythm, train.interval = next_rhythm(train.rhythm, train.interval, interval), interval

    # Keeping the rhythm counts only for a beat that is seen: the decoder can draw a perfect one through nothing.
    regularity = clip(1.5 - math.log1p((change / 0.02) ** 2), -3.0, 0.7 * max(step.evidence, 0.0))
    beyond_doubt = clip(step.evidence - (6.0 if trusted else 9.0), 0.0, 5.0)  # so an irregular heart is kept too
    slowness = 1.5 * max(0.0, interval - ADULT_INTERVAL)  # a longer interval has more peaks to pick from
    haste = 0.7 * (not trusted and interval < TREMOR_INTERVAL)
    credit = min(clip(step.evidence, -4.0, 3.0) - 1.5 + regularity + beyond_doubt - slowness - haste, MOST_PER_BEAT)

    suspect = follows_mother(state, k, step, elapsed)
    at_her_rate = abs(interval - math.log(mother.interval)) < 0.12
    if not trusted and at_her_rate:
        suspect |= hides_a_beat or step.evidence < STRONG
    if suspect:
        credit = clip(credit, -1.5, -0.3)
        newest = state.maternal_beats[(mother.beats - 1) % len(state.maternal_beats)]
        if at_her_rate and step.at - newest > 0.8 * mother.interval:  # she has vanished, and this goes on in her place
            credit = -5.0
    # A heart at an adult's rate is taken for a fetus only when the mother's has been found as well.
    if not looks_fetal or (not trusted and train.rhythm > ADULT_INTERVAL and mother.confidence < 0.6):
        credit = min(credit, -1.0)
    train.presence = clip(train.presence + credit, 0.0, FULL)
    train.judged_at = train.paid_until = step.at


@helper
def charge_silence(train: Record, now: float) -> None:
    """A train loses for each stretch without a beat that is longer than any interval."""
    if now - train.paid_until > 330:
        train.presence = max(0.0, train.presence - 8)
        train.paid_until += 330


@helper
def follows_mother(state: Presence, k: int, step: Record, elapsed: float) -> bool:
    """Whether a beat is in her QRS, stands for a missed beat of hers, or keeps to one phase of her cycle."""
    interval, phases = state.mother[0].interval, state.phases[k]
    since = until = math.inf
    for at in state.maternal_beats:
        if at <= step.at:
            since = min(since, step.at - at)
        else:
            until = min(until, at - step.at)
    kept, bins = math.exp(-elapsed / LOCK_MEMORY), phases.shape[1]
    returns = 0.0
    for side, distance, reach in ((0, since, BIN * bins), (1, until, float(P_REACH))):
        for i in range(bins):
            phases[side, i] = kept * phases[side, i] if phases[side, i] > 1e-6 else 0.0
        if distance < reach:
            returns = max(returns, phases[side, int(distance / BIN)])
            for i in range(
                max(0, int((distance - LOCK_REACH) / BIN)), min(bins, int((distance + LOCK_REACH) / BIN) + 1)
            ):
                phases[side, i] += 1
    locked = returns > 0.45 * LOCK_MEMORY / interval and (until < P_REACH or step.evidence < STRONG)
    cycles = min(since / interval, 5.5)
    missed = 0.8 < cycles < 5 and abs(cycles - round(cycles)) < 0.12 * round(cycles) and until > 0.6 * interval
    return locked or missed or min(since, until) <= QRS_REACH
