"""The gradient filter behind the ANC bank and the Volterra nodes.

Each lead d is estimated from a row of terms x: delayed samples of its references, and their products.

    estimate = w . x        e = d - estimate        w += g(e) * steps * x

Plain rule: g(e) = e for LMS and e^3 for LMF, with fixed steps.
Normalised rule: the steps follow the references' levels, and

    g(e) = clip(e, peak) * min(1, (e / knee)^2) / (1 + x . steps * x)

where `peak` is the lead's usual peak, and the knee is a share of it for LMF and zero for LMS.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamfecg.graph import Array, Stream
from streamfecg.kernels.jit import kernel
from streamfecg.nodes.adaptive.adapting import (
    ARTEFACT,
    FLAT,
    GAIN_STEP,
    HUGE,
    AdaptiveNode,
    Levels,
    bounded,
    close_segment,
    require,
)
from streamfecg.nodes.adaptive.packs import LANES, add_square, aligned_zeros, load, repeated, store, total
from streamfecg.nodes.adaptive.volterra_terms import Terms, build_rows, lay_out

TILE = 64  # samples whose terms are built at a time
SPARE = TILE + LANES  # what a delay line holds beyond its memory
KNEE = 0.1  # of the lead's peak: normalised LMF is cubic in smaller errors and linear in larger ones
MAX_TAPS = 256


class Filters(NamedTuple):
    """A group of leads shares its references: all leads form one group, or each its own when paired."""

    weights: Array  # (leads, terms)
    gains: Array  # the update still to be made to each lead's weights is gain * direction
    directions: Array
    steps: Array  # (groups, terms)
    lines: Array  # (references, memory + SPARE): the delay lines, oldest sample first
    waiting: Array  # (leads, lookahead + SPARE): the leads, delayed to meet their references' future
    rows: Array  # (TILE, terms + LANES)
    lead_levels: Levels
    reference_levels: Levels
    seen: Array  # one count of samples
    restarts: Array  # for each lead


class GradientRule(NamedTuple):
    fourth: bool
    normalised: bool
    segment: int


@kernel
def run_filters(
    leads: Array, references: Array, terms: Terms, state: Filters, rule: GradientRule, residual: Array, parts: Array
) -> None:
    """Writes the residual, and the estimate into `parts`: (1, samples, leads), or one layer for each order."""
    groups = len(state.steps)
    width, members = references.shape[1] // groups, leads.shape[1] // groups
    start = 0
    while start < len(leads):
        position = state.seen[0] % rule.segment
        if rule.normalised and position == 0:
            _follow_levels(terms, state, rule)
        count = min(TILE, len(leads) - start, rule.segment - position)
        _append(references, start, count, state.lines, state.reference_levels)
        _append(leads, start, count, state.waiting, state.lead_levels)
        for group in range(groups):
            build_rows(state.lines, group * width, width, count, terms, state.rows)
            for lead in range(group * members, (group + 1) * members):
                _adapt(lead, state.steps[group], start, count, terms, state, rule, residual, parts)
        _shift(state.lines, count)
        _shift(state.waiting, count)
        state.seen[0] += count
        start += count


@kernel
def _append(block: Array, start: int, count: int, lines: Array, levels: Levels) -> None:
    """Adds samples to each column's delay line, and measures them."""
    for column in range(len(lines)):
        fresh = lines[column, lines.shape[1] - SPARE :]
        peak, power = levels.peaks[column, 0], levels.powers[column, 0]
        for n in range(count):
            fresh[n] = value = bounded(block[start + n, column])
            peak, power = max(peak, abs(value)), add_square(power, value)
        levels.peaks[column, 0], levels.powers[column, 0] = peak, power


@kernel
def _shift(lines: Array, by: int) -> None:
    for column in range(len(lines)):
        for k in range(lines.shape[1] - SPARE):
            lines[column, k] = lines[column, k + by]


