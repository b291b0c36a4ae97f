"""Small operations on series in which NaN is a blank. They are called often, on short arrays."""

from __future__ import annotations

import numpy as np

from streamfecg.graph import Array


def median_of_known(values: Array, at_least: int = 1) -> float | None:
    known = np.sort(values[~np.isnan(values)])
    return float(known[(len(known) - 1) // 2] + known[len(known) // 2]) / 2 if len(known) >= at_least else None


def mean_of_known(rows: Array) -> Array:
    """Of each row; NaN for one that is all blank."""
    known = ~np.isnan(rows)
    count = known.sum(axis=1)
    return np.asarray(np.where(known, rows, 0.0).sum(axis=1) / np.where(count, count, np.nan))


def moving_range(values: Array, reach: int) -> Array:
    """The highest less the lowest of each value and `reach` more either side."""
    around = values[np.clip(np.arange(-reach, reach + 1)[:, None] + np.arange(len(values)), 0, len(values) - 1)]
    return np.asarray(np.fmax.reduce(around) - np.fmin.reduce(around))


def moving_sum(values: Array, reach: int) -> Array:
    """Of each value and `reach` more either side. There must be no blanks."""
    total = np.cumsum(np.concatenate([np.zeros(reach + 1), values, np.zeros(reach)]))
    return np.asarray(total[2 * reach + 1 :] - total[: len(values)])


def runs(flags: Array, bridged: int = 0) -> list[tuple[int, int]]:
    """The first index and the end of each run of true flags. A gap of up to `bridged` does not end one."""
    padded = np.concatenate([[False], flags, [False]])
    found: list[tuple[int, int]] = []
    for first, end in np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2).tolist():
        if found and first - found[-1][1] <= bridged:
            first, _ = found.pop()
        found.append((first, end))
    return found
