"""Order statistics that pass over NaN. `spare` is room for as many numbers as `values` holds."""

from __future__ import annotations

import math

from streamfecg.graph import Array
from streamfecg.kernels.jit import helper


@helper
def quantile(values: Array, share: float, spare: Array) -> float:
    """The value of the nearest rank, by Hoare's selection."""
    count = _known(values, spare)
    if not count:
        return math.nan
    rank, low, high = int(share * (count - 1) + 0.5), 0, count - 1
    while low < high:
        pivot, left, right = spare[rank], low, high
        while left <= right:
            while spare[left] < pivot:
                left += 1
            while spare[right] > pivot:
                right -= 1
            if left <= right:
                spare[left], spare[right] = spare[right], spare[left]
                left, right = left + 1, right - 1
        if right < rank:
            low = left
        if rank < left:
            high = right
    return spare[rank]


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
