"""From replays to the detector's `weights.py`."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

import fitting
import numpy as np
from replay import DOUBLE, FETUS, HALF, MACHINE, OTHER, UNCLEAR, Replay

from streamfecg.graph import Array
from streamfecg.nodes.sparse.fetal import weights
from streamfecg.nodes.sparse.fetal.confidence import BEAT_CUES
from streamfecg.nodes.sparse.fetal.cues import CUES
from streamfecg.nodes.sparse.fetal.explanations import ALSO_MACHINES, MACHINES

NO_FETUS_WEIGHT = 4.0  # a false rate where there is no fetus at all is the worst mistake
MACHINE_WEIGHT = 2.0  # times that: a machine that is once accepted stays so for a while
REAL, REAL_WEIGHT = ("pregnancy", "faint"), 2.0  # real fetuses are few, and matter more than modelled ones
HALF_WEIGHT, DOUBLE_WEIGHT = 8.0, 40.0  # such rates are as bad, and rare
# Where these cues leave no doubt which rival a false train is, that one must win: a rare one would never be learned.
CLEAR_EVIDENCE, ECHO, ON_CHEST, CRYSTAL_WANDER, FIXED, HER_CRYSTAL_JITTER = 2.5, 1.2, 0.4, 0.5, 1.7, 0.0
EASY_ODDS, EASY_SHARE = 3.0, 0.15  # of the cases that the detector already gets right by this margin, a sample will do
MOST_CASES = 60_000

HEADING = '''"""The curves of `explanations.py`, in log odds: each has one value for each knot of its cue.

`python bench/presence --fit` writes this file.
"""

'''


def learn(replays: Sequence[Replay]) -> None:
    replays = [each for each in replays if not each.scene.held_out]
    rng = np.random.default_rng(0)
    tables = (*_rivals([each for each in replays if len(each.labels)], rng), *_beats(replays, rng))
    names = ("KNOTS", "RIVALS", "BEAT_KNOTS", "FALSE_BEAT")
    text = "\n\n".join(f"{name} = {_literal(table)}" for name, table in zip(names, tables, strict=True))
    Path(weights.__file__).write_text(f"{HEADING}{text}\n", encoding="utf-8")


def _rivals(replays: Sequence[Replay], rng: np.random.Generator) -> tuple[dict, dict]:
    cues, labels, odds = (
        np.concatenate([getattr(each, name) for each in replays]) for name in ("cues", "labels", "odds")
    )
    lengths = [len(each.labels) for each in replays]
    has_machine = np.repeat([each.scene.pulses_s is not None for each in replays], lengths)
    gravity = np.where(np.concatenate([each.no_fetus for each in replays]), NO_FETUS_WEIGHT, 1.0)
    gravity[labels == MACHINE] *= MACHINE_WEIGHT
    gravity[labels == HALF], gravity[labels == DOUBLE] = HALF_WEIGHT, DOUBLE_WEIGHT
    gravity[np.repeat([each.scene.family in REAL for each in replays], lengths) & (labels == FETUS)] = REAL_WEIGHT
    margins = np.where(labels == FETUS, odds, -odds) * ~np.isin(labels, (HALF, DOUBLE))
    kept, worth = _sample(margins, labels != UNCLEAR, rng)
    allowed = _allowed(cues[kept], labels[kept], has_machine[kept])
    knots = fitting.knots_of(CUES.dtype.names, cues[kept])
    return knots, fitting.fit(fitting.RIVALS, knots, cues[kept], allowed, gravity[kept] * worth)


def _allowed(cues: Array, labels: Array, has_machine: Array) -> Array:
    """For each case, which of a fetus and the rivals may be its true explanation."""

    def cue(name: str) -> Array:
        return cues[:, CUES.dtype.names.index(name), None]

    def only(*names: str) -> Array:
        return np.isin(["fetus", *fitting.RIVALS], names)

    label, has_machine = labels[:, None], has_machine[:, None]
    clear = cue("evidence_learned") > CLEAR_EVIDENCE
    machine = clear & (label == MACHINE)
    rules = [
        (label == FETUS, only("fetus")),
        (cue("chest") > ON_CHEST, only("on the chest")),
        (clear & (cue("echo") > ECHO), only("echo", "half rate")),
        (machine & (cue("wander") < CRYSTAL_WANDER), only("crystal")),
        (machine & (cue("fixed") > FIXED), only("fixed source")),
        (machine, only(*MACHINES, *ALSO_MACHINES)),
        (clear & has_machine & (cue("her_jitter") < HER_CRYSTAL_JITTER), only("her heart", *MACHINES)),
        (clear & (label == HALF), only("half rate")),
        (label == DOUBLE, only("double rate")),
    ]
    unlikely = (only(*MACHINES) & ~has_machine) | (only("half rate", "double rate") & (label == OTHER))
    return np.select(*zip(*rules, strict=True), ~only("fetus") & ~unlikely)


def _beats(replays: Sequence[Replay], rng: np.random.Generator) -> tuple[dict, dict]:
    cues = np.concatenate([each.beat_cues for each in replays if len(each.beat_cues)])
    true = np.concatenate([each.beat_is_true for each in replays])
    scored = np.concatenate([each.beat_is_scored for each in replays])
    kept, worth = _sample(cues[:, BEAT_CUES.dtype.names.index("evidence")] * true, scored, rng)
    allowed = true[kept, None] == (np.arange(len(fitting.FALSE_BEAT) + 1) == 0)
    knots = fitting.knots_of(BEAT_CUES.dtype.names, cues[kept])
    return knots, fitting.fit(fitting.FALSE_BEAT, knots, cues[kept], allowed, worth)


def _sample(margins: Array, usable: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The cases to fit on, and how many each stands for."""
    chances = np.where(margins > EASY_ODDS, EASY_SHARE, 1.0) * usable
    chances *= min(1.0, MOST_CASES / chances.sum())
    kept = np.flatnonzero(rng.random(len(chances)) < chances)
    return kept, 1 / chances[kept]


def _literal(table: dict | list, indent: str = "") -> str:
    if isinstance(table, list):
        return json.dumps([float(value) for value in table])
    rows = (f'{indent}    "{key}": {_literal(value, indent + "    ")},\n' for key, value in table.items())
    return f"{{\n{''.join(rows)}{indent}}}"
