"""The mother's templates: one for each shape of beat that recurs.

Every large complex is sorted into a class. The class that is large, blunt and frequent is her usual beat. Another
counts as hers only if it is as blunt and does not fall just before or after a usual beat, as a fetus would.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, clip, dot, records, vertex
from streamfecg.kernels.jit import helper

CLASSES = 8
BEFORE, AFTER = 52, 112  # a template's rows before and after its centre
QRS_BEFORE, QRS_AFTER = 20, 16  # the rows that are matched
QRS_ROWS = QRS_BEFORE + QRS_AFTER
QRS = slice(BEFORE - QRS_BEFORE, BEFORE + QRS_AFTER)
SLACK = 10  # how far a match may lie from the energy peak
GAIN_RANGE = 1.35  # a beat within this factor of a template has its size
ACTIVITY_SAMPLES = 2000.0
STEADY_ACTIVITY = 3.0
IDLE = 600  # samples after which a class that stays away begins to fade
FAST_GAP = 150.0  # a class that recurs faster than this, 100 a minute, is more likely the fetus
ADULT_BLUNTNESS = 1.0
QRS_MEMORY, WAVE_MEMORY = 14.0, 48.0  # beats; her P and T waves are small, and need longer to shed the fetus


class BeatClasses(NamedTuple):
    classes: Array
    templates: Array  # (CLASSES, rows, columns): the narrow leads, then the slow band of every lead
    counts: Array  # (CLASSES, rows): the beats averaged in each row
    weights: Array  # (columns,): 1 / noise power, or 0 for a lead that is out
    damping: Array  # (columns,): 1 / the power at which a lead saturates in the search for peaks
    candidate: Array  # (QRS_ROWS + 2 * SLACK, columns): the complex being sorted
    weighted: Array  # (QRS_ROWS + 2 * SLACK, columns): the same, times the weights
    matches: Array  # (2 * SLACK + 1,)


def beat_classes(columns: int) -> BeatClasses:
    return BeatClasses(
        records(
            CLASSES,
            beats=0,
            last=0.0,  # when it last occurred
            gap=0.0,  # its shorter intervals, in samples
            activity=0.0,  # its recent beats, counted with forgetting
            clash=0.0,  # the share of them that fell too near a usual beat
            fit=0.0,  # the share of a beat that its template explains
            size=0.0,
            bluntness=0.0,
        ),
        np.zeros((CLASSES, BEFORE + AFTER, columns)),
        np.zeros((CLASSES, BEFORE + AFTER)),
        np.zeros(columns),
        np.zeros(columns),
        np.zeros((QRS_ROWS + 2 * SLACK, columns)),
        np.zeros((QRS_ROWS + 2 * SLACK, columns)),
        np.zeros(2 * SLACK + 1),
    )


@helper
def measure(qrs: Array, weights: Array, leads: int) -> tuple[float, float, float]:
    """A complex's weighted energy; its bluntness, the slow band's size over the narrow one's; and its prominence.

    Prominence is the geometric mean over the leads: a heart shows in all of them, an artefact mostly in one.
    """
    size = slow = narrow = logs = 0.0
    for c in range(len(weights)):
        energy = 0.0
        for i in range(len(qrs)):
            energy += qrs[i, c] ** 2
        size += weights[c] * energy
        logs += math.log1p(weights[c] * energy / QRS_ROWS)
        if c < leads:
            narrow += weights[leads + c] * energy
        elif c < 2 * leads:
            slow += weights[c] * energy
    return size, math.sqrt(slow / (narrow + TINY)), math.exp(0.5 * logs / len(weights))


@helper
def activity(bank: BeatClasses, k: int, now: float) -> float:
    return bank.classes[k].activity * math.exp(min(0.0, bank.classes[k].last - now) / ACTIVITY_SAMPLES)


@helper
def usual_class(bank: BeatClasses, now: float, leads: int) -> tuple[int, float]:
    """The class of her usual beat, or -1, and the size to expect of it, which fades while it stays away."""
    usual, best, level = -1, 0.0, 0.0
    for k in range(CLASSES):
        own = bank.classes[k]
        if own.beats:
            own.size, own.bluntness, prominence = measure(bank.templates[k, QRS], bank.weights, leads)
            steadiness = min(1.0, activity(bank, k, now) / STEADY_ACTIVITY) * math.exp(
                min(0.0, own.last + IDLE - now) / 500
            )
            score = prominence * own.fit * min(own.bluntness, 1.2) ** 2 * steadiness**3
            score *= min(1.0, own.gap / FAST_GAP) ** 3
            score *= clip(own.beats / 8, 0.5, 1.0)
            if own.beats > 1 and score > best:
                usual, best, level = k, score, own.size * steadiness**2
    return usual, level


@helper
def set_damping(bank: BeatClasses, usual: int) -> None:
    """An artefact far above her usual beat then cannot hide a beat that another lead shows."""
    for c in range(len(bank.damping)):
        highest = 20 / bank.weights[c] if bank.weights[c] else math.inf
        for i in range(QRS.start, QRS.stop):
            highest = max(highest, bank.templates[usual, i, c] ** 2)
        bank.damping[c] = 0.5 / highest


@helper
def align(bank: BeatClasses, k: int) -> tuple[float, float]:
    """The offset from the energy peak at which class k matches the complex best, and that match."""
    columns = len(bank.weights)
    template = bank.templates[k, QRS].reshape(-1)
    weighted, matches = bank.weighted.reshape(-1), bank.matches
    for lag in range(len(matches)):
        matches[lag] = dot(template, weighted[lag * columns :])
    return _best_lag(matches)


@helper
def vote(bank: BeatClasses, k: int) -> tuple[float, float, float]:
    """Matches class k lead by lead, so that an artefact in one lead cannot outweigh the others.

    Returns the best offset; the evidence there, as a share of what a clean beat gives; and the share of the leads
    in which the complex shows at all.
    """
    template, votes = bank.templates[k, QRS], bank.matches
    votes[:] = 0.0
    full, shows = TINY, 0.0
    for c in range(len(bank.weights)):
        if bank.weights[c] > 0:
            noise = 0.5 * QRS_ROWS / bank.weights[c]
            energy, largest = TINY, 0.0
            for i in range(QRS_ROWS):
                energy += template[i, c] ** 2
            for lag in range(len(votes)):
                match = power = 0.0
                for i in range(QRS_ROWS):
                    match += template[i, c] * bank.candidate[lag + i, c]
                    power += bank.candidate[lag + i, c] ** 2
                gain = clip(match / energy, 0.6, 1.7)
                left = power - 2 * gain * match + gain * gain * energy
                votes[lag] += math.log(max(0.7, (power + noise) / (max(left, 0.05 * energy) + noise)))
                largest = max(largest, power)
            worth = math.log((energy + noise) / (0.1 * energy + noise))
            full += worth
            shows += worth * min(1.0, largest / (0.08 * energy + 4 * noise))
    offset, best = _best_lag(votes)
    return offset, best / full, shows / full


@helper
def _best_lag(scores: Array) -> tuple[float, float]:
    best = 0
    for lag in range(len(scores)):
        if scores[lag] > scores[best]:
            best = lag
    if 0 < best < len(scores) - 1:
        return best - SLACK + vertex(scores[best - 1], scores[best], scores[best + 1]), scores[best]
    return float(best - SLACK), scores[best]


@helper
def nearest_class(bank: BeatClasses, size: float) -> tuple[int, float]:
    """The class that explains most of the complex at about its own size, and the share that it explains."""
    nearest, best, explained = -1, 0.0, 0.0
    for k in range(CLASSES):
        own = bank.classes[k]
        if own.beats and own.size > 0.25 * size and size > 0.25 * own.size:
            offset, match = align(bank, k)
            rows = slice(SLACK + round(offset), SLACK + round(offset) + QRS_ROWS)
            whole = max(size, dot(bank.candidate[rows].reshape(-1), bank.weighted[rows].reshape(-1)))
            gain = clip(match / own.size, 1 / GAIN_RANGE, GAIN_RANGE)
            share = (2 * gain * match - gain * gain * own.size) / whole
            score = share - 0.15 / own.beats  # a young class still holds the noise of its few beats
            if score > best:
                nearest, best, explained = k, score, share
    return nearest, explained


@helper
def open_class(bank: BeatClasses, now: float, usual: int) -> int:
    """Empties the class that is least in use."""
    idle, least = 0, math.inf
    for k in range(CLASSES):
        use = activity(bank, k, now) + 0.05 * min(bank.classes[k].beats, 10)
        if k != usual and use < least:
            idle, least = k, use
    own = bank.classes[idle]
    own.beats, own.activity, own.clash, own.fit = 0, 0.0, 0.0, 0.0
    bank.templates[idle, :, :] = 0.0
    bank.counts[idle, :] = 0.0
    return idle


@helper
def is_hers(bank: BeatClasses, k: int, usual: int) -> bool:
    if k == usual or usual < 0:
        return True
    own = bank.classes[k]
    if own.beats > 4 and own.gap < 0.9 * FAST_GAP and own.size < 0.7 * bank.classes[usual].size:
        return False  # small and fast
    return own.clash < 0.2 and own.bluntness > min(0.85 * bank.classes[usual].bluntness, ADULT_BLUNTNESS)


@helper
def is_atypical(bank: BeatClasses, k: int, usual: int, now: float, size: float) -> bool:
    """Whether the complex is unlike a class of hers that is more normal than class k. In bigeminy, the narrower is."""
    for other in range(CLASSES):
        rival = bank.classes[other]
        if other != k and rival.beats > 1 and is_hers(bank, other, usual):
            advantage = 3.0 if rival.bluntness < 0.85 * bank.classes[k].bluntness else 0.5
            if advantage * activity(bank, other, now) > activity(bank, k, now):
                return align(bank, other)[1] < 0.85 * math.sqrt(size * rival.size)
    return False


@helper
def count_beat(bank: BeatClasses, k: int, at: float, explained: float) -> None:
    own = bank.classes[k]
    if not own.beats:
        own.gap = 200.0
    elif at > own.last > 0:
        gap = min(at - own.last, 250.0)
        own.gap += (0.5 if gap < own.gap else 0.1) * (gap - own.gap)
    own.activity = activity(bank, k, at) + 1
    own.last = at
    own.beats += 1
    own.fit += (explained - own.fit) / min(own.beats, 8)


@helper
def average_in(bank: BeatClasses, k: int, beat: Array, first_row: int) -> None:
    """Moves the template's rows towards those of a beat. What is far off, such as a fetal QRS, counts less."""
    for i in range(len(beat)):
        row = first_row + i
        count = bank.counts[k, row] = min(
            bank.counts[k, row] + 1, QRS_MEMORY if QRS.start <= row < QRS.stop else WAVE_MEMORY
        )
        for c in range(len(bank.weights)):
            if bank.weights[c] > 0:
                known = bank.templates[k, row, c]
                error = beat[i, c] - known
                if count > 2:
                    limit = 2.5 / math.sqrt(bank.weights[c]) + 0.3 * abs(known)
                    error = clip(error, -limit, limit)
                bank.templates[k, row, c] = known + error / count
