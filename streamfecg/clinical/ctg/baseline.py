"""The baseline: the hidden level that the fetal rate keeps returning to.

It is a hidden Markov model over levels 2 bpm apart, read by the forward-backward algorithm. The level drifts, and
rarely jumps. The rate is either near it or away on an excursion, and a flat stretch is better evidence than a steep
one. Each estimate uses all the past and whatever has come since, so it improves for some minutes and then settles.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from streamfecg.clinical.ctg.series import mean_of_known, moving_range
from streamfecg.clinical.ctg.trace import EPOCH, NORMAL_BPM, PLAUSIBLE_BPM, STEP, Trace
from streamfecg.graph import Array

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


@cache
def _transitions() -> Array:
    """From the level of the row to that of the column."""
    old, new = LEVELS_BPM[:, None], LEVELS_BPM
    recovery = (old < NORMAL_BPM[0]) & (new >= NORMAL_BPM[0]) & (new <= NORMAL_BPM[1])
    chance = np.exp(-np.abs(new - old) / DRIFT_BPM) + np.exp(-np.where(recovery, RECOVERY_COST, JUMP_COST))
    return np.asarray(chance / chance.sum(axis=1, keepdims=True))


@cache
def _costs() -> Array:
    """Of each level, for rates in halves of a bpm."""
    above = np.arange(2 * PLAUSIBLE_BPM[1] + 1)[:, None] / 2 - LEVELS_BPM
    away = np.where(above > 0, ABOVE_COST + above / ABOVE_BPM, BELOW_COST - above / BELOW_BPM)
    unusual = np.minimum(np.abs(LEVELS_BPM - USUAL_BPM) / UNUSUAL_BPM, MOST_UNUSUAL)
    return np.asarray(unusual - np.logaddexp(-((above / NEAR_BPM) ** 2), -away))


def _epochs(trace: Trace) -> tuple[Array, Array]:
    """The mean rate and the weight of each epoch, with a row for each open step."""
    ticks = OPEN_STEPS * STEP + EPOCH_REACH * EPOCH
    bpm = mean_of_known(trace.recent(trace.clean_bpm, ticks).reshape(-1, EPOCH))
    weight = FLAT_WEIGHT / (1 + (moving_range(bpm, EPOCH_REACH) / STEEP_BPM) ** 2)
    weight *= 1 - trace.recent(trace.doubt, ticks).reshape(-1, EPOCH).mean(axis=1)
    weight[np.isnan(bpm)] = 0.0
    return bpm[EPOCH_REACH:].reshape(OPEN_STEPS, -1), weight[EPOCH_REACH:].reshape(OPEN_STEPS, -1)


def _medians(chances: Array) -> Array:
    """Of each row, in columns. While two levels compete, a mean would lie between them, where the rate never was."""
    total = np.cumsum(chances, axis=1)
    half = total[:, -1] / 2
    at = np.arange(len(chances)), np.argmax(total >= half[:, None], axis=1)
    return np.asarray(at[1] + 0.5 - (total[at] - half) / chances[at])


class Baseline:
    def __init__(self) -> None:
        # How likely each level is, from the steps that have settled.
        self._before = np.exp(-np.abs(LEVELS_BPM - USUAL_BPM) / START_BPM)

    def revise(self, trace: Trace) -> Array:
        """The level in each open step, oldest first. Call it once a step; the oldest has then settled."""
        bpm, weight = _epochs(trace)
        levels = self._levels_in_reach(bpm)
        rows = np.rint(2 * np.nan_to_num(bpm)).astype(int)
        costs = (weight[:, None] @ _costs()[rows, levels])[:, 0]
        # No level costs 16 more than another in one step, so 38 steps cannot underflow and need no normalising.
        evidence = np.exp(costs.min(axis=1, keepdims=True) - costs)
        transitions = _transitions()[levels, levels].copy()
        chances, forward = np.empty_like(evidence), self._before[levels]
        for step, likelihood in enumerate(evidence):
            chances[step] = forward = forward.dot(transitions) * likelihood
        self._before = np.zeros(len(LEVELS_BPM))
        self._before[levels] = chances[0] / chances[0].sum()
        backward = np.ones_like(forward)
        for step in range(OPEN_STEPS - 1, 0, -1):
            backward = transitions.dot(backward * evidence[step])
            chances[step - 1] *= backward
        return np.asarray(LEVELS_BPM[levels.start] + LEVEL_BPM * _medians(chances))

    def _levels_in_reach(self, bpm: Array) -> slice:
        """Those that are likely already or near a recent rate. Leaving out the rest saves most of the work."""
        wanted_bpm = np.concatenate([LEVELS_BPM[self._before > NEGLIGIBLE], bpm[~np.isnan(bpm)]])
        return slice(*np.searchsorted(LEVELS_BPM, [wanted_bpm.min() - REACH_BPM, wanted_bpm.max() + REACH_BPM]))
