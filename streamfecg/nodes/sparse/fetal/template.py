"""A multi-lead QRS template: its matched filter, and how it learns from beats."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.cholesky import factorise, solve
from streamfecg.kernels.dsp import TINY, Record, clip, dot, records, vertex
from streamfecg.kernels.interpolation import cubic_excerpt
from streamfecg.kernels.jit import block_kernel, helper
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.common import samples
from streamfecg.nodes.sparse.fetal.decoder import Decoder, add_candidate, next_candidate, restart
from streamfecg.nodes.sparse.fetal.whitener import HOP, MASK, View, hop_slot

HALF = samples(0.036)
ROWS = 2 * HALF + 1
TAPER = np.minimum(1.0, (HALF + 1 - abs(np.arange(ROWS) - HALF)) / samples(0.016))
PARTS = 2 * round(HALF / HOP) + 1  # stretches of about a hop, each of which meets one precision

SPACING = samples(0.048)  # there is a candidate at least this often, so that a train can cross a stretch with no signal
AMPLITUDE_SPREAD = 0.2
FREEDOM = 8.0  # of the Student's t distributions of the matched filter's output
NOISE_STEP = 1.015  # a factor each peak: the median peak is followed within a second or two
HIDDEN_EVIDENCE = (
    -0.5
)  # the least for a beat within the maternal QRS, whose cancellation may have taken the beat with it
BAD_FIT, WORST_MISFIT, MISFIT_COST = 1.6, 4.0, 6.0  # beyond the first, each unit of misfit costs so much evidence

MEMORY_BEATS = 30.0
NO_EVIDENCE_WEIGHT, FULL_WEIGHT_EVIDENCE, LEAST_WEIGHT = 0.4, 3.0, 0.02  # how much a beat teaches
HIDDEN_WEIGHT = 0.2
OVERSIZE = 1.5  # a beat larger than this, relative to the template, teaches no more than one of this size
GAIN_STEP, GAIN_ERRORS = 0.1, (-0.5, 1.0)  # the template's size follows the beats' faster than its shape does
RECENTRING = 0.3  # of its offset, at each beat
NOISE_POWER, LEAST_SIGNAL = 0.7, 0.4  # the usual whitened noise; the share of a template that is taken for signal
_LAG_INDEX = np.subtract.outer(np.arange(ROWS), np.arange(ROWS)).ravel() + ROWS - 1


class QrsTemplate(State):
    own: Array  # one record
    shape: Array  # (ROWS, leads)
    taps: Array  # (ROWS * leads,): the shape, tapered
    products: Array  # (PARTS, leads * leads): the summed outer products of each part's taps
    information: Array  # (leads, leads): the summed precision of the beats in the shape
    factor: Array  # (leads, leads); this and the next two are scratch space
    pull: Array  # (leads,)
    beat: Array  # (ROWS, leads)


_OWN = records(
    1,
    weight=0.0,  # of the beats in the shape
    centre=0.0,  # of its energy, in samples from the middle row
    noise=1.4,  # the median peak of the matched filter, in standard deviations of white noise: this is its usual value
    scanned=0,  # the filter has run up to this sample
    older=0.0,  # its last two outputs
    newer=0.0,
    candidate_at=0.0,
)


def template(leads: int) -> QrsTemplate:
    return QrsTemplate(
        _OWN.copy(),
        np.zeros((ROWS, leads)),
        np.zeros(ROWS * leads),
        np.zeros((PARTS, leads * leads)),
        np.zeros((leads, leads)),
        np.zeros((leads, leads)),
        np.zeros(leads),
        np.zeros((ROWS, leads)),
    )


def copied(state: QrsTemplate) -> QrsTemplate:
    made = template(len(state.pull))
    made.own[:], made.shape[:], made.information[:] = state.own, state.shape, state.information
    return made


def averaged(view: View, beats: Array) -> QrsTemplate:
    made = template(view.signal.shape[1])
    learn(made, view, beats, True)
    return made


def renew(state: QrsTemplate, shape: Array | float) -> None:
    """As if it had just been made, with this shape."""
    state.own[:], state.shape[:], state.information[:] = _OWN, shape, 0.0


@helper
def evidence_of(match: float, expected: float) -> float:
    """The log-likelihood ratio of a beat against noise. Both have heavy tails, so no artefact counts for much."""
    spread = 1 + (AMPLITUDE_SPREAD * expected) ** 2
    ratio = (FREEDOM + match * match) / (FREEDOM + (match - expected) ** 2 / spread)
    return 0.5 * ((FREEDOM + 1) * math.log(ratio) - math.log(spread))


@block_kernel
def rewind(state: QrsTemplate, decoder: Decoder, start: int) -> None:
    """The next scan decodes afresh from `start`."""
    own = state.own[0]
    own.older, own.newer, own.scanned, own.candidate_at = 0.0, 0.0, start, start
    restart(decoder)


@block_kernel
def scan(state: QrsTemplate, decoder: Decoder, view: View, stop: int, least_match: float) -> None:
    """Runs the matched filter on up to `stop`, and gives the decoder each peak of at least `least_match`."""
    own, leads = state.own[0], len(state.pull)
    _prepare(state)
    whitened = view.whitened.reshape(-1)
    older, newer = own.older, own.newer
    for t in range(own.scanned, stop):
        output = dot(state.taps, whitened[((t - HALF) & MASK) * leads :])
        is_peak = older < newer >= output and newer > 0
        if is_peak or t - own.candidate_at > SPACING:
            offset = vertex(older, newer, output) if is_peak else 0.0
            energy = TINY
            for part in range(PARTS):
                energy += dot(state.products[part], view.precision[hop_slot(t - 1 + HOP * (part - PARTS // 2))])
            size = math.sqrt(max(energy, TINY))
            height = (newer + 0.25 * offset * (output - older)) / size if energy > 2 * TINY else 0.0
            if is_peak:
                own.noise = max(1.0, own.noise * (NOISE_STEP if height > own.noise else 1 / NOISE_STEP))
            own.candidate_at = t - 1 + offset
            if height >= least_match * own.noise:
                found = next_candidate(decoder)
                found.at, found.match, found.expected = own.candidate_at, height / own.noise, size / own.noise
                found.evidence, found.hidden = evidence_of(found.match, found.expected), view.in_maternal_qrs[t & MASK]
                if found.evidence > 0:  # a burst of noise matches any template, and leaves much unexplained
                    found.evidence = max(
                        0.0, found.evidence - MISFIT_COST * max(0.0, misfit(state, view, found) - BAD_FIT)
                    )
                if found.hidden:
                    found.evidence = max(found.evidence, HIDDEN_EVIDENCE)
                add_candidate(decoder)
        older, newer = newer, output
    own.older, own.newer, own.scanned = older, newer, max(stop, own.scanned)


@helper
def misfit(state: QrsTemplate, view: View, beat: Record) -> float:
    """The whitened power that the template leaves of a candidate. It is under 1 for the usual noise."""
    left, present = -((beat.match * state.own[0].noise) ** 2), 1.0
    for t in range(round(beat.at) - HALF, round(beat.at) + HALF + 1):
        for c in range(view.signal.shape[1]):
            left += view.signal[t & MASK, c] * view.whitened[t & MASK, c]
            present += view.signal[t & MASK, c] != 0
    return clip(left / present, 0.0, WORST_MISFIT)


@helper
def _prepare(state: QrsTemplate) -> None:
    """Derives the matched filter from the shape."""
    shape, leads = state.shape, len(state.pull)
    state.products[:, :] = 0.0
    for i in range(ROWS):
        product = state.products[min(max((i - HALF + HOP // 2) // HOP + PARTS // 2, 0), PARTS - 1)]
        for a in range(leads):
            state.taps[i * leads + a] = TAPER[i] * shape[i, a]
            for b in range(leads):
                product[a * leads + b] += TAPER[i] ** 2 * shape[i, a] * shape[i, b]


@block_kernel
def learn(state: QrsTemplate, view: View, beats: Array, afresh: bool) -> None:
    """Moves the template towards some decoded beats, or with `afresh` makes it their mean."""
    own = state.own[0]
    shift = own.centre if afresh else RECENTRING * own.centre
    if afresh:
        own.weight = 0.0
    for beat in beats:
        size = beat.match / (beat.expected + TINY)
        weight = NO_EVIDENCE_WEIGHT + (1 - NO_EVIDENCE_WEIGHT) * beat.evidence / FULL_WEIGHT_EVIDENCE
        weight = clip(weight, LEAST_WEIGHT, 1.0) / max(1.0, size / OVERSIZE) * (HIDDEN_WEIGHT if beat.hidden else 1.0)
        if not afresh:
            _rescale(state, 1 + GAIN_STEP * weight * clip(size - 1, GAIN_ERRORS[0], GAIN_ERRORS[1]))
        _average_in(state, view, beat.at + shift, weight)
    moment = total = 0.0
    for i in range(ROWS):
        energy = dot(state.shape[i], state.shape[i])
        moment += (i - HALF) * energy
        total += energy
    own.centre = moment / (total + TINY)


@helper
def _average_in(state: QrsTemplate, view: View, at: float, weight: float) -> None:
    """One step of recursive least squares: a noisy lead moves little."""
    own, leads, information = state.own[0], len(state.pull), state.information
    precision = view.precision[hop_slot(int(at))]
    kept = 1 - weight / MEMORY_BEATS if own.weight else 0.0
    own.weight += weight
    for a in range(leads):
        for b in range(leads):
            information[a, b] = kept * information[a, b] + weight * precision[a * leads + b]
    factorise(information, 0.0, state.factor)
    cubic_excerpt(view.signal, at - HALF, state.beat)
    for i in range(ROWS):
        error = state.beat[i]
        for c in range(leads):
            error[c] -= state.shape[i, c]
        for c in range(leads):
            state.pull[c] = weight * dot(error, precision[c * leads :])
        solve(state.factor, state.pull, state.pull)
        for c in range(leads):
            state.shape[i, c] += state.pull[c]


@helper
def _rescale(state: QrsTemplate, factor: float) -> None:
    """Scales a template as a change of gain would."""
    for c in range(len(state.pull)):
        for i in range(ROWS):
            state.shape[i, c] *= factor
        for other in range(len(state.pull)):
            state.information[c, other] /= factor**2


def correlations(one: QrsTemplate, other: QrsTemplate, precision: Array) -> Array:
    """Of two whitened templates, for each lag of the other from 1 - ROWS to ROWS - 1 samples."""
    products, energies = _products(one, other, precision.reshape(len(one.pull), -1))
    return products / math.sqrt(max(math.prod(energies), TINY))


def likeness(one: QrsTemplate, other: QrsTemplate) -> float:
    """1 for two templates of the same shape and size, however noisy each is, and 0 for unrelated ones."""
    metric = one.information @ np.linalg.pinv(one.information + other.information) @ other.information
    products, energies = _products(one, other, metric)  # in units of the noise of their difference
    noise = NOISE_POWER * TAPER @ TAPER * np.linalg.matrix_rank(metric)
    return float(2 * products.max() / max(sum(energies) - noise, LEAST_SIGNAL * sum(energies), TINY))


def _products(one: QrsTemplate, other: QrsTemplate, metric: Array) -> tuple[Array, tuple[float, float]]:
    """For each lag; and the energy of each."""
    a, b = TAPER[:, None] * one.shape, TAPER[:, None] * other.shape
    weighted = a @ metric
    products = np.bincount(_LAG_INDEX, (weighted @ b.T).ravel())
    return products, (float(np.vdot(weighted, a)), float(np.vdot(b @ metric, b)))
