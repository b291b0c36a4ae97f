"""Order statistics that pass over NaN. `spare` is room for as many numbers as `values` holds."""

from __future__ import annotations

import math

from streamfecg.graph import Array
from streamfecg.kernels.jit import helper


@helper
def quantile(values: Array, share: float, spare: Array) -> float:
    """The value of the nearest rank, by quickselect."""
    count = _known(values, spare)
    rank, low, high = int(share * (count - 1) + 0.5), 0, count
    while low < high:
        pivot = spare[rank]
        below = low + _to_front(spare[low:high], pivot, False)
        if rank < below:
            high = below
        else:
            low = below + _to_front(spare[below:high], pivot, True)
            if rank < low:
                return float(pivot)
    return math.nan


@helper
def _to_front(values: Array, pivot: float, equal: bool) -> int:
    """Moves those under the pivot, or those equal to it, and counts them. A branch here could not be predicted."""
    count = 0
    for i in range(len(values)):
        value = values[i]
        values[i] = values[count]
        values[count] = value
        count += value == pivot if equal else value < pivot
    return count


@helper
def trimmed_mean(values: Array) -> float:
    """Without the highest and the lowest, when there are three or more."""
    total, lowest, highest, count = 0.0, math.inf, -math.inf, 0
    for value in values:
        if not math.isnan(value):
            total, lowest, highest, count = total + value, min(lowest, value), max(highest, value), count + 1
    if count > 2:
        return (total - lowest - highest) / (count - 2)
    return total / count if count else math.nan


@helper
def capped_mean(values: Array, cap: float) -> float:
    total, count = 0.0, 0
    for value in values:
        if not math.isnan(value):
            total, count = total + min(value, cap), count + 1
    return total / count if count else math.nan


@helper
def _known(values: Array, spare: Array) -> int:
    count = 0
    for value in values:
        if not math.isnan(value):
            spare[count] = value
            count += 1
    return count
