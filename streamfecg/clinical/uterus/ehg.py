"""Uterine activity from the abdominal leads: the electrohysterogram."""

from __future__ import annotations

import numpy as np

from streamfecg.clinical.uterus.activity import LEARNING, LOST, REST, Recent, quantile, steps
from streamfecg.clinical.uterus.spectra import FRAME_S, Spectra, bins
from streamfecg.graph import Array

UTERINE = bins(0.2, 1.0)
SMOOTH_S = 20.0
REST_S, REST_SHARE = 600.0, 0.3
LEARN_S = 40.0
GAIN = 40.0  # points of activity when the amplitude grows by a factor e


class Ehg:
    lag_s = (FRAME_S + SMOOTH_S) / 2

    def __init__(self, fs: float, count: int) -> None:
        self._spectra = Spectra(fs, count)
        width = UTERINE.stop - UTERINE.start
        self._recent, self._past = Recent(SMOOTH_S, count, width), Recent(REST_S, count, width)
        self._steps = 0

    def add(self, block: Array) -> None:
        self._spectra.add(block)

    def step(self) -> float | str:
        """The activity, or why it is unknown."""
        self._recent.add(self._spectra.levels()[:, UTERINE])
        levels = quantile(self._recent.values, 0.5)
        self._past.add(levels)
        if self._steps % 10 == 0:
            self._rest = quantile(self._past.values, REST_SHARE)
        self._steps += 1
        if self._steps <= steps(LEARN_S):
            return LEARNING
        rise = quantile(np.median(levels - self._rest, axis=1), 0.5)
        return LOST if np.isnan(rise) else REST + GAIN * float(rise)
