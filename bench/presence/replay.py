"""Runs the detectors over a scene, and notes every judgement that they make beside the truth."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from judges import CUES, Judges, judged_by
from scenes import Scene

from streamfecg.graph import Array, Event, Graph, Stream
from streamfecg.nodes.sparse.common import FS
from streamfecg.nodes.sparse.fetal.heart import R_LAG
from streamfecg.nodes.sparse.fetal.train import Train
from streamfecg.nodes.sparse.maternal import judging
from streamfecg.nodes.sparse.maternal.judging import ClassJudge
from streamfecg.pipelines import loader
from streamfecg.scoring import labelled

HEART, INTERFERENCE, OTHER, WRONG_RATE, UNCLEAR = range(5)
LABEL_BEATS, LAST_BEATS = 16, 6  # a train is labelled by these
TOLERANCE_S, PULSE_TOLERANCE_S, MATERNAL_TOLERANCE_S = 0.05, 0.012, 0.09
ECHO_OVERLAP, ECHO_EVIDENCE = 0.7, 1.0


class Cases(NamedTuple):
    """A row for each judgement of one model."""

    cues: Array
    labels: Array
    log_odds: Array  # that it gave


@cache
def _beats_and_rates(pipeline: str | Path, fetuses: int) -> tuple[loader.Pipeline, list[str]]:
    loaded = loader.load(pipeline, fetuses=fetuses)
    wirings, wanted = loaded.wirings(), ["rate"]
    for name in wanted:
        feeders = {source.partition(".")[0] for choices in wirings[name].sources.values() for source in choices}
        wanted += sorted(feeders & set(wirings) - {*wanted, "uterus"})
    return loaded, wanted


def detect(made: Scene, pipeline: str | Path = "default") -> list[Event]:
    """Runs only the nodes that the beats and the rates need."""
    loaded, wanted = _beats_and_rates(pipeline, max(1, len(made.fetuses_s)))
    wirings = {name: wiring for name, wiring in loaded.wirings().items() if name in wanted}
    wirings["rate"].sources.pop("activity", None)
    blocks = {"leads": made.uv[:, : made.leads]} | ({"reference": made.uv[:, made.leads :]} if made.thoracic else {})
    graph = Graph({name: Stream.numbered(made.fs, block.shape[1], name) for name, block in blocks.items()}, wirings)
    return graph.push(**blocks) + graph.flush()


def replay(made: Scene, judges: Judges) -> dict[str, Cases]:
    """The cases of the models `fetus`, `beat` and `maternal`, where there are any."""
    labellers = {"fetus": _train_labels, "beat": _beat_labels, "maternal": _class_labels}
    notes: dict[str, list[tuple[Array, float, Array]]] = {name: [] for name in labellers}
    update_verdict, appraise, judge_class = Train._update_verdict, Train.appraise, ClassJudge.judge

    def note(name: str, cues: Array, times_s: Array) -> None:
        notes[name].append((cues.astype(np.float32), judges[name](cues), times_s))

    def noting_verdict(train: Train) -> None:
        update_verdict(train)
        note("fetus", train.cues, _r_peaks_s(train, _last(train.logged)))

    def noting_beat(train: Train, index: int) -> Any:
        found = appraise(train, index)
        note("beat", train.beat_cues.view(np.float64), _r_peaks_s(train, np.array([train.times[index]])))
        return found

    def noting_class(judge: ClassJudge, k: int, now: int) -> float:
        found, bank = judge_class(judge, k, now), judge._bank
        note("maternal", judge.cues, (_last(bank.times[k, : bank.classes["timed"][k]]) - judging.R_LAG) / FS)
        return found

    with (
        judged_by(judges),
        patch.object(Train, "_update_verdict", noting_verdict),
        patch.object(Train, "appraise", noting_beat),
        patch.object(ClassJudge, "judge", noting_class),
    ):
        detect(made)
    cases = {}
    for name, rows in notes.items():
        if rows:
            cues, log_odds, times_s = map(np.array, zip(*rows, strict=True))
            cases[name] = Cases(cues, labellers[name](made, times_s), log_odds)
    if trains := cases.get("fetus"):  # a second train on a heart that is already followed is no heart
        overlap, evidence = (trains.cues[:, CUES["fetus"].index(f"{cue}_recent")] for cue in ("overlap", "evidence"))
        trains.labels[(trains.labels == HEART) & (overlap > ECHO_OVERLAP) & (evidence < ECHO_EVIDENCE)] = OTHER
    return cases


def _last(times: Array) -> Array:
    """LABEL_BEATS of them, the oldest first."""
    return times[np.arange(LABEL_BEATS - 1, -1, -1).clip(max=len(times) - 1)]


def _r_peaks_s(train: Train, at: Array) -> Array:
    return (at + train.template.own["centre"][0] - R_LAG) / FS


def _nearest(truth_s: Array, times_s: Array) -> tuple[Array, Array]:
    """The index of the nearest true beat to each time, and the error."""
    index = np.searchsorted((truth_s[1:] + truth_s[:-1]) / 2, times_s)
    return index, times_s - truth_s[index]


def _beat_labels(made: Scene, times_s: Array) -> Array:
    every_s = np.sort(np.concatenate([[-np.inf], *made.fetuses_s]))
    labels = np.where(abs(_nearest(every_s, times_s)[1]) <= TOLERANCE_S, HEART, OTHER)
    return np.where(_unlabelled(made, times_s) | (not made.fetuses_s), UNCLEAR, labels)[:, 0]


def _class_labels(made: Scene, times_s: Array) -> Array:
    """By the share of a class's last complexes that are the mother's beats."""
    hits = abs(_nearest(np.r_[-np.inf, made.maternal_s], times_s)[1]) < MATERNAL_TOLERANCE_S
    distinct = np.diff(times_s, prepend=-1) > 0
    shares = (hits & distinct).sum(axis=1) / distinct.sum(axis=1).clip(1)
    return np.select([shares > 0.8, shares < 0.5], [HEART, OTHER], UNCLEAR)


def _train_labels(made: Scene, times_s: Array) -> Array:
    """What each train is, by its last beats. Near misses are left out, as is a fetus's train that has just slipped."""
    labels, latest_s = np.full(len(times_s), OTHER), times_s[:, -LAST_BEATS:]
    labels[_follows_pulses(made, times_s)] = INTERFERENCE
    ended = np.zeros(len(labels), bool)
    if made.recorded_s is not None:  # a fetus that was taken out leaves traces of itself
        labels[_in_phase(made.recorded_s, times_s, PULSE_TOLERANCE_S).sum(axis=1) >= LABEL_BEATS / 2] = UNCLEAR
    for truth_s in made.fetuses_s:
        index, errors_s = _nearest(truth_s, times_s)
        hit = abs(errors_s) <= TOLERANCE_S
        hit &= abs(errors_s - np.median(errors_s, axis=1, keepdims=True)) <= TOLERANCE_S / 2
        steps = np.diff(index) * (hit[:, 1:] & hit[:, :-1])
        paired, skipping = (steps == 1)[:, 1 - LAST_BEATS :].sum(axis=1), (steps > 1)[:, 1 - LAST_BEATS :].sum(axis=1)
        spanned, hits = index[:, -1] - index[:, -LAST_BEATS], hit[:, -LAST_BEATS:].sum(axis=1)
        stopped = (latest_s > truth_s[-1] + TOLERANCE_S).sum(axis=1) >= 2
        ended |= stopped & hit.any(axis=1)
        open_to = ~stopped & (labels != HEART) & (labels != INTERFERENCE)
        slipped = (hits > 2) & ((steps == 1).sum(axis=1) >= LABEL_BEATS / 4)
        labels[open_to & ((paired >= 2) | slipped)] = UNCLEAR
        labels[open_to & (skipping >= LAST_BEATS - 2)] = WRONG_RATE
        labels[open_to & (paired == 0) & (spanned <= 3) & (hits > spanned) & (spanned > 1)] = WRONG_RATE
        labels[~stopped & (labels == INTERFERENCE) & (paired >= 2)] = UNCLEAR
        labels[open_to & (paired >= 3) & (abs(spanned - (LAST_BEATS - 1)) <= 1)] = HEART
    labels[ended & (labels == UNCLEAR)] = OTHER
    return np.where(_unlabelled(made, latest_s).any(axis=1), UNCLEAR, labels)


