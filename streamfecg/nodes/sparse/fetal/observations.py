"""What is noted of each beat of a train, before its template learns from it."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, Record, clip, quantile, records
from streamfecg.kernels.jit import block_kernel, helper
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.common import RESTING_INTERVAL, samples
from streamfecg.nodes.sparse.fetal.decoder import (
    BEAT_COST,
    CANDIDATES,
    LONGEST,
    SHORTEST,
    Decoder,
    change_cost,
    interval_cost,
)

LOG_BEATS = 128  # a power of two
LOG_MASK = LOG_BEATS - 1
EVIDENCE_RANGE = (-4.0, 6.0)  # no one beat counts for more
CLEAR = 3.0  # evidence
UNSTEADY_COST = 4.0  # the most that one interval counts against a train
OWN_REACH = samples(0.06)  # a beat's own side lobes
HALFWAY_SHARE, HALFWAY_REACH = 0.04, samples(0.012)  # of an interval, and at least: how near its middle counts
BEYOND_DOUBT = 4.5  # evidence that noise hardly ever reaches
IRREGULAR = 0.12  # a change of interval
IRREGULARITY_STEP = 0.12  # a beat

HER_BEATS = 80  # enough for the history
HER_RECENT_BEATS, HER_RECENT = 8, samples(8)  # her interval and her steadiness are taken over these
HER_AGREEMENT = 0.15  # two intervals of hers within this share agree
LONGEST_PAUSE = samples(1.5)  # after an ectopic beat of hers
USUAL_JITTER = float(samples(0.008))
QRS_REACH = samples(0.056)  # either side of her R peak
REFRACTORY = samples(0.24)  # her own ventricles cannot beat this near to a beat of hers
FAR = samples(2)  # a beat of another source beyond this is no neighbour
MISSED_REACH, MISSED_BEATS = 0.12, 5  # a beat within this share of her interval may be one of hers that was missed

LOCK_BEATS, LOCK_SPREAD = 24, samples(0.016)  # a phase is compared with so many earlier ones, this closely
UNLOCKED = 0.25  # the share of a locked train's beats that fall anywhere
LOCKED = 0.5  # a log-likelihood ratio
FOLLOW_BEATS, TIMING_ERROR = 3, samples(0.004)


class Company(State):
    """The other things that beat. Times are in order, and begin with -inf while there are too few."""

    her_beats: Array
    her_confidences: Array
    her_ectopics: Array
    others: Array  # the beats of the other established trains, in no order
    scratch: Array


def company() -> Company:
    hers = np.full(HER_BEATS, -np.inf), np.zeros(HER_BEATS), np.zeros(HER_BEATS, bool)
    return Company(*hers, np.empty(0), np.zeros(LOG_BEATS))


OBSERVATION = records(
    0,
    at=0.0,
    fresh=False,  # the template was not learned from it
    evidence=0.0,
    expected=0.0,
    size_error=0.0,  # of its amplitude, in standard deviations
    change=0.0,
    support=0.0,  # the log-likelihood ratio of the beat and its interval together, for a heart in a steady rhythm
    between=0.0,  # the evidence of the best peak since the last beat
    halfway=0.0,  # and of the best one halfway there
    since=0.0,  # her last beat
    until=0.0,  # her next
    beside=0.0,  # the nearest beat of another train
    her_interval=0.0,
    her_coverage=0.0,  # the share of the recent past in which she was followed, times the confidence
    her_steadiness=0.0,
    her_jitter=0.0,  # in samples; with none, what passes for her heart may be a machine
    instead=False,  # it stands where a beat of hers is missing
    lock=0.0,  # the log-likelihood ratio that it keeps to a phase of her cycle
    follows=0.0,  # if it is locked, how much better her beats foretold it than its own rhythm did
    echo=0.0,  # as `lock`, for the other trains
    chest=0.0,  # the correlation of the thoracic leads with what they showed at the earlier beats
).dtype


@block_kernel
def note_her_beat(around: Company, at: float, confidence: float, ectopic: bool, in_qrs: Array, earliest: int) -> None:
    for k in range(HER_BEATS - 1):
        around.her_beats[k], around.her_confidences[k] = around.her_beats[k + 1], around.her_confidences[k + 1]
        around.her_ectopics[k] = around.her_ectopics[k + 1]
    around.her_beats[-1], around.her_confidences[-1], around.her_ectopics[-1] = at, confidence, ectopic
    for t in range(max(round(at) - QRS_REACH, earliest), round(at) + QRS_REACH + 1):
        in_qrs[t & (len(in_qrs) - 1)] = True


@block_kernel
def observe(log: Array, count: int, beat: Array, fresh: bool, decoder: Decoder, around: Company) -> tuple[float, bool]:
    """Fills the place of observation `count`, apart from `chest`. `beat` holds one candidate.

    Returns its time, and whether it is a clear beat in a steady rhythm.
    """
    seen, found = log[count & LOG_MASK], beat[0]
    seen.fresh = fresh
    seen.at, seen.expected, seen.change = found.at, found.expected, found.change
    seen.evidence = clip(found.evidence, EVIDENCE_RANGE[0], EVIDENCE_RANGE[1])
    seen.size_error = abs(found.match - found.expected)
    last_at = log[(count - 1) & LOG_MASK].at if count else found.at
    interval = math.log(clip(found.at - last_at, SHORTEST, LONGEST))
    seen.support = seen.evidence - change_cost(found.change, UNSTEADY_COST) - interval_cost(interval) - BEAT_COST
    _look_between(seen, last_at, found.index, decoder, around.others)
    _place_among_hers(seen, around)
    seen.beside = math.inf
    for at in around.others:
        if abs(found.at - at) < min(abs(seen.beside), FAR):
            seen.beside = found.at - at
    _compare_phases(log, count)

    # Clear beats off the rhythm, on the train or passed over by it, teach the decoder to expect more of them.
    own = decoder.own[0]
    if count > 1:
        both = min(seen.evidence, log[(count - 1) & LOG_MASK].evidence)
        irregular = (found.change > IRREGULAR and both > BEYOND_DOUBT) or min(seen.between, both) > BEYOND_DOUBT
        own.irregularity += IRREGULARITY_STEP * (irregular - own.irregularity)
    return seen.at, seen.evidence > BEYOND_DOUBT > 2 * seen.between and seen.change < IRREGULAR


@helper
def _look_between(seen: Record, last_at: float, index: int, decoder: Decoder, others: Array) -> None:
    seen.between = seen.halfway = EVIDENCE_RANGE[0]
    middle, reach = 0.5 * (last_at + seen.at), max(HALFWAY_SHARE * (seen.at - last_at), HALFWAY_REACH)
    for earlier in range(index - 1, max(-1, decoder.own[0].candidates - CANDIDATES), -1):
        peak = decoder.candidates[earlier & (CANDIDATES - 1)]
        if peak.at < last_at + OWN_REACH:
            break
        if peak.at < seen.at - OWN_REACH and peak.evidence > seen.halfway:
            taken = False
            for at in others:
                taken |= abs(at - peak.at) < OWN_REACH
            evidence = min(peak.evidence, 0.0 if taken or peak.hidden else EVIDENCE_RANGE[1])
            seen.between = max(seen.between, evidence)
            if abs(peak.at - middle) < reach:
                seen.halfway = max(seen.halfway, evidence)


@helper
def _place_among_hers(seen: Record, around: Company) -> None:
    beats, intervals = around.her_beats, around.scratch
    last = len(beats) - 1
    while last > 0 and beats[last] > seen.at:
        last -= 1
    seen.since = seen.at - beats[last] if 0 <= seen.at - beats[last] < math.inf else math.inf
    seen.until = beats[last + 1] - seen.at if last + 1 < len(beats) else math.inf
    newest = min(len(beats) - 1, last + 1)
    while newest + 1 < len(beats) and (newest < HER_RECENT_BEATS or beats[newest - HER_RECENT_BEATS] == -math.inf):
        newest += 1  # at the start, her later beats must serve
    count = 0
    for k in range(newest, max(0, newest - HER_RECENT_BEATS), -1):
        if beats[k - 1] > -math.inf:
            intervals[count] = beats[k] - beats[k - 1]
            count += 1
    seen.her_interval = interval = quantile(intervals[:count], 0.4) if count else RESTING_INTERVAL
    seen.her_jitter = _jitter(beats[newest - count : newest + 1], intervals[HER_RECENT_BEATS:])
    seen.her_coverage = seen.her_steadiness = 1.0  # with no word of her at all, nothing speaks against the train
    if count:
        start = max(seen.at - HER_RECENT, beats[0], 0.0)
        covered = agreeing = 0.0
        for k in range(len(beats)):
            if start < beats[k] <= seen.at + interval:
                covered += around.her_confidences[k] * _accounted_for(around, k, interval)
        for k in range(count):
            agreeing += abs(intervals[k] - interval) < HER_AGREEMENT * interval
        seen.her_coverage, seen.her_steadiness = min(1.0, covered / (seen.at - start + interval)), agreeing / count
    cycles = min(seen.since / interval, MISSED_BEATS + 0.5)
    in_place = round(cycles) > 0 and abs(cycles - round(cycles)) < MISSED_REACH * round(cycles)
    seen.instead = in_place and cycles < MISSED_BEATS and seen.until > 0.5 * interval


@helper
def _accounted_for(around: Company, k: int, interval: float) -> float:
    """The time that her beat k stands for. The pause after an ectopic beat is her own, and hides no missed beat."""
    beats = around.her_beats
    if not (around.her_ectopics[k] and 0 < k < len(beats) - 1):
        return interval
    early = max(0.0, interval - (beats[k] - beats[k - 1]))
    return max(interval, min(beats[k + 1] - beats[k], LONGEST_PAUSE) - early)


@helper
def _jitter(beats: Array, scratch: Array) -> float:
    """How near each interval usually comes to one of the two before it."""
    for k in range(3, len(beats)):
        interval = beats[k] - beats[k - 1]
        scratch[k - 3] = min(abs(interval - beats[k - 1] + beats[k - 2]), abs(interval - beats[k - 2] + beats[k - 3]))
    return quantile(scratch[: len(beats) - 3], 0.5) if len(beats) > 3 else USUAL_JITTER


@helper
def _compare_phases(log: Array, count: int) -> None:
    """A wave of hers returns to the same distance from her beats, and moves with them when her interval changes."""
    seen = log[count & LOG_MASK]
    earlier = min(count, LOCK_BEATS)
    after = before = beside = 0.0
    nearest = math.inf
    for age in range(1, earlier + 1):
        other = log[(count - age) & LOG_MASK]
        since, until = _distance(seen.since, other.since), _distance(seen.until, other.until)
        after += _closeness(since)
        before += _closeness(until)
        beside += _closeness(_distance(seen.beside, other.beside))
        if age <= FOLLOW_BEATS:
            nearest = min(nearest, since, until)
    interval = seen.at - log[(count - 1) & LOG_MASK].at if count else RESTING_INTERVAL
    seen.lock = _lock(max(after, before), earlier, min(seen.her_interval, FAR))
    seen.echo = _lock(beside, earlier, min(interval, FAR))
    own_error = float(QRS_REACH)
    for age in range(1, min(count, FOLLOW_BEATS)):
        earlier_interval = log[(count - age) & LOG_MASK].at - log[(count - age - 1) & LOG_MASK].at
        own_error = min(own_error, abs(interval - earlier_interval))
    her_error = min(nearest, QRS_REACH)
    seen.follows = math.log((own_error + TIMING_ERROR) / (her_error + TIMING_ERROR)) if seen.lock > LOCKED else 0.0


@helper
def _distance(one: float, other: float) -> float:
    return abs(one - other) if one < FAR and other < FAR else math.inf


@helper
def _closeness(distance: float) -> float:
    """A Gaussian density."""
    x = min(distance / LOCK_SPREAD, 10.0)
    return math.exp(-0.5 * x * x) / (math.sqrt(2 * math.pi) * LOCK_SPREAD)


@helper
def _lock(closeness: float, beats: int, cycle: float) -> float:
    """The density of a phase among the earlier ones, over that of one that falls anywhere in the cycle."""
    return math.log(UNLOCKED + (1 - UNLOCKED) * closeness * cycle / (beats + TINY)) if beats else 0.0
