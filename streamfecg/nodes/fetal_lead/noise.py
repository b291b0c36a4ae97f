"""The leads' covariance, around each moment and over the long run, and the weights that are quietest in it."""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.cholesky import factorise, solve
from streamfecg.kernels.dsp import TINY, padded_dot
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import Lanes, fours, larger, pad, smaller, where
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
    """Covariances are (leads, leads), and only their lower triangles count. The last axis of each array is padded."""

    hops: Array  # a ring of each hop's covariance
    long_run: Array
    usual_power: Array  # its diagonal
    whole_for: Array  # for each lead, the hops in a row in which it lost no sample
    factor: Array


def noise(usual_power: Array) -> Noise:
    long_run = pad(np.diag(usual_power))
    hops, whole_for = np.zeros((len(WINDOW), *long_run.shape)), np.zeros(long_run.shape[1])
    return Noise(hops, long_run, pad(usual_power), whole_for, np.zeros(long_run.shape))


@helper
def measure_covariance(samples: Array, covariance: Array) -> None:
    for i in range(len(covariance)):
        for four in fours(i + 1):
            total = 0.0
            for t in range(len(samples)):
                total += samples[t, i] * samples[t, four]
            covariance[i, four] = total / len(samples)


@helper
def add_hop(state: Noise, hop: int, samples: Array) -> None:
    """Takes the (samples, leads) of one hop, 0 where a lead is out."""
    covariance, long_run, usual = state.hops[hop % len(WINDOW)], state.long_run, state.usual_power
    measure_covariance(samples, covariance)
    for four in fours(len(usual)):
        whole: Lanes = True
        for t in range(len(samples)):
            whole &= samples[t, four] != 0
        state.whole_for[four] = where(whole, state.whole_for[four] + 1, 0.0)
    excess = 1.0
    for i in range(len(long_run)):
        if usual[i] > TINY:
            excess = larger(excess, covariance[i, i] / (BURST * usual[i]))
        else:  # a lead that has just appeared is taken at its word
            long_run[i, i] = usual[i] = covariance[i, i]
    for i in range(len(long_run)):
        for four in fours(i + 1):
            change = covariance[i, four] / excess - long_run[i, four]
            long_run[i, four] = flushed(long_run[i, four] + HOP_S / LONG_RUN_S * change)
        # A lead that is out keeps its level.
        long_run[i, i] = usual[i] = where(state.whole_for[i] > 0, long_run[i, i], usual[i])


@helper
def is_present(whole_for: float) -> bool:
    """From the hop that is next to go out until the newest, so that a lead has faded out before it is lost."""
    return whole_for > AHEAD


@helper
def any_present(state: Noise) -> bool:
    return is_present(largest(state.whole_for))


@helper
def largest(values: Array) -> float:
    """The greatest magnitude."""
    found = 0.0
    for k in range(len(values)):
        found = larger(found, abs(values[k]))
    return found


@helper
def prepare(state: Noise, newest_hop: int, local: bool, fetal_power: float) -> None:
    """Factorises the covariance of the leads that are present: the long run's, or with `local` this moment's."""
    factor = state.factor
    share = LONG_RUN_SHARE * larger(1.0, len(factor) / 4)
    # The covariance holds the fetus too, which weights that are aimed a little wrongly would cancel as noise.
    floor = (share + local) * MISMATCH * fetal_power
    newest = newest_hop % len(WINDOW)
    for i in range(len(factor)):
        for four in fours(i + 1):
            total = share * state.long_run[i, four]
            for age in range(len(WINDOW) if local else 0):
                total += WINDOW[age] * state.hops[newest - age][i, four]
            factor[i, four] = total
        factor[i, i] = where(is_present(state.whole_for[i]), factor[i, i] + floor, 0.0)
    factorise(factor, LOADING, factor)


@helper
def weigh(state: Noise, newest_hop: int, direction: Array, size: float, fetal_power: float, weights: Array) -> None:
    """w = size inv(R) a / (a' inv(R) a): the quietest weights at this moment that give the direction a that size."""
    prepare(state, newest_hop, True, fetal_power)
    solve(state.factor, direction, weights)
    size_left = 0.0
    for c in range(len(state.factor)):
        size_left = larger(size_left, abs(direction[c]) * is_present(state.whole_for[c]))
    passed = padded_dot(weights, direction)
    scale = where(passed > 0, smaller(size, MAX_BOOST * size_left) / passed, 0.0)
    for four in fours(len(weights)):
        weights[four] *= scale
