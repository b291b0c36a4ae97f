"""Matches her dominant QRS against the leads, weighted by the inverse of their recent covariance.

Motion is slow and moves the leads together, so it can swamp their energy and still leave her shape clear.
The covariance includes her own beats, which bounds the evidence that any one transient can give.
"""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.cholesky import invert
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import fours, padded, sum_of
from streamfecg.kernels.state import State
from streamfecg.nodes.sparse.common import samples
from streamfecg.nodes.sparse.maternal.model import MASK, RING
from streamfecg.nodes.sparse.maternal.peaks import LOOK_AHEAD, may_be_peak
from streamfecg.nodes.sparse.maternal.templates import MAX_LAG, QRS_AFTER, QRS_ROWS, QRS_START, Templates, products

EMPHASIS = 0.6  # x[t] - EMPHASIS x[t - 1] flattens the noise of motion, which falls with frequency
HOP = samples(0.064)  # this long shares one covariance
RECENT_STEP, LONG_STEP = HOP / samples(0.3), HOP / samples(4)
LONG_SHARE = 0.1  # the recent covariance has too few samples to stand alone
LOADING = 0.003
MATCH_DELAY = LOOK_AHEAD + MAX_LAG  # by then, a peak of energy has had its turn at the same beat


class MatchedFilter(State):
    """The leads are those of the narrow band, and are padded in the last axis."""

    signal: Array  # (RING + QRS_ROWS, leads), emphasised; the first rows are repeated, so a QRS is contiguous
    recent: Array  # (leads, leads), as are the next two: covariances
    long_run: Array
    blend: Array
    column: Array  # (leads,): scratch space
    precision: Array  # (leads * leads,)
    taps: Array  # (QRS_ROWS, leads): the precision times her template
    strength: Array  # (1,): the template's energy, in units of the covariance
    evidence: Array  # (RING,): the log-likelihood ratio of a beat at each sample, were the noise white


def matched_filter(leads: int) -> MatchedFilter:
    width = padded(leads)
    return MatchedFilter(
        np.zeros((RING + QRS_ROWS, width)),
        np.zeros((leads, width)),
        np.zeros((leads, width)),
        np.zeros((leads, width)),
        np.zeros(width),
        np.zeros(leads * leads),
        np.zeros((QRS_ROWS, width)),
        np.zeros(1),
        np.zeros(RING),
    )


@helper
def scan(state: MatchedFilter, signal: Array, bank: Templates, k: int, t: int, earliest: float) -> None:
    """Takes sample t of the ring `signal`, and finds the evidence for a beat of class k whose QRS ends with it.

    To save time, a beat before `earliest` is given none.
    """
    row, first, rows, taps = t & MASK, (t + 1 - QRS_ROWS) & MASK, state.signal, state.taps
    for four in fours(bank.slow):
        rows[row, four] = emphasised = signal[row, four] - EMPHASIS * signal[(t - 1) & MASK, four]
        if row < QRS_ROWS:
            rows[RING + row, four] = emphasised
    at = t + 1 - QRS_AFTER
    if t % HOP == HOP - 1:
        _follow_covariance(state, (t + 1 - HOP) & MASK)
        if k >= 0 and at + HOP > earliest:
            _set_taps(state, bank.shapes[k], bank.weights)
    if k < 0 or at < earliest:
        state.evidence[at & MASK] = 0.0
        return
    match = 0.0
    for four in fours(bank.slow):
        match += products(taps, 0, rows, first, four)
    state.evidence[at & MASK] = sum_of(match) - state.strength[0] / 2


@helper
def _follow_covariance(state: MatchedFilter, first: int) -> None:
    """Takes the hop from row `first` on. Only the lower triangles count."""
    rows, recent, long_run = state.signal, state.recent, state.long_run
    for i in range(len(recent)):
        for four in fours(i + 1):
            product = 0.0
            for t in range(HOP):
                product += rows[first + t, i] * rows[first + t, four]
            recent[i, four] += RECENT_STEP * (product * (1 / HOP) - recent[i, four])
            long_run[i, four] += LONG_STEP * (recent[i, four] - long_run[i, four])


@helper
def _set_taps(state: MatchedFilter, template: Array, weights: Array) -> None:
    leads, taps, strength = len(state.recent), state.taps, 0.0
    for i in range(leads):
        for four in fours(i + 1):
            state.blend[i, four] = state.recent[i, four] + LONG_SHARE * state.long_run[i, four]
        if not weights[i]:
            state.blend[i, i] = 0.0  # which leaves the lead out
    invert(state.blend, LOADING, state.column, state.precision)
    for four in fours(leads):
        for i in range(QRS_ROWS):
            taps[i, four] = 0.0
        for c in range(leads):
            for j in range(leads):
                state.column[j] = state.precision[c * leads + j]
            precision = state.column[four]
            for i in range(QRS_ROWS):
                taps[i, four] += (template[QRS_START + i, c] - EMPHASIS * template[QRS_START + i - 1, c]) * precision
        strength += products(taps, 0, template, QRS_START, four)
        strength -= EMPHASIS * products(taps, 0, template, QRS_START - 1, four)
    state.strength[0] = sum_of(strength)


@helper
def best_match(state: MatchedFilter, peak: int) -> int:
    """The index within reach of an energy peak at which the evidence is highest."""
    best = peak
    for at in range(peak - MAX_LAG, peak + MAX_LAG + 1):
        if state.evidence[at & MASK] > state.evidence[best & MASK]:
            best = at
    return best


@helper
def may_be_match(state: MatchedFilter, at: int, t: int) -> bool:
    """Whether the evidence may have a peak at this index, for all that is known once sample t has been taken."""
    return state.evidence[at & MASK] > 0 and may_be_peak(state.evidence, at, t + 1 - QRS_AFTER)


@helper
def next_match(state: MatchedFilter, t: int, earliest: int) -> int:
    """The first index from `earliest` on that may yet prove to be a peak of the evidence."""
    at = max(t + 1 - MATCH_DELAY, earliest)
    while at <= t + 1 - QRS_AFTER and not may_be_match(state, at, t):
        at += 1
    return at
