"""Scenes of bench/presence that its fit never saw: other recordings, fresh impostors, and kinds that are kept out."""

from __future__ import annotations

import multiprocessing
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import mimics
import numpy as np
import recordings
from measuring import BLANK_WITHIN_S, WARM_UP_S, Run, false_rate, share, verdicts
from page import table
from records import DATA, Record, f1
from replay import detect
from scenes import FIRST_TEST, SCENE_S, scene

from streamfecg.events import Beat, Rate

Order = tuple[int, str, str | None]  # the arguments of `scene`
IMPOSTORS, OF_EACH_KIND = 600, 20
FOOLED = 5.0  # per cent of a scene
FAMILIES = {  # what each is, and how many are run
    "adult": ("an adult alone", 80),
    "no fetus": ("noise, or a pregnancy with its fetal QRS taken out", 40),
    "atrial waves": ("a mother with flutter or blocked P waves", 40),
    "stops": ("a fetus that stops", 40),
    "beside an impostor": ("a fetus beside an impostor; some stop", 200),
    "pregnancy": ("a real pregnancy, on one lead or more", 80),
    "faint": ("the same, with its fetal QRS turned down to the noise", 60),
    "transplant": ("a faint, narrow QRS added to a mother", 40),
    "rhythm": ("a fetus of any size and rhythm, from 28 to 700 bpm", 120),
    "twins": ("twins", 40),
}


class Outcome(NamedTuple):
    leads: int
    f1: float = np.nan
    right: float = np.nan
    wrong: float = np.nan
    false: float = np.nan
    maternal_wrong: float = np.nan


def orders(family: str, count: int, kind: str | None = None) -> list[Order]:
    first = FIRST_TEST + 1000 * ([*FAMILIES, "impostor", *mimics.KINDS].index(kind or family))
    return [(first + k, family, kind) for k in range(count)]


def outcome(order: Order, pipeline: str | Path = "default", thoracic: bool = True) -> Outcome:
    made = scene(*order)
    events = detect(made if thoracic else replace(made, uv=made.uv[:, : made.leads], thoracic=0), pipeline)
    beats, rates = ([event for event in events if isinstance(event, kind)] for kind in (Beat, Rate))

    def against(truth_s: np.ndarray) -> Run:
        return Run(Record("", made.fs, made.uv, truth_s), beats, rates)

    def scored(truth_s: np.ndarray, heart: str, field: str) -> tuple[float, float, float]:
        result = against(truth_s)
        verdict = verdicts(result, result.shown(field))
        return f1(truth_s, result.of(heart)), share(verdict, 1), share(verdict, -1)

    found = Outcome(made.leads)
    if made.fetuses_s:  # which twin is the first does not matter
        pairings = [
            np.mean(
                [scored(*each) for each in zip(twins, ("fetal", "fetal2"), ("fhr_bpm", "fhr2_bpm"), strict=False)], 0
            )
            for twins in (made.fetuses_s, made.fetuses_s[::-1])
        ]
        found = Outcome(made.leads, *max(pairings, key=lambda figures: figures[0]))
    if len(made.maternal_s):
        found = found._replace(maternal_wrong=scored(made.maternal_s, "maternal", "mhr_bpm")[2])
    every_s = np.sort(np.concatenate([[], *made.fetuses_s]))
    if made.duration_s - every_s.max(initial=0) > BLANK_WITHIN_S + WARM_UP_S:
        found = found._replace(false=false_rate(against(every_s)))
    return found


def outcomes(wanted: Iterable[Order], **options: object) -> list[Outcome]:
    recordings.adults(True), recordings.pregnancies(True)  # once, for all processes
    with multiprocessing.get_context("fork").Pool() as pool:
        return pool.map(partial(outcome, **options), wanted, 4)


def mean(found: Sequence[Outcome], figure: str, of: object = np.mean) -> str:
    values = [value for each in found if np.isfinite(value := getattr(each, figure))]
    return f"{of(values):.2f}" if values else "-"


def section() -> str:
    if not DATA.is_dir():
        return ""
    rows = []
    for family, (about, count) in FAMILIES.items():
        found = outcomes(orders(family, count))
        rows.append([about, count, *(mean(found, figure) for figure in ("f1", "right", "wrong", "false"))])
    return f"""## Scenes that were not fitted on

A *scene* is {SCENE_S} s of signal that mixes real recordings with modelled hearts and interference. The engine's
[judge](architecture.md#is-it-a-fetus) is fitted on such scenes. Those below are made only of recordings that the fit
never saw: {len(recordings.adults(True))} adults and {len(recordings.pregnancies(True))} pregnancies, which
`bench/presence/recordings.py` lists. The rest of the engine was tuned on some of them.
Where a recording has no published beats, they are model-labelled: by the engine, with plain rules as its judge.

### Interference

These scenes have a mother and no fetus. An *impostor* is a train of random shape, rhythm and variability, drawn afresh
from the space that the fit draws from. The other kinds are never fitted on. A scene counts as *fooled* if a fetal rate
is shown for over {FOOLED:g} % of it.

{_interference()}

### Fetuses, and other scenes

These are meant to be hard: many have one lead, a fetus that cannot be seen, or a rate that must stay blank.

{table(["scenes", "count", "F1", "right %", "wrong %", "false rate %"], rows)}
"""


def _interference() -> str:
    fresh = outcomes(orders("impostor", IMPOSTORS))
    kinds = {kind: outcomes(orders("impostor", OF_EACH_KIND, kind)) for kind in mimics.KINDS}
    groups = {
        "**fresh impostors**": fresh,
        "of those, on one lead": [each for each in fresh if each.leads == 1],
        f"**{len(kinds)} kinds that were not fitted on**": [each for found in kinds.values() for each in found],
        f"of those, machines: {', '.join(mimics.MACHINES)}": [each for kind in mimics.MACHINES for each in kinds[kind]],
    } | {f"of those, {kind}": kinds[kind] for kind in mimics.BODIES}
    rows = [
        [
            *(about, len(found), mean(found, "false"), mean(found, "false", np.max)),
            *(sum(each.false > FOOLED for each in found), mean(found, "maternal_wrong")),
        ]
        for about, found in groups.items()
    ]
    return table(["interference", "scenes", "false rate %", "worst %", "fooled", "wrong maternal rate %"], rows)
