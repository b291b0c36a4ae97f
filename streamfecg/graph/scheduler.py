"""Joins nodes with rings, and runs blocks of any size through them.

A call to a node costs more than a short block's samples do. So samples wait in the rings until a node may have an
event to emit, and then only that node runs, after those that feed it signals. Every event still comes out of the
push that brings its last sample. A node whose only outputs are signals that nobody reads never runs.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

from .node import GraphError, Node
from .ring import Reader, Ring
from .stream import Array, Event, Stream
from .wiring import INPUT, Circuit, Wiring

STEP_S = 8.0  # a longer block is run in steps, so that rings stay small
LONGEST_WAIT_S = 2.0  # of samples for a node that has nothing to say, for the same reason
EVENT_CAPACITY = 2048  # from one port in one step
_ROUNDING_S = 1e-7
_ALL = -1  # of the steps


@dataclass(slots=True)
class _Step:
    """One node in the graph. A set of steps is an integer with a bit for each."""

    name: str
    node: Node
    silent: bool
    bit: int
    needs: int = 0  # itself, and all that lies upstream of its signals
    wakes: int = 0  # the steps that take its events as they come
    due_s: float = 0.0
    signals: list[tuple[str, Reader]] = field(default_factory=list)
    events: list[tuple[str, Reader]] = field(default_factory=list)
    clocks: list[str] = field(default_factory=list)
    unconnected: dict[str, Any] = field(default_factory=dict)
    signal_rings: dict[str, Ring] = field(default_factory=dict)
    event_rings: dict[str, Ring | None] = field(default_factory=dict)

    def advance(self, now_s: float) -> dict[str, Any] | None:
        """The node's outputs for all that has come in, or None if nothing has."""
        blocks = self.unconnected.copy()
        fresh = False
        for port, reader in self.events:
            if reader.position < reader.ring.written:
                blocks[port] = reader.read().tolist()
                fresh = True
            else:
                blocks[port] = []
        for port in self.clocks:
            blocks[port] = now_s
            fresh = True
        if self.signals:
            # Branches align here: a node advances only as far as its slowest input.
            reader = self.signals[0][1]
            until = reader.ring.written
            for _, other in self.signals:
                if other.ring.written < until:
                    until = other.ring.written
            fresh = fresh or until > reader.position
            for port, reader in self.signals:
                blocks[port] = reader.read(until)
        return self.node.process(**blocks) if fresh else None

    def deliver(self, outputs: dict[str, Any], found: list[Event]) -> int:
        """Returns the steps that this wakes."""
        woken = 0
        for port, value in outputs.items():
            if port in self.signal_rings:
                self.signal_rings[port].write(value)
            elif port in self.event_rings and value:
                if ring := self.event_rings[port]:
                    ring.write(value)
                    woken = self.wakes
                if not self.silent:
                    found += value
        return woken


