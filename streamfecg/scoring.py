"""Compares detected beats with labels, one to one. Times are in seconds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

TOLERANCE_S = 0.05
LABEL_GAP_S = 1.5
_ROUNDING_S = 1e-9  # so that a beat exactly at the tolerance counts, whatever its binary fraction
Array = np.ndarray[Any, Any]


@dataclass(frozen=True)
class Score:
    """Shares are in per cent. A figure that has nothing to be computed from is NaN."""

    matched: int
    missed: int
    extra: int
    offset_ms: float  # the mean of detection less label
    rr_error_ms: float  # the mean absolute error of the intervals between matched neighbours

    @property
    def sensitivity(self) -> float:
        return _percent(self.matched, self.matched + self.missed)

    @property
    def precision(self) -> float:
        return _percent(self.matched, self.matched + self.extra)

    @property
    def f1(self) -> float:
        return _percent(2 * self.matched, 2 * self.matched + self.missed + self.extra)


def match(truth: Any, found: Any, tolerance_s: float = TOLERANCE_S) -> Array:
    """For each true beat, the index of its own detection, or -1. Both lists must be in order.

    The number of pairs is the largest possible.
    """
    truth, found = (np.asarray(times, dtype=np.float64).tolist() for times in (truth, found))
    reach = tolerance_s + _ROUNDING_S
    partners = np.full(len(truth), -1)
    j = 0
    for i, time in enumerate(truth):
        while j < len(found) and found[j] < time - reach:
            j += 1
        if j == len(found) or found[j] > time + reach:
            continue
        # Of several detections in reach take the nearest, unless the next label could use it.
        limit = truth[i + 1] - reach if i + 1 < len(truth) else np.inf
        while j + 1 < len(found) and found[j + 1] < limit and abs(found[j + 1] - time) < abs(found[j] - time):
            j += 1
        partners[i] = j
        j += 1
    return partners


def labelled(truth: Any, times: Any, tolerance_s: float = TOLERANCE_S) -> Array:
    """Which times lie where the sorted labels are complete: not before them, after them or in a gap of them."""
    edges = np.concatenate([[-np.inf], truth, [np.inf]])
    after = np.searchsorted(edges, times)
    since, until = times - edges[after - 1], edges[after] - times
    return np.asarray((since + until < LABEL_GAP_S) | (np.minimum(since, until) <= tolerance_s + _ROUNDING_S))


def score(truth: Any, found: Any, tolerance_s: float = TOLERANCE_S, *, labelled_only: bool = False) -> Score:
    """With `labelled_only`, detections where there are no labels do not count as extra."""
    truth, found = (np.sort(np.asarray(times, dtype=np.float64)) for times in (truth, found))
    if labelled_only:
        found = found[labelled(truth, found, tolerance_s)]
    partners = match(truth, found, tolerance_s)
    errors = np.append(found, np.nan)[partners] - truth
    matched = int(np.count_nonzero(partners >= 0))
    return Score(matched, len(truth) - matched, len(found) - matched, _mean_ms(errors), _mean_ms(abs(np.diff(errors))))


def _percent(part: int, whole: int) -> float:
    return 100 * part / whole if whole else np.nan


def _mean_ms(seconds: Array) -> float:
    return 1000 * float(np.nanmean(seconds)) if np.isfinite(seconds).any() else np.nan
