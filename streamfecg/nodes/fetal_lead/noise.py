"""The leads' covariance, around each moment and over the long run, and the weights that are quietest in it."""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.cholesky import factorise, solve
from streamfecg.kernels.dsp import TINY, dot
from streamfecg.kernels.jit import helper
from streamfecg.kernels.state import State
from streamfecg.nodes.adaptive.adapting import flushed

HOP_S = 0.1  # new weights are found this often
AHEAD, BEHIND = 2, 6  # hops in the local covariance. A railing lead is known to be lost only 0.15 s late
LONG_RUN_S = 8.0
LONG_RUN_SHARE = 0.5  # for up to four leads; more leads need more samples than the local window has
BURST = 3.0  # a hop adds at most this many times a lead's usual power to the long run
OUTLIER = 4.0  # standard deviations: a sample further out counts as if it were here
LOADING = 1e-3  # keeps the weights of leads that repeat each other small
MISMATCH = 0.5  # of the fetal power, added to each lead's noise
MAX_BOOST = 3.0  # of the best lead left, when a better one is lost
WINDOW = np.concatenate([np.arange(1, AHEAD + 1) / AHEAD, np.arange(BEHIND, 0, -1) / BEHIND])  # the newest hop first
WINDOW /= WINDOW.sum()


class Noise(State):
    """Covariances are (leads, leads), and only their lower triangles are kept."""

    hops: Array  # a ring of each hop's covariance
    long_run: Array
    whole_for: Array  # for each lead, the hops in a row in which it lost no sample
    factor: Array


def noise(usual_power: Array) -> Noise:
    count = len(usual_power)
    return Noise(
        np.zeros((len(WINDOW), count, count)),
        np.diag(usual_power),
        np.zeros(count, np.int64),
        np.zeros((count, count)),
    )


@helper
def add_hop(state: Noise, hop: int, samples: Array) -> None:
    """Takes the (leads, samples) of one hop, 0 where a lead is out."""
    covariance, long_run = state.hops[hop % len(WINDOW)], state.long_run
    excess = 1.0
    for i in range(len(samples)):
        whole = True
        for t in range(samples.shape[1]):
            whole &= samples[i, t] != 0
        state.whole_for[i] = state.whole_for[i] + 1 if whole else 0
        for j in range(i + 1):
            covariance[i, j] = dot(samples[i], samples[j]) / samples.shape[1]
        if long_run[i, i] > TINY:
            excess = max(excess, covariance[i, i] / (BURST * long_run[i, i]))
        else:  # a lead that has just appeared is taken at its word
            long_run[i, i] = covariance[i, i]
    step = HOP_S / LONG_RUN_S
    for i in range(len(samples)):
        for j in range(i + 1 if state.whole_for[i] else i):  # a lead that is out keeps its level
            long_run[i, j] = flushed(long_run[i, j] + step * (covariance[i, j] / excess - long_run[i, j]))


@helper
def is_present(state: Noise, lead: int) -> bool:
    """From the hop that is next to go out until the newest, so that a lead has faded out before it is lost."""
    return bool(state.whole_for[lead] > AHEAD)


@helper
def any_present(state: Noise) -> bool:
    present = False
    for lead in range(len(state.whole_for)):
        present |= is_present(state, lead)
    return present


@helper
def prepare(state: Noise, newest_hop: int, local: bool, fetal_power: float) -> None:
    """Factorises the covariance of the leads that are present: the long run's, or with `local` this moment's."""
    count, factor = len(state.long_run), state.factor
    flat, long_run = factor.reshape(-1), state.long_run.reshape(-1)
    share = LONG_RUN_SHARE * max(1.0, count / 4)
    for k in range(len(flat)):
        flat[k] = share * long_run[k]
    for age in range(len(WINDOW) if local else 0):
        hop = state.hops[(newest_hop - age) % len(WINDOW)].reshape(-1)
        for k in range(len(flat)):
            flat[k] += WINDOW[age] * hop[k]
    for lead in range(count):
        # The covariance holds the fetus too, which weights that are aimed a little wrongly would cancel as noise.
        floor = (share + local) * MISMATCH * fetal_power
        factor[lead, lead] = factor[lead, lead] + floor if is_present(state, lead) else 0.0
    factorise(factor, LOADING, factor)


@helper
def weigh(state: Noise, newest_hop: int, direction: Array, size: float, fetal_power: float, weights: Array) -> None:
    """w = size inv(R) a / (a' inv(R) a): the quietest weights at this moment that give the direction a that size."""
    prepare(state, newest_hop, True, fetal_power)
    solve(state.factor, direction, weights)
    size_left = 0.0
    for c in range(len(weights)):
        size_left = max(size_left, abs(direction[c]) * is_present(state, c))
    passed = dot(weights, direction)
    scale = min(size, MAX_BOOST * size_left) / passed if passed > 0 else 0.0
    for c in range(len(weights)):
        weights[c] *= scale
