"""Runs the fetal detector over a scene, and notes every judgement that it makes beside the truth."""

from __future__ import annotations

import pickle
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scenes import Scene, scene

from streamfecg.clinical.rate import HeartRates
from streamfecg.events import Beat, Notice, Rate
from streamfecg.graph import Array, Graph, Stream
from streamfecg.nodes.sparse.common import FS
from streamfecg.nodes.sparse.fetal import FetalDetector
from streamfecg.nodes.sparse.fetal.heart import R_LAG
from streamfecg.nodes.sparse.fetal.observations import LOG_BEATS
from streamfecg.nodes.sparse.fetal.train import Train
from streamfecg.pipelines import loader
from streamfecg.scoring import labelled

UNCLEAR, FETUS, MACHINE, OTHER, HALF, DOUBLE = range(6)
LABEL_BEATS, LAST_BEATS = 16, 6  # a train is labelled by these
TOLERANCE_S = 0.05
PULSE_TOLERANCE_S = 0.008


@dataclass
class Inputs:
    """What the default pipeline gives its fetal detector."""

    streams: dict[str, Stream]
    signals: dict[str, Array]
    maternal: list[Beat]


@dataclass
class Replay:
    scene: Scene
    beats: list[Beat]
    rates: list[Rate]
    notices: list[Notice]
    cues: Array  # one row for each judgement of a train
    labels: Array
    no_fetus: Array  # there was none by then
    odds: Array  # that the detector gave a fetus
    beat_cues: Array  # one row for each judgement of a beat
    beat_is_true: Array
    beat_is_scored: Array  # it is not in a gap of the labels
    times_s: Array


def inputs_of(fs: float, uv: Array, thoracic: int = 0, pipeline: str | Path = "default") -> Inputs:
    wirings, wanted = loader.load(pipeline).wirings(), ["fetus"]
    for name in wanted:
        feeders = {source.partition(".")[0] for choices in wirings[name].sources.values() for source in choices}
        wanted += sorted(feeders & set(wirings) - set(wanted))
    leads = uv.shape[1] - thoracic
    blocks = {"leads": uv[:, :leads]} | ({"reference": uv[:, leads:]} if thoracic else {})
    described = {name: Stream.numbered(fs, block.shape[1], name) for name, block in blocks.items()}
    ports = Graph(described, {name: wirings[name] for name in wanted}).connections["fetus"]
    graph = Graph(described, {name: wirings[name] for name in wanted[1:]})
    taps = {port: graph.tap(source) for port, source in ports.items() if source in graph.streams}
    events, pieces, step = [], {port: [] for port in taps}, round(4 * fs)
    for start in [*range(0, len(uv), step), None]:
        events += (
            graph.flush() if start is None else graph.push(**{k: x[start : start + step] for k, x in blocks.items()})
        )
        graph.catch_up()
        for port, tap in taps.items():
            pieces[port].append(tap.read().astype(np.float32))
    streams = [graph.streams[ports[port]] for port in taps]
    timing = {"delay": max(stream.delay for stream in streams), "hold": max(stream.hold for stream in streams)}
    return Inputs(
        {port: replace(stream, **timing) for port, stream in zip(taps, streams, strict=True)},
        {port: np.concatenate(parts) for port, parts in pieces.items()},
        [event for event in events if isinstance(event, Beat)],
    )


def detect(given: Inputs, fetuses: int = 1) -> tuple[list[Beat], list[Rate], list[Notice]]:
    node = FetalDetector(fetuses=fetuses)
    node.setup(**given.streams)
    parts = node.process(**given.signals, maternal=given.maternal), node.flush()
    out = {
        port: [event for part in parts for event in part.get(port, [])]
        for port in node.outputs
        if port not in ("ecg", "residual")
    }
    rated = HeartRates(fetuses=fetuses).run(
        1,
        fetal=out["beats"],
        fetal2=out["beats2"],
        tracking=out["tracking"],
        tracking2=out["tracking2"],
        maternal=given.maternal,
        clock=len(given.signals["leads"]) / FS,
    )
    return out["beats"] + out["beats2"], rated["rates"], out["alarms"] + rated["notices"]


def prepared(number: int, folder: Path) -> tuple[Scene, Inputs]:
    """The scene without its samples, and the detector's inputs. They are kept in the folder."""
    path = folder / f"{number}.pickle"
    if not path.exists():
        made = scene(number)
        given = inputs_of(made.fs, made.uv, made.thoracic)
        path.write_bytes(pickle.dumps((replace(made, uv=made.uv[:0]), given)))
    return pickle.loads(path.read_bytes())


