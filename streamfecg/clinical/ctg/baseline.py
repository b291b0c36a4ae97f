"""The baseline: the hidden level that the fetal rate keeps returning to.

It is a hidden Markov model over levels 2 bpm apart, read by the forward-backward algorithm. The level drifts, and
rarely jumps. The rate is either near it or away on an excursion, and a flat stretch is better evidence than a steep
one. Each estimate uses all the past and whatever has come since, so it improves for some minutes and then settles.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from streamfecg.clinical.ctg.trace import EPOCH, NORMAL_BPM, PLAUSIBLE_BPM, STEP, Trace
from streamfecg.graph import Array
from streamfecg.kernels.jit import block_kernel, helper

OPEN_STEPS = 38  # 9.5 min: how long an estimate is revised
LEVEL_BPM = 2.0
LEVELS_BPM = np.arange(PLAUSIBLE_BPM[0], PLAUSIBLE_BPM[1] + 1, LEVEL_BPM)
NEGLIGIBLE, REACH_BPM = 1e-6, 12.0

# A cost is a negative log-probability. Of a change of level from one step to the next:
DRIFT_BPM = 1.0  # each costs 1
START_BPM = 20.0  # the same for the first level, from the usual one
JUMP_COST = 25.0
RECOVERY_COST = 10.0  # a jump from a bradycardia to the normal range: that is a return, not an acceleration
# Of one epoch's rate, given the level:
NEAR_BPM = 3.0
BELOW_COST, ABOVE_COST = 2.9, 2.6
BELOW_BPM, ABOVE_BPM = 200.0, 30.0  # each costs 1 more: decelerations are often deep, accelerations seldom tall
USUAL_BPM, UNUSUAL_BPM, MOST_UNUSUAL = 130.0, 60.0, 1.2  # of two levels that fit, the more usual is the baseline
# The weight of an epoch:
FLAT_WEIGHT = 0.25  # far under 1, since neighbours say much the same
STEEP_BPM = 10.0  # this range among it and its four neighbours halves it
EPOCH_REACH = 2
EPOCHS_A_STEP = STEP // EPOCH
EPOCHS = EPOCH_REACH + OPEN_STEPS * EPOCHS_A_STEP


# The chances of a change of level, before they are scaled to add up to 1:
_DRIFT, _JUMP, _RECOVERY = (math.exp(-cost) for cost in (LEVEL_BPM / DRIFT_BPM, JUMP_COST, RECOVERY_COST))
_SLOW = 1.0 * (NORMAL_BPM[0] > LEVELS_BPM)
_NORMAL = 1.0 * (NORMAL_BPM[1] >= LEVELS_BPM) - _SLOW


@cache
def _scales() -> Array:
    """For the changes from each level."""
    totals = np.empty(len(LEVELS_BPM))
    _spread(np.ones_like(totals), _NORMAL, _SLOW, totals)
    return 1 / totals


@cache
def _costs() -> Array:
    """Of each level, for rates in halves of a bpm."""
    above = np.arange(2 * PLAUSIBLE_BPM[1] + 1)[:, None] / 2 - LEVELS_BPM
    away = np.where(above > 0, ABOVE_COST + above / ABOVE_BPM, BELOW_COST - above / BELOW_BPM)
    unusual = np.minimum(np.abs(LEVELS_BPM - USUAL_BPM) / UNUSUAL_BPM, MOST_UNUSUAL)
    return np.asarray(unusual - np.logaddexp(-((above / NEAR_BPM) ** 2), -away))


class Baseline:
    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        # How likely each level is, from the steps that have settled.
        self._before = np.exp(-np.abs(LEVELS_BPM - USUAL_BPM) / START_BPM)
        self._estimate(self._before.copy())  # loads the kernels, which would otherwise stall a live engine

    def revise(self) -> Array:
        """The level in each open step, oldest first. Call it once a step; the oldest has then settled."""
        return self._estimate(self._before)

    def _estimate(self, before: Array) -> Array:
        trace, bpm, weight = self._trace, np.empty(EPOCHS), np.empty(EPOCHS)
        ticks = EPOCHS * EPOCH
        _weigh_epochs(trace.recent(trace.clean_bpm, ticks), trace.recent(trace.doubt, ticks), bpm, weight)
        bpm, weight = bpm[EPOCH_REACH:], weight[EPOCH_REACH:]
        levels = _levels_in_reach(before, bpm)
        evidence, chances = np.zeros((2, OPEN_STEPS + 1, levels.stop - levels.start))  # a row is spare
        _add_up_costs(_costs(), levels.start, bpm, weight, evidence)
        np.exp(evidence, out=evidence)
        medians = np.empty(OPEN_STEPS)
        before[: levels.start] = before[levels.stop :] = 0.0
        _forward_backward(before[levels], _scales()[levels], _SLOW[levels], _NORMAL[levels], evidence, chances, medians)
        return np.asarray(LEVELS_BPM[levels.start] + LEVEL_BPM * medians)


def _levels_in_reach(before: Array, bpm: Array) -> slice:
    """Those that are likely already or near a recent rate. Leaving out the rest saves most of the work."""
    wanted_bpm = np.concatenate([LEVELS_BPM[before > NEGLIGIBLE], bpm])
    limits_bpm = np.fmin.reduce(wanted_bpm) - REACH_BPM, np.fmax.reduce(wanted_bpm) + REACH_BPM
    return slice(*LEVELS_BPM.searchsorted(limits_bpm).tolist())


@block_kernel
def _weigh_epochs(ticks_bpm: Array, doubt: Array, bpm: Array, weight: Array) -> None:
    """Fills in the mean rate of each epoch, NaN if it is blank, and its weight."""
    for epoch in range(EPOCHS):
        total = known = doubted = 0.0
        for tick in range(epoch * EPOCH, (epoch + 1) * EPOCH):
            doubted += doubt[tick]
            if not math.isnan(ticks_bpm[tick]):
                total += ticks_bpm[tick]
                known += 1
        bpm[epoch], weight[epoch] = total / known if known else math.nan, FLAT_WEIGHT * (1 - doubted / EPOCH)
    for epoch in range(EPOCH_REACH, EPOCHS):
        low = high = bpm[epoch]
        for near in range(epoch - EPOCH_REACH, min(epoch + EPOCH_REACH + 1, EPOCHS)):
            if not math.isnan(bpm[near]):
                low, high = min(low, bpm[near]), max(high, bpm[near])
        steepness = (high - low) / STEEP_BPM
        weight[epoch] /= 1 + steepness * steepness


@block_kernel
def _add_up_costs(costs: Array, lowest: int, bpm: Array, weight: Array, log_evidence: Array) -> None:
    """For each step and each level from `lowest` on."""
    for epoch in range(len(bpm)):
        if not math.isnan(bpm[epoch]):
            step, cost = log_evidence[epoch // EPOCHS_A_STEP], costs[round(2 * bpm[epoch]), lowest:]
            for level in range(len(step)):
                step[level] -= weight[epoch] * cost[level]


@block_kernel
def _forward_backward(
    before: Array, scales: Array, slow: Array, normal: Array, evidence: Array, chances: Array, medians: Array
) -> None:
    """Fills in each step's median level, moves `before` on by a step, and spoils `evidence`.

    No level costs 17 in one step, so 38 steps cannot underflow and need no normalising.
    """
    spare = chances[OPEN_STEPS]
    for step in range(OPEN_STEPS):
        for level in range(len(spare)):
            spare[level] = scales[level] * (chances[step - 1, level] if step else before[level])
        _spread(spare, slow, normal, chances[step])
        for level in range(len(spare)):
            chances[step, level] *= evidence[step, level]
    total = _total(chances[0])
    for level in range(len(before)):
        before[level] = chances[0, level] / total
    for step in range(OPEN_STEPS - 1, 0, -1):
        _spread(evidence[step], normal, slow, spare)
        for level in range(len(spare)):
            chances[step - 1, level] *= scales[level] * spare[level]
            evidence[step - 1, level] *= scales[level] * spare[level]
    for step in range(OPEN_STEPS):
        medians[step] = _median(chances[step])


@helper
def _spread(chances: Array, origins: Array, ends: Array, out: Array) -> None:
    """One step's changes of level, with recoveries from `origins` to `ends`. A matrix would do the same, slowly."""
    from_below = from_above = total = recovering = 0.0
    for level in range(len(chances)):
        out[level] = from_below = _DRIFT * from_below + chances[level]
        total += chances[level]
        recovering += chances[level] * origins[level]
    for level in range(len(chances) - 1, -1, -1):
        out[level] += _DRIFT * from_above + _JUMP * total + (_RECOVERY - _JUMP) * recovering * ends[level]
        from_above = _DRIFT * from_above + chances[level]


@helper
def _total(chances: Array) -> float:
    total = 0.0
    for level in range(len(chances)):
        total += chances[level]
    return total


@helper
def _median(chances: Array) -> float:
    """While two levels compete, a mean would lie between them, where the rate never was."""
    left, level = _total(chances) / 2, 0
    while chances[level] < left:
        left -= chances[level]
        level += 1
    return float(level - 0.5 + left / chances[level])
