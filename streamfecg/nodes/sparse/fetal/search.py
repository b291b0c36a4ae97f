"""Proposes a fetal template when there is none, from the last few seconds.

The sharpest peaks each seed a template: a generic QRS in that peak's direction across the leads. The output of a
separator seeds one too, from its own peaks. Seeds take turns of decoding and averaging, and the best train wins.
The winner has proved nothing yet: a template always fits the beats that it was learned from.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.dsp import TINY
from streamfecg.kernels.jit import helper
from streamfecg.nodes.sparse.fetal.decoder import PAUSE_COST, best_step, trace
from streamfecg.nodes.sparse.fetal.trains import (
    HALF,
    ROWS,
    Trains,
    average_in,
    beat_weight,
    copy_train,
    looks_fetal,
    prepare,
    rescale,
    rescan,
)
from streamfecg.nodes.sparse.fetal.whitener import HISTORY, HOP, HOPS, MASK, Whitener

SEEDS = 8
LEAST_MATCH = 1.2  # trials decode only the peaks above this, which is several times quicker
_X = (np.arange(ROWS) - HALF) / 2.0
WAVELET = (1 - _X**2) * np.exp(-(_X**2) / 2)
WAVELET /= np.linalg.norm(WAVELET)


class Search(NamedTuple):
    sources: Array  # (HISTORY, sources)
    strength: Array  # (HISTORY,)
    direction: Array  # (leads,)


def search_state(leads: int, sources: int) -> Search:
    return Search(np.zeros((HISTORY, sources)), np.zeros(HISTORY), np.zeros(leads))


@helper
def propose(search: Search, bank: Trains, white: Whitener, k: int, spare: int, start: int, stop: int) -> bool:
    """Puts the best template for the stretch, if there is one, in train k. Train `spare` is used for the trials."""
    best = -math.inf
    _wavelet_strength(search, white, start, stop)
    for seed in range(SEEDS + search.sources.shape[1]):
        if seed < SEEDS:
            found = _seed_from_peak(search, bank, white, spare, start, stop)
        else:
            found = _seed_from_source(search, bank, white, spare, seed - SEEDS, start, stop)
        if found:
            bank.trains[spare].noise, bank.trains[spare].least = 1.4, LEAST_MATCH
            score = _refine(bank, white, spare, start, stop)
            if score > 0.7 * best:
                score = _refine(bank, white, spare, start, stop)
            if score > best:
                best = score
                copy_train(bank, spare, k)
                bank.trains[k].least = -math.inf
    return best > -math.inf


@helper
def _refine(bank: Trains, white: Whitener, k: int, start: int, stop: int) -> float:
    """Decodes the stretch, averages the beats into a new template, and returns the train's score."""
    train, steps = bank.trains[k], bank.steps[k]
    prepare(bank, k)
    rescan(bank, k, white, start, stop)
    last, score = best_step(train, steps, stop, bank.rhythm_weight)
    score += PAUSE_COST  # every train pays it to start
    train.weight = 0.0
    for slot in bank.path[: trace(train, steps, last, start, bank.path)]:
        step = steps[slot]
        if white.near_mother[int(step.at) & MASK]:
            score -= 0.7 * max(step.evidence, 0.0)
        average_in(bank, k, white, step.at + train.centre, beat_weight(step, white))
    rescale(bank, k, 0.9)  # beats that were picked for matching are larger than the next will be
    return score if train.weight > 0 and looks_fetal(bank, k, white) else -math.inf


@helper
def _project(search: Search, white: Whitener, t: int) -> None:
    for c in range(len(search.direction)):
        total = 0.0
        for i in range(ROWS):
            total += WAVELET[i] * white.signal[(t - HALF + i) & MASK, c]
        search.direction[c] = total


@helper
def _wavelet_strength(search: Search, white: Whitener, start: int, stop: int) -> None:
    direction, leads = search.direction, len(search.direction)
    for t in range(start, stop):
        total = 0.0
        if not white.near_mother[t & MASK]:
            _project(search, white, t)
            precision = white.precision[(t // HOP) & (HOPS - 1)]
            for a in range(leads):
                for b in range(leads):
                    total += direction[a] * precision[a * leads + b] * direction[b]
        search.strength[t - start] = total


@helper
def _take_peak(strength: Array, length: int, spacing: int) -> int:
    """The index of the highest point, or -1. It and its surroundings are cleared."""
    peak, highest = -1, TINY
    for i in range(length):
        if strength[i] > highest:
            peak, highest = i, strength[i]
    strength[max(0, peak - spacing) : min(length, peak + spacing)] = 0.0
    return peak


@helper
def _seed_from_peak(search: Search, bank: Trains, white: Whitener, k: int, start: int, stop: int) -> bool:
    peak = _take_peak(search.strength, stop - start, 25)
    if peak >= 0:
        _project(search, white, start + peak)
        for i in range(ROWS):
            for c in range(len(search.direction)):
                bank.templates[k, i, c] = 0.8 * WAVELET[i] * search.direction[c]
    return peak >= 0


@helper
def _seed_from_source(
    search: Search, bank: Trains, white: Whitener, k: int, source: int, start: int, stop: int
) -> bool:
    skew = 0.0
    for t in range(start, stop):
        skew += 0.0 if white.near_mother[t & MASK] else search.sources[t & MASK, source] ** 3
    for t in range(start, stop):
        value = search.sources[t & MASK, source]
        search.strength[t - start] = 0.0 if white.near_mother[t & MASK] else value if skew > 0 else -value
    bank.trains[k].weight = 0.0
    bank.templates[k, :, :] = 0.0
    for _ in range((stop - start) // 200):
        peak = _take_peak(search.strength, stop - start, 60)
        if peak >= 0:
            average_in(bank, k, white, float(start + peak), 1.0)
    return bank.trains[k].weight > 0
