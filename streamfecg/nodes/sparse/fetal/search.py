"""Proposes templates from the last few seconds.

The sharpest peaks each seed a template: a generic QRS in that peak's direction across the leads. The output of a
separator seeds one too, from its own peaks. Seeds take turns of decoding and averaging. A proposal has proved
nothing yet: a template always fits the beats that it was learned from.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY
from streamfecg.kernels.jit import block_kernel
from streamfecg.nodes.sparse.common import FS, interval_at, samples
from streamfecg.nodes.sparse.fetal.decoder import CANDIDATE, Decoder, trace
from streamfecg.nodes.sparse.fetal.template import HALF, ROWS, QrsTemplate, learn, rewind, scan, template
from streamfecg.nodes.sparse.fetal.whitener import MASK, View, hop_slot

QRS_HZ = 28.0  # where the generic QRS, a Mexican hat, has most of its energy
SEED_SPACING = samples(0.1)
SEED_SIZE, LEARNED_SIZE = 0.8, 0.9  # beats that were picked for being large, or for matching, are larger than the next
SOURCE_PEAK_EVERY, SOURCE_SPACING = round(interval_at(75)), round(interval_at(250))  # only a source's clearest peaks
LEAST_MATCH = 1.2  # trials decode only the peaks above this, which is several times quicker
CONTENDER = 0.7  # a seed with this share of the best score so far gets a second turn
SLOW_INTERVAL, SLOW_COST = interval_at(100), 8.0  # a template fits a few chance spikes well: the cost for each e-fold
HIDDEN_DISCOUNT = 0.7  # of the evidence of a beat in her QRS, which is as likely to be what is left of hers

_X = (np.arange(ROWS) - HALF) * np.sqrt(2) * np.pi * QRS_HZ / FS
WAVELET = (1 - _X**2) * np.exp(-(_X**2) / 2)
WAVELET /= np.linalg.norm(WAVELET)


def propose(view: View, sources: Array, decoder: Decoder, span: range, seeds: int) -> list[tuple[float, QrsTemplate]]:
    """Templates for the span with their scores, the best first. `sources` is a ring; `decoder` is used for trials."""
    found, best = [], -np.inf
    for seed in (*_peak_seeds(view, span, seeds), *_source_seeds(view, sources, span)):
        score = _refine(seed, decoder, view, span)
        if score > CONTENDER * best:
            score = _refine(seed, decoder, view, span)
        best = max(best, score)
        found.append((score, seed))
    return sorted((each for each in found if each[0] > 0), key=lambda each: -each[0])


def _refine(seed: QrsTemplate, decoder: Decoder, view: View, span: range) -> float:
    """Decodes the span, averages the beats into a new template, and returns the train's score."""
    rewind(seed, decoder, span.start)
    scan(seed, decoder, view, span.stop, LEAST_MATCH)
    first, score = trace(decoder, float(span.stop), float(span.start), 0)
    beats = decoder.path[first:]
    if not len(beats):
        return -np.inf
    learn(seed, view, beats, True)
    seed.shape[:] *= LEARNED_SIZE
    too_few = max(0.0, math.log(len(span) / len(beats) / SLOW_INTERVAL))
    return score - SLOW_COST * too_few - HIDDEN_DISCOUNT * np.maximum(beats["evidence"], 0) @ beats["hidden"]


def _peak_seeds(view: View, span: range, count: int) -> Iterator[QrsTemplate]:
    directions, strength = np.zeros((len(span), view.signal.shape[1])), np.zeros(len(span))
    _match_wavelet(view, span.start, directions, strength)
    for peak in _peaks(strength, count, SEED_SPACING):
        seed = template(directions.shape[1])
        seed.shape[:] = SEED_SIZE * np.outer(WAVELET, directions[peak])
        yield seed


def _source_seeds(view: View, sources: Array, span: range) -> Iterator[QrsTemplate]:
    rows = np.arange(span.start, span.stop) & MASK
    for source in sources[rows].T * ~view.in_her_qrs[rows]:
        upright = source if source @ (source * source) > 0 else -source
        peaks = _peaks(upright, len(span) // SOURCE_PEAK_EVERY, SOURCE_SPACING)
        if peaks:
            seed = template(view.signal.shape[1])
            beats: Array = np.zeros(len(peaks), CANDIDATE)
            beats["at"] = np.add(peaks, span.start)
            learn(seed, view, beats, True)
            yield seed


def _peaks(strength: Array, count: int, spacing: int) -> list[int]:
    """The highest points, which are cleared with their surroundings."""
    peaks: list[int] = []
    while len(peaks) < count and strength[peak := int(strength.argmax())] > TINY:
        peaks.append(peak)
        strength[max(0, peak - spacing) : peak + spacing] = 0.0
    return peaks


@block_kernel
def _match_wavelet(view: View, start: int, directions: Array, strength: Array) -> None:
    """For each sample outside her QRS: the generic QRS's amplitude in each lead, and their whitened energy."""
    leads = directions.shape[1]
    for row in range(len(strength)):
        t, direction = start + row, directions[row]
        if not view.in_her_qrs[t & MASK]:
            for i in range(ROWS):
                for c in range(leads):
                    direction[c] += WAVELET[i] * view.signal[(t - HALF + i) & MASK, c]
            precision = view.precision[hop_slot(t)]
            for a in range(leads):
                for b in range(leads):
                    strength[row] += direction[a] * precision[a * leads + b] * direction[b]