@kernel
def _adapt(
    lead: int,
    steps: Array,
    start: int,
    count: int,
    terms: Terms,
    state: Filters,
    rule: GradientRule,
    residual: Array,
    parts: Array,
) -> None:
    weights, direction, gain = state.weights[lead], state.directions[lead], state.gains[lead]
    wanted, edges, peak = state.waiting[lead], terms.edges, state.lead_levels.peak[lead]
    knee_squared = (KNEE * peak) ** 2
    for n in range(count):
        row = state.rows[n]
        estimate, energy = update_and_filter(weights, gain, direction, steps, row)
        error = wanted[n] - estimate
        kept = 1.0  # the share of the estimate that is subtracted
        if rule.normalised:
            gain = min(max(error, -peak), peak)
            damping = 1 + energy
            if rule.fourth:
                gain *= min(error * error, knee_squared)
                damping *= knee_squared
            gain *= 1 / damping if abs(wanted[n]) <= ARTEFACT * peak and peak > FLAT else 0.0
            limit = ARTEFACT * max(peak, abs(wanted[n]))
            if abs(estimate) > limit:  # an artefact in the reference must not reach the lead whole
                kept = limit / abs(estimate)
        elif abs(estimate) <= HUGE:
            gain = error**3 if rule.fourth else error
        else:  # the plain rule has diverged
            _restart(state, lead)
            estimate, gain = 0.0, 0.0
        estimate *= kept
        residual[start + n, lead] = wanted[n] - estimate
        for order in range(1, min(len(parts), len(edges) - 1)):
            parts[order, start + n, lead] = part = kept * _dot(weights, row, edges[order], edges[order + 1])
            estimate -= part
        parts[0, start + n, lead] = estimate
    state.gains[lead] = gain


@kernel
def update_and_filter(weights: Array, gain: float, direction: Array, steps: Array, row: Array) -> tuple[float, float]:
    """Makes the last sample's update, w += gain * direction, and returns w . x and x . steps * x for this one.

    Taking w . x as (old w) . x + gain * (direction . x) lets the sums start before the gain is known.
    """
    before = change = energy = repeated(0.0)
    for k in range(0, len(weights), LANES):
        x, w, old = load(row, k), load(weights, k), load(direction, k)
        new = load(steps, k) * x
        before += w * x
        change += old * x
        energy += new * x
        store(weights, k, w + repeated(gain) * old)
        store(direction, k, new)
    return total(before) + gain * total(change), total(energy)


@kernel
def _dot(left: Array, right: Array, start: int, stop: int) -> float:
    sums = repeated(0.0)
    for k in range(start, stop, LANES):
        sums += load(left, k) * load(right, k)
    return total(sums)


@kernel
def _follow_levels(terms: Terms, state: Filters, rule: GradientRule) -> None:
    """Sizes the steps to the references, and restarts the filters that no longer fit their lead."""
    references, leads = state.reference_levels, state.lead_levels
    if state.seen[0]:
        close_segment(references, rule.segment)
        close_segment(leads, rule.segment)
    groups = len(state.steps)
    width, members = len(references.peak) // groups, len(state.weights) // groups
    for group in range(groups):
        for k in range(len(terms.rate)):
            column = group * width + terms.reference[k]
            peak = references.peak[column]
            size = peak ** (terms.order[k] - 1)
            state.steps[group, k] = terms.rate[k] / (references.power[column] * size**2) if peak > FLAT else 0.0
        for lead in range(group * members, (group + 1) * members):
            # Weights learned at a higher gain would take minutes to fade where the reference is weak.
            fall = leads.former_peak[lead] / leads.peak[lead]
            for column in range(group * width, (group + 1) * width):
                former = references.former_peak[column]
                if former > FLAT and max(fall, 1.0) * references.peak[column] > GAIN_STEP * former:
                    _restart(state, lead)
                    break


@kernel
def _restart(state: Filters, lead: int) -> None:
    state.restarts[lead] += 1
    state.gains[lead] = 0.0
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
        warm_up = self._hold(leads.fs, [leads.width, references], self.settings.rehearsals)
        self._rule = GradientRule(fourth, normalised, self._segment)
        return dict.fromkeys(self.outputs, leads.delayed(self._lookahead, warm_up))

    def _start(self, *opening: Array) -> None:
        leads, references = opening
        count, rate = leads.shape[1], self._terms.rate
        self._state = Filters(
            weights=aligned_zeros(count, len(rate)),
            gains=np.zeros(count),
            directions=aligned_zeros(count, len(rate)),
            steps=aligned_zeros(self._groups, len(rate)),
            lines=np.zeros((references.shape[1], self._memory + SPARE)),
            waiting=np.zeros((count, self._lookahead + SPARE)),
            rows=aligned_zeros(TILE, len(rate) + LANES),
            lead_levels=Levels.of(leads, self._segment),
            reference_levels=Levels.of(references, self._segment),
            seen=np.zeros(1, np.int64),
            restarts=np.zeros(count, np.int64),
        )
        self._state.steps[:] = rate
        self._early = self._lookahead  # outputs that would belong to the time before the first sample

    def _rewind(self) -> None:
        self._state.lines.fill(0)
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
