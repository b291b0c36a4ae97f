"""What is noted of each beat of a train, before its template learns from it, and the running means of those notes."""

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
from streamfecg.nodes.sparse.fetal.template import ROWS, QrsTemplate, misfit
from streamfecg.nodes.sparse.fetal.whitener import View
from streamfecg.nodes.sparse.judge.rhythm import BEATS

MEMORIES = {"latest": 3, "recent": 10, "long": 40}  # of the running means, in beats
_KEPT = 1 - 1 / np.array([*MEMORIES.values()])
EVIDENCE_RANGE = (-4.0, 6.0)  # no one beat counts for more
CLEAR, BEYOND_DOUBT = 3.0, 4.5  # evidence; noise hardly ever reaches the second
UNSTEADY_COST = 4.0  # the most that one interval counts against a train
OWN_REACH = samples(0.06)  # a beat's own side lobes
HALFWAY_SHARE, HALFWAY_REACH = 0.04, samples(0.012)  # of an interval, and at least: how near its middle counts
IRREGULAR = 0.12  # a change of interval
IRREGULARITY_STEP = 0.12  # a beat

MATERNAL_BEATS = 80  # enough for the history
MATERNAL_RECENT_BEATS, MATERNAL_RECENT = 8, samples(8)  # her interval and her coverage are taken over these
LONGEST_PAUSE = samples(1.5)  # after an ectopic beat of hers
QRS_REACH = samples(0.056)  # either side of her R peak
REFRACTORY = samples(0.24)  # her own ventricles cannot beat this near to a beat of hers
FAR = samples(2)  # a beat of another source beyond this is no neighbour
MISSED_REACH, MISSED_BEATS = 0.12, 5  # a beat within this share of her interval may be one of hers that was missed

LOCK_BEATS, LOCK_SPREAD = 24, samples(0.016)  # a phase is compared with so many earlier ones, this closely
UNLOCKED = 0.25  # the share of a locked train's beats that fall anywhere
LOCKED = 0.5  # a log-likelihood ratio
FOLLOW_BEATS, TIMING_ERROR = 3, samples(0.004)

OBSERVATION = records(
    1,
    # Is anything there?
    evidence=0.0,
    support=0.0,  # the log-likelihood ratio of the beat and its interval together, for a heart in a steady rhythm
    fresh=0.0,  # the template was not learned from it
    fresh_evidence=0.0,
    fresh_support=0.0,
    expected=0.0,  # a logarithm
    size_error=0.0,  # of its amplitude, in standard deviations
    misfit=0.0,
    # Is the rate its own?
    between=0.0,  # the evidence of the best peak since the last beat
    halfway=0.0,  # and of the best one halfway there
    # Is it the mother's?
    lock=0.0,  # the log-likelihood ratio that it keeps to a phase of her cycle
    follows=0.0,  # if it is locked, how much better her beats foretold it than its own rhythm did
    in_maternal_qrs=0.0,
    instead=0.0,  # it stands where a beat of hers is missing
    independence=0.0,  # it is clear, and within her refractory period
    over_maternal_rate=0.0,  # a logarithm
    maternal_coverage=0.0,  # the share of the recent past in which she was followed, times the confidence
    chest=0.0,  # the correlation of the thoracic leads with what they showed at the earlier beats
    # Is it another train's?
    echo=0.0,  # as `lock`
    overlap=0.0,
)
TIME, EVIDENCE, SINCE, UNTIL, BESIDE = range(5)  # the last three: from her last beat, her next, and another train's


class BeatLog(State):
    beats: Array  # (5, BEATS): the newest first
    seen: Array  # the newest OBSERVATION
    means: Array  # (MEMORIES, its fields); they count one more beat, of zeros, so that a short train says little
    weights: Array  # (MEMORIES,)


class OtherBeats(State):
    """The mother's are in order, and begin with -inf while there are too few."""

    maternal: Array
    confidences: Array
    ectopic: Array
    trains: Array  # the beats of the other established trains, in no order
    scratch: Array


def beat_log() -> BeatLog:
    means = np.zeros((len(MEMORIES), len(OBSERVATION.dtype)))
    return BeatLog(np.zeros((5, BEATS)), OBSERVATION.copy(), means, np.zeros(len(means)))


def other_beats() -> OtherBeats:
    maternal = np.full(MATERNAL_BEATS, -np.inf), np.zeros(MATERNAL_BEATS), np.zeros(MATERNAL_BEATS, bool)
    return OtherBeats(*maternal, np.empty(0), np.zeros(MATERNAL_RECENT_BEATS))


