"""Joins nodes with rings, checks the result, and runs blocks of any size through it."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

from .node import CLOCK, SIGNAL, GraphError, Node, Port
from .ring import Reader, Ring
from .stream import Array, Event, Stream

INPUT = "input"  # the name under which the graph's own inputs are wired
STEP_S = 8.0  # a longer block is run in steps, so that rings stay small
EVENT_CAPACITY = 2048  # from one port in one step


@dataclass(frozen=True)
class Wiring:
    """A node and, for each input, its possible sources as "node.port": the first that exists is used."""

    node: Node
    sources: Mapping[str, Sequence[str]]
    silent: bool = False  # its events go to other nodes only


@dataclass(slots=True)
class _Step:
    name: str
    node: Node
    silent: bool
    signals: list[tuple[str, Reader]] = field(default_factory=list)
    events: list[tuple[str, Reader]] = field(default_factory=list)
    clocks: list[str] = field(default_factory=list)
    unconnected: dict[str, Any] = field(default_factory=dict)
    signal_rings: dict[str, Ring] = field(default_factory=dict)
    event_rings: dict[str, Ring | None] = field(default_factory=dict)


class Graph:
    def __init__(self, inputs: Mapping[str, Stream], wirings: Mapping[str, Wiring]) -> None:
        """All `inputs` share one rate. Raises GraphError, naming the node, for anything that does not fit."""
        if INPUT in wirings:
            raise GraphError(f"node {INPUT!r}: that name stands for the graph's input; choose another")
        self.fs = next(iter(inputs.values())).fs
        self.samples = 0
        self.streams = {f"{INPUT}.{name}": stream for name, stream in inputs.items()}
        self.connections: dict[str, dict[str, str]] = {}  # node -> input -> source, in running order
        self.spent_ns: dict[str, int] | None = None  # set to {} to add up the time spent in each node
        self._wirings = wirings
        self._ports: dict[str, Port] = {f"{INPUT}.clock": CLOCK, **dict.fromkeys(self.streams, SIGNAL)}
        for name in running_order(wirings):
            try:
                self._connect(name, wirings[name])
            except ValueError as error:
                raise GraphError(f"node {name!r}: {error}") from error
        self._step_samples = max(1, round(STEP_S * self.fs))
        self._rings: dict[str, Ring] = {}
        self._steps = [self._step(name) for name in self.connections]
        self._inputs = {name: self._ring(f"{INPUT}.{name}") for name in inputs}

    def tap(self, source: str) -> Reader:
        """A reader of a signal inside the graph. Read it after each push of at most STEP_S."""
        if source not in self.streams:
            raise GraphError(f"there is no signal {source!r}; the signals are: {', '.join(self.streams)}")
        ring = self._ring(source)
        for step in self._steps:
            if source.startswith(f"{step.name}."):
                step.signal_rings[source.removeprefix(f"{step.name}.")] = ring
        return ring.reader()

    def push(self, **blocks: Array) -> list[Event]:
        """Runs one block of each input, and returns the new events in the order of their emission."""
        found: list[Event] = []
        length = len(next(iter(blocks.values())))
        for start in range(0, length, self._step_samples):
            stop = min(length, start + self._step_samples)
            for name, ring in self._inputs.items():
                ring.write(blocks[name][start:stop])
            self.samples += stop - start
            now_s = (self.samples - 1) / self.fs
            if self.spent_ns is None:
                for step in self._steps:
                    self._advance(step, now_s, found)
            else:
                for step in self._steps:
                    began = time.perf_counter_ns()
                    self._advance(step, now_s, found)
                    self.spent_ns[step.name] = self.spent_ns.get(step.name, 0) + time.perf_counter_ns() - began
        if len(found) > 1:
            found.sort(key=_emission)
        return found

    def flush(self) -> list[Event]:
        """Ends the input, and returns the events that were waiting for more of it."""
        found: list[Event] = []
        for step in self._steps:
            self._advance(step, max(0, self.samples - 1) / self.fs, found)
            self._deliver(step, step.node.flush(), found)
        end_s = self.samples / self.fs
        return [replace(event, emitted_s=end_s) for event in found]

    def _advance(self, step: _Step, now_s: float, found: list[Event]) -> None:
        blocks = step.unconnected.copy()
        fresh = False
        for port, reader in step.events:
            if reader.position < reader.ring.written:
                blocks[port] = reader.read().tolist()
                fresh = True
            else:
                blocks[port] = []
        for port in step.clocks:
            blocks[port] = now_s
            fresh = True
        if step.signals:
            # Branches align here: a node advances only as far as its slowest input.
            reader = step.signals[0][1]
            until = reader.ring.written
            for _, other in step.signals:
                if other.ring.written < until:
                    until = other.ring.written
            if until == reader.position and not fresh:
                return
            for port, reader in step.signals:
                blocks[port] = reader.read(until)
        elif not fresh:
            return
        self._deliver(step, step.node.process(**blocks), found)

    def _deliver(self, step: _Step, outputs: dict[str, Any], found: list[Event]) -> None:
        for port, value in outputs.items():
            if port in step.signal_rings:
                step.signal_rings[port].write(value)
            elif port in step.event_rings and value:
                if ring := step.event_rings[port]:
                    ring.write(value)
                if not step.silent:
                    found += value

    def _connect(self, name: str, wiring: Wiring) -> None:
        node = wiring.node
        if unknown := set(wiring.sources) - set(node.inputs):
            raise GraphError(f"unknown input {min(unknown)!r}; the inputs are: {', '.join(node.inputs)}")
        chosen: dict[str, str] = {}
        for port, wanted in node.inputs.items():
            choices = wiring.sources.get(port, [f"{INPUT}.clock"] if wanted == CLOCK else [])
            if source := self._choose(port, wanted, choices):
                chosen[port] = source
        streams = {port: self.streams[source] for port, source in chosen.items() if source in self.streams}
        if len({stream.fs for stream in streams.values()}) > 1:
            rates = ", ".join(f"{port} at {stream.fs:g} Hz" for port, stream in streams.items())
            raise GraphError(f"its inputs differ in rate: {rates}")
        aligned: dict[str, Stream | None] = {p: None for p, wanted in node.inputs.items() if wanted.kind == "signal"}
        for port, stream in streams.items():
            aligned[port] = replace(
                stream,
                delay=max(s.delay for s in streams.values()),
                hold=max(s.hold for s in streams.values()),
            )
        described = node.setup(**aligned) or {}
        for port, offered in node.outputs.items():
            if port in described:
                self.streams[f"{name}.{port}"] = described[port]
            if port in described or offered.kind == "events":
                self._ports[f"{name}.{port}"] = offered
            elif offered.required:
                raise GraphError(f"setup() does not describe the output {port!r}")
        self.connections[name] = chosen

    def _choose(self, port: str, wanted: Port, choices: Sequence[str]) -> str | None:
        for source in choices:
            if source in self._ports:
                if (kind := self._ports[source].kind) != wanted.kind:
                    raise GraphError(f"the input {port!r} takes {wanted.kind}, but {source} gives {kind}")
                return source
            owner, _, output = source.partition(".")
            if owner != INPUT and (owner not in self._wirings or output not in self._wirings[owner].node.outputs):
                raise GraphError(f"the input {port!r} names {source!r}, which is no node's output")
        if wanted.required:
            absent = f"needs {' or '.join(choices)}, which this input lacks" if choices else "is not connected"
            raise GraphError(f"the input {port!r} {absent}")
        return None

    def _step(self, name: str) -> _Step:
        wiring = self._wirings[name]
        step = _Step(name, wiring.node, wiring.silent)
        for port, wanted in wiring.node.inputs.items():
            source = self.connections[name].get(port)
            if source is None:
                step.unconnected[port] = () if wanted.kind == "events" else None
            elif wanted.kind == "clock":
                step.clocks.append(port)
            else:
                readers = step.signals if wanted.kind == "signal" else step.events
                readers.append((port, self._ring(source).reader()))
        used = {source for chosen in self.connections.values() for source in chosen.values()}
        for port, offered in wiring.node.outputs.items():
            if offered.kind == "events":
                step.event_rings[port] = self._ring(f"{name}.{port}") if f"{name}.{port}" in used else None
            elif f"{name}.{port}" in used:
                step.signal_rings[port] = self._ring(f"{name}.{port}")
        return step

    def _ring(self, source: str) -> Ring:
        if source not in self._rings:
            if stream := self.streams.get(source):
                # Room for one step, and for as long as any branch can keep a reader waiting.
                waiting_s = max((s.delay + s.hold) / s.fs for s in self.streams.values() if s.fs == stream.fs)
                self._rings[source] = Ring(math.ceil((STEP_S + waiting_s + 1) * stream.fs), (stream.width,))
            else:
                self._rings[source] = Ring(EVENT_CAPACITY, dtype=object)
        return self._rings[source]


def running_order(wirings: Mapping[str, Wiring]) -> list[str]:
    """The nodes, each after those that feed it."""
    feeders = {
        name: [
            owner
            for choices in wiring.sources.values()
            for source in choices
            if (owner := source.partition(".")[0]) in wirings
        ]
        for name, wiring in wirings.items()
    }
    try:
        return list(TopologicalSorter(feeders).static_order())
    except CycleError as error:
        cycle = error.args[1]
        raise GraphError(f"node {cycle[0]!r}: it is part of a cycle: {' -> '.join(cycle)}") from None


def _emission(event: Event) -> float:
    return event.emitted_s
