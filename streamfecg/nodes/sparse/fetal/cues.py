"""Sums a train's observations and its template up into the cues on which its explanations are compared."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, Record, clip, dot, quantile, records
from streamfecg.kernels.jit import block_kernel, helper
from streamfecg.nodes.sparse.common import FS, RESTING_INTERVAL, samples
from streamfecg.nodes.sparse.fetal.observations import (
    CLEAR,
    FAR,
    LOG_BEATS,
    LOG_MASK,
    QRS_REACH,
    REFRACTORY,
)
from streamfecg.nodes.sparse.fetal.template import HALF, ROWS, QrsTemplate

# What is kept of a sum at each beat: it remembers about 3, 10 or 40 beats.
LATEST, RECENT, LONG = 0.65, 0.9, 0.975
STEADY_CHANGE, STEADY_REWARD, UNSTEADY_COST = 0.02, 1.5, 3.0  # a Cauchy density of changes, against a uniform one
REWARD_PER_EVIDENCE = 0.7  # the decoder can draw a perfect rhythm through nothing, so only a beat that is seen earns it
SEEN = 0.5  # the evidence of a beat whose time can be used
RATE_BEATS = 7
JITTER_BEATS = 32
EXACT_TIMING = 8.0  # the error of timing falls with the signal-to-noise ratio, up to this one
WANDER_BEATS, WANDER_LAG = 64, 20
LATEST_WANDER_BEATS, LATEST_WANDER_LAG = 14, 4
TIMING_FLOOR_MS, UNKNOWN_WANDER_MS = 0.1, 5.0
CORE = samples(0.012)  # either side of a template's middle
LIVE_BEATS = 0.1  # a lead that has given the template less than this has been out
POWER_STEPS = 4

CUES = records(
    1,
    # Is anything there? Sums are over the beats that the template had not yet learned from.
    evidence_latest=0.0,
    evidence_recent=0.0,
    evidence_long=0.0,
    evidence_mean=0.0,
    evidence_learned=0.0,  # the mean over the beats that it was first learned from
    beats=0.0,
    support_recent=0.0,
    support_long=0.0,
    support_learned=0.0,  # with the beats that it was first learned from
    rhythm_recent=0.0,
    rhythm_long=0.0,
    expected=0.0,
    size_error=0.0,
    # Is the rate its own?
    bpm=0.0,
    alternation=0.0,  # how much weaker every other beat is
    between=0.0,
    halfway=0.0,
    halfway_latest=0.0,
    # Is it the mother's?
    lock_recent=0.0,
    lock_long=0.0,
    follows=0.0,
    in_her_qrs=0.0,
    instead=0.0,
    independence=0.0,  # clear beats within her refractory period
    over_her_rate=0.0,  # the logarithm of the ratio
    her_coverage=0.0,
    her_steadiness=0.0,
    her_jitter=0.0,  # the logarithm of milliseconds
    chest=0.0,
    echo=0.0,
    overlapping=0.0,  # the share of its beats that touch another train's
    # Is it a heart at all? The next six are logarithms of milliseconds, or of their ratio.
    jitter=0.0,  # from one beat to the next
    jitter_over_noise=0.0,  # the same, over the error of timing
    wander=0.0,  # over several beats
    wander_per_beat=0.0,  # over their number: a crystal's falls the longer it is watched, and a heart's does not
    wander_latest=0.0,
    wander_over_jitter=0.0,
    sharpness_hz=0.0,  # the template's root-mean-square frequency
    slope_sharpness_hz=0.0,  # and that of its slope, which rises with energy far above a QRS
    compactness=0.0,  # the share of its energy at its middle
    turning=0.0,  # the logarithm of its energy outside its main direction, over what noise would give
    fixed=0.0,  # the logarithm of its whole energy over that outside its main direction
)


def scratch_space() -> Array:
    return np.zeros((ROWS + 3, max(ROWS, WANDER_BEATS)))


@block_kernel
def summarise(log: Array, count: int, template: QrsTemplate, noise: Array, scratch: Array, out: Array) -> None:
    """Fills `out`, which is like CUES. `noise` is the long-run power of each lead."""
    cues = out[0]
    _sum_evidence(log, count, cues)
    _sum_company(log, count, cues)
    _time(log, count, scratch[0], cues)
    _spectrum(template.shape, noise, cues)
    _direction(template, noise, scratch, cues)


@helper
def _sum_evidence(log: Array, count: int, cues: Record) -> None:
    latest = recent = long = fresh_recent = fresh_long = 1.0
    cues.evidence_latest = cues.evidence_recent = cues.evidence_long = cues.beats = 0.0
    cues.rhythm_recent = cues.rhythm_long = cues.support_recent = cues.support_long = cues.support_learned = 0.0
    learned = learned_beats = weights = latest_weights = even = odd = even_weights = 0.0
    expected = size_error = between = halfway = halfway_latest = 0.0
    for age in range(min(count, LOG_BEATS)):
        seen = log[(count - 1 - age) & LOG_MASK]
        if seen.fresh:
            rhythm = STEADY_REWARD - math.log1p((seen.change / STEADY_CHANGE) ** 2)
            rhythm = clip(rhythm, -UNSTEADY_COST, REWARD_PER_EVIDENCE * max(seen.evidence, 0.0))
            cues.evidence_latest += latest * seen.evidence
            cues.evidence_recent += fresh_recent * seen.evidence
            cues.evidence_long += fresh_long * seen.evidence
            cues.rhythm_recent += fresh_recent * rhythm
            cues.rhythm_long += fresh_long * rhythm
            cues.support_recent += fresh_recent * seen.support
            cues.support_long += fresh_long * seen.support
            cues.beats += fresh_long
            fresh_recent, fresh_long = fresh_recent * RECENT, fresh_long * LONG
        else:
            learned += long * seen.evidence
            learned_beats += long
        cues.support_learned += long * seen.support
        weights += recent
        latest_weights += latest
        expected += recent * seen.expected
        size_error += recent * min(seen.size_error, CLEAR)
        between += recent * seen.between
        halfway += recent * seen.halfway
        halfway_latest += latest * seen.halfway
        if age % 2:
            odd += recent * seen.evidence
        else:
            even += recent * seen.evidence
            even_weights += recent
        latest, recent, long = latest * LATEST, recent * RECENT, long * LONG
    cues.evidence_mean = cues.evidence_long / (cues.beats + 1)
    cues.evidence_learned = (learned + cues.evidence_long) / (learned_beats + cues.beats + 1)
    cues.expected, cues.size_error = expected / weights, size_error / weights
    cues.between, cues.halfway = between / weights, halfway / weights
    cues.halfway_latest = halfway_latest / latest_weights
    cues.alternation = abs(even / even_weights - odd / (weights - even_weights)) if count > 1 else 0.0


@helper
def _sum_company(log: Array, count: int, cues: Record) -> None:
    """The means count one beat more, of no evidence either way, so that a short train says little."""
    recent = long = recent_weights = long_weights = 1.0
    lock_recent = lock_long = follows = in_her_qrs = instead = independence = chest = echo = overlapping = (
        her_jitter
    ) = 0.0
    for age in range(min(count, LOG_BEATS)):
        seen = log[(count - 1 - age) & LOG_MASK]
        nearest = min(seen.since, seen.until)
        lock_recent += recent * seen.lock
        lock_long += long * seen.lock
        follows += long * seen.follows
        in_her_qrs += recent * (nearest <= QRS_REACH)
        instead += recent * seen.instead
        independence += long * (QRS_REACH < nearest < REFRACTORY) * clip(seen.evidence / CLEAR, 0.0, 1.0)
        chest += long * seen.chest
        overlapping += recent * (abs(seen.beside) < ROWS)
        echo += long * seen.echo
        her_jitter += recent * math.log(1000 * seen.her_jitter / FS + TIMING_FLOOR_MS)
        recent_weights += recent
        long_weights += long
        recent, long = recent * RECENT, long * LONG
    cues.lock_recent, cues.lock_long = lock_recent / recent_weights, lock_long / long_weights
    cues.follows, cues.independence = follows / long_weights, independence / long_weights
    cues.in_her_qrs, cues.instead = in_her_qrs / recent_weights, instead / recent_weights
    cues.chest, cues.echo = chest / long_weights, echo / long_weights
    cues.overlapping = overlapping / recent_weights
    cues.her_jitter = her_jitter / (recent_weights - 1)
    newest = log[(count - 1) & LOG_MASK]
    cues.her_coverage, cues.her_steadiness = newest.her_coverage, newest.her_steadiness


@helper
def _time(log: Array, count: int, scratch: Array, cues: Record) -> None:
    intervals = min(count - 1, RATE_BEATS)
    for age in range(intervals):
        scratch[age] = log[(count - 1 - age) & LOG_MASK].at - log[(count - 2 - age) & LOG_MASK].at
    interval = clip(quantile(scratch[:intervals], 0.5), 1.0, 2.0 * FAR) if intervals else RESTING_INTERVAL
    cues.bpm = 60 * FS / interval
    cues.over_her_rate = math.log(log[(count - 1) & LOG_MASK].her_interval / interval)
    # Pulses may come in twos or threes, and only a lag that the pattern divides shows how steady they are.
    lag = max(2, min((count - 1) // 3, WANDER_LAG))
    cues.jitter = _phase_noise(log, count, (JITTER_BEATS, 1), interval, scratch)
    cues.jitter = min(cues.jitter, _phase_noise(log, count, (JITTER_BEATS, 2), interval, scratch))
    cues.wander = _phase_noise(log, count, (WANDER_BEATS, lag - lag % 2), interval, scratch)
    if lag > 3:
        cues.wander = min(cues.wander, _phase_noise(log, count, (WANDER_BEATS, lag - lag % 3), interval, scratch))
    cues.jitter_over_noise = cues.jitter + math.log(clip(cues.expected, 1.0, EXACT_TIMING))
    cues.wander_latest = _phase_noise(
        log, count, (LATEST_WANDER_BEATS, min(lag - lag % 2, LATEST_WANDER_LAG)), interval, scratch
    )
    cues.wander_per_beat = cues.wander - math.log(lag)
    cues.wander_over_jitter = cues.wander - cues.jitter


@helper
def _phase_noise(log: Array, count: int, window: tuple[int, int], interval: float, scratch: Array) -> float:
    """The median second difference of the times of the last beats, taken a lag apart: as an Allan deviation.

    For a crystal it is the error of timing at any lag. For a heart it grows with the lag.
    """
    beats, lag = window
    used = 0
    for last in range(count - 1, max(count - beats, 0) + 2 * lag - 1, -1):
        one, two, three = log[(last - 2 * lag) & LOG_MASK], log[(last - lag) & LOG_MASK], log[last & LOG_MASK]
        if min(one.evidence, two.evidence, three.evidence) > SEEN:
            bend = one.at - 2 * two.at + three.at
            scratch[used] = abs(bend - interval * round(bend / interval))  # a missed pulse leaves the phase as it was
            used += 1
    return math.log(1000 * quantile(scratch[:used], 0.5) / FS + TIMING_FLOOR_MS if used else UNKNOWN_WANDER_MS)


@helper
def _spectrum(shape: Array, noise: Array, cues: Record) -> None:
    """Each lead is weighted by its noise."""
    energy = slope = curvature = core = TINY
    for c in range(shape.shape[1]):
        weight = 1 / noise[c] if noise[c] > TINY else 0.0
        for i in range(1, ROWS - 1):
            before, here, after = shape[i - 1, c], shape[i, c], shape[i + 1, c]
            energy += weight * here * here
            core += weight * here * here * (abs(i - HALF) <= CORE)
            slope += weight * (here - before) ** 2
            curvature += weight * (after - 2 * here + before) ** 2
    cues.sharpness_hz = math.asin(min(1.0, 0.5 * math.sqrt(slope / energy))) * FS / math.pi
    cues.slope_sharpness_hz = math.asin(min(1.0, 0.5 * math.sqrt(curvature / slope))) * FS / math.pi
    cues.compactness = core / energy


@helper
def _direction(template: QrsTemplate, noise: Array, scratch: Array, cues: Record) -> None:
    """A heart's dipole turns during its QRS. A machine's pulse is one waveform, in one direction across the leads."""
    shape, information, leads = template.shape, template.information, len(template.pull)
    gram, vector, product = scratch[:ROWS], scratch[ROWS, :ROWS], scratch[ROWS + 1, :ROWS]
    total = largest = TINY
    for i in range(ROWS):
        for c in range(leads):
            template.pull[c] = dot(shape[i], information[c])
        for j in range(ROWS):
            gram[i, j] = dot(template.pull, shape[j])
        total += gram[i, i]
    for i in range(ROWS):
        if gram[i, i] > largest:
            largest = gram[i, i]
            for j in range(ROWS):
                vector[j] = gram[i, j] / largest
    for _ in range(POWER_STEPS):
        for i in range(ROWS):
            product[i] = dot(vector, gram[i])
        length = math.sqrt(dot(product, product))
        largest = length / math.sqrt(dot(vector, vector) + TINY)
        for i in range(ROWS):
            vector[i] = product[i] / (length + TINY)
    live = 0
    for c in range(leads):
        live += information[c, c] * noise[c] > LIVE_BEATS
    by_noise = (ROWS - 1) * (live - 1)
    aside = max(total - largest, 0.0) + 1
    cues.turning = math.log(max(aside / by_noise, 1.0)) if live > 1 else 0.0
    cues.fixed = math.log(max(total / max(aside, by_noise), 1.0)) if live > 1 else 0.0
