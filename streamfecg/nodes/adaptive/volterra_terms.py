"""The unique terms of a symmetric Volterra series, laid out in a row."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.jit import helper
from streamfecg.kernels.state import State
from streamfecg.nodes.adaptive.adapting import require

MAX_TERMS = 4096


class Terms(State):
    """Tap 0 is the oldest sample."""

    taps: int
    edges: Array  # where each order starts, and where the last ends
    reference: Array  # the reference that each term is made of
    order: Array
    rate: Array  # each term's step, before it is sized to the reference
    products: Array  # for each term above the first order, the two earlier terms that it is the product of


def lay_out(taps: int, references: int, rates: Sequence[float], normalised: bool) -> Terms:
    """A series in each reference, with one rate for each order."""
    count = references * sum(math.comb(taps + k, k + 1) for k in range(len(rates)))
    require(count <= MAX_TERMS, f"a lead would have {count} weights and the limit is {MAX_TERMS}; use fewer taps")
    terms: list[tuple[int, int, float]] = []
    place: dict[tuple[int, tuple[int, ...]], int] = {}
    edges, products = [0], []
    for order, rate in enumerate(rates, 1):
        for reference in range(references):
            for factors in combinations_with_replacement(range(taps), order):
                if order > 1:
                    products.append((place[reference, factors[:1]], place[reference, factors[1:]]))
                place[reference, factors] = len(terms)
                # A unique term stands for all of its permutations, and learns as fast as they do together.
                copies = math.factorial(order) / math.prod(map(math.factorial, Counter(factors).values()))
                terms.append((reference, order, rate * copies / (taps**order * references if normalised else 1)))
        edges.append(len(terms))
    reference_of, order_of, rate_of = map(np.array, zip(*terms, strict=True))
    table = np.array(products, np.uint64).reshape(-1, 2)
    return Terms(taps, np.array(edges), reference_of, order_of, rate_of, table)


@helper
def build_rows(lines: Array, first: int, references: int, count: int, terms: Terms, rows: Array) -> None:
    """Fills `count` rows from the delay lines `first` onwards."""
    for reference in range(references):
        for tap in range(terms.taps):
            column, term = np.uint64(first + reference), np.uint64(reference * terms.taps + tap)
            for n in range(count):
                rows[n, term] = lines[n + tap, column]
    for k in range(len(terms.products)):
        term, left, right = np.uint64(references * terms.taps + k), terms.products[k, 0], terms.products[k, 1]
        for n in range(count):
            rows[n, term] = rows[n, left] * rows[n, right]
