"""Small operations on series in which NaN is a blank. They are called often, on short arrays."""

from __future__ import annotations

import math

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.jit import block_kernel


def median_of_known(values: Array, at_least: int = 1) -> float | None:
    ordered = np.sort(values)  # blanks sort last
    known = int(ordered.searchsorted(math.nan))
    return float(ordered.item((known - 1) // 2) + ordered.item(known // 2)) / 2 if known >= at_least else None


@block_kernel
def bridge(values: Array, longest: int) -> None:
    """Draws a line across each blank whose ends are at most `longest` apart."""
    last = -1 - longest
    for i in range(len(values)):
        if not math.isnan(values[i]):
            if 1 < i - last <= longest:
                for k in range(last + 1, i):
                    values[k] = values[last] + (values[i] - values[last]) / (i - last) * (k - last)
            last = i


@block_kernel
def drop_spikes(values: Array, reach: int, most: float, clean: Array) -> None:
    """Copies all but `reach` at each end, and blanks those over `most` from the high median of `reach` either side."""
    for i in range(len(clean)):
        value = values[i + reach]
        known = far_below = far_above = 0
        for k in range(i, i + 2 * reach + 1):
            known += not math.isnan(values[k])
            far_below += value - values[k] > most
            far_above += values[k] - value > most
        clean[i] = math.nan if far_below > known // 2 or far_above >= known - known // 2 else value


def moving_sum(values: Array, reach: int) -> Array:
    """Of each value and `reach` more either side. There must be no blanks."""
    total = np.cumsum(np.concatenate([np.zeros(reach + 1), values, np.zeros(reach)]))
    return np.asarray(total[2 * reach + 1 :] - total[: len(values)])


def runs(flags: Array, bridged: int = 0) -> list[tuple[int, int]]:
    """The first index and the end of each run of true flags. A gap of up to `bridged` does not end one."""
    padded = np.zeros(len(flags) + 2, bool)
    padded[1:-1] = flags
    found: list[tuple[int, int]] = []
    for first, end in (padded[1:] != padded[:-1]).nonzero()[0].reshape(-1, 2).tolist():
        if found and first - found[-1][1] <= bridged:
            first, _ = found.pop()
        found.append((first, end))
    return found
