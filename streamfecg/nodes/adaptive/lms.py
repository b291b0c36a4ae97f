"""The adaptive filter behind the ANC bank and the Volterra nodes.

Each lead d is estimated from a row of terms x: delayed samples of its references, and their products.

    estimate = w . x        e = d - estimate        w += g(e) * steps * x

Plain rule: g(e) = e for LMS and e^3 for LMF, with fixed steps.
Normalised rule: the steps follow the references' levels, and

    g(e) = clip(e, peak) * min(1, (e / knee)^2) / (1 + x . steps * x)

where `peak` is the lead's usual peak, and the knee is a share of it for LMF and zero for LMS.
The least-squares rule is in least_squares.py, and the guard on what is subtracted in guard.py.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamfecg.graph import Array, Stream
from streamfecg.kernels.dsp import dot
from streamfecg.kernels.jit import as_block, block_kernel, helper, kernel
from streamfecg.kernels.state import State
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
from streamfecg.nodes.adaptive.guard import Guard, guard, restrain
from streamfecg.nodes.adaptive.least_squares import (
    MAX_WEIGHTS,
    LeastSquares,
    filter_and_gather,
    least_squares,
    solve_and_fade,
)
from streamfecg.nodes.adaptive.volterra_terms import Terms, build_rows, lay_out

TILE = 64  # samples whose terms are built at a time
KNEE = 0.1  # of the lead's peak: normalised LMF is cubic in smaller errors and linear in larger ones
MAX_TAPS = 256


class Filters(State):
    """A group of leads shares its references: all leads form one group, or each its own when paired."""

    weights: Array  # (leads, terms)
    gains: Array  # the update still to be made to each lead's weights is gain * direction
    directions: Array
    steps: Array  # (groups, terms)
    lines: Array  # (references, memory + TILE): the delay lines, oldest sample first
    waiting: Array  # (leads, lookahead + TILE): the leads, delayed to meet their references' future
    rows: Array  # (TILE, terms)
    lead_levels: Levels
    reference_levels: Levels
    seen: Array  # one count of samples
    restarts: Array  # for each lead
    sums: LeastSquares  # empty under a gradient rule
    guard: Guard


class FilterRule(State):
    fourth: bool
    normalised: bool
    least_squares: bool
    segment: int


@block_kernel
def run_filters(
    leads: Array, references: Array, terms: Terms, state: Filters, rule: FilterRule, residual: Array, parts: Array
) -> None:
    """Writes the residual, and the estimate into `parts`: (1, samples, leads), or one layer for each order."""
    start = 0
    while start < len(leads):
        seen = state.seen[0]
        if rule.normalised and seen % rule.segment == 0:
            _follow_levels(terms, state, rule)
        count = min(TILE, len(leads) - start, rule.segment - seen % rule.segment)
        if rule.least_squares:
            if seen % state.sums.period == 0:
                solve_and_fade(state.sums, state.weights)
            count = min(count, state.sums.period - seen % state.sums.period)
        _append(references, start, count, state.lines, state.reference_levels)
        _append(leads, start, count, state.waiting, state.lead_levels)
        for group in range(len(state.steps)):
            _filter_group(group, terms, state, rule, residual[start : start + count], parts[:, start : start + count])
        _shift(state.lines, count)
        _shift(state.waiting, count)
        state.seen[0] += count
        start += count


@helper
def _filter_group(group: int, terms: Terms, state: Filters, rule: FilterRule, residual: Array, parts: Array) -> None:
    """Filters one tile."""
    width, members = len(state.lines) // len(state.steps), len(state.weights) // len(state.steps)
    build_rows(state.lines, group * width, width, len(residual), terms, state.rows)
    row_power = reference_peak = 0.0
    for column in range(group * width, (group + 1) * width):
        row_power += terms.taps * state.reference_levels.power[column]
        reference_peak = max(reference_peak, state.reference_levels.peak[column])
    peaks = state.lead_levels.peak
    if rule.least_squares:
        filter_and_gather(state.sums, group, state.rows, row_power, state.waiting, peaks, state.weights, parts[0])
    for lead in range(group * members, (group + 1) * members):
        if not rule.least_squares:
            _adapt(lead, state.steps[group], terms, state, rule, parts)
        if state.guard.step:
            trusted = reference_peak >= state.guard.min_reference * peaks[lead]
            restrain(state.guard, lead, trusted, state.waiting[lead], parts[0, :, lead])
        for n in range(len(residual)):
            residual[n, lead] = state.waiting[lead, n] - parts[0, n, lead]
        for order in range(1, len(parts)):
            for n in range(len(residual)):
                parts[0, n, lead] -= parts[order, n, lead]


@helper
def _append(block: Array, start: int, count: int, lines: Array, levels: Levels) -> None:
    """Adds samples to each column's delay line, and measures them."""
    for column in range(len(lines)):
        fresh = lines[column, lines.shape[1] - TILE :]
        for n in range(count):
            fresh[n] = value = bounded(block[start + n, column])
            levels.peaks[column, 0] = max(levels.peaks[column, 0], abs(value))
            levels.powers[column, 0] += value * value


@helper
def _shift(lines: Array, by: int) -> None:
    for column in range(len(lines)):
        for k in range(lines.shape[1] - TILE):
            lines[column, k] = lines[column, k + by]


