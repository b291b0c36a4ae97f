"""How much the fetal rate is like a smooth, regular wave."""

from __future__ import annotations

import numpy as np

from streamfecg.clinical.ctg.trace import MINUTE, SECOND, Trace

READ = 2 * MINUTE
PERIODS = np.arange(12 * SECOND, 20 * SECOND + 1, 2)  # 3 to 5 cycles a minute; a wave within a tenth of that passes too
SWING_BPM = (5.0, 25.0)  # trough to crest. FIGO's amplitude of 5 to 15 bpm is also read as either side of the baseline
REGULAR = 0.7


def regularity(trace: Trace) -> float | None:
    """1 for a sine of the right size and period, which repeats after a period and is its own opposite after half.

    Ordinary variability gives about 0.3, and a wave of another size 0. None when the trace is mostly blank.
    """
    bpm = trace.recent(trace.clean_bpm, READ)
    seen = np.isfinite(bpm)
    (known,) = seen.nonzero()
    if len(known) < READ / 2:
        return None
    ramp, values = known - known.sum() / len(known), bpm[known]
    wave = np.zeros(READ)
    wave[known] = values - values.sum() / len(known) - (values @ ramp) / (ramp @ ramp) * ramp
    power = wave @ wave / len(known)
    if not SWING_BPM[0] <= round(float(np.sqrt(8 * power))) <= SWING_BPM[1]:
        return 0.0
    products, pairs = (np.correlate(np.concatenate([x, np.zeros(PERIODS[-1])]), x) for x in (wave, 1.0 * seen))
    correlation = products / np.maximum(pairs, 1) / power
    return float(np.minimum(correlation[PERIODS], -correlation[PERIODS // 2]).max())
