from dataclasses import dataclass

import numpy as np
import pytest

from streamfecg.graph import CLOCK, EVENTS, NEVER, SIGNAL, Event, Graph, GraphError, Node, Ring, Stream, Wiring


class Lag(Node):
    """Passes its input on unchanged, but late."""

    inputs, outputs = {"x": SIGNAL}, {"y": SIGNAL}

    @dataclass(frozen=True)
    class Settings:
        samples: int = 3
        warm_up: int = 0

    def setup(self, x):
        self.kept, self.seen = np.empty((0, x.width)), 0
        return {"y": x.delayed(self.settings.samples, self.settings.warm_up)}

    def process(self, x):
        self.kept, self.seen = np.concatenate([self.kept, x]), self.seen + len(x)
        ready = max(0, len(self.kept) - self.settings.samples) if self.seen > self.settings.warm_up else 0
        given, self.kept = self.kept[:ready], self.kept[ready:]
        return {"y": given}

    def flush(self):
        return {"y": self.kept}


class Coincide(Node):
    """An event wherever both inputs are 1."""

    inputs, outputs = {"a": SIGNAL, "b": SIGNAL}, {"found": EVENTS}

    def setup(self, a, b):
        self.stream, self.index = a, 0

    def process(self, a, b):
        hits = self.index + np.flatnonzero(a[:, 0] * b[:, 0])
        self.index += len(a)
        return {"found": [Event(k / self.stream.fs, self.stream.ready_s(k)) for k in hits]}


class Halve(Lag):
    def setup(self, x):
        return {"y": Stream(x.fs / 2, x.channels)}


class Listen(Node):
    inputs = {"events": EVENTS, "now": CLOCK}

    def setup(self):
        self.heard = []

    def process(self, events, now):
        self.heard += [(event, now) for event in events]
        return {}


def graph(**nodes):
    wirings = {name: Wiring(node, {p: [s] for p, s in wires.items()}) for name, (node, wires) in nodes.items()}
    return Graph({"x": Stream.numbered(100, 1)}, wirings)


@pytest.mark.parametrize("seed", range(5))
def test_every_reader_of_a_ring_gets_every_row_once(seed):
    rng = np.random.default_rng(seed)
    ring = Ring(16, (2,))
    rows = rng.normal(size=(400, 2))
    readers = {ring.reader(): [], ring.reader(): []}
    for part in np.split(rows, np.cumsum(rng.integers(0, 9, 200))):
        ring.write(part)
        for reader, got in readers.items():
            if ring.written - reader.position > 7 or rng.random() < 0.3:
                got.append(reader.read().copy())
    for reader, got in readers.items():
        np.testing.assert_array_equal(np.concatenate([*got, reader.read()]), rows)


def test_an_overrun_is_an_error():
    ring = Ring(4)
    reader = ring.reader()
    ring.write([1, 2, 3])
    ring.write([4, 5])
    with pytest.raises(BufferError, match="5 rows behind"):
        reader.read()


@pytest.mark.parametrize("block", [1, 7, 5000])
def test_branches_align_and_events_land_on_input_time(block):
    listener = Listen()
    built = graph(
        listen=(listener, {"events": "both.found"}),
        both=(Coincide(), {"a": "input.x", "b": "late.y"}),
        late=(Lag(samples=30, warm_up=100), {"x": "input.x"}),
    )
    x = np.zeros((2000, 1))
    x[[5, 900, 1990]] = 1
    events = [event for k in range(0, len(x), block) for event in built.push(x=x[k : k + block])] + built.flush()
    assert events == [Event(0.05, 1.0), Event(9.0, 9.3), Event(19.9, 20.0)]
    if block == 1:
        assert [now for _, now in listener.heard[:2]] == [1.0, 9.3]


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ({"p": (Lag(), {"x": "q.y"}), "q": (Lag(), {"x": "p.y"})}, "node 'p': it is part of a cycle"),
        (
            {"h": (Halve(), {"x": "input.x"}), "c": (Coincide(), {"a": "input.x", "b": "h.y"})},
            "node 'c'.*differ in rate",
        ),
        ({"p": (Lag(), {})}, "node 'p': the input 'x' is not connected"),
        ({"p": (Lag(), {"z": "input.x"})}, "node 'p': unknown input 'z'"),
        ({"p": (Lag(), {"x": "nobody.y"})}, "node 'p'.*no node's output"),
        ({"p": (Listen(), {"events": "input.x"})}, "node 'p'.*takes events, but input.x gives signal"),
        ({"input": (Lag(), {"x": "input.x"})}, "node 'input'"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(nodes, message):
    with pytest.raises(GraphError, match=message):
        graph(**nodes)


class Patient(Lag):
    calls = 0

    def process(self, x):
        self.calls += 1
        return super().process(x)

    def quiet_until_s(self):
        return NEVER


class Sleeper(Node):
    """An event at each whole second."""

    inputs, outputs = {"x": SIGNAL}, {"ticks": EVENTS}
    seen = calls = 0

    def process(self, x):
        before, self.seen, self.calls = self.seen, self.seen + len(x), self.calls + 1
        return {"ticks": [Event(k / 100, k / 100) for k in range(before, self.seen) if k % 100 == 0]}

    def quiet_until_s(self):
        return -(-self.seen // 100)


def test_nodes_run_only_when_an_event_is_due_or_a_tap_is_read():
    class Curious(Patient):
        def process(self, x):
            return super().process(x)

    feeder, sleeper, unread, tapped, curious = Patient(samples=0), Sleeper(), Patient(), Patient(), Curious()
    from_input = {"x": "input.x"}
    others = {"unread": (unread, from_input), "tapped": (tapped, from_input), "curious": (curious, from_input)}
    built = graph(feeder=(feeder, from_input), sleeper=(sleeper, {"x": "feeder.y"}), **others)
    tap, x = built.tap("tapped.y"), np.arange(550.0)[:, None]
    heard = {k: events for k in range(len(x)) if (events := built.push(x=x[k : k + 1]))}
    assert heard == {100 * k: [Event(k, k)] for k in range(6)}
    assert (feeder.calls, sleeper.calls, unread.calls, tapped.calls, curious.calls) == (6, 6, 0, 3, 550)
    built.catch_up()
    np.testing.assert_array_equal(tap.read(), x[:-3])
    with pytest.raises(GraphError, match="too late"):
        built.tap("unread.y")


def test_catching_up_with_one_tap_leaves_the_others_waiting():
    first, second, other = Patient(), Patient(), Patient()
    built = graph(first=(first, {"x": "input.x"}), second=(second, {"x": "first.y"}), other=(other, {"x": "input.x"}))
    taps = {source: built.tap(source) for source in ("input.x", "first.y", "second.y", "other.y")}
    built.push(x=np.zeros((1, 1)))
    built.push(x=np.ones((20, 1)))
    assert (first.calls, second.calls, other.calls) == (1, 0, 1)
    for source, calls, rows in (("input.x", (1, 0, 1), 21), ("first.y", (2, 0, 1), 18), ("second.y", (2, 1, 1), 15)):
        built.catch_up(source)
        assert ((first.calls, second.calls, other.calls), len(taps[source].read())) == (calls, rows)


def test_settings_are_checked():
    with pytest.raises(GraphError, match="unknown setting 'sample'; the settings are: samples, warm_up"):
        Lag(sample=1)
    with pytest.raises(GraphError, match="takes a value like 3"):
        Lag(samples="many")


def test_a_node_runs_alone():
    x = np.arange(10.0)
    np.testing.assert_array_equal(Lag().run(100, x=x)["y"][:, 0], x)
