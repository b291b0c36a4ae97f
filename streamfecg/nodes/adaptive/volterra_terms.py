"""The unique terms of a symmetric Volterra series, laid out in a row and built a pack at a time.

Terms are in lexical order of their taps. So those of one order that begin with tap i are tap i times a
contiguous run of the order below, and a row needs no indexing term by term.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations_with_replacement, groupby
from typing import NamedTuple

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.jit import kernel
from streamfecg.nodes.adaptive.adapting import require
from streamfecg.nodes.adaptive.packs import LANES, load, padded, repeated, store

MAX_TERMS = 4096


class Terms(NamedTuple):
    """Tap 0 is the oldest sample. Each order is padded to whole packs, with terms that have no rate."""

    taps: int
    edges: Array  # where each order starts, and where the last ends
    reference: Array  # the reference that each term is made of
    order: Array
    rate: Array  # each term's step, before it is sized to the reference
    products: Array  # rows of (target, factor, source): the pack at target = term factor * the pack at source


def lay_out(taps: int, references: int, rates: Sequence[float], normalised: bool) -> Terms:
    """A series in each reference, with one rate for each order."""
    count = references * sum(math.comb(taps + k, k + 1) for k in range(len(rates)))
    require(count <= MAX_TERMS, f"a lead would have {count} weights and the limit is {MAX_TERMS}; use fewer taps")
    terms: list[tuple[int, int, float]] = []
    place: dict[tuple[int, tuple[int, ...]], int] = {}
    edges, products = [0], []
    for order, rate in enumerate(rates, 1):
        for reference in range(references):
            for _, run in groupby(combinations_with_replacement(range(taps), order), key=lambda factors: factors[0]):
                for k, factors in enumerate(run):
                    if order > 1 and k % LANES == 0:
                        products.append((len(terms), place[reference, factors[:1]], place[reference, factors[1:]]))
                    place[reference, factors] = len(terms)
                    # A unique term stands for all of its permutations, and learns as fast as they do together.
                    copies = math.factorial(order) / math.prod(map(math.factorial, Counter(factors).values()))
                    terms.append((reference, order, rate * copies / (taps**order * references if normalised else 1)))
        terms += [(0, order, 0.0)] * (padded(len(terms)) - len(terms))
        edges.append(len(terms))
    reference_of, order_of, rate_of = map(np.array, zip(*terms, strict=True))
    table = np.array(products, np.int64).reshape(-1, 3)
    return Terms(taps, np.array(edges), reference_of, order_of, rate_of, table)


@kernel
def build_rows(lines: Array, first: int, references: int, count: int, terms: Terms, rows: Array) -> None:
    """Fills `count` rows from the delay lines `first` onwards. Lines and rows need a spare pack at their end.

    A pack that overruns its run is overwritten by the next, or leaves other finite terms in the padding.
    The inner loops go over samples, so that no load has to wait for the store just before it.
    """
    stride = rows.shape[1]
    for reference in range(references):
        line = lines[first + reference]
        for tap in range(0, terms.taps, LANES):
            for n in range(count):
                store(rows, n * stride + reference * terms.taps + tap, load(line, n + tap))
    for k in range(len(terms.products)):
        target, factor, source = terms.products[k, 0], terms.products[k, 1], terms.products[k, 2]
        for n in range(count):
            store(rows, n * stride + target, repeated(rows[n, factor]) * load(rows, n * stride + source))
