"""The mother's templates: one for each class of complex, that is, each shape that recurs."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, clear, clip, records, vertex
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import (
    Four,
    Lanes,
    fours,
    larger,
    logarithm,
    pad,
    padded,
    product_of,
    root,
    smaller,
    sum_of,
    where,
)
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.common import RESTING_INTERVAL, interval_at, samples

CLASSES = 8
BEFORE, AFTER = samples(0.208), samples(0.448)  # a template runs from her P wave to the end of her T wave
QRS_BEFORE, QRS_AFTER = samples(0.08), samples(0.064)  # the part that is matched; room for a wide ectopic beat
QRS_ROWS = QRS_BEFORE + QRS_AFTER
QRS_START, QRS_STOP = BEFORE - QRS_BEFORE, BEFORE + QRS_AFTER  # its rows in a template
MAX_LAG = samples(0.04)  # between the energy peak and the best match

LONGEST_INTERVAL = interval_at(60)  # a longer one says no more about whose the class is
SHORTER_STEP, LONGER_STEP = 0.5, 0.1  # a class's interval follows its short ones: a long one may span missed beats
ACTIVITY_MEMORY = samples(8)
FIT_MEMORY_BEATS, TIMED_BEATS, FIRST_JUDGED = 8, 32, 3
QRS_MEMORY_BEATS, WAVE_MEMORY_BEATS = 14.0, 48.0  # her P and T waves are small, and need longer to shed the fetus
OUTLIER_SIGMAS, OUTLIER_SHARE = 2.5, 0.3  # of the noise and of the template: a sample further off is clipped

SIZE_RANGE = 4.0  # a class whose energy differs by more than this factor is not tried
GAIN_RANGE = 1.35  # a beat within this factor of a template has its amplitude
YOUTH_PENALTY = 0.15  # on the share explained, over the class's beats: a young template still holds their noise
KEPT_PER_BEAT, KEPT_BEATS = 0.05, 10  # when a class must make room, an old one counts as this much more active

# Matching lead by lead:
VOTE_GAINS = (0.6, 1.7)
VOTE_NOISE = 0.5  # of a lead's noise energy, added to both sides of its ratio so that a quiet lead cannot dominate
WORST_VOTE = 0.7  # the least ratio: a lead with an artefact abstains, it does not veto
BEST_MISFIT, CLEAN_MISFIT = 0.05, 0.1  # the share of a template's energy left by the best beat, and by a clean one
SHOWS_SHARE, SHOWS_NOISES = (
    0.08,
    4.0,
)  # a complex shows in a lead with this much of the template's and the noise's energy


class Templates(State):
    """The columns are the narrow leads, padded, and then the slow band of every lead, padded."""

    classes: Array
    shapes: Array  # (CLASSES, rows, columns)
    counts: Array  # (CLASSES, rows): the beats averaged in each row
    times: Array  # (CLASSES, TIMED_BEATS): the newest first
    one_heart: Array  # (CLASSES, CLASSES): the log-likelihood ratio that two classes come from the same heart
    weights: Array  # (columns,): 1 / noise power, or 0 for a lead that is out
    candidate: Array  # (QRS_ROWS + 2 * MAX_LAG, columns): the complex being sorted
    matches: Array  # (2 * MAX_LAG + 1,)
    energies: Array  # (columns,): scratch space
    abdominal: Array  # as wide as the narrow band: 1 for each lead in it
    slow: int  # the first column of the slow band
    signals: int  # the columns that are not padding


def templates(leads: int, slow_leads: int) -> Templates:
    columns = padded(leads) + padded(slow_leads)
    return Templates(
        records(
            CLASSES,
            beats=0,
            last_at=0.0,
            interval=0.0,
            activity=0.0,  # its recent beats, counted with forgetting
            fit=0.0,  # the share of a beat that its template explains
            log_odds=0.0,  # that it is the mother's
            judge_at=FIRST_JUDGED,  # the number of beats at which those are next revised
            timed=0,  # of its beats, in `times`
            clarity=0.0,  # the matched filter's evidence for its clearer beats
            energy=0.0,
            width=0.0,
        ),
        np.zeros((CLASSES, BEFORE + AFTER, columns)),
        np.zeros((CLASSES, BEFORE + AFTER)),
        np.zeros((CLASSES, TIMED_BEATS)),
        np.zeros((CLASSES, CLASSES)),
        np.zeros(columns),
        np.zeros((QRS_ROWS + 2 * MAX_LAG, columns)),
        np.zeros(2 * MAX_LAG + 1),
        np.zeros(columns),
        pad(np.ones(leads)),
        padded(leads),
        leads + slow_leads,
    )


@helper
def measure(bank: Templates, rows: Array, first: int) -> tuple[float, float, float]:
    """The energy, in units of the noise, of the complex from row `first` on; its QRS width; and its prominence.

    The width is its size in the slow band over that in the narrow one: about 1 for an adult, and half that for a fetus.
    Prominence is the geometric mean over the leads: a heart shows in all of them, an artefact mostly in one.
    """
    total = slow = narrow = logs = 0.0
    for four in fours(len(bank.weights)):
        bank.energies[four] = energy = products(rows, first, rows, first, four)
        total += bank.weights[four] * energy
        logs += math.log(product_of(1 + bank.weights[four] * energy / QRS_ROWS))
    for four in fours(bank.slow):
        weights = bank.abdominal[four] * bank.weights[four + bank.slow]
        narrow += weights * bank.energies[four]
        slow += weights * bank.energies[four + bank.slow]
    return sum_of(total), math.sqrt(sum_of(slow) / (sum_of(narrow) + TINY)), math.exp(0.5 * logs / bank.signals)


@helper
def products(a: Array, a_first: int, b: Array, b_first: int, four: Four) -> Lanes:
    """The sum of a b over the length of a QRS, each from its own first row."""
    first = second = third = 0.0  # a third of the rows each, so that no addition waits for the one before
    for i in range(0, QRS_ROWS, 3):
        first += a[a_first + i, four] * b[b_first + i, four]
        second += a[a_first + i + 1, four] * b[b_first + i + 1, four]
        third += a[a_first + i + 2, four] * b[b_first + i + 2, four]
    return first + second + third


@helper
def _match(bank: Templates, rows: Array, first: int, candidate_first: int) -> float:
    """The weighted sum of `rows` times the candidate, over the length of a QRS."""
    total = 0.0
    for four in fours(len(bank.weights)):
        total += bank.weights[four] * products(rows, first, bank.candidate, candidate_first, four)
    return sum_of(total)


@helper
def activity(bank: Templates, k: int, now: float) -> float:
    return bank.classes[k].activity * math.exp(min(0.0, bank.classes[k].last_at - now) / ACTIVITY_MEMORY)


@helper
def align(bank: Templates, k: int) -> tuple[float, float]:
    """The lag from the energy peak at which class k matches the complex best, and the matched filter's output there."""
    for lag in range(len(bank.matches)):
        bank.matches[lag] = _match(bank, bank.shapes[k], QRS_START, lag)
    return _best_lag(bank.matches)


