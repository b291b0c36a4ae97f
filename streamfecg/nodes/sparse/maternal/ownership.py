"""Decides which classes of complex are the mother's.

Her heart is that of the class that is prominent, steady and judged to be an adult's. Its commonest class is her
dominant beat.
One heart cannot beat within its own refractory period, and two hearts often do: that tells which classes go together.
"""

from __future__ import annotations

import math

from streamfecg.kernels.dsp import clip
from streamfecg.kernels.jit import helper
from streamfecg.nodes.sparse.common import interval_at, samples
from streamfecg.nodes.sparse.maternal.templates import (
    ACTIVITY_MEMORY,
    CLASSES,
    QRS_START,
    Templates,
    activity,
    align,
    measure,
)

ADULT_WIDTH = 1.0
WIDEST = 1.2  # more width than this makes a class no likelier to be the dominant one
NARROWER = 0.85  # a class with less than this share of another's width is clearly narrower
STEADY_ACTIVITY = 3.0  # recent beats
ABSENT_AFTER, ABSENCE_FADE = samples(2.4), samples(2)  # a class that stays away gives up its place
HIDDEN_FOR = samples(12)  # she may hide in other beats so long, and no rejected class takes her place
PROVEN_BEATS = 8  # a younger class scores less, down to half
FETAL_INTERVAL = interval_at(100)  # a class that recurs faster is more likely the fetus
NOT_MATERNAL = -0.5  # log odds
LOG_ODDS_RANGE = (-8.0, 2.0)  # within which they change a class's score
RELATIVE_REFRACTORY, REFRACTORY_SHARE = samples(0.272), 0.6  # it is at most this share of a fast heart's interval
ADULT_COUPLING = samples(0.19)  # two wide complexes are hers down to this: a ventricular beat is timed early
MERGED = samples(0.12)  # two complexes nearer than this make one peak, so their overlap is not seen
OVERLAP_COST = 2.5  # the logarithm of how much rarer an overlap is in one heart, where noise alone makes it
CERTAIN, SAME_HEART, OTHER_HEART = 4.0, 1.5, -0.5  # log-likelihood ratios
COMMONER, LEAST_ENERGY = (
    1.3,
    0.1,
)  # a class of the same heart takes over with this much more activity, unless it is tiny
MORE_NORMAL = (3.0, 0.5)  # how much a narrower class's activity counts against this one's, and any other's
TYPICAL_CORRELATION = 0.85


@helper
def dominant_class(bank: Templates, now: float) -> tuple[int, float]:
    """The class of her usual beat, or -1, and the energy to expect of it, which fades while it stays away."""
    dominant, best, seen_lately = -1, 0.0, False
    for own in bank.classes:
        seen_lately |= own.beats >= PROVEN_BEATS and own.log_odds > LOG_ODDS_RANGE[1] and now - own.last_at < HIDDEN_FOR
    for k in range(CLASSES):
        own = bank.classes[k]
        if own.beats:
            own.energy, own.width, prominence = measure(bank, bank.shapes[k], QRS_START)
            score = prominence * own.fit * min(own.width, WIDEST) ** 2 * _steadiness(bank, k, now) ** 3
            score *= min(1.0, own.interval / FETAL_INTERVAL) ** 3
            score *= clip(own.beats / PROVEN_BEATS, 0.5, 1.0)
            score *= math.exp(clip(own.log_odds, LOG_ODDS_RANGE[0], LOG_ODDS_RANGE[1]))
            if own.beats > 1 and score > best and not (seen_lately and is_rejected(bank, k)):
                dominant, best = k, score
    if dominant < 0:
        return dominant, 0.0
    first, best = dominant, COMMONER * activity(bank, dominant, now)
    for k in range(CLASSES):
        hers = (
            bank.one_heart[first, k] > SAME_HEART and bank.classes[k].energy > LEAST_ENERGY * bank.classes[first].energy
        )
        if hers and not is_foreign(bank, k, first) and activity(bank, k, now) > best:
            dominant, best = k, activity(bank, k, now)
    if is_rejected(bank, dominant):  # she may be far smaller, and must get a class of her own
        return dominant, 0.0
    return dominant, bank.classes[dominant].energy * _steadiness(bank, dominant, now) ** 2


@helper
def _steadiness(bank: Templates, k: int, now: float) -> float:
    presence = math.exp(min(0.0, bank.classes[k].last_at + ABSENT_AFTER - now) / ABSENCE_FADE)
    return min(1.0, activity(bank, k, now) / STEADY_ACTIVITY) * presence


@helper
def relative_refractory(bank: Templates, k: int) -> float:
    return min(RELATIVE_REFRACTORY, REFRACTORY_SHARE * bank.classes[k].interval if k >= 0 else math.inf)


@helper
def count_overlaps(bank: Templates, k: int, at: float) -> None:
    """Takes a complex of class k. Each overlap that two hearts would have had, and that is missing, speaks for one."""
    for other in range(CLASSES):
        if other != k and bank.classes[other].beats:
            refractory = min(
                relative_refractory(bank, other), relative_refractory(bank, k if bank.classes[k].beats else -1)
            )
            if min(bank.classes[k].width, bank.classes[other].width) > ADULT_WIDTH:
                refractory = min(refractory, ADULT_COUPLING)
            expected = max(refractory - MERGED, 0.0) * activity(bank, other, at) / ACTIVITY_MEMORY
            seen = 0 < bank.classes[other].last_at < at < bank.classes[other].last_at + refractory
            ratio = clip(bank.one_heart[k, other] + expected - OVERLAP_COST * seen, -CERTAIN, CERTAIN)
            bank.one_heart[k, other] = bank.one_heart[other, k] = ratio


@helper
def is_rejected(bank: Templates, k: int) -> bool:
    """As interference, or the fetus."""
    return bank.classes[k].log_odds < NOT_MATERNAL


@helper
def is_foreign(bank: Templates, k: int, dominant: int) -> bool:
    return bank.one_heart[k, dominant] < OTHER_HEART or is_rejected(bank, k)


@helper
def is_maternal(bank: Templates, k: int, dominant: int) -> bool:
    if k == dominant or dominant < 0:
        return True
    own, usual = bank.classes[k], bank.classes[dominant]
    return not is_foreign(bank, k, dominant) and own.width > min(NARROWER * usual.width, ADULT_WIDTH)


@helper
def is_atypical(bank: Templates, k: int, dominant: int, now: float, energy: float) -> bool:
    """Whether the complex is unlike a class of hers that is more normal than class k. In bigeminy, the narrower is."""
    for other in range(CLASSES):
        rival = bank.classes[other]
        if other != k and rival.beats > 1 and is_maternal(bank, other, dominant):
            advantage = MORE_NORMAL[0] if rival.width < NARROWER * bank.classes[k].width else MORE_NORMAL[1]
            if advantage * activity(bank, other, now) > activity(bank, k, now):
                return align(bank, other)[1] < TYPICAL_CORRELATION * math.sqrt(energy * rival.energy)
    return False
