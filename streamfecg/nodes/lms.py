"""The gradient filter behind the ANC bank and the Volterra nodes.

Each lead d is estimated from a row of terms x: delayed samples of its references, and their products.

    estimate = w . x        e = d - estimate        w += g(e) * steps * x

Plain rule: g(e) = e for LMS and e^3 for LMF, with fixed steps.
Normalised rule: the steps follow the references' levels, and

    g(e) = clip(e, peak) * min(1, (e / knee)^2) / (1 + x . steps * x)

where `peak` is the lead's usual peak, and the knee is a share of it for LMF and zero for LMS.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from streamfecg.graph import Array, Stream
from streamfecg.jit import kernel
from streamfecg.nodes.adapting import (
    ARTEFACT,
    FLAT,
    HUGE,
    AdaptiveNode,
    Levels,
    bounded,
    close_segment,
    require,
)

TILE = 32  # samples whose terms are built at a time
KNEE = 0.1  # of the lead's peak: normalised LMF is cubic in smaller errors and linear in larger ones
RUNAWAY = 20.0  # a term that would give this many times the lead's peak was learned before a change of gain
MAX_TAPS = 256
MAX_TERMS = 4096


class Terms(NamedTuple):
    """The layout of a row: the linear terms, oldest sample first, then the quadratic and the cubic ones."""

    edges: Array  # where each order starts, and where the last ends
    reference: Array  # the reference that each term is made of
    order: Array
    left: Array  # a product is term `left` times term `right`
    right: Array
    rate: Array  # the term's step, before any normalisation


class Filters(NamedTuple):
    """A group of leads shares its references: all leads form one group, or each its own when paired."""

    weights: Array  # (leads, terms)
    steps: Array  # (groups, terms)
    line: Array  # (groups, (memory + TILE) * references): the delay lines, oldest sample first
    waiting: Array  # (leads, lookahead + TILE): the leads, delayed to meet their references' future
    rows: Array  # (TILE, terms)
    lead_levels: Levels
    reference_levels: Levels
    seen: Array  # one count of samples
    restarts: Array  # for each lead


class Rule(NamedTuple):
    fourth: bool
    normalised: bool
    segment: int


def lay_out(taps: int, references: int, rates: Sequence[float], normalised: bool) -> Terms:
    """The unique terms of a symmetric Volterra series in each reference, with one rate for each order."""
    count = references * sum(math.comb(taps + k, k + 1) for k in range(len(rates)))
    require(count <= MAX_TERMS, f"a lead would have {count} weights and the limit is {MAX_TERMS}; use fewer taps")
    terms: list[tuple[int, int, int, int, float]] = []
    index: dict[tuple[int, tuple[int, ...]], int] = {}
    edges = [0]
    for order, rate in enumerate(rates, 1):
        for factors in combinations_with_replacement(range(taps), order):
            # A unique term stands for all of its permutations, and so learns as fast as they do together.
            copies = math.factorial(order) / math.prod(map(math.factorial, Counter(factors).values()))
            share = copies / (taps**order * references) if normalised else copies
            for reference in range(references):
                index[reference, factors] = len(terms)
                left, right = index[reference, factors[:1]], index.get((reference, factors[1:]), 0)
                terms.append((reference, order, left, right, rate * share))
        edges.append(len(terms))
    reference_of, order_of, left_of, right_of, rate_of = map(np.array, zip(*terms, strict=True))
    return Terms(np.array(edges), reference_of, order_of, left_of, right_of, rate_of)


@kernel
def run_filters(
    leads: Array, references: Array, terms: Terms, state: Filters, rule: Rule, residual: Array, parts: Array
) -> None:
    """Writes the residual, and the estimate into `parts`: (1, samples, leads), or one layer for each order."""
    groups = len(state.line)
    width, members = references.shape[1] // groups, leads.shape[1] // groups
    start = 0
    while start < len(leads):
        if rule.normalised and state.seen[0] % rule.segment == 0:
            _follow_levels(terms, state, rule)
        count = min(TILE, len(leads) - start, rule.segment - state.seen[0] % rule.segment)
        for group in range(groups):
            line = state.line[group]
            _take(references, start, count, group * width, width, line, state.reference_levels)
            _build_rows(line, width, count, terms, state.rows)
            _shift(line, count * width, len(line) - TILE * width)
            for lead in range(group * members, (group + 1) * members):
                waiting = state.waiting[lead]
                _take(leads, start, count, lead, 1, waiting, state.lead_levels)
                _adapt(lead, state.steps[group], start, count, terms, state, rule, residual, parts)
                _shift(waiting, count, len(waiting) - TILE)
        state.seen[0] += count
        start += count


@kernel
def _take(block: Array, start: int, count: int, first: int, width: int, line: Array, levels: Levels) -> None:
    """Appends `width` columns of a block to a delay line, and measures them."""
    end = len(line) - TILE * width
    for column in range(width):
        power = levels.powers[first + column, 0]
        peak = levels.peaks[first + column, 0]
        for n in range(count):
            value = bounded(block[start + n, first + column])
            line[end + n * width + column] = value
            peak = max(peak, abs(value))
            levels.powers[first + column, 0] = power = power + value * value
        levels.peaks[first + column, 0] = peak


@kernel
def _shift(line: Array, by: int, kept: int) -> None:
    for k in range(kept):
        line[k] = line[k + by]


@kernel
def _build_rows(line: Array, width: int, count: int, terms: Terms, rows: Array) -> None:
    for n in range(count):
        for k in range(terms.edges[1]):
            rows[n, k] = line[n * width + k]
        for k in range(terms.edges[1], terms.edges[-1]):
            rows[n, k] = rows[n, terms.left[k]] * rows[n, terms.right[k]]


@kernel
def _adapt(
    lead: int,
    steps: Array,
    start: int,
    count: int,
    terms: Terms,
    state: Filters,
    rule: Rule,
    residual: Array,
    parts: Array,
) -> None:
    weights, wanted = state.weights[lead], state.waiting[lead]
    peak = state.lead_levels.peak[lead]
    per_knee = 1 / (KNEE * max(peak, FLAT))
    for n in range(count):
        row = state.rows[n]
        estimate, energy = 0.0, 1.0
        for k in range(len(weights)):
            estimate += weights[k] * row[k]
            energy += steps[k] * row[k] * row[k]
        if len(parts) > 1:
            for order in range(len(terms.edges) - 1):
                part = 0.0
                for k in range(terms.edges[order], terms.edges[order + 1]):
                    part += weights[k] * row[k]
                parts[order, start + n, lead] = part
        else:
            parts[0, start + n, lead] = estimate
        error = wanted[n] - estimate
        if rule.normalised:
            limit = ARTEFACT * max(peak, abs(wanted[n]))
            if abs(estimate) > limit:  # an artefact in the reference must not reach the lead whole
                for order in range(len(parts)):
                    parts[order, start + n, lead] *= limit / abs(estimate)
                error = wanted[n] - math.copysign(limit, estimate)
            gain = min(max(error, -peak), peak) * (1 / energy if abs(wanted[n]) <= ARTEFACT * peak else 0.0)
            if rule.fourth:
                gain *= min(1.0, (error * per_knee) ** 2)
        elif abs(estimate) <= HUGE:
            gain = error**3 if rule.fourth else error
        else:  # the plain rule has diverged
            _restart(state, lead)
            for order in range(len(parts)):
                parts[order, start + n, lead] = 0.0
            error, gain = wanted[n], 0.0
        residual[start + n, lead] = error
        for k in range(len(weights)):
            weights[k] += gain * (steps[k] * row[k])


@kernel
def _follow_levels(terms: Terms, state: Filters, rule: Rule) -> None:
    """Sizes the steps to the references, and restarts the filters that no longer fit their lead."""
    levels = state.reference_levels
    if state.seen[0]:
        close_segment(levels, rule.segment)
        close_segment(state.lead_levels, rule.segment)
    groups = len(state.steps)
    width, members = len(levels.peak) // groups, len(state.weights) // groups
    for group in range(groups):
        for k in range(len(terms.rate)):
            column = group * width + terms.reference[k]
            peak = levels.peak[column]
            size = peak ** (terms.order[k] - 1)
            state.steps[group, k] = terms.rate[k] / (levels.power[column] * size**2) if peak > FLAT else 0.0
            for lead in range(group * members, (group + 1) * members):
                if abs(state.weights[lead, k]) * size * peak > RUNAWAY * state.lead_levels.peak[lead]:
                    _restart(state, lead)


@kernel
def _restart(state: Filters, lead: int) -> None:
    state.restarts[lead] += 1
    for k in range(state.weights.shape[1]):
        state.weights[lead, k] = 0.0


class GradientFilter(AdaptiveNode):
    """The part of a node that drives `run_filters`."""

    _parts: tuple[str, ...] = ("estimate",)

    @property
    def restarts(self) -> int:
        """How often weights were set back to zero: the plain rule diverged, or a lead's gain jumped."""
        return int(self._state.restarts.sum())

    def _prepare(
        self, leads: Stream, references: int, *, paired: bool, lag: int, rates: Sequence[float], fourth: bool
    ) -> dict[str, Stream]:
        """`lag` is the age of the newest reference sample that a row holds: negative to look ahead."""
        taps, normalised = self.settings.taps, self.settings.normalised
        require(1 <= taps <= MAX_TAPS, f"taps must be from 1 to {MAX_TAPS}")
        require(
            not paired or references == leads.width,
            f"paired needs one reference for each of the {leads.width} leads, and there are {references}",
        )
        self._groups = leads.width if paired else 1
        self._lookahead, self._memory = max(0, -lag), taps - 1 + max(0, lag)
        self._terms = lay_out(taps, references // self._groups, rates, normalised)
        warm_up = self._hold(leads.fs, leads.width, references)
        self._rule = Rule(fourth, normalised, self._segment)
        return dict.fromkeys(self.outputs, leads.delayed(self._lookahead, warm_up))

    def _start(self, *opening: Array) -> None:
        leads, references = opening
        count, rate = leads.shape[1], self._terms.rate
        self._state = Filters(
            weights=np.zeros((count, len(rate))),
            steps=np.tile(rate, (self._groups, 1)),
            line=np.zeros((self._groups, (self._memory + TILE) * references.shape[1] // self._groups)),
            waiting=np.zeros((count, self._lookahead + TILE)),
            rows=np.zeros((TILE, len(rate))),
            lead_levels=Levels.of(leads, self._segment),
            reference_levels=Levels.of(references, self._segment),
            seen=np.zeros(1, np.int64),
            restarts=np.zeros(count, np.int64),
        )
        self._early = self._lookahead  # outputs that would belong to the time before the first sample

    def _rewind(self) -> None:
        self._state.line.fill(0)
        self._state.waiting.fill(0)
        self._early = self._lookahead

    def _advance(self, *blocks: Array) -> dict[str, Any]:
        leads, references = blocks
        residual, parts = np.empty(leads.shape), np.zeros((len(self._parts), *leads.shape))
        run_filters(leads, references, self._terms, self._state, self._rule, residual, parts)
        if self._early:
            residual, parts = residual[self._early :], parts[:, self._early :]
            self._early = max(0, self._early - len(leads))
        return dict(zip(self._parts, parts, strict=True), residual=residual)

    def flush(self) -> dict[str, Any]:
        levels = self._state.lead_levels, self._state.reference_levels
        return self._finish(*(np.zeros((self._lookahead, len(level.peak))) for level in levels))