@helper
def vote(bank: Templates, k: int) -> tuple[float, float, float]:
    """Matches class k lead by lead, so that an artefact in one lead cannot outweigh the others.

    Returns the best lag; the log-likelihood ratio there, as a share of what a clean beat gives; and the share of the
    leads in which the complex shows at all.
    """
    template, candidate, votes = bank.shapes[k], bank.candidate, bank.matches
    for lag in range(len(votes)):
        votes[lag] = 0.0
    full, shows = TINY, 0.0
    for four in fours(len(bank.weights)):
        works = bank.weights[four] > 0
        noise = VOTE_NOISE * QRS_ROWS / where(works, bank.weights[four], 1.0)
        energy, largest = TINY + products(template, QRS_START, template, QRS_START, four), 0.0
        for lag in range(len(votes)):
            match = products(template, QRS_START, candidate, lag, four)
            power = products(candidate, lag, candidate, lag, four)
            gain = clip(match / energy, VOTE_GAINS[0], VOTE_GAINS[1])
            left = larger(power - 2 * gain * match + gain * gain * energy, BEST_MISFIT * energy)
            votes[lag] += math.log(product_of(where(works, larger(WORST_VOTE, (power + noise) / (left + noise)), 1.0)))
            largest = larger(largest, power)
        worth = works * logarithm((energy + noise) / (CLEAN_MISFIT * energy + noise))
        full += sum_of(worth)
        shows += sum_of(worth * smaller(1.0, largest / (SHOWS_SHARE * energy + SHOWS_NOISES * noise)))
    voted, best = _best_lag(votes)
    return voted, best / full, shows / full


