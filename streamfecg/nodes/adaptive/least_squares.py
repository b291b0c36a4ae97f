"""The ANC bank's recursive least-squares rule, solved a few samples at a time.

With x a row of delayed references and d a lead, both without their drift, and sums that fade:

    R = sum of c x x'        p = sum of c x d        w = inv(R) p

What is left of the mother has parts of very different sizes. A gradient rule that is slow enough to spare the fetus
takes minutes over the small ones; this rule learns all at one speed. The weight c is the inverse of the references'
usual power, and less for an outlier, so that a burst in a reference is forgotten as soon as anything else.
"""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.cholesky import factorise, solve
from streamfecg.kernels.dsp import TINY, clip
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import Four, Lanes, any_of, fours, padded, root, where
from streamfecg.kernels.state import State
from streamfecg.nodes.adaptive.adapting import ARTEFACT, drift_step, flushed, without_drift

SOLVE_EVERY_S = 0.1  # longer than a fetal QRS, so that the weights cannot follow one
OUTLIER = 30.0  # a row with this many times the usual power counts half
LOADING = 1e-3  # keeps the weights of references that repeat each other small
MAX_WEIGHTS = 256  # for each lead: the cost of a sample grows with their square


class LeastSquares(State):
    """The last axis of each array but `factor` is padded, and has the leads. Those that share references share R."""

    weights: Array  # (terms, leads); the terms are each reference's taps, the oldest first
    covariance: Array  # (terms, terms, groups): R, the lower triangle
    cross: Array  # (terms, leads): p
    sharp: Array  # (terms, leads): the row without its drift
    row_drift: Array
    lead_drift: Array
    usual_power: Array  # of a row
    factor: Array
    leads: int
    taps: int
    paired: bool
    period: int  # samples between solutions
    kept: float  # the share of the sums that outlasts a period
    drift_step: float


def least_squares(leads: int, paired: bool, terms: int, taps: int, fs: float, memory_s: float) -> LeastSquares:
    period = max(1, round(SOLVE_EVERY_S * fs))
    weights, cross, sharp, row_drift = np.zeros((4, terms, padded(leads)))
    return LeastSquares(
        weights,
        np.zeros((terms, terms, padded(leads if paired else 1))),
        cross,
        sharp,
        row_drift,
        np.zeros(padded(leads)),
        np.zeros(padded(leads)),
        np.zeros((terms, terms)),
        leads,
        taps,
        paired,
        period,
        math.exp(-period / (memory_s * fs)),
        drift_step(fs),
    )


@helper
def filter_and_gather(
    state: LeastSquares, lines: Array, wanted: Array, peaks: Array, count: int, estimates: Array
) -> None:
    """Writes `count` rows of `estimates` from the references' delay `lines`, and adds those samples to the sums."""
    x, owns_covariance = state.sharp, True
    for four in fours(state.leads):
        usual_power, peak = state.usual_power[four], ARTEFACT * peaks[four]
        for n in range(count):
            estimates[n, four], expected, power = _filter(state, lines, n, four)
            d = without_drift(state.lead_drift, four, wanted[n, four], state.drift_step)
            if any_of(abs(d) > peak):
                # A lead may exceed its usual peak as far as its references do; more than that is its own artefact.
                limit = peak * root(1 + power / (usual_power + TINY))
                d = clip(d, -limit, limit)
            # A lead that is out agrees with its weights, so that they are kept for its return.
            d = where(wanted[n, four] == 0, expected, d)
            counts = 1 / (OUTLIER * usual_power + power + TINY)
            for k in range(len(x)):
                counted = counts * x[k, four]
                state.cross[k, four] += counted * d
                for j in range(k + 1 if owns_covariance else 0):
                    state.covariance[k, j, four] += counted * x[j, four]
        owns_covariance = state.paired


@helper
def _filter(state: LeastSquares, lines: Array, n: int, four: Four) -> tuple[Lanes, Lanes, Lanes]:
    """Sets `sharp` to row n. Returns the estimate, the same without the drift, and the power of `sharp`."""
    estimate = expected = power = 0.0
    reference = tap = 0
    for k in range(len(state.sharp)):
        x = lines[n + tap, four] if state.paired else lines[n + tap, reference]
        state.sharp[k, four] = sharp = without_drift(state.row_drift[k], four, x, state.drift_step)
        estimate += state.weights[k, four] * x
        expected += state.weights[k, four] * sharp
        power += sharp * sharp
        tap += 1
        if tap == state.taps:
            reference, tap = reference + 1, 0
    return estimate, expected, power


@helper
def solve_and_fade(state: LeastSquares) -> None:
    for lead in range(state.leads):
        if state.paired or lead == 0:
            factorise(state.covariance[:, :, lead], LOADING, state.factor)
        solve(state.factor, state.cross[:, lead], state.weights[:, lead])
    for k in range(len(state.covariance)):
        _fade(state.covariance[k], state.kept)
    _fade(state.cross, state.kept)


@helper
def _fade(sums: Array, kept: float) -> None:
    for k in range(len(sums)):
        for four in fours(sums.shape[1]):
            sums[k, four] = flushed(kept * sums[k, four])
