"""The mother's templates: one for each shape of beat that recurs.

Every large complex is sorted into a class. The class that is large, blunt and frequent is her usual beat. Another
counts as hers only if it is as blunt and does not fall just before or after a usual beat, as a fetus would.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.jit import helper
from streamfecg.nodes.dsp import TINY, clip, dot, records, vertex

CLASSES = 8
BEFORE, AFTER = 48, 112  # a template's rows before and after its centre
QRS_BEFORE, QRS_AFTER = 20, 16  # the rows that are matched
QRS_ROWS = QRS_BEFORE + QRS_AFTER
QRS = slice(BEFORE - QRS_BEFORE, BEFORE + QRS_AFTER)
SLACK = 6  # how far a match may lie from the energy peak
GAIN_RANGE = 1.35  # a beat within this factor of a template has its size
ACTIVITY_SAMPLES = 1000.0
STEADY_ACTIVITY = 2.5  # what about 40 beats a minute sustain
ADULT_BLUNTNESS = 1.0
MEMORY_BEATS = 24.0


class BeatClasses(NamedTuple):
    classes: Array
    templates: Array  # (CLASSES, rows, columns): the narrow leads, then the slow band of every lead
    counts: Array  # (CLASSES, rows): the beats averaged in each row
    weights: Array  # (columns,): 1 / noise power, or 0 for a lead that is out
    weighted: Array  # (QRS_ROWS + 2 * SLACK, columns): the complex being sorted, times the weights
    matches: Array  # (2 * SLACK + 1,)


def beat_classes(columns: int) -> BeatClasses:
    return BeatClasses(
        records(CLASSES, beats=0, last=0.0, activity=0.0, clash=0.0, size=0.0, bluntness=0.0, fit=0.0),
        np.zeros((CLASSES, BEFORE + AFTER, columns)),
        np.zeros((CLASSES, BEFORE + AFTER)),
        np.zeros(columns),
        np.zeros((QRS_ROWS + 2 * SLACK, columns)),
        np.zeros(2 * SLACK + 1),
    )


@helper
def measure(qrs: Array, weights: Array, leads: int) -> tuple[float, float]:
    """A complex's weighted energy, and its bluntness: its size in the slow band over that in the narrow one."""
    size = slow = narrow = 0.0
    for c in range(len(weights)):
        energy = 0.0
        for i in range(len(qrs)):
            energy += qrs[i, c] ** 2
        size += weights[c] * energy
        if c < leads:
            narrow += weights[leads + c] * energy
        elif c < 2 * leads:
            slow += weights[c] * energy
    return size, math.sqrt(slow / (narrow + TINY))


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
            own.size, own.bluntness = measure(bank.templates[k, QRS], bank.weights, leads)
            steadiness = min(1.0, activity(bank, k, now) / STEADY_ACTIVITY)
            score = own.size**0.5 * min(own.bluntness, 1.2) ** 2 * steadiness**3
            if own.beats > 1 and score > best:
                usual, best, level = k, score, own.size * steadiness**2
    return usual, level


@helper
def align(bank: BeatClasses, k: int) -> tuple[float, float]:
    """The offset from the energy peak at which class k matches the complex best, and that match."""
    columns = len(bank.weights)
    template = bank.templates[k, QRS].reshape(-1)
    weighted, matches = bank.weighted.reshape(-1), bank.matches
    best = 0
    for lag in range(len(matches)):
        matches[lag] = dot(template, weighted[lag * columns :])
        if matches[lag] > matches[best]:
            best = lag
    inside = 0 < best < len(matches) - 1
    return best - SLACK + (vertex(matches[best - 1], matches[best], matches[best + 1]) if inside else 0.0), matches[best]


@helper
def nearest_class(bank: BeatClasses, size: float) -> tuple[int, float]:
    """The class that explains most of the complex at about its own size, and the share that it explains."""
    nearest, best, explained = -1, 0.0, 0.0
    for k in range(CLASSES):
        own = bank.classes[k]
        if own.beats and own.size > 0.25 * size and size > 0.25 * own.size:
            match = align(bank, k)[1]
            gain = clip(match / own.size, 1 / GAIN_RANGE, GAIN_RANGE)
            share = (2 * gain * match - gain * gain * own.size) / size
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
    return own.clash < 0.2 and own.bluntness > min(0.85 * bank.classes[usual].bluntness, ADULT_BLUNTNESS)


@helper
def average_in(bank: BeatClasses, k: int, beat: Array, first_row: int, memory: float) -> None:
    """Moves the template's rows towards those of a beat. What is far off, such as a fetal QRS, counts less."""
    for i in range(len(beat)):
        row = first_row + i
        count = bank.counts[k, row] = min(bank.counts[k, row] + 1, memory if QRS.start <= row < QRS.stop else MEMORY_BEATS)
        for c in range(len(bank.weights)):
            if bank.weights[c] > 0:
                known = bank.templates[k, row, c]
                error = beat[i, c] - known
                if count > 2:
                    limit = 2.5 / math.sqrt(bank.weights[c]) + 0.3 * abs(known)
                    error = clip(error, -limit, limit)
                bank.templates[k, row, c] = known + error / count
