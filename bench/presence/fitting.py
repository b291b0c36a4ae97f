"""From labelled judgements to boosted trees."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from judges import CUES
from replay import HEART, INTERFERENCE, UNCLEAR, WRONG_RATE, Cases
from scenes import Scene

from streamfecg.graph import Array
from streamfecg.nodes.sparse.judge.trees import LEAF, NODE, Trees

SIZES = {"fetus": (500, 31), "interference": (60, 16), "beat": (120, 16), "maternal": (200, 24)}  # trees, leaves
LEARNING_RATE, CUE_SHARE, LEAST_CASES, RIDGE, BINS = 0.1, 0.25, 100, 30.0, 63
# What a mistake on a train costs, where it is not 1:
RARE_FETUS, FALSE_TRAIN, HALF_OR_DOUBLE = 1.5, 2.0, 4.0
RARE = ("pregnancy", "faint", "rhythm")  # real fetuses are few, and so are those of each rhythm
# Successive judgements are much alike, so a sample will do: of those that were right by this margin, and of the rest.
EASY_LOG_ODDS = 4.0
SHARES = {"fetus": (0.1, 0.35), "interference": (0.06, 0.06), "beat": (0.03, 0.3), "maternal": (0.4, 1.0)}
CLEAR_EVIDENCE = 2.5


class Sample(NamedTuple):
    cues: Array
    true: Array
    weights: Array


def samples_of(made: Scene, cases: dict[str, Cases], worth: float, rng: np.random.Generator) -> dict[str, Sample]:
    samples = {}
    for name, (cues, labels, log_odds) in cases.items():
        weights = np.ones(len(labels))
        if name == "fetus":
            weights = np.where(labels == WRONG_RATE, HALF_OR_DOUBLE, FALSE_TRAIN)
            weights[labels == HEART] = RARE_FETUS if made.family in RARE else 1.0
        easy = np.where(labels == HEART, log_odds, -log_odds) > EASY_LOG_ODDS
        chances = np.where(easy, *SHARES[name])
        kept = (rng.random(len(labels)) < chances) & (labels != UNCLEAR)
        samples[name] = Sample(cues[kept], labels[kept] == HEART, (worth * weights / chances)[kept])
        if name == "fetus":
            kept = (rng.random(len(labels)) < SHARES["interference"][0]) & (labels != UNCLEAR) & (labels != HEART)
            if made.pulses_s is not None:  # a clear train may follow the pulses in a way that the labels miss
                kept &= (labels == INTERFERENCE) | (cues[:, CUES[name].index("evidence_recent")] < CLEAR_EVIDENCE)
            samples["interference"] = Sample(cues[kept], labels[kept] == INTERFERENCE, np.full(kept.sum(), worth))
    return samples


def fit(name: str, samples: list[Sample], share: float = 1.0) -> Trees:
    """With that `share` of the trees, and steps as much larger."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    cues, true, weights = map(np.concatenate, zip(*samples, strict=True))
    # Each case is repeated as often as its weight says: binning with weights takes longer than the whole fit.
    counts = (weights / np.quantile(weights, 0.7) + np.random.default_rng(0).random(len(weights))).astype(int)
    model = HistGradientBoostingClassifier(
        max_iter=max(1, round(share * SIZES[name][0])),
        max_leaf_nodes=SIZES[name][1],
        learning_rate=LEARNING_RATE / max(share, 0.3) ** 0.5,
        max_features=CUE_SHARE if name != "beat" else 1.0,
        min_samples_leaf=LEAST_CASES,
        l2_regularization=RIDGE,
        max_bins=BINS,
        early_stopping=False,
        random_state=0,
    )
    return exported(name, model.fit(cues.repeat(counts, axis=0), true.repeat(counts)))


def exported(name: str, model: Any) -> Trees:
    """scikit-learn has no public way to read these trees, so a test compares the two."""
    parts = [np.array([(LEAF, 0, 0, model._baseline_prediction.item())], NODE)]
    for (tree,) in model._predictors:
        found, nodes = tree.nodes, np.zeros(len(tree.nodes), NODE)
        for at in reversed(range(len(nodes))):
            if found["is_leaf"][at]:
                nodes[at] = LEAF, 0, 0, found["value"][at]
            else:
                branches = [found["left"][at], found["right"][at]]
                mean = np.average(nodes["value"][branches], weights=found["count"][branches])
                nodes[at] = found["feature_idx"][at], branches[1] - at, found["num_threshold"][at], mean
        parts.append(nodes)
    nodes = np.concatenate(parts)
    nodes["value"] = nodes["value"].astype(np.float16)  # as it is stored
    return Trees(CUES[name], nodes)
