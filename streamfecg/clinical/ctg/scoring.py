"""Compares a reading of a CTG with a reference reading, as Boudet et al. (2019) do. Traces are at 4 Hz."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from streamfecg.clinical.ctg.series import moving_sum
from streamfecg.clinical.ctg.trace import MINUTE, SECOND
from streamfecg.clinical.spell import TICK_S
from streamfecg.events import Measure, Notice
from streamfecg.graph import Array

LEAST_SCATTER_BPM = 3.0
OVERLAP_S = 5.0
MOST_LOST = 1 / 3


def settled_baseline(measures: Iterable[Measure], ticks: int) -> Array:
    """The measure `baseline` at every tick, drawn straight across its gaps."""
    points = [(m.time_s, m.values["bpm"]) for m in measures if m.name == "baseline" and m.values["bpm"] is not None]
    times_s, bpm = np.array(points).T
    return np.asarray(np.interp(np.arange(ticks) * TICK_S, times_s, bpm))


def spans_s(notices: Iterable[Notice], name: str) -> list[tuple[float, float]]:
    ends = (notice for notice in notices if (notice.name, notice.state) == (name, "end"))
    return [(notice.time_s - (notice.duration_s or 0.0), notice.time_s) for notice in ends]


def madi(bpm: Array, reference_bpm: Array, baseline_bpm: Array) -> float:
    """The morphological analysis discordance index, in per cent. A rate of 0 is lost.

    A difference between the baselines counts for less where the rate is far from both within the minute around it.
    """
    known, reach = bpm > 0, MINUTE // 2
    leeway = np.ones(np.count_nonzero(known))
    for level_bpm in (reference_bpm, baseline_bpm):
        mean_square = moving_sum((bpm - level_bpm)[known] ** 2, reach) / (2 * reach + 1)
        leeway *= LEAST_SCATTER_BPM + np.sqrt(mean_square)
    difference = (reference_bpm - baseline_bpm)[known] ** 2
    return 100 * float((difference / (difference + leeway))[reach:-reach].mean())


def count_matches(
    bpm: Array, reference: Iterable[tuple[float, float]], found: Iterable[tuple[float, float]]
) -> tuple[int, int, int]:
    """Matched, missed and extra spans, paired one to one. Those that are over a third lost are left out."""

    def seen(span: tuple[float, float]) -> bool:
        within = bpm[int(span[0] * SECOND) : int(span[1] * SECOND) + 1]
        return bool(len(within) and np.mean(within == 0) <= MOST_LOST)

    extra, matched, missed = list(filter(seen, found)), 0, 0
    for start_s, end_s in filter(seen, reference):
        if partner := next((s for s in extra if min(s[1] - start_s, end_s - s[0]) > OVERLAP_S), None):
            extra.remove(partner)
            matched += 1
        else:
            missed += 1
    return matched, missed, len(extra)
