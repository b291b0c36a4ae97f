"""One contract for every built-in node: a new entry in the registry is held to it at once."""

import copy
import dataclasses
import json
from functools import cache

import numpy as np
import pytest
from running import beats_of, events_of

from streamfecg import Measure, Notice, Rate
from streamfecg.graph import Graph, Node, Stream, Wiring
from streamfecg.graph.node import EVENTS, SIGNAL
from streamfecg.pipelines.registry import BUILT_IN, node_class
from streamfecg.sources.simulator import simulate

FS, SECONDS = 250, 70


@cache
def scene():
    made = simulate(SECONDS, fs=FS, leads=3, thoracic=1, seed=3, maternal_ectopics=0.1)
    made.uv[5000:5300, 1] = np.nan
    return made.uv, events_of(made.uv, FS, reference=[3])


class Replay(Node):
    """Sends events at the moment they were emitted."""

    inputs, outputs = {"x": SIGNAL}, {"events": EVENTS}

    def __init__(self, events):
        self.waiting, self.seen = [event for event in events if event.emitted_s < SECONDS], 0

    def process(self, x):
        self.seen += len(x)
        due = []
        while self.waiting and self.waiting[0].emitted_s <= (self.seen - 1) / FS:
            due.append(self.waiting.pop(0))
        return {"events": due}


def events_for(port):
    events = scene()[1]
    notices = [event for event in events if isinstance(event, Notice)]
    return {
        "beats": beats_of(events),
        "fetal": beats_of(events),
        "maternal": beats_of(events, "maternal"),
        "rates": [event for event in events if isinstance(event, Rate)],
        "tracking": [notice for notice in notices if notice.name == "tracking"],
        "status": [notice for notice in notices if notice.name == "lead"],
        "measures": [event for event in events if isinstance(event, Measure)],
        "qt": [],
        "fetal2": [],
        "tracking2": [],
        "contractions": [],
    }[port]


@pytest.fixture(params=BUILT_IN)
def build(request, tmp_path):
    """Makes a graph around the node, and a reader for each of its signals."""
    settings = {}
    if request.param == "beat-classifier":
        weights = {"format": 1, "hidden": [[0.1]] * 32, "hidden_bias": [0.1], "output": [2.0], "output_bias": -1.0}
        (tmp_path / "weights.json").write_text(json.dumps(weights))
        settings = {"weights": str(tmp_path / "weights.json")}
    if request.param == "alarms":
        settings = {"high_bpm": 120.0, "high_delay_s": 5.0}

    def make():
        node, wirings, sources = node_class(request.param)(**settings), {}, {}
        for port, kind in node.inputs.items():
            if kind.kind == "events":
                wirings[port] = Wiring(Replay(events_for(port)), {"x": ["input.leads"]}, silent=True)
                sources[port] = [f"{port}.events"]
            elif port in ("leads", "reference"):
                sources[port] = [f"input.{port}"]
            elif kind == SIGNAL:
                sources[port] = ["input.leads"]
        inputs = {"leads": Stream.numbered(FS, 3), "reference": Stream.numbered(FS, 1, "chest")}
        graph = Graph(inputs, wirings | {"tested": Wiring(node, sources)})
        return graph, {name: graph.tap(name) for name in graph.streams if name.startswith("tested.")}

    return make


def drive(built, uv, sizes, flush=True):
    graph, taps = built
    events, signals, start = [], {name: [] for name in taps}, 0
    while start < len(uv) or flush:
        if start < len(uv):
            block = uv[start : (start := start + sizes())]
            events += graph.push(leads=block[:, :3], reference=block[:, 3:])
            graph.catch_up()
        else:
            events, flush = events + graph.flush(), False
        for name, reader in taps.items():
            signals[name].append(reader.read().copy())
    return [dataclasses.asdict(event) for event in events], {n: np.concatenate(parts) for n, parts in signals.items()}


def numbers(value):
    if isinstance(value, dict):
        return numbers(list(value.values()))
    if isinstance(value, list | tuple):
        return np.concatenate([[], *map(numbers, value)])
    return np.ravel(value) if isinstance(value, float | np.ndarray) else []


def test_block_size_changes_nothing(build):
    uv = scene()[0]
    rng = np.random.default_rng(0)
    whole = drive(build(), uv, lambda: 2000)
    assert whole[0] or any(signal.any() for signal in whole[1].values())
    streams = build()[0].streams
    assert all(len(signal) == SECONDS * streams[name].fs for name, signal in whole[1].items())
    np.testing.assert_equal(drive(build(), uv, lambda: int(rng.choice([0, 1, 2, 7, 33, 300]))), whole)


def test_later_input_changes_nothing_earlier(build):
    uv, cut = scene()[0], 9 * FS
    altered = np.concatenate([uv[:cut], -3 * uv[cut : 2 * cut][::-1]])
    first, second = (
        [e for e in drive(build(), x, lambda: 2000)[0] if e["emitted_s"] < cut / FS] for x in (uv, altered)
    )
    np.testing.assert_equal(first, second)
    graph, _ = built = build()
    for name, signal in drive(built, uv[:cut], lambda: 2000, flush=False)[1].items():
        stream = graph.streams[name]
        assert len(signal) == cut * stream.fs / FS - stream.delay, "the declared delay is the real one"
        np.testing.assert_array_equal(signal, drive(build(), altered, lambda: 2000)[1][name][: len(signal)])


def test_no_event_waits_for_a_later_block(build):
    graph, uv = build()[0], scene()[0][: 24 * FS]
    for k in range(len(uv)):
        for event in graph.push(leads=uv[k : k + 1, :3], reference=uv[k : k + 1, 3:]):
            assert event.emitted_s > (k - 1) / FS


def test_a_copy_continues_identically(build):
    uv = scene()[0][: 20 * FS]
    original = build()
    drive(original, uv[:3001], lambda: 500, flush=False)
    duplicate = copy.deepcopy(original)
    np.testing.assert_equal(drive(duplicate, uv[3001:], lambda: 500), drive(original, uv[3001:], lambda: 500))


@pytest.mark.parametrize("bad", [0.0, 3000.0, 1e300, np.inf, np.nan, "huge signal", "tiny signal"])
@pytest.mark.parametrize("from_s", [0, 7])
def test_output_is_finite(build, bad, from_s):
    uv = scene()[0][: 16 * FS].copy()
    part = uv[from_s * FS : 12 * FS]
    part[:] = part * {"huge signal": 1e300, "tiny signal": 1e-300}[bad] if isinstance(bad, str) else bad
    events, signals = drive(build(), uv, lambda: 1000)
    if (activity := signals.get("tested.activity")) is not None:
        signals["tested.activity"] = activity[~np.isnan(activity)]  # NaN is its word for unknown
    assert np.isfinite(numbers([events, signals])).all()
