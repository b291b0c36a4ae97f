"""The QT interval of each beat, for the variability of RR and QT together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfecg.events import Beat, Measure
from streamfecg.graph import EVENTS, SIGNAL, Array, Node, Stream
from streamfecg.nodes.beat_windows import BeatWindows

STEP_S = 0.002
BEFORE_S = 0.1  # the window opens in the flat stretch between the P wave and the QRS complex
LEVEL_S = 0.03  # how much of that stretch gives the baseline
SMOOTHING_S = 0.04
QUIET_S = 0.012
ONSET_SLOPE = 0.15  # of the steepest slope before the R peak
SMALLEST_T = 0.03  # of the QRS complex


class QtIntervals(Node):
    """Emits a Measure "qt" at the time of each beat: from the QRS onset to where the T wave's tangent meets the level.

    It needs a wide-band lead on which single T waves stand clear: a chest lead, not an abdominal fetal trace.
    Tomé et al. used a wavelet delineator instead.
    """

    inputs = {"leads": SIGNAL, "beats": EVENTS}
    outputs = {"qt": EVENTS}

    @dataclass(frozen=True)
    class Settings:
        lead: int = 1
        t_from_s: float = 0.15  # where the T wave is sought, after the R peak
        t_to_s: float = 0.5

    def setup(self, leads: Stream) -> dict[str, Stream]:
        if not 0 < self.settings.t_from_s <= self.settings.t_to_s - SMOOTHING_S or self.settings.t_to_s > 1:
            raise ValueError(f"t_from_s must be above 0, and t_to_s from {SMOOTHING_S} s after it to 1 s")
        self._offsets_s = np.arange(-BEFORE_S, self.settings.t_to_s + SMOOTHING_S, STEP_S)
        self._windows = BeatWindows(leads, self.settings.lead, self._offsets_s)
        return {}

    def process(self, leads: Array, beats: Sequence[Beat]) -> dict[str, Any]:
        return {
            "qt": [
                Measure(beat.time_s, emitted_s, "qt", {"qt_ms": self._qt_ms(window)})
                for beat, window, emitted_s in self._windows.cut(leads, beats)
            ]
        }

    def _qt_ms(self, window: Array) -> float | None:
        window = window - window[: round(LEVEL_S / STEP_S)].mean()
        r_peak = round(BEFORE_S / STEP_S)
        rise = np.abs(np.diff(window[: r_peak + 1]))
        # The complex begins where the last quiet stretch before its steepest slope ends.
        steep = np.flatnonzero(rise[: rise.argmax() + 1] >= ONSET_SLOPE * rise.max())
        onset = int(steep[np.diff(steep, prepend=-np.inf) > QUIET_S / STEP_S][-1])

        taper = np.hanning(2 * round(SMOOTHING_S / STEP_S) + 1)
        first, stop = (r_peak + round(time_s / STEP_S) for time_s in (self.settings.t_from_s, self.settings.t_to_s))
        t_wave = np.convolve(window, taper / taper.sum(), "same")[first:stop]
        apex = int(np.abs(t_wave).argmax())
        descent = t_wave[apex:] * np.sign(t_wave[apex])
        if len(descent) < 3 or descent[0] <= SMALLEST_T * np.abs(window[:first]).max():
            return None
        slopes = np.gradient(descent)
        steepest = int(slopes.argmin())
        if slopes[steepest] >= 0:
            return None
        end = apex + steepest - descent[steepest] / slopes[steepest]
        return float(1000 * STEP_S * (first + end - onset)) if end < len(t_wave) else None
