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
from streamfecg.nodes.sparse.fetal.decoder import CANDIDATE, decoder, trace
from streamfecg.nodes.sparse.fetal.template import (
    HALF,
    ROWS,
    QrsTemplate,
    correlations,
    learn,
    renew,
    rewind,
    scan,
    template,
)
from streamfecg.nodes.sparse.fetal.whitener import MASK, View, hop_slot

QRS_HZ = 28.0  # where the generic QRS, a Mexican hat, has most of its energy
PEAK_SEEDS, QUICK_SEEDS = 8, 2
QUICK_SCORE = 20.0  # the least for a proposal of a quick search
PROPOSALS, SAME_SHAPE = 3, 0.8  # so many are made, whose templates correlate less than this
SEED_SPACING = samples(0.1)
SEED_SIZE, LEARNED_SIZE = 0.8, 0.9  # beats that were picked for being large, or for matching, are larger than the next
SOURCE_PEAK_EVERY, SOURCE_SPACING = round(interval_at(75)), round(interval_at(250))  # only a source's clearest peaks
LEAST_MATCH = 1.2  # trials decode only the peaks above this, which is several times quicker
CONTENDER = 0.7  # a seed with this share of the best score so far gets a second turn
SLOW_INTERVAL, SLOW_COST = interval_at(100), 8.0  # a template fits a few chance spikes well: the cost for each e-fold
HIDDEN_DISCOUNT = 0.7  # of the evidence of a beat in the maternal QRS, which may be what is left of that

_X = (np.arange(ROWS) - HALF) * np.sqrt(2) * np.pi * QRS_HZ / FS
WAVELET = (1 - _X**2) * np.exp(-(_X**2) / 2)
WAVELET /= np.linalg.norm(WAVELET)


class Search:
    def __init__(self, view: View, sources: Array, rhythm_prior: bool) -> None:
        """`sources` is a ring."""
        self._view, self._sources, self._decoder = view, sources, decoder(rhythm_prior)
        self._seeds = [template(view.signal.shape[1]) for _ in range(PEAK_SEEDS + sources.shape[1])]

    def propose(self, span: range, thorough: bool) -> list[QrsTemplate]:
        """A few distinct templates for the span, the best first. They hold until the next search.

        A search that is not `thorough` costs a fifth as much, and sees only a clear train.
        """
        seeds = self._peak_seeds(span, PEAK_SEEDS if thorough else QUICK_SEEDS)
        least = best = 0.0 if thorough else QUICK_SCORE
        found = []
        for seed in (*seeds, *(self._source_seeds(span) if thorough else ())):
            score = self._refine(seed, span)
            if score > CONTENDER * best:
                score = self._refine(seed, span)
            best = max(best, score)
            found.append((score, seed))
        precision, kept = self._view.precision[hop_slot(span.stop)], list[QrsTemplate]()
        for score, seed in sorted(found, key=lambda each: -each[0]):
            if score <= least or len(kept) == PROPOSALS:
                break
            if all(correlations(seed, other, precision).max() < SAME_SHAPE for other in kept):
                kept.append(seed)
        return kept

    def _refine(self, seed: QrsTemplate, span: range) -> float:
        """Decodes the span, and returns the train's score. Its beats make a new template."""
        rewind(seed, self._decoder, span.start)
        scan(seed, self._decoder, self._view, span.stop, LEAST_MATCH)
        first, score = trace(self._decoder, float(span.stop), float(span.start), 0)
        beats = self._decoder.path[first:]
        if not len(beats) or score <= 0:
            return -np.inf
        learn(seed, self._view, beats, True)
        seed.shape[:] *= LEARNED_SIZE
        too_few = max(0.0, math.log(len(span) / len(beats) / SLOW_INTERVAL))
        return score - SLOW_COST * too_few - HIDDEN_DISCOUNT * np.maximum(beats["evidence"], 0) @ beats["hidden"]

    def _peak_seeds(self, span: range, count: int) -> Iterator[QrsTemplate]:
        view = self._view
        directions, strength = np.zeros((len(span), view.signal.shape[1])), np.zeros(len(span))
        signal = view.signal.take(np.arange(span.start - HALF, span.stop + HALF) & MASK, axis=0)
        _match_wavelet(view, span.start, signal.ravel(), directions.ravel(), strength)
        for seed, peak in zip(self._seeds, _peaks(strength, count, SEED_SPACING), strict=False):
            renew(seed, SEED_SIZE * WAVELET[:, None] * directions[peak])
            yield seed

    def _source_seeds(self, span: range) -> Iterator[QrsTemplate]:
        rows = np.arange(span.start, span.stop) & MASK
        sources = self._sources.take(rows, axis=0).T.copy() * ~self._view.in_maternal_qrs[rows]
        for seed, source in zip(self._seeds[PEAK_SEEDS:], sources, strict=True):
            upright = source if source @ (source * source) > 0 else -source
            if peaks := _peaks(upright, len(span) // SOURCE_PEAK_EVERY, SOURCE_SPACING):
                beats: Array = np.zeros(len(peaks), CANDIDATE)
                beats["at"] = np.add(peaks, span.start)
                renew(seed, 0.0)
                learn(seed, self._view, beats, True)
                yield seed


def _peaks(strength: Array, count: int, spacing: int) -> list[int]:
    """The highest points, which are cleared with their surroundings."""
    peaks: list[int] = []
    while len(peaks) < count and strength[peak := int(strength.argmax())] > TINY:
        peaks.append(peak)
        strength[max(0, peak - spacing) : peak + spacing] = 0.0
    return peaks


@block_kernel
def _match_wavelet(view: View, start: int, signal: Array, directions: Array, strength: Array) -> None:
    """For each sample outside the maternal QRS: the generic QRS's amplitude in each lead, and their whitened energy.

    `signal` and `directions` are flat, so that the filter vectorises.
    """
    leads = view.signal.shape[1]
    for i in range(ROWS):
        later = signal[i * leads :]
        for k in range(len(directions)):
            directions[k] += WAVELET[i] * later[k]
    for row in range(len(strength)):
        if not view.in_maternal_qrs[(start + row) & MASK]:
            precision, direction, energy = view.precision[hop_slot(start + row)], directions[row * leads :], 0.0
            for a in range(leads):
                for b in range(leads):
                    energy += direction[a] * precision[a * leads + b] * direction[b]
            strength[row] = energy
