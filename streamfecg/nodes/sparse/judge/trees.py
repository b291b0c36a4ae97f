"""Boosted decision trees, which turn cues into log odds. `python bench/presence` fits them and writes `models.npz`."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np

from streamfecg.graph import Array
from streamfecg.kernels.jit import block_kernel

STORED = Path(__file__).with_name("models.npz")
LEAF = -1
# The trees follow each other. A split's branch for values up to its threshold comes next, and the other at `above`.
NODE = np.dtype([("cue", np.int16), ("above", np.int16), ("threshold", np.float32), ("value", np.float32)], align=True)


class Trees:
    def __init__(self, cues: tuple[str, ...], nodes: Array) -> None:
        """A node's `value` is the mean of the leaves below it, and its `above` counts from the node."""
        self.cues, self.nodes = cues, nodes.astype(NODE)
        # Each tree has one leaf more than it has splits.
        surplus = np.cumsum(np.where(nodes["cue"] == LEAF, 1, -1))
        self._roots = np.r_[0, np.searchsorted(np.maximum.accumulate(surplus), np.arange(1, surplus[-1])) + 1]

    def __call__(self, cues: Array) -> float:
        """The log odds."""
        return _sum_of_leaves(self.nodes, self._roots, cues)

    def against(self, cues: Array) -> dict[str, float]:
        """The log odds that each cue costs, the most costly first: what the splits on it took from the mean."""
        costs, nodes = dict.fromkeys(self.cues, 0.0), self.nodes.tolist()
        for at in self._roots.tolist():
            while nodes[at][0] != LEAF:
                cue, above, threshold, value = nodes[at]
                at += above if cues[cue] > threshold else 1
                costs[self.cues[cue]] += value - nodes[at][3]
        return dict(sorted(costs.items(), key=lambda each: -each[1]))


@cache
def load(name: str, cues: tuple[str, ...], path: Path = STORED) -> Trees:
    with np.load(path) as stored:
        if tuple(stored[f"{name}_cues"].tolist()) != cues:
            raise RuntimeError(f"the model {name!r} was fitted on other cues: run `python bench/presence`")
        return Trees(cues, np.rec.fromarrays([stored[f"{name}_{field}"] for field in NODE.names or ()], NODE))


@block_kernel
def _sum_of_leaves(nodes: Array, roots: Array, cues: Array) -> float:
    total = 0.0
    for at in roots:
        while nodes[at].cue != LEAF:
            at += nodes[at].above if cues[nodes[at].cue] > nodes[at].threshold else 1
        total += nodes[at].value
    return total
