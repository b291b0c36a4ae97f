"""Judges whether a class of complexes is the mother's, on the cues that a fetal train is judged on."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.jit import helper
from streamfecg.nodes.sparse.common import samples
from streamfecg.nodes.sparse.judge import trees, waveform
from streamfecg.nodes.sparse.judge.cues import SHARED_CUES, Describer
from streamfecg.nodes.sparse.maternal.model import RING
from streamfecg.nodes.sparse.maternal.templates import ACTIVITY_MEMORY, QRS_START, QRS_STOP, Templates

# The other class is the most active one.
CUES = (*SHARED_CUES, "width", "fit", "activity", "other_activity", "over_other_energy", "over_other_width")
R_LAG = samples(0.028)  # from the R peak to the centre of a class, as a rule
GROWTH, MOST_BEATS = 1.3, 16  # a class is judged again when it has so many times its beats, or so many more
STEP = 0.6  # of the log odds, towards each new judgement


@helper
def is_judging_due(bank: Templates) -> bool:
    due = False
    for own in bank.classes:
        due |= own.beats >= own.judge_at
    return due


class ClassJudge:
    def __init__(self, bank: Templates, wide: Array) -> None:
        self._bank, self._describer, self._model = bank, Describer(wide), trees.load("maternal", CUES)
        self._evidence = np.full(bank.times.shape[1], np.inf)
        self.cues = np.zeros(len(CUES))

    def judge_due(self, now: int) -> None:
        for k, own in enumerate(self._bank.classes):
            if own["beats"] >= own["judge_at"]:
                if own["timed"]:
                    own["log_odds"] += STEP * (self.judge(k, now) - own["log_odds"])
                own["judge_at"] = min(math.ceil(GROWTH * own["beats"]), own["beats"] + MOST_BEATS)

    def judge(self, k: int, now: int) -> float:
        bank, classes = self._bank, self._bank.classes
        own, times = classes[k], bank.times[k, : classes["timed"][k]] - R_LAG
        first = int((times > now - waveform.REACH - 3).sum())
        in_ring = slice(first, min(first + waveform.BEATS, int((times > now - RING + 2 * waveform.REACH).sum())))
        weights = bank.weights[: bank.slow]
        shape, information = bank.shapes[k, QRS_START:QRS_STOP, : bank.slow].copy(), np.diag(weights * len(times))
        noise = 1 / np.where(weights > 0, weights, np.inf)
        self._describer.describe(times, self._evidence, in_ring, (shape, information, noise), self.cues)
        activities = classes["activity"] * np.exp(np.minimum(classes["last_at"] - now, 0) / ACTIVITY_MEMORY)
        activities[k] = 0.0
        other = classes[activities.argmax()] if activities.any() else own
        ratios = [math.log1p(own[name]) - math.log1p(other[name]) for name in ("energy", "width")]
        self.cues[len(SHARED_CUES) :] = own["width"], own["fit"], own["activity"], activities.max(), *ratios
        return self._model(self.cues)
