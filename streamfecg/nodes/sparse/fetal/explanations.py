"""Compares the explanations of a train: a fetus, or one of its rivals.

Each rival's log odds against a fetus are a sum of curves, one for each cue that bears on it. A train is a fetus only
as far as it beats them all. `bench/presence` fits the curves, and writes them to `weights.py`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.jit import block_kernel
from streamfecg.nodes.sparse.fetal import weights
from streamfecg.nodes.sparse.fetal.confidence import BEAT_CUES
from streamfecg.nodes.sparse.fetal.cues import CUES

Curves = Mapping[str, Sequence[float]]  # cue -> its knots, or a curve's values at them; "bias" has one value


class Model:
    """Sums of curves that are straight between their knots, and level beyond them."""

    def __init__(self, cues: Array, knots: Curves, sums: Mapping[str, Curves]) -> None:
        names = cues.dtype.names or ()
        most = max(map(len, knots.values()))
        self.names = tuple(sums)
        self._knots = np.full((len(names), most + 1), np.inf)
        self._values = np.zeros((len(names), most + 1, len(sums)))
        self._biases = np.array([curves["bias"][0] for curves in sums.values()], float)
        for row, name in enumerate(names):
            self._knots[row, : len(knots[name])] = knots[name]
            for column, curves in enumerate(sums.values()):
                if name in curves:
                    self._values[row, : len(knots[name]), column] = curves[name]

    def __call__(self, cues: Array) -> Array:
        sums = self._biases.copy()
        _add_curves(self._knots, self._values, np.frombuffer(cues), sums)
        return sums


@block_kernel
def _add_curves(knots: Array, values: Array, cues: Array, sums: Array) -> None:
    for row in range(len(cues)):
        k = 0
        while cues[row] > knots[row, k + 1]:
            k += 1
        along = max(0.0, (cues[row] - knots[row, k]) / (knots[row, k + 1] - knots[row, k]))
        for column in range(len(sums)):
            sums[column] += values[row, k, column] + along * (values[row, k + 1, column] - values[row, k, column])


class Verdict(NamedTuple):
    """Log odds."""

    fetus: float = -math.inf  # against every rival
    machine: float = -math.inf  # against a fetus, and every rival that a machine cannot also be
    still_fetus: float = -math.inf  # as `fetus`, for a train that has been accepted

    @property
    def promise(self) -> float:
        return max(self.fetus, self.machine)


_RIVALS = Model(CUES, weights.KNOTS, weights.RIVALS)
_FALSE_BEAT = Model(BEAT_CUES, weights.BEAT_KNOTS, weights.FALSE_BEAT)
MACHINES = ("crystal", "fixed source", "stimulator")
# A run of her ectopic beats makes her hard to follow, which says little against a train that was proved before it.
HER_BEAT, STILL_HER_BEAT = "her beat", 0.1
# Early in pregnancy a QRS is as sharp as a stimulator's pulse. A machine may turn, or be swept, but rarely both, and a
# sum of curves cannot say "both".
SHARP_MACHINES, TURNS, WANDERS, TURNS_AND_WANDERS = MACHINES[1:], 1.0, 1.5, 0.002
ALSO_MACHINES = ("on the chest", "half rate", "double rate")


def explain(cues: Array) -> Verdict:
    odds = dict(zip(_RIVALS.names, np.exp(_RIVALS(cues)).tolist(), strict=True))
    if cues["turning"][0] > TURNS and cues["wander_over_jitter"][0] > WANDERS:
        for name in SHARP_MACHINES:
            odds[name] *= TURNS_AND_WANDERS
    machine = sum(odds[name] for name in MACHINES)
    no_machine = 1 + sum(value for name, value in odds.items() if name not in MACHINES + ALSO_MACHINES)
    others = sum(value for name, value in odds.items() if name != HER_BEAT)
    fetus, still_fetus = (-math.log(others + share * odds[HER_BEAT]) for share in (1.0, STILL_HER_BEAT))
    return Verdict(fetus, math.log(machine / no_machine), still_fetus)


def confidence(cues: Array) -> float:
    """The probability that a beat is within 50 ms of a real one."""
    return 1 / (1 + sum(map(math.exp, _FALSE_BEAT(cues).tolist())))
