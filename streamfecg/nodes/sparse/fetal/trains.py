"""Hypotheses about the fetus. Each is a multi-lead QRS template and the train of beats that it finds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY, Record, clip, dot, excerpt, records, vertex
from streamfecg.kernels.jit import helper
from streamfecg.nodes.sparse.common import FS
from streamfecg.nodes.sparse.fetal.decoder import NONE, STEPS, add_candidate, restart, step_records
from streamfecg.nodes.sparse.fetal.whitener import HOP, HOPS, MASK, Whitener, invert

HALF = 9
ROWS = 2 * HALF + 1  # 76 ms
TAPER = np.minimum(1.0, (HALF + 1 - abs(np.arange(ROWS) - HALF)) / 4)
SPACING = 12  # there is a candidate at least this often, so that a train can cross a stretch with no signal
MEMORY_BEATS = 30.0
AMPLITUDE_SPREAD = 0.2
FREEDOM = 8.0  # of the Student's t distributions of the matched filter's output
HIDDEN_EVIDENCE = -0.5  # the least for a beat within her QRS, whose cancellation may have taken the beat with it
SHARPNESS_HZ = (21.0, 55.0)  # of a fetal QRS; her P wave and electrode motion are blunter


class Trains(NamedTuple):
    trains: Array
    steps: Array  # (trains, STEPS)
    templates: Array  # (trains, ROWS, leads)
    filters: Array  # (trains, ROWS * leads): the templates, tapered
    products: Array  # (trains, ROWS, leads * leads): the outer product of each row of a filter
    information: Array  # (trains, leads, leads): the summed precision of the beats in a template
    factor: Array  # (leads, leads); this and the next three are scratch space
    inverse: Array  # (leads * leads,)
    pull: Array  # (leads,)
    beat: Array  # (ROWS, leads)
    path: Array  # the slots of a traced train
    rhythm_weight: float


def trains(count: int, leads: int, rhythm_weight: float) -> Trains:
    return Trains(
        records(
            count,
            weight=0.0,  # of the beats in the template
            centre=0.0,  # of the template's energy, in samples from its middle row
            noise=1.0,  # the median peak of the matched filter: whitening leaves the noise's colour
            least=0.0,  # the lowest match that is a candidate
            older=0.0,  # the matched filter's last two outputs
            newer=0.0,
            candidate_at=0.0,
            steps=0,
            oldest=0,
            paused_step=NONE,
            paused_score=0.0,
        ),
        step_records(count * STEPS).reshape(count, STEPS),
        np.zeros((count, ROWS, leads)),
        np.zeros((count, ROWS * leads)),
        np.zeros((count, ROWS, leads * leads)),
        np.zeros((count, leads, leads)),
        np.zeros((leads, leads)),
        np.zeros(leads * leads),
        np.zeros(leads),
        np.zeros((ROWS, leads)),
        np.zeros(128, np.int64),
        rhythm_weight,
    )


@helper
def prepare(bank: Trains, k: int) -> None:
    """Derives the matched filter from a template that has changed."""
    template, leads = bank.templates[k], bank.beat.shape[1]
    moment = total = 0.0
    for i in range(ROWS):
        energy = dot(template[i], template[i])
        moment += (i - HALF) * energy
        total += energy
        for a in range(leads):
            bank.filters[k, i * leads + a] = TAPER[i] * template[i, a]
            for b in range(leads):
                bank.products[k, i, a * leads + b] = TAPER[i] ** 2 * template[i, a] * template[i, b]
    bank.trains[k].centre = moment / (total + TINY)


@helper
def evidence_of(match: float, expected: float) -> float:
    """The log-likelihood ratio of a beat against noise. Both have heavy tails, so no artefact counts for much."""
    spread = 1 + (AMPLITUDE_SPREAD * expected) ** 2
    ratio = (FREEDOM + match * match) / (FREEDOM + (match - expected) ** 2 / spread)
    return 0.5 * ((FREEDOM + 1) * math.log(ratio) - math.log(spread))


@helper
def scan(bank: Trains, k: int, white: Whitener, start: int, stop: int) -> None:
    """Runs template k over the samples from `start` up to `stop`, and gives each peak to its decoder."""
    train, leads = bank.trains[k], bank.beat.shape[1]
    whitened, taps = white.whitened.reshape(-1), bank.filters[k]
    older, newer = train.older, train.newer
    for t in range(start, stop):
        output = dot(taps, whitened[((t - HALF) & MASK) * leads :])
        is_peak = older < newer >= output and newer > 0
        if is_peak or t - train.candidate_at > SPACING:
            offset = vertex(older, newer, output) if is_peak else 0.0
            energy = TINY
            for i in range(ROWS):
                energy += dot(bank.products[k, i], white.precision[((t - 1 - HALF + i) // HOP) & (HOPS - 1)])
            size = math.sqrt(energy)
            height = (newer + 0.25 * offset * (output - older)) / size
            if is_peak:
                train.noise = max(1.0, train.noise * (1.015 if height > train.noise else 1 / 1.015))
            match, expected = height / train.noise, size / train.noise
            train.candidate_at = t - 1 + offset
            if match >= train.least:
                evidence = evidence_of(match, expected)
                if white.near_mother[t & MASK]:
                    evidence = max(evidence, HIDDEN_EVIDENCE)
                add_candidate(train, bank.steps[k], train.candidate_at, evidence, match, expected, bank.rhythm_weight)
        older, newer = newer, output
    train.older, train.newer = older, newer


@helper
def rescan(bank: Trains, k: int, white: Whitener, start: int, stop: int) -> None:
    """Decodes a stretch afresh."""
    train = bank.trains[k]
    restart(train)
    train.older = train.newer = 0.0
    train.candidate_at = start
    scan(bank, k, white, start, stop)


@helper
def average_in(bank: Trains, k: int, white: Whitener, at: float, weight: float) -> None:
    """Moves the template towards the beat at `at`, by recursive least squares: a noisy lead moves little."""
    train, leads, information = bank.trains[k], len(bank.pull), bank.information[k]
    precision = white.precision[(int(at) // HOP) & (HOPS - 1)]
    kept = 1 - weight / MEMORY_BEATS if train.weight else 0.0
    train.weight += weight
    for a in range(leads):
        for b in range(a + 1):
            information[a, b] = bank.factor[a, b] = kept * information[a, b] + weight * precision[a * leads + b]
    invert(bank.factor, bank.inverse)
    excerpt(white.signal, at - HALF, bank.beat)
    for i in range(ROWS):
        error = bank.beat[i]
        for c in range(leads):
            error[c] -= bank.templates[k, i, c]
        for c in range(leads):
            bank.pull[c] = weight * dot(error, precision[c * leads :])
        for c in range(leads):
            bank.templates[k, i, c] += dot(bank.pull, bank.inverse[c * leads :])


@helper
def rescale(bank: Trains, k: int, factor: float) -> None:
    """Scales a template as a change of gain would."""
    for c in range(len(bank.pull)):
        for i in range(ROWS):
            bank.templates[k, i, c] *= factor
        for other in range(c + 1):
            bank.information[k, c, other] /= factor**2


@helper
def copy_train(bank: Trains, source: int, k: int) -> None:
    bank.trains[k] = bank.trains[source]
    for c in range(len(bank.pull)):
        for i in range(ROWS):
            bank.templates[k, i, c] = bank.templates[source, i, c]
        for other in range(c + 1):
            bank.information[k, c, other] = bank.information[source, c, other]


@helper
def misfit(bank: Trains, k: int, white: Whitener, step: Record) -> float:
    """The whitened power that the template leaves of a beat: under 1 when only the usual noise is left."""
    total = samples = 0.0
    for t in range(round(step.at) - HALF, round(step.at) + HALF + 1):
        total += dot(white.signal[t & MASK], white.whitened[t & MASK])
        for value in white.signal[t & MASK]:
            samples += value != 0
    return (total - (step.match * bank.trains[k].noise) ** 2) / (samples + TINY)


@helper
def beat_weight(step: Record, white: Whitener) -> float:
    """How much a decoded beat may teach the template."""
    oversize = max(1.0, step.match / (1.5 * step.expected + TINY))
    return (
        clip(0.4 + 0.2 * step.evidence, 0.02, 1.0) / oversize * (0.2 if white.near_mother[int(step.at) & MASK] else 1.0)
    )


@helper
def looks_fetal(bank: Trains, k: int, white: Whitener) -> bool:
    """Whether the template's root-mean-square frequency, the leads weighted by their noise, is that of a fetus."""
    slope = energy = 0.0
    for c in range(bank.beat.shape[1]):
        weight = 1 / (white.long_run[c, c] + TINY)
        for i in range(1, ROWS):
            slope += weight * (bank.templates[k, i, c] - bank.templates[k, i - 1, c]) ** 2
            energy += weight * bank.templates[k, i, c] ** 2
    return SHARPNESS_HZ[0] < math.sqrt(slope / (energy + TINY)) * FS / (2 * math.pi) < SHARPNESS_HZ[1]
