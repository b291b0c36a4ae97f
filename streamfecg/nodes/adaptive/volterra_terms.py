"""The unique terms of a symmetric Volterra series, laid out in a row."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.jit import helper
from streamfecg.kernels.lanes import fours, pad
from streamfecg.kernels.state import State
from streamfecg.nodes.adaptive.adapting import require

MAX_TERMS = 4096


class Terms(State):
    """Tap 0 is the oldest sample."""

    taps: int
    orders: int
    reference: Array  # the reference that each term is made of
    order: Array  # padded
    rate: Array  # each term's step, before it is sized to the reference
    # Above the first order, each run of terms is one sample times a run of the order below.
    runs: Array  # its first term, its length, the sample's term, and the first term of that other run


def lay_out(taps: int, references: int, rates: Sequence[float], normalised: bool) -> Terms:
    """A series in each reference, with one rate for each order."""
    count = references * sum(math.comb(taps + k, k + 1) for k in range(len(rates)))
    require(count <= MAX_TERMS, f"a lead would have {count} weights and the limit is {MAX_TERMS}; use fewer taps")
    terms: list[tuple[int, int, float]] = []
    place: dict[tuple[int, tuple[int, ...]], int] = {}
    runs: dict[tuple[int, int, int], list[int]] = {}
    for order, rate in enumerate(rates, 1):
        for reference in range(references):
            for factors in combinations_with_replacement(range(taps), order):
                if order > 1:
                    run = [len(terms), 0, place[reference, factors[:1]], place[reference, factors[1:]]]
                    runs.setdefault((order, reference, factors[0]), run)[1] += 1
                place[reference, factors] = len(terms)
                # A unique term stands for all of its permutations, and learns as fast as they do together.
                copies = math.factorial(order) / math.prod(map(math.factorial, Counter(factors).values()))
                terms.append((reference, order, rate * copies / (taps**order * references if normalised else 1)))
    reference_of, order_of, rate_of = map(np.array, zip(*terms, strict=True))
    table = np.array([*runs.values()], np.int64).reshape(-1, 4)
    return Terms(taps, len(rates), reference_of, pad(order_of), rate_of, table)


@helper
def build_rows(lines: Array, first: int, references: int, count: int, terms: Terms, line: Array, rows: Array) -> None:
    """Fills `count` rows from the delay lines `first` onwards, by way of the scratch `line`.

    Each run of terms spills up to three numbers, which the next overwrites. So `line` and `rows` need that much room.
    """
    for reference in range(references):
        for n in range(count + terms.taps - 1):
            line[n] = lines[n, first + reference]
        for four in fours(terms.taps):
            for n in range(count):
                rows[n, four + reference * terms.taps] = line[four + n]
    for k in range(len(terms.runs)):
        term, length, sample, below = terms.runs[k, 0], terms.runs[k, 1], terms.runs[k, 2], terms.runs[k, 3]
        for four in fours(length):
            for n in range(count):
                rows[n, four + term] = rows[n, sample] * rows[n, four + below]