@block_kernel
def note_maternal(others: OtherBeats, at: float, confidence: float, ectopic: bool, in_qrs: Array, first: int) -> None:
    for k in range(MATERNAL_BEATS - 1):
        others.maternal[k], others.confidences[k] = others.maternal[k + 1], others.confidences[k + 1]
        others.ectopic[k] = others.ectopic[k + 1]
    others.maternal[-1], others.confidences[-1], others.ectopic[-1] = at, confidence, ectopic
    for t in range(max(round(at) - QRS_REACH, first), round(at) + QRS_REACH + 1):
        in_qrs[t & (len(in_qrs) - 1)] = True


@block_kernel
def observe(
    log: BeatLog,
    count: int,
    beat: Array,
    known: tuple[bool, float],
    train: tuple[Decoder, QrsTemplate, View],
    others: OtherBeats,
) -> bool:
    """Notes one candidate, after `count` earlier ones. Its `fresh` and `chest` are `known`.

    Returns whether it is a clear beat in a steady rhythm.
    """
    decoder, template, view = train
    beats, seen, found = log.beats, log.seen[0], beat[0]
    for row in beats:
        for age in range(BEATS - 1, 0, -1):
            row[age] = row[age - 1]
    last_at = beats[TIME, 1] if count else found.at - RESTING_INTERVAL
    interval = clip(found.at - last_at, SHORTEST, LONGEST)
    seen.fresh, seen.chest = known
    seen.evidence = clip(found.evidence, EVIDENCE_RANGE[0], EVIDENCE_RANGE[1])
    seen.support = seen.evidence - change_cost(found.change, UNSTEADY_COST) - interval_cost(math.log(interval))
    seen.support -= BEAT_COST
    seen.fresh_evidence, seen.fresh_support = seen.fresh * seen.evidence, seen.fresh * seen.support
    seen.expected, seen.size_error = math.log1p(found.expected), min(abs(found.match - found.expected), CLEAR)
    seen.misfit = misfit(template, view, found)
    beats[TIME, 0], beats[EVIDENCE, 0], beats[BESIDE, 0] = found.at, seen.evidence, offset_from(others.trains, found.at)
    seen.overlap = abs(beats[BESIDE, 0]) < ROWS
    seen.between, seen.halfway = look_between(decoder, last_at, found, others.trains)
    maternal_interval = _place_in_maternal_cycle(seen, beats, others)
    seen.over_maternal_rate = math.log(maternal_interval / interval)
    _compare_phases(seen, beats[:, : min(count, LOCK_BEATS) + 1], interval, maternal_interval)

    values = log.seen.view(np.float64)
    for k in range(len(_KEPT)):
        kept = _KEPT[k] * log.weights[k]
        for field in range(len(values)):
            total = _KEPT[k] * log.means[k, field] * (log.weights[k] + 1) + values[field]
            log.means[k, field] = total / (kept + 2)
        log.weights[k] = kept + 1

    # Clear beats off the rhythm, on the train or passed over by it, teach the decoder to expect more of them.
    if count > 1:
        own, both = decoder.own[0], min(seen.evidence, beats[EVIDENCE, 1])
        irregular = (found.change > IRREGULAR and both > BEYOND_DOUBT) or min(seen.between, both) > BEYOND_DOUBT
        own.irregularity += IRREGULARITY_STEP * (irregular - own.irregularity)
    return seen.evidence > BEYOND_DOUBT > 2 * seen.between and found.change < IRREGULAR


@helper
def offset_from(times: Array, at: float) -> float:
    """From the nearest of the times, or inf if none is near."""
    offset = math.inf
    for other in times:
        if abs(at - other) < min(abs(offset), FAR):
            offset = at - other
    return offset


@helper
def look_between(decoder: Decoder, last_at: float, beat: Record, taken: Array) -> tuple[float, float]:
    """The evidence of the best peak between two beats, and of the best one halfway. Those `taken` count for nothing."""
    between = halfway = EVIDENCE_RANGE[0]
    middle, reach = 0.5 * (last_at + beat.at), max(HALFWAY_SHARE * (beat.at - last_at), HALFWAY_REACH)
    for earlier in range(beat.index - 1, max(-1, decoder.own[0].candidates - CANDIDATES), -1):
        peak = decoder.candidates[earlier & (CANDIDATES - 1)]
        if peak.at < last_at + OWN_REACH:
            break
        if peak.at < beat.at - OWN_REACH and peak.evidence > halfway:
            explained = peak.hidden or abs(offset_from(taken, peak.at)) < OWN_REACH
            evidence = min(peak.evidence, 0.0 if explained else EVIDENCE_RANGE[1])
            between = max(between, evidence)
            if abs(peak.at - middle) < reach:
                halfway = max(halfway, evidence)
    return between, halfway


