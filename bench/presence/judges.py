"""Runs the engine with other models than the stored ones: those of a fit in progress, or plain rules."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from unittest.mock import patch

from streamfecg.graph import Array
from streamfecg.nodes.sparse.fetal import confidence, train
from streamfecg.nodes.sparse.judge import trees
from streamfecg.nodes.sparse.maternal import judging

Judges = Mapping[str, Callable[[Array], float]]
CUES = {
    "fetus": train.CUES,
    "interference": train.CUES,
    "beat": confidence.BEAT_CUES.dtype.names,
    "maternal": judging.CUES,
}


def _clear_and_not_maternal(values: Array) -> float:
    cues = dict(zip(CUES["fetus"], values.tolist(), strict=True))
    there = min(3 * cues["fresh_support_recent"] + cues["support_long"] - 1, 3 * cues["evidence_latest"] + 1, 8)
    return there - 20 * max(cues["lock_long"] - 0.6, 0) - 4 * max(cues["halfway_recent"] - 1, 0)


def _clear_beat(values: Array) -> float:
    cues = dict(zip(CUES["beat"], values.tolist(), strict=True))
    return min(1 + 0.5 * cues["evidence"] + 0.4 * (cues["evidence_before"] + cues["evidence_after"]), 8)


def _never(values: Array) -> float:
    return -20.0


def _undecided(values: Array) -> float:
    return 0.0


# Any clear train passes these. They begin a fit, so that nothing in it depends on an earlier one.
PLAIN: Judges = {"fetus": _clear_and_not_maternal, "interference": _never, "beat": _clear_beat, "maternal": _undecided}


@contextmanager
def judged_by(judges: Judges) -> Iterator[None]:
    with patch.object(trees, "load", lambda name, cues: judges[name]):
        yield