def _follows_pulses(made: Scene, times_s: Array) -> Array:
    """A train may follow any part of a pulse, and every pulse or some."""
    if made.pulses_s is None or len(made.pulses_s) < 2:
        return np.zeros(len(times_s), bool)
    tolerance_s = PULSE_TOLERANCE_S + min(made.pulse_width_s / 2, np.median(np.diff(made.pulses_s)) / 8)
    near = _in_phase(made.pulses_s, times_s, tolerance_s)
    return (near[:, -LAST_BEATS:].sum(axis=1) >= LAST_BEATS - 2) & (
        near.sum(axis=1) >= 0.6 * np.ptp(_ranks(times_s), 1)
    )


def _ranks(times_s: Array) -> Array:
    return np.cumsum(np.diff(times_s, prepend=-1) > 0, axis=1)


def _in_phase(pulses_s: Array, times_s: Array, tolerance_s: float) -> Array:
    """Which of each row's times lie at one distance from the pulses."""
    phases_s = _nearest(pulses_s, times_s - TOLERANCE_S / 2)[1]
    near = abs(phases_s - np.median(phases_s[:, -LAST_BEATS - 1 :], axis=1, keepdims=True)) < tolerance_s
    return near & (np.diff(times_s, prepend=-1) > 0)


def _unlabelled(made: Scene, times_s: Array) -> Array:
    """A real pregnancy's labels may begin late, end early or have gaps."""
    if made.recorded_s is None:
        return np.zeros(times_s.shape, bool)
    return ~labelled(made.recorded_s, times_s.ravel()).reshape(times_s.shape)