@helper
def _place_in_maternal_cycle(seen: Record, beats: Array, others: OtherBeats) -> float:
    """Returns her interval."""
    maternal, intervals, at = others.maternal, others.scratch, beats[TIME, 0]
    last = len(maternal) - 1
    while last > 0 and maternal[last] > at:
        last -= 1
    beats[SINCE, 0] = since = at - maternal[last] if 0 <= at - maternal[last] < math.inf else math.inf
    beats[UNTIL, 0] = until = maternal[last + 1] - at if last + 1 < len(maternal) else math.inf
    newest = min(len(maternal) - 1, last + 1)
    while newest + 1 < len(maternal) and (newest < len(intervals) or maternal[newest - len(intervals)] == -math.inf):
        newest += 1  # at the start, her later beats must serve
    count = 0
    for k in range(newest, max(0, newest - len(intervals)), -1):
        if maternal[k - 1] > -math.inf:
            intervals[count] = maternal[k] - maternal[k - 1]
            count += 1
    interval = clip(quantile(intervals[:count], 0.4), 1.0, float(FAR)) if count else RESTING_INTERVAL
    seen.maternal_coverage = 1.0  # with no word of her at all, nothing speaks against the train
    if count:
        start, covered = max(at - MATERNAL_RECENT, maternal[0], 0.0), 0.0
        for k in range(len(maternal)):
            if start < maternal[k] <= at + interval:
                covered += others.confidences[k] * _accounted_for(others, k, interval)
        seen.maternal_coverage = min(1.0, covered / max(at - start + interval, 1.0))
    cycles = min(since / interval, MISSED_BEATS + 0.5)
    in_place = round(cycles) > 0 and abs(cycles - round(cycles)) < MISSED_REACH * round(cycles)
    seen.instead = in_place and cycles < MISSED_BEATS and until > 0.5 * interval
    seen.in_maternal_qrs = min(since, until) <= QRS_REACH
    seen.independence = (QRS_REACH < min(since, until) < REFRACTORY) * clip(seen.evidence / CLEAR, 0.0, 1.0)
    return interval


@helper
def _accounted_for(others: OtherBeats, k: int, interval: float) -> float:
    """The time that her beat k stands for. The pause after an ectopic beat is her own, and hides no missed beat."""
    beats = others.maternal
    if not (others.ectopic[k] and 0 < k < len(beats) - 1):
        return interval
    early = max(0.0, interval - (beats[k] - beats[k - 1]))
    return max(interval, min(beats[k + 1] - beats[k], LONGEST_PAUSE) - early)


@helper
def _compare_phases(seen: Record, beats: Array, interval: float, maternal_interval: float) -> None:
    """A wave of hers returns to the same distance from her beats, and moves with them when her interval changes."""
    earlier = beats.shape[1] - 1
    after = before = beside = 0.0
    maternal_error = own_error = float(QRS_REACH)
    for age in range(1, earlier + 1):
        since, until = _distance(beats[SINCE], age), _distance(beats[UNTIL], age)
        after += _closeness(since)
        before += _closeness(until)
        beside += _closeness(_distance(beats[BESIDE], age))
        if age <= FOLLOW_BEATS:
            maternal_error = min(maternal_error, since, until)
        if age < min(earlier, FOLLOW_BEATS):
            own_error = min(own_error, abs(interval - beats[TIME, age] + beats[TIME, age + 1]))
    seen.lock = _lock(max(after, before), earlier, maternal_interval)
    seen.echo = _lock(beside, earlier, min(interval, FAR))
    seen.follows = (seen.lock > LOCKED) * math.log((own_error + TIMING_ERROR) / (maternal_error + TIMING_ERROR))


@helper
def _distance(phases: Array, age: int) -> float:
    return abs(phases[0] - phases[age]) if max(phases[0], phases[age]) < FAR else math.inf


@helper
def _closeness(distance: float) -> float:
    """A Gaussian density."""
    x = min(distance / LOCK_SPREAD, 10.0)
    return math.exp(-0.5 * x * x) / (math.sqrt(2 * math.pi) * LOCK_SPREAD)


@helper
def _lock(closeness: float, beats: int, cycle: float) -> float:
    """The density of a phase among the earlier ones, over that of one that falls anywhere in the cycle."""
    return math.log(UNLOCKED + (1 - UNLOCKED) * closeness * cycle / (beats + TINY)) if beats else 0.0
