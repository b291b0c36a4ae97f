"""The traces of an ordinary fetal monitor, as the Rate events that the clinical nodes read."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamfecg.clinical.ctg.trace import PLAUSIBLE_BPM
from streamfecg.clinical.spell import TICK_S
from streamfecg.events import Rate
from streamfecg.graph import EVENTS, OPTIONAL_SIGNAL, SIGNAL, Array, Node, Stream

MIN_FS = 0.2  # a slower trace cannot show a deceleration of 15 s
ROUNDING = 1e-6  # of a sample


class RecordedRates(Node):
    """Four times a second, the latest sample of each input's first channel.

    `fetal` and `maternal` are in bpm; 0, NaN and any rate that no heart has are lost signal. `activity` is the
    uterine trace, 0 to 100, with NaN for unknown. A monitor gives no quality, so a known rate has quality 1.
    """

    inputs = {"fetal": SIGNAL, "maternal": OPTIONAL_SIGNAL, "activity": OPTIONAL_SIGNAL}
    outputs = {"rates": EVENTS}

    def setup(self, fetal: Stream, maternal: Stream | None = None, activity: Stream | None = None) -> dict[str, Stream]:
        if fetal.fs < MIN_FS:
            raise ValueError(f"the trace has {fetal.fs:g} samples a second; it needs at least {MIN_FS:g}")
        self._stream = fetal
        self._samples = self._ticks = 0
        self._last = np.full((1, 3), np.nan)
        self._found = False
        return {}

    def process(self, fetal: Array, maternal: Array | None = None, activity: Array | None = None) -> dict[str, Any]:
        columns = [
            np.full(len(fetal), np.nan) if block is None else block[:, 0] for block in (fetal, maternal, activity)
        ]
        rows = np.concatenate([self._last, np.column_stack(columns)])
        first, self._last = self._samples - 1, rows[-1:].copy()
        self._samples += len(fetal)
        rates = []
        # A tick between two samples waits for the later one, since only samples move the clock.
        while (needed := math.ceil(self._position() - ROUNDING)) < self._samples:
            row = rows[math.floor(self._position() + ROUNDING) - first]
            rates.append(self._next_rate(row, self._stream.ready_s(needed)))
        return {"rates": rates}

    def flush(self) -> dict[str, Any]:
        rates = []
        while self._position() + ROUNDING < self._samples:
            rates.append(self._next_rate(self._last[0], self._stream.ready_s(self._samples)))
        return {"rates": rates}

    def _position(self) -> float:
        """Of the next tick, in samples."""
        return self._ticks * TICK_S * self._stream.fs

    def _next_rate(self, row: Array, emitted_s: float) -> Rate:
        *hearts, activity = row.tolist()
        fetal, maternal = (bpm if PLAUSIBLE_BPM[0] < bpm < PLAUSIBLE_BPM[1] else None for bpm in hearts)
        self._found |= fetal is not None
        time_s = self._ticks * TICK_S
        self._ticks += 1
        return Rate(
            time_s,
            max(time_s, emitted_s),
            fetal,
            maternal,
            quality=float(fetal is not None),
            state="tracking" if fetal else "lost" if self._found else "acquiring",
            maternal_quality=float(maternal is not None),
            activity=min(max(activity, 0.0), 100.0) if math.isfinite(activity) else None,
        )
