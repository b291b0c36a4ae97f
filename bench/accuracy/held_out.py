"""Scenes of the corpus of bench/presence that its fit never saw."""

from __future__ import annotations

import multiprocessing
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measuring import BLANK_WITHIN_S, WARM_UP_S, Run, false_rate, share, verdicts
from page import table
from records import DATA, Record, f1
from replay import detect, inputs_of
from scenes import FAMILIES, HELD_OUT_KINDS, HELD_OUT_RECORDS, scene

FIRST = 100 * len(FAMILIES)  # beyond the scenes of the fit
SCENES = 20 * len(FAMILIES)
ABOUT = {
    "adult": "an adult alone",
    "no fetus": "noise, or a pregnancy with its fetal QRS taken out",
    "machine": "a mother and a machine",
    "body": "a mother with flutter, blocked P waves or twitching muscles",
    "stops": "a fetus that stops",
    "beside a machine": "a fetus beside a machine; some stop",
    "pregnancy": "a real pregnancy on one to four leads",
    "faint": "the same, with its fetal QRS turned down to the noise",
    "transplant": "a faint, narrow QRS added to a mother",
    "rhythm": "a fetus of any size and rhythm, from 28 to 700 bpm",
    "twins": "twins",
}


class Outcome(NamedTuple):
    family: str
    held_out: str
    f1: float = np.nan
    right: float = np.nan
    wrong: float = np.nan
    false: float = np.nan


def outcome(number: int, pipeline: str | Path = "default", thoracic: bool = True) -> Outcome:
    made = scene(number)
    uv = made.uv if thoracic else made.uv[:, : made.leads]
    beats, rates, _ = detect(inputs_of(made.fs, uv, uv.shape[1] - made.leads, pipeline), max(1, len(made.fetuses_s)))
    found = Outcome(made.family, made.held_out)

    def against(truth_s: np.ndarray) -> Run:
        return Run(Record("", made.fs, uv, truth_s), beats, rates)

    def scored(truth_s: np.ndarray, heart: str, field: str) -> tuple[float, float, float]:
        result = against(truth_s)
        verdict = verdicts(result, result.shown(field))
        return f1(truth_s, result.of(heart)), share(verdict, 1), share(verdict, -1)

    if made.fetuses_s:  # which twin is the first does not matter
        pairings = [
            np.mean(
                [scored(*each) for each in zip(order, ("fetal", "fetal2"), ("fhr_bpm", "fhr2_bpm"), strict=False)], 0
            )
            for order in (made.fetuses_s, made.fetuses_s[::-1])
        ]
        found = Outcome(*found[:2], *max(pairings, key=lambda figures: figures[0]))
    every_s = np.sort(np.concatenate([[], *made.fetuses_s]))
    if made.duration_s - every_s.max(initial=0) > BLANK_WITHIN_S + WARM_UP_S:
        found = found._replace(false=false_rate(against(every_s)))
    return found


def outcomes(numbers: Iterable[int], **options: object) -> list[Outcome]:
    with multiprocessing.Pool() as pool:
        return pool.map(partial(outcome, **options), numbers, 4)


def mean(found: Sequence[Outcome], figure: str, of: object = np.mean) -> str:
    values = [value for each in found if np.isfinite(value := getattr(each, figure))]
    return f"{of(values):.2f}" if values else "-"


def section() -> str:
    if not DATA.is_dir():
        return ""
    found = outcomes(range(FIRST, FIRST + SCENES))
    groups = {about: [each for each in found if each.family == family] for family, about in ABOUT.items()}
    groups["**scenes made from a recording that was never fitted on**"] = [
        each for each in found if each.held_out == "record"
    ]
    groups["**scenes of a kind that was never fitted on**"] = [each for each in found if each.held_out == "kind"]
    rows = [
        [about, len(group), *(mean(group, figure) for figure in Outcome._fields[2:]), mean(group, "false", np.max)]
        for about, group in groups.items()
    ]
    return f"""## Scenes that were not fitted on

A *scene* is about a minute of signal that mixes real recordings with modelled hearts and machines. The engine's
[test for a fetus](architecture.md#is-it-a-fetus) is fitted on such scenes. These are {SCENES} others. They are meant to
be hard: many have one lead, a fetus that cannot be seen, or a rate that must stay blank.

{table(["scenes", "count", "F1", "right %", "wrong %", "false rate %", "worst false rate %"], rows)}

Most of these scenes reuse recordings and kinds of signal that are also in the fit. The last two rows gather those that
do not. The recordings kept out of the fit are {", ".join(sorted(HELD_OUT_RECORDS))}.
The kinds of machine, movement and rhythm kept out are {", ".join(sorted(HELD_OUT_KINDS))}.
All were known when the method was designed, so even those rows flatter it somewhat.
"""