@helper
def _adapt(lead: int, steps: Array, terms: Terms, state: Filters, rule: FilterRule, parts: Array) -> None:
    """A gradient rule. Writes the whole estimate in the first layer of `parts`, and its higher orders in the rest."""
    weights, direction, gain = state.weights[lead], state.directions[lead], state.gains[lead]
    wanted, edges, peak = state.waiting[lead], terms.edges, state.lead_levels.peak[lead]
    knee_squared = (KNEE * peak) ** 2
    for n in range(parts.shape[1]):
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
        parts[0, n, lead] = kept * estimate
        for order in range(1, min(len(parts), len(edges) - 1)):
            own = slice(edges[order], edges[order + 1])
            parts[order, n, lead] = kept * dot(weights[own], row[own])
    state.gains[lead] = gain


@kernel
def update_and_filter(weights: Array, gain: float, direction: Array, steps: Array, row: Array) -> tuple[float, float]:
    """Makes the last sample's update, w += gain * direction, and returns w . x and x . steps * x for this one.

    Taking w . x as (old w) . x + gain * (direction . x) lets the sums start before the gain is known.
    """
    before = change = energy = 0.0
    for k in range(len(weights)):
        x, w, old = row[k], weights[k], direction[k]
        new = steps[k] * x
        before += w * x
        change += old * x
        energy += new * x
        weights[k] = w + gain * old
        direction[k] = new
    return before + gain * change, energy


@helper
def _follow_levels(terms: Terms, state: Filters, rule: FilterRule) -> None:
    """Sizes the steps to the references, and restarts the filters that no longer fit their lead."""
    references, leads = state.reference_levels, state.lead_levels
    if state.seen[0]:
        close_segment(references, rule.segment)
        close_segment(leads, rule.segment)
    if rule.least_squares:
        return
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


@helper
def _restart(state: Filters, lead: int) -> None:
    state.restarts[lead] += 1
    state.gains[lead] = 0.0
    for k in range(state.weights.shape[1]):
        state.weights[lead, k] = 0.0


class AdaptiveFilter(AdaptiveNode):
    """The part of a node that drives `run_filters`."""

    _parts: tuple[str, ...] = ("estimate",)

    @property
    def restarts(self) -> int:
        """How often weights were set back to zero: the plain rule diverged, or a lead's gain jumped."""
        return int(self._state.restarts.sum())

    def _prepare(
        self, leads: Stream, references: int, *, paired: bool, lag: int, rates: Sequence[float], rule: str
    ) -> dict[str, Stream]:
        """`lag` is the age of the newest reference sample that a row holds: negative to look ahead."""
        taps, normalised = self.settings.taps, self.settings.normalised
        require(1 <= taps <= MAX_TAPS, f"taps must be from 1 to {MAX_TAPS}")
        require(
            not paired or references == leads.width,
            f"paired needs one reference for each of the {leads.width} leads, and there are {references}",
        )
        self._fs = leads.fs
        self._groups = leads.width if paired else 1
        self._lookahead, self._memory = max(0, -lag), taps - 1 + max(0, lag)
        self._terms = lay_out(taps, references // self._groups, rates, normalised)
        self._solved = len(self._terms.rate) if rule == "rls" else 0
        require(self._solved <= MAX_WEIGHTS, f"the rule 'rls' takes at most {MAX_WEIGHTS} weights; use fewer taps")
        warm_up = self._hold(leads.fs, [leads.width, references], self.settings.rehearsals)
        self._rule = FilterRule(rule == "lmf", normalised, rule == "rls", self._segment)
        return dict.fromkeys(self.outputs, leads.delayed(self._lookahead, warm_up))

    def _guard(self, leads: int) -> Guard:
        return guard(leads, self._fs, memory_s=0.0, min_reference=0.0)

    def _start(self, *opening: Array) -> None:
        leads, references = opening
        count, rate = leads.shape[1], self._terms.rate
        self._state = Filters(
            weights=np.zeros((count, len(rate))),
            gains=np.zeros(count),
            directions=np.zeros((count, len(rate))),
            steps=np.zeros((self._groups, len(rate))),
            lines=np.zeros((references.shape[1], self._memory + TILE)),
            waiting=np.zeros((count, self._lookahead + TILE)),
            rows=np.zeros((TILE, len(rate))),
            lead_levels=Levels.of(leads, self._segment),
            reference_levels=Levels.of(references, self._segment),
            seen=np.zeros(1, np.int64),
            restarts=np.zeros(count, np.int64),
            sums=least_squares(self._groups, count, self._solved, self._fs, self.settings.adapt_s),
            guard=self._guard(count),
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
        run_filters(as_block(leads), as_block(references), self._terms, self._state, self._rule, residual, parts)
        if self._early:
            residual, parts = residual[self._early :], parts[:, self._early :]
            self._early = max(0, self._early - len(leads))
        return dict(zip(self._parts, parts, strict=True), residual=residual)

    def flush(self) -> dict[str, Any]:
        levels = self._state.lead_levels, self._state.reference_levels
        return self._finish(*(np.zeros((self._lookahead, len(level.peak))) for level in levels))
