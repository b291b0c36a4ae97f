"""Checks that nodes fit together, sets each up, and puts them in running order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

from .node import CLOCK, SIGNAL, GraphError, Node, Port
from .stream import Stream

INPUT = "input"  # the name under which the graph's own inputs are wired


@dataclass(frozen=True)
class Wiring:
    """A node and, for each input, its possible sources as "node.port": the first that exists is used."""

    node: Node
    sources: Mapping[str, Sequence[str]]
    silent: bool = False  # its events go to other nodes only


class Circuit:
    def __init__(self, inputs: Mapping[str, Stream], wirings: Mapping[str, Wiring]) -> None:
        """Raises GraphError, naming the node, for anything that does not fit."""
        if INPUT in wirings:
            raise GraphError(f"node {INPUT!r}: that name stands for the graph's input; choose another")
        self.streams = {f"{INPUT}.{name}": stream for name, stream in inputs.items()}
        self.connections: dict[str, dict[str, str]] = {}  # node -> input -> source, in running order
        self._wirings = wirings
        self._ports: dict[str, Port] = {f"{INPUT}.clock": CLOCK, **dict.fromkeys(self.streams, SIGNAL)}
        for name in running_order(wirings):
            try:
                self._connect(name, wirings[name])
            except ValueError as error:
                raise GraphError(f"node {name!r}: {error}") from error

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