def replay(number: int, folder: Path) -> Replay:
    made, given = prepared(number, folder)
    trains: list[tuple[Array, Array, float]] = []
    beats: list[tuple[Array, float]] = []
    explain, confidence = Train._explain, Train.confidence

    def noting_explain(train: Train) -> None:
        explain(train)
        last = train.log["at"][np.arange(train.count - LABEL_BEATS, train.count).clip(0) % LOG_BEATS]
        trains.append((train.cues.copy(), _r_peak_s(train, last), train.verdict.fetus))

    def noting_confidence(train: Train, index: int) -> float:
        found = confidence(train, index)
        beats.append((train.beat_cues.copy(), _r_peak_s(train, train.times[index])))
        return found

    with patch.object(Train, "_explain", noting_explain), patch.object(Train, "confidence", noting_confidence):
        events = detect(given, max(1, len(made.fetuses_s)))
    times_s = np.reshape([each[1] for each in trains], (-1, LABEL_BEATS))
    every_s = np.sort(np.concatenate([[-np.inf], *made.fetuses_s]))
    beats_s = np.array([each[1] for each in beats])
    return Replay(
        made,
        *events,
        _rows([each[0] for each in trains]),
        _labels(made, times_s),
        times_s[:, -LAST_BEATS] > every_s[-1],
        np.array([each[2] for each in trains]),
        _rows([each[0] for each in beats]),
        abs(_nearest(every_s, beats_s)[1]) <= TOLERANCE_S,
        ~_unlabelled(made, beats_s),
        times_s,
    )


def _r_peak_s(train: Train, at: Any) -> Any:
    return (at + train.template.own["centre"][0] - R_LAG) / FS


def _rows(records: list[Array]) -> Array:
    return np.array([record.view(np.float64) for record in records], np.float32)


def _nearest(truth_s: Array, times_s: Array) -> tuple[Array, Array]:
    """The index of the nearest true beat to each time, and the error."""
    index = np.searchsorted((truth_s[1:] + truth_s[:-1]) / 2, times_s)
    return index, times_s - truth_s[index]


def _labels(made: Scene, times_s: Array) -> Array:
    """What each train is, by its last beats. Near misses are left out, as is a fetus's train that has just slipped."""
    labels, latest_s = np.full(len(times_s), OTHER), times_s[:, -LAST_BEATS:]
    if made.pulses_s is not None:  # a train may follow any edge of a pulse, and every pulse or some
        labels[_keeps_phase(made.pulses_s, latest_s) >= LAST_BEATS - 1] = MACHINE
    ended = np.zeros(len(labels), bool)
    if made.recorded_s is not None:  # a fetus that was taken out leaves traces of itself
        labels[_keeps_phase(made.recorded_s, times_s) >= LABEL_BEATS / 2] = UNCLEAR
    for truth_s in made.fetuses_s:
        index, errors_s = _nearest(truth_s, times_s)
        hit = abs(errors_s) <= TOLERANCE_S
        hit &= abs(errors_s - np.median(errors_s, axis=1, keepdims=True)) <= TOLERANCE_S / 2
        steps = np.diff(index) * (hit[:, 1:] & hit[:, :-1])
        paired, skipping = (steps == 1)[:, 1 - LAST_BEATS :].sum(axis=1), (steps > 1)[:, 1 - LAST_BEATS :].sum(axis=1)
        spanned = index[:, -1] - index[:, -LAST_BEATS]
        stopped = (latest_s > truth_s[-1] + TOLERANCE_S).sum(axis=1) >= 2
        ended |= stopped & hit.any(axis=1)
        open_to = ~stopped & (labels != FETUS) & (labels != MACHINE)
        labels[open_to & ((paired >= 2) | ((steps == 1).sum(axis=1) >= LABEL_BEATS / 4))] = UNCLEAR
        labels[open_to & (skipping >= LAST_BEATS - 2)] = HALF
        labels[
            open_to & (paired == 0) & (spanned <= 3) & (hit[:, -LAST_BEATS:].sum(axis=1) > spanned) & (spanned > 1)
        ] = DOUBLE
        labels[~stopped & (labels == MACHINE) & (paired >= 2)] = UNCLEAR
        labels[open_to & (paired >= 3) & (abs(spanned - (LAST_BEATS - 1)) <= 1)] = FETUS
    labels[ended & (labels == UNCLEAR)] = OTHER
    return np.where(_unlabelled(made, latest_s).any(axis=1), UNCLEAR, labels)


def _keeps_phase(pulses_s: Array, times_s: Array) -> Array:
    """How many of each row's times lie at one distance from the pulses."""
    phases_s = times_s - pulses_s[(np.searchsorted(pulses_s, times_s + 3 * TOLERANCE_S) - 1).clip(0)]
    near = abs(phases_s - np.median(phases_s, axis=1, keepdims=True)) < PULSE_TOLERANCE_S
    return (near & (np.diff(times_s, prepend=-1) > 0)).sum(axis=1)


def _unlabelled(made: Scene, times_s: Array) -> Array:
    """A real pregnancy's labels may begin late, end early or have gaps."""
    if made.recorded_s is None:
        return np.zeros(times_s.shape, bool)
    return ~labelled(made.recorded_s, times_s.ravel()).reshape(times_s.shape)
