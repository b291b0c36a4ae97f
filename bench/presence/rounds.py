"""Fits in rounds: each runs fresh scenes with the last round's models, and searches near what fooled them."""

from __future__ import annotations

import multiprocessing
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import fitting
import impostors
import numpy as np
import recordings
from judges import CUES, PLAIN, Judges
from replay import INTERFERENCE, replay
from scenes import scene

from streamfecg.graph import Array
from streamfecg.nodes.sparse.judge.trees import Trees

FOOLED_LOG_ODDS, FOOLED_VERDICTS = 2.0, 5
SEARCH_SHARE, NEIGHBOURS = 0.2, 4  # of a round's scenes, at most; and for each impostor that fooled the engine
NEIGHBOUR_WORTH = 0.5  # against a fresh scene: some are so like a fetus that rejecting them would cost real ones
EARLY_TREES = 0.4  # the share of the trees in every round but the last


class Played(NamedTuple):
    samples: dict[str, fitting.Sample]
    point: Array | None  # of its impostor
    fooled: bool


class Round(NamedTuple):
    models: dict[str, Trees]
    fooled_share: float  # of the fresh impostors, by the models before


def play(judges: Judges, order: tuple[int, str, Array | None]) -> Played:
    made, rng = scene(*order), np.random.default_rng(order[0])
    cases = replay(made, judges)
    trains = cases.get("fetus")
    passed = ((trains.labels == INTERFERENCE) & (trains.log_odds > FOOLED_LOG_ODDS)).sum() if trains else 0
    samples = fitting.samples_of(made, cases, 1.0 if order[2] is None else NEIGHBOUR_WORTH, rng)
    return Played(samples, made.point, passed >= FOOLED_VERDICTS)


def rounds(sizes: Sequence[int]) -> Iterator[Round]:
    """`sizes` has the number of fresh scenes in each."""
    recordings.adults(False), recordings.pregnancies(False)  # once, for all processes
    rng, judges, first, points = np.random.default_rng(0), PLAIN, 0, []
    samples: dict[str, list[fitting.Sample]] = {name: [] for name in CUES}
    for number, size in enumerate(sizes, 1):
        orders = [(first + k, "", None) for k in range(size)]
        for point in rng.permutation(NEIGHBOURS * points)[: int(SEARCH_SHARE * size)]:
            family = str(rng.choice(["impostor", "impostor", "beside an impostor"]))
            orders.append((first + len(orders), family, impostors.near(point, rng)))
        with multiprocessing.get_context("fork").Pool() as pool:
            played = pool.map(partial(play, judges), orders, 16)
        for each in played:
            for name, sample in each.samples.items():
                samples[name].append(sample)
        first, points = first + len(orders), [each.point for each in played if each.fooled]
        share = 1.0 if number == len(sizes) else EARLY_TREES
        judges = {name: fitting.fit(name, samples[name], share) for name in CUES}
        yield Round(judges, float(np.mean([each.fooled for each in played[:size] if each.point is not None])))