@helper
def _best_lag(scores: Array) -> tuple[float, float]:
    best = 0
    for lag in range(len(scores)):
        if scores[lag] > scores[best]:
            best = lag
    if 0 < best < len(scores) - 1:
        return best - MAX_LAG + vertex(scores[best - 1], scores[best], scores[best + 1]), scores[best]
    return float(best - MAX_LAG), scores[best]


@helper
def nearest_class(bank: Templates, energy: float) -> tuple[int, float]:
    """The class that explains most of the complex at about its own amplitude, and the share that it explains."""
    nearest, best, explained = -1, 0.0, 0.0
    for k in range(CLASSES):
        own = bank.classes[k]
        if own.beats and energy / SIZE_RANGE < own.energy < energy * SIZE_RANGE:
            lag, match = align(bank, k)
            first = MAX_LAG + round(lag)
            whole = max(energy, _match(bank, bank.candidate, first, first))
            gain = clip(match / own.energy, 1 / GAIN_RANGE, GAIN_RANGE)
            share = (2 * gain * match - gain * gain * own.energy) / whole
            score = share - YOUTH_PENALTY / own.beats
            if score > best:
                nearest, best, explained = k, score, share
    return nearest, explained


@helper
def open_class(bank: Templates, now: float, dominant: int) -> int:
    """Empties the class that is least in use."""
    idle, least = 0, math.inf
    for k in range(CLASSES):
        use = activity(bank, k, now) + KEPT_PER_BEAT * min(bank.classes[k].beats, KEPT_BEATS)
        if k != dominant and use < least:
            idle, least = k, use
    own = bank.classes[idle]
    own.beats, own.activity, own.fit, own.clarity = 0, 0.0, 0.0, 0.0
    own.log_odds, own.judge_at, own.timed = 0.0, FIRST_JUDGED, 0
    for k in range(CLASSES):
        bank.one_heart[idle, k] = bank.one_heart[k, idle] = 0.0
    for row in range(BEFORE + AFTER):
        bank.counts[idle, row] = 0.0
    clear(bank.shapes[idle])
    return idle


@helper
def count_beat(bank: Templates, k: int, at: float, explained: float) -> None:
    own = bank.classes[k]
    if not own.beats:
        own.interval = RESTING_INTERVAL
    elif at > own.last_at > 0:
        interval = min(at - own.last_at, LONGEST_INTERVAL)
        own.interval += (SHORTER_STEP if interval < own.interval else LONGER_STEP) * (interval - own.interval)
    own.activity = activity(bank, k, at) + 1
    for age in range(TIMED_BEATS - 1, 0, -1):
        bank.times[k, age] = bank.times[k, age - 1]
    own.last_at = bank.times[k, 0] = at
    own.timed = min(own.timed + 1, TIMED_BEATS)
    own.beats += 1
    own.fit += (explained - own.fit) / min(own.beats, FIT_MEMORY_BEATS)


@helper
def average_in(bank: Templates, k: int, beat: Array, first_row: int) -> None:
    """Moves the template's rows towards those of a beat. What is far off, such as a fetal QRS, counts less."""
    template, counts = bank.shapes[k], bank.counts[k]
    for row in range(first_row, first_row + len(beat)):
        counts[row] = smaller(counts[row] + 1, QRS_MEMORY_BEATS if QRS_START <= row < QRS_STOP else WAVE_MEMORY_BEATS)
    for four in fours(len(bank.weights)):
        works = bank.weights[four] > 0
        sigmas = OUTLIER_SIGMAS / root(where(works, bank.weights[four], 1.0))
        for i in range(len(beat)):
            known, count = template[first_row + i, four], counts[first_row + i]
            error = beat[i, four] - known
            if count > 2:  # of two beats, neither is the outlier
                limit = sigmas + OUTLIER_SHARE * abs(known)
                error = clip(error, -limit, limit)
            template[first_row + i, four] = known + works * error * (1 / count)
