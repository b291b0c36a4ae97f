"""Lets a kernel work on four neighbouring columns at once, in the lanes of one vector register.

    for four in fours(leads):
        power[four] += step * (signal[t, four] * signal[t, four] - power[four])

`four` indexes the last axis of a C-contiguous array, which must be `padded`; `read` and `write` reach those that are
not. `four + n` lies n columns further on. No index may be negative. Lanes take + - * /, comparisons, & | ~, `abs`
and the functions below. A number among them stands in every lane, and a truth counts as 1 or 0.

LLVM does not find this form itself, because a loop over a few leads is too short. The numpy here says what each
function means, and runs when the compiler is off. lanes_lowering.py tells numba how to compile them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from streamfecg.graph import Array

LANES = 4
Four = Any  # the indices of four neighbouring columns
Lanes = Any  # four numbers, or four truths


def padded(count: int) -> int:
    """Not for kernels, and nor is `pad`."""
    return -(-count // LANES) * LANES


def pad(array: Array) -> Array:
    """A copy whose last axis is padded with zeros."""
    wider = np.zeros((*array.shape[:-1], padded(array.shape[-1])))
    wider[..., : array.shape[-1]] = array
    return wider


def fours(count: int) -> list[Four]:
    return list(np.arange(padded(count)).reshape(-1, LANES))


def read(array: Array, row: int, four: Four) -> Lanes:
    """array[row, four], with 0 in the lanes beyond the last column."""
    return pad(array[row])[four]


def write(array: Array, row: int, four: Four, values: Lanes) -> None:
    """array[row, four] = values, without the lanes beyond the last column."""
    inside = four < array.shape[1]
    array[row, four[inside]] = np.broadcast_to(values, LANES)[inside]


def where(holds: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """It takes plain numbers too, as do `larger` and `smaller`."""
    return np.asarray(np.where(holds, then, otherwise), float)[()]


def larger(a: Lanes, b: Lanes) -> Lanes:
    return where(b > a, b, a)


def smaller(a: Lanes, b: Lanes) -> Lanes:
    return where(b < a, b, a)


def root(values: Lanes) -> Lanes:
    return np.sqrt(values)


def logarithm(values: Lanes) -> Lanes:
    return np.log(values)


def product_of(values: Lanes) -> float:
    return float(np.prod(values))


def sum_of(values: Lanes) -> float:
    return float(np.sum(values))


def any_of(holds: Lanes) -> bool:
    return bool(np.any(holds))
