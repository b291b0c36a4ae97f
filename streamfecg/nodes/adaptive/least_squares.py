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
from streamfecg.kernels.dsp import TINY, clip, dot
from streamfecg.kernels.jit import helper
from streamfecg.kernels.state import State
from streamfecg.nodes.adaptive.adapting import ARTEFACT, drift_step, flushed

SOLVE_EVERY_S = 0.1  # longer than a fetal QRS, so that the weights cannot follow one
OUTLIER = 30.0  # a row with this many times the usual power counts half
LOADING = 1e-3  # keeps the weights of references that repeat each other small
MAX_WEIGHTS = 256  # for each lead: the cost of a sample grows with their square


class LeastSquares(State):
    covariance: Array  # (groups, terms, terms): R, the lower triangle
    cross: Array  # (leads, terms): p
    row_drift: Array  # (groups, terms)
    lead_drift: Array
    sharp: Array  # a row without its drift; this and the next are scratch
    factor: Array
    period: int  # samples between solutions
    kept: float  # the share of the sums that outlasts a period
    drift_step: float


def least_squares(groups: int, leads: int, terms: int, fs: float, memory_s: float) -> LeastSquares:
    period = max(1, round(SOLVE_EVERY_S * fs))
    return LeastSquares(
        np.zeros((groups, terms, terms)),
        np.zeros((leads, terms)),
        np.zeros((groups, terms)),
        np.zeros(leads),
        np.zeros(terms),
        np.zeros((terms, terms)),
        period,
        math.exp(-period / (memory_s * fs)),
        drift_step(fs),
    )


@helper
def filter_and_gather(
    state: LeastSquares,
    group: int,
    rows: Array,
    usual_power: float,
    wanted: Array,
    peaks: Array,
    weights: Array,
    estimates: Array,
) -> None:
    """Writes the `estimates` of a group's leads from `rows`, and adds the rows to the sums."""
    covariance, drift, x = state.covariance[group], state.row_drift[group], state.sharp
    members = len(weights) // len(state.covariance)
    for n in range(len(estimates)):
        row, power = rows[n], 0.0
        for k in range(len(x)):
            x[k] = row[k] - drift[k]
            drift[k] = flushed(drift[k] + state.drift_step * x[k])
            power += x[k] * x[k]
        counts = 1 / (OUTLIER * usual_power + power + TINY)
        for k in range(len(x)):
            for j in range(k + 1):
                covariance[k, j] += counts * x[k] * x[j]
        # A lead may exceed its usual peak as far as its references do; more than that is its own artefact.
        excess = ARTEFACT * math.sqrt(1 + power / (usual_power + TINY))
        for lead in range(group * members, (group + 1) * members):
            estimates[n, lead] = dot(weights[lead], row)
            d = wanted[lead, n] - state.lead_drift[lead]
            state.lead_drift[lead] = flushed(state.lead_drift[lead] + state.drift_step * d)
            # A lead that is out agrees with its weights, so that they are kept for its return.
            d = clip(d, -excess * peaks[lead], excess * peaks[lead]) if wanted[lead, n] else dot(weights[lead], x)
            for k in range(len(x)):
                state.cross[lead, k] += counts * d * x[k]


@helper
def solve_and_fade(state: LeastSquares, weights: Array) -> None:
    members = len(weights) // len(state.covariance)
    for group in range(len(state.covariance)):
        factorise(state.covariance[group], LOADING, state.factor)
        for lead in range(group * members, (group + 1) * members):
            solve(state.factor, state.cross[lead], weights[lead])
    for sums in (state.covariance.reshape(-1), state.cross.reshape(-1)):
        for k in range(len(sums)):
            sums[k] = flushed(state.kept * sums[k])