class Graph:
    def __init__(self, inputs: Mapping[str, Stream], wirings: Mapping[str, Wiring]) -> None:
        """All `inputs` share one rate. Raises GraphError, naming the node, for anything that does not fit."""
        circuit = Circuit(inputs, wirings)
        self.streams, self.connections = circuit.streams, circuit.connections
        self.fs = next(iter(inputs.values())).fs
        self.samples = 0
        self.spent_ns: dict[str, int] | None = None  # set to {} to add up the time spent in each node
        self.step_samples = max(1, round(STEP_S * self.fs))
        self._rings: dict[str, Ring] = {}
        self._inputs = list(inputs)
        self._input_rings = [self._ring(f"{INPUT}.{name}") for name in inputs]
        self._all: dict[str, _Step] = {}
        for name in self.connections:
            self._all[name] = self._step(name, wirings[name])
        self._steps: list[_Step] = []  # those that run
        self._tapped = 0
        self._tap_needs: dict[str, int] = {}
        self._behind = 0  # the steps that have not run since the last push
        self._due_s = 0.0
        for step in self._all.values():
            if step.node.quiet_until_s() < math.inf:
                self._enlist(step.needs)

    def tap(self, source: str) -> Reader:
        """A reader of a signal, to be asked for before the first push. `catch_up` and read it at least each STEP_S."""
        if source not in self.streams:
            raise GraphError(f"there is no signal {source!r}; the signals are: {', '.join(self.streams)}")
        if self.samples:
            raise GraphError(f"it is too late to tap {source}: the graph is running")
        step = self._all.get(source.partition(".")[0])
        self._tap_needs[source] = needs = step.needs if step else 0
        self._tapped |= needs
        self._enlist(needs)
        return self._reader(source)

    def push(self, **blocks: Array) -> list[Event]:
        """Takes one block of each input, and returns the new events in the order of their emission."""
        ordered, size = [blocks[name] for name in self._inputs], self.step_samples
        starts = range(0, len(ordered[0]) or 1, size)
        return [event for start in starts for event in self.step([block[start:][:size] for block in ordered])]

    def step(self, blocks: Sequence[Array]) -> list[Event]:
        """As `push`, for blocks of at most `step_samples`, in the order of the inputs."""
        for ring, block in zip(self._input_rings, blocks):  # noqa: B905 - the keyword costs as much as the rest
            ring.write(block)
        self.samples, self._behind = ring.written, _ALL
        found: list[Event] = []
        if (now_s := (ring.written - 1) / self.fs) >= self._due_s:
            wanted = 0
            for step in self._steps:
                if now_s >= step.due_s:
                    wanted |= step.needs
            self._run(wanted, now_s, found)
            if len(found) > 1:
                found.sort(key=_emission)
        return found

    def catch_up(self, source: str | None = None) -> None:
        """Brings one tapped signal up to date, or all. No event can come of it: none is due."""
        wanted = self._tapped if source is None else self._tapped & self._tap_needs[source]
        if self.samples and (wanted := wanted & self._behind):
            self._run(wanted, (self.samples - 1) / self.fs, [])

    def flush(self) -> list[Event]:
        """Ends the input, and returns the events that were waiting for more of it."""
        found: list[Event] = []
        for step in self._steps:
            step.deliver(step.advance(max(0, self.samples - 1) / self.fs) or {}, found)
            step.deliver(step.node.flush(), found)
        self._tapped = 0
        end_s = self.samples / self.fs
        return [replace(event, emitted_s=end_s) for event in found]

    def _run(self, wanted: int, now_s: float, found: list[Event]) -> None:
        spent_ns, due_s = self.spent_ns, math.inf
        for step in self._steps:
            if wanted & step.bit:
                began_ns = 0 if spent_ns is None else time.perf_counter_ns()
                if outputs := step.advance(now_s):
                    wanted |= step.deliver(outputs, found)
                if step.due_s < math.inf:
                    step.due_s = min(step.node.quiet_until_s() - _ROUNDING_S, now_s + LONGEST_WAIT_S)
                if spent_ns is not None:
                    spent_ns[step.name] = spent_ns.get(step.name, 0) + time.perf_counter_ns() - began_ns
            if step.due_s < due_s:
                due_s = step.due_s
        self._due_s, self._behind = due_s, self._behind & ~wanted

    def _step(self, name: str, wiring: Wiring) -> _Step:
        node, chosen = wiring.node, self.connections[name]
        step = _Step(name, node, wiring.silent, bit=1 << len(self._all))
        step.needs = step.bit
        step.event_rings = {port: None for port, offered in node.outputs.items() if offered.kind == "events"}
        feeders: dict[str, list[_Step]] = {"signal": [], "events": [], "clock": []}
        for port, wanted in node.inputs.items():
            if port not in chosen:
                step.unconnected[port] = () if wanted.kind == "events" else None
            elif wanted.kind == "clock":
                step.clocks.append(port)
            elif feeder := self._all.get(chosen[port].partition(".")[0]):
                feeders[wanted.kind].append(feeder)
        for feeder in feeders["signal"]:
            step.needs |= feeder.needs
        if all(node.inputs[port].kind == "events" for port in chosen):  # time alone brings it nothing new
            step.due_s = math.inf
            for feeder in feeders["events"]:
                feeder.wakes |= step.bit
        return step

    def _enlist(self, steps: int) -> None:
        """From now on these run, and so their inputs are kept for them."""
        running = sum(step.bit for step in self._steps)
        for step in self._all.values():
            if steps & ~running & step.bit:
                for port, source in self.connections[step.name].items():
                    if (kind := step.node.inputs[port].kind) != "clock":
                        (step.signals if kind == "signal" else step.events).append((port, self._reader(source)))
        self._steps = [step for step in self._all.values() if (steps | running) & step.bit]

    def _reader(self, source: str) -> Reader:
        ring, (owner, _, port) = self._ring(source), source.partition(".")
        if step := self._all.get(owner):
            (step.signal_rings if source in self.streams else step.event_rings)[port] = ring
        return ring.reader()

    def _ring(self, source: str) -> Ring:
        if source not in self._rings:
            if stream := self.streams.get(source):
                # Room for one step, and for as long as any branch can keep a reader waiting.
                waiting_s = max((s.delay + s.hold) / s.fs for s in self.streams.values() if s.fs == stream.fs)
                room_s = STEP_S + LONGEST_WAIT_S + waiting_s + 1
                self._rings[source] = Ring(math.ceil(room_s * stream.fs), (stream.width,))
            else:
                self._rings[source] = Ring(EVENT_CAPACITY, dtype=object)
        return self._rings[source]


_emission = attrgetter("emitted_s")
