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
from streamfecg.kernels.dsp import clip, finite
from streamfecg.kernels.jit import as_block, block_kernel, helper
from streamfecg.kernels.lanes import LANES, fours, larger, padded, read, sum_of, where, write
from streamfecg.kernels.state import State
from streamfecg.nodes.adaptive.adapting import (
    ARTEFACT,
    FLAT,
    GAIN_STEP,
    HUGE,
    AdaptiveNode,
    Levels,
    add_to_segment,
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
RESIDUAL, ESTIMATE = range(2)  # the planes of the kernel's output; those of any higher orders follow


class Filters(State):
    """A group of leads shares its references: all leads form one group, or each its own when paired.

    The last axis of each matrix is padded.
    """

    terms: Terms
    weights: Array  # (leads, terms), under a gradient rule
    gains: Array  # the update still to be made to each lead's weights is gain * direction
    directions: Array
    steps: Array  # (groups, terms)
    lines: Array  # (memory + TILE, references): the delay lines, oldest sample first
    waiting: Array  # (lookahead + TILE, leads): the leads, delayed to meet their references' future
    line: Array  # room for one delay line
    rows: Array  # (TILE, terms); what lies in the padding meets weights and steps of 0
    estimates: Array  # (parts, TILE, leads): the whole estimate, then any higher orders that are wanted apart
    lead_levels: Levels
    reference_levels: Levels
    seen: Array  # one count of samples
    restarts: Array  # for each lead
    sums: LeastSquares  # empty under a gradient rule
    guard: Guard
    members: int  # leads in a group
    references: int  # of a group
    segment: int
    fourth: bool
    normalised: bool
    least_squares: bool


@block_kernel
def run_filters(state: Filters, leads: Array, references: Array, out: Array) -> None:
    start = 0
    while start < len(leads):
        into_segment, into_period = state.seen[0] % state.segment, state.seen[0] % state.sums.period
        if state.normalised and not into_segment:
            _follow_levels(state)
        count = min(min(TILE, len(leads) - start), state.segment - into_segment)
        if state.least_squares:
            if not into_period:
                solve_and_fade(state.sums)
            count = min(count, state.sums.period - into_period)
        _append(references, start, count, state.lines, state.reference_levels)
        _append(leads, start, count, state.waiting, state.lead_levels)
        if state.least_squares:
            filter_and_gather(state.sums, state.lines, state.waiting, state.lead_levels.peak, count, state.estimates[0])
        else:
            for group in range(len(state.steps)):
                build_rows(
                    state.lines, group * state.references, state.references, count, state.terms, state.line, state.rows
                )
                for lead in range(group * state.members, (group + 1) * state.members):
                    _adapt(state, lead, state.steps[group], count)
        _subtract(state, start, count, out)
        _shift(state.lines, count)
        _shift(state.waiting, count)
        state.seen[0] += count
        start += count


@helper
def _append(block: Array, start: int, count: int, lines: Array, levels: Levels) -> None:
    """Adds samples to each column's delay line, and measures them. A missing sample counts as zero."""
    for four in fours(block.shape[1]):
        for n in range(count):
            lines[len(lines) - TILE + n, four] = x = finite(read(block, start + n, four))
            add_to_segment(levels, four, x)


@helper
def _subtract(state: Filters, start: int, count: int, out: Array) -> None:
    """Writes one tile of the output. Where higher orders have planes, ESTIMATE is left with the first."""
    for four in fours(out.shape[2]):
        for n in range(count):
            lead, estimate = state.waiting[n, four], state.estimates[0, n, four]
            if state.guard.step:
                estimate = restrain(state.guard, four, lead, estimate)
            write(out[RESIDUAL], start + n, four, lead - estimate)
            for order in range(1, len(state.estimates)):
                write(out[ESTIMATE + order], start + n, four, state.estimates[order, n, four])
                estimate -= state.estimates[order, n, four]
            write(out[ESTIMATE], start + n, four, estimate)


@helper
def _shift(lines: Array, by: int) -> None:
    for four in fours(lines.shape[1]):
        for k in range(len(lines) - TILE):
            lines[k, four] = lines[k + by, four]


@helper
def _adapt(state: Filters, lead: int, steps: Array, count: int) -> None:
    """Makes one lead's estimates by a gradient rule."""
    weights, direction, gain = state.weights[lead], state.directions[lead], state.gains[lead]
    terms, peak = state.terms, state.lead_levels.peak[lead]
    knee_squared = KNEE * peak * KNEE * peak
    for n in range(count):
        row, wanted = state.rows[n], state.waiting[n, lead]
        estimate, energy = update_and_filter(weights, gain, direction, steps, row)
        error = wanted - estimate
        kept = 1.0  # the share of the estimate that is subtracted
        if state.normalised:
            gain = clip(error, -peak, peak)
            damping = 1 + energy
            if state.fourth:
                gain *= min(error * error, knee_squared)
                damping *= knee_squared
            gain *= 1 / damping if abs(wanted) <= ARTEFACT * peak and peak > FLAT else 0.0
            limit = ARTEFACT * max(peak, abs(wanted))
            if abs(estimate) > limit:  # an artefact in the reference must not reach the lead whole
                kept = limit / abs(estimate)
        elif abs(estimate) <= HUGE:
            gain = error * error * error if state.fourth else error
        else:  # the plain rule has diverged
            _restart(state, lead)
            estimate = gain = 0.0
        state.estimates[0, n, lead] = kept * estimate
        for order in range(1, min(len(state.estimates), terms.orders)):
            part = 0.0
            for four in fours(len(weights)):
                part += where(terms.order[four] == order + 1, weights[four] * row[four], 0.0)
            state.estimates[order, n, lead] = kept * sum_of(part)
    state.gains[lead] = gain


@helper
def update_and_filter(weights: Array, gain: float, direction: Array, steps: Array, row: Array) -> tuple[float, float]:
    """Makes the last sample's update, w += gain * direction, and returns w . x and x . steps * x for this one.

    Taking w . x as (old w) . x + gain * (direction . x) lets the sums start before the gain is known.
    """
    before = change = energy = 0.0
    for four in fours(len(weights)):
        x, w, old = row[four], weights[four], direction[four]
        direction[four] = new = steps[four] * x
        weights[four] = w + gain * old
        before += w * x
        change += old * x
        energy += new * x
    return sum_of(before) + gain * sum_of(change), sum_of(energy)


@helper
def _follow_levels(state: Filters) -> None:
    """Sizes the rule to the references, and restarts the filters that no longer fit their lead."""
    terms, references, leads = state.terms, state.reference_levels, state.lead_levels
    if state.seen[0]:
        close_segment(references, state.segment)
        close_segment(leads, state.segment)
    for lead in range(len(state.weights)):
        first = lead // state.members * state.references
        fall = larger(leads.former_peak[lead] / leads.peak[lead], 1.0)
        power = peak = 0.0
        jumped = False
        for column in range(first, first + state.references):
            power += references.power[column]
            peak = larger(peak, references.peak[column])
            former = references.former_peak[column]
            jumped |= (former > FLAT) & (fall * references.peak[column] > GAIN_STEP * former)
        state.sums.usual_power[lead] = terms.taps * power
        state.guard.trusted[lead] = peak >= state.guard.min_reference * leads.peak[lead]
        if jumped and not state.least_squares:
            # Weights learned at a higher gain would take minutes to fade where the reference is weak.
            _restart(state, lead)
    for group in range(len(state.steps)):
        for k in range(len(terms.rate)):
            column = group * state.references + terms.reference[k]
            peak, power = references.peak[column], references.power[column]
            for _ in range(1, int(terms.order[k])):
                power *= peak * peak
            state.steps[group, k] = where(peak > FLAT, terms.rate[k] / power, 0.0)


@helper
def _restart(state: Filters, lead: int) -> None:
    state.restarts[lead] += 1
    state.gains[lead] = 0.0
    for four in fours(state.weights.shape[1]):
        state.weights[lead, four] = 0.0


class AdaptiveFilter(AdaptiveNode):
    """The part of a node that drives `run_filters`."""

    _parts = 1  # the planes that the estimate is split into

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
        self._fs, self._rule = leads.fs, rule
        self._groups = leads.width if paired else 1
        self._lookahead, self._memory = max(0, -lag), taps - 1 + max(0, lag)
        self._terms = lay_out(taps, references // self._groups, rates, normalised)
        self._solved = len(self._terms.rate) if rule == "rls" else 0
        require(self._solved <= MAX_WEIGHTS, f"the rule 'rls' takes at most {MAX_WEIGHTS} weights; use fewer taps")
        warm_up = self._hold(leads.fs, [leads.width, references], self.settings.rehearsals)
        return dict.fromkeys(self.outputs, leads.delayed(self._lookahead, warm_up))

    def _guard(self, leads: int) -> Guard:
        return guard(leads, self._fs, memory_s=0.0, min_reference=0.0)

    def _start(self, *opening: Array) -> None:
        leads, references = opening
        count, rate = leads.shape[1], self._terms.rate
        columns, terms = padded(count), padded(len(rate))
        self._state = Filters(
            terms=self._terms,
            weights=np.zeros((count, terms)),
            gains=np.zeros(count),
            directions=np.zeros((count, terms)),
            steps=np.zeros((self._groups, terms)),
            lines=np.zeros((self._memory + TILE, padded(references.shape[1]))),
            waiting=np.zeros((self._lookahead + TILE, columns)),
            line=np.zeros(self._memory + TILE + LANES),
            rows=np.zeros((TILE, terms + LANES)),
            estimates=np.zeros((self._parts, TILE, columns)),
            lead_levels=Levels.of(leads, self._segment),
            reference_levels=Levels.of(references, self._segment),
            seen=np.zeros(1, np.int64),
            restarts=np.zeros(count, np.int64),
            sums=least_squares(
                count, self._groups > 1, self._solved, self._terms.taps, self._fs, self.settings.adapt_s
            ),
            guard=self._guard(count),
            members=count // self._groups,
            references=references.shape[1] // self._groups,
            segment=self._segment,
            fourth=self._rule == "lmf",
            normalised=self.settings.normalised,
            least_squares=self._rule == "rls",
        )
        self._state.steps[:, : len(rate)] = rate
        self._early = self._lookahead  # outputs that would belong to the time before the first sample

    def _rewind(self) -> None:
        self._state.lines.fill(0)
        self._state.waiting.fill(0)
        self._early = self._lookahead

    def _advance(self, leads: Array, references: Array) -> dict[str, Any]:
        rows, (width, reference_width) = len(leads), self._widths
        out = np.empty((1 + self._parts, rows, width))
        run_filters(self._state, as_block(leads, (rows, width)), as_block(references, (rows, reference_width)), out)
        if self._early:
            out = out[:, self._early :]
            self._early = max(0, self._early - rows)
        return self._named(out)

    def _named(self, out: Array) -> dict[str, Any]:
        return {"residual": out[RESIDUAL], "estimate": out[ESTIMATE]}

    def flush(self) -> dict[str, Any]:
        return self._finish(*(np.zeros((self._lookahead, width)) for width in self._widths))
