"""Writes the fitted models, with a digest of the cues that they were fitted on."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path

import hearts
import mimics
import numpy as np
from judges import PLAIN
from replay import replay
from scenes import Scene

from streamfecg.graph import Array
from streamfecg.nodes.sparse.judge import trees
from streamfecg.nodes.sparse.judge.trees import Trees
from streamfecg.sources.simulator import simulate

CERTAIN = 15.0  # log odds


def digest() -> dict[str, Array]:
    """The mean of each cue on fixed signals, with plain rules as judges. It moves if a cue or a node before it does."""
    # Verdicts beyond every threshold, so that the digest follows the cues and not what the tracker makes of the odds.
    judges = {**PLAIN, "fetus": lambda cues: math.copysign(CERTAIN, PLAIN["fetus"](cues))}
    rng, cases = np.random.default_rng(0), []
    for leads, thoracic, fetal_uv in ((4, 1, 20), (1, 0, 8)):
        made = simulate(40, fs=500, leads=leads, thoracic=thoracic, fetal_uv=fetal_uv, maternal_ectopics=0.15, seed=1)
        beats_s = hearts.rhythm(rng, "ectopic", 30)
        twin = hearts.train(hearts.modelled_fetus(rng, leads + thoracic), beats_s, 500, len(made.uv), 0.24)
        uv = made.uv + 20 * twin + 15 * mimics.machine(rng, "ringing", 500, *made.uv.shape)[0]
        cases.append(replay(Scene("", False, 500, uv, thoracic, made.maternal_s), judges))
    return {name: np.concatenate([each[name].cues for each in cases]).mean(0, float) for name in cases[0]}


def store(models: Mapping[str, Trees], path: Path = trees.STORED) -> None:
    arrays, means = {}, digest()
    for name, model in models.items():
        arrays |= {f"{name}_{field}": model.nodes[field] for field in trees.NODE.names}
        arrays |= {f"{name}_value": model.nodes["value"].astype(np.float16), f"{name}_cues": np.array(model.cues)}
    np.savez_compressed(path, **arrays, **{f"{name}_digest": values for name, values in means.items()})
