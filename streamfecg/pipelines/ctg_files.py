"""Runs the clinical part of a pipeline on the traces of an ordinary fetal monitor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from streamfecg.errors import InputError
from streamfecg.graph.wiring import INPUT, running_order
from streamfecg.pipelines import loader
from streamfecg.pipelines.monitor import Monitor

_PORTS = {"FHR": "fhr", "FHR2": "fhr2", "MHR": "mhr", "UC": "toco"}
_RATE_INPUTS = {"fetal": "input.fhr", "maternal": "input.mhr"}
_RATE_KEYS = ("silent", "coincidence_bpm", "coincidence_s")  # what a rate node's table keeps


class Signals(Protocol):
    """What a file or a source says of its columns."""

    fs: float
    channels: tuple[str, ...]
    reference: tuple[str, ...]
    toco: str | None
    ctg: bool
    fetuses: int | None


def monitor_for(
    signals: Signals, pipeline: str | Path, settings: Mapping[str, Any] | None, waves: bool = False
) -> Monitor:
    if signals.ctg:
        return CtgMonitor(signals.fs, signals.channels, pipeline, settings)
    return Monitor(
        signals.fs,
        signals.channels,
        reference=signals.reference,
        toco=signals.toco,
        fetuses=signals.fetuses,
        pipeline=pipeline,
        settings=settings,
        waves=waves,
    )


class CtgMonitor(Monitor):
    """`channels` are FHR and any of FHR2, MHR and UC. The rates are in bpm, 0 where lost."""

    def __init__(
        self, fs: float, channels: Sequence[str], pipeline: str | Path, settings: Mapping[str, Any] | None
    ) -> None:
        self.fs, self.channels = fs, tuple(channels)
        columns = {_PORTS[name]: [column] for column, name in enumerate(channels)}
        self._start(columns, _clinical_part(loader.load(pipeline, settings), "fhr2" in columns), waves=False)


def _clinical_part(pipeline: loader.Pipeline, twins: bool) -> loader.Pipeline:
    """The rates come from the file, and every node that needs the ECG is left out. The others keep their settings."""
    wirings = pipeline.single_wirings()
    nodes: dict[str, dict[str, Any]] = {}
    available = {f"{INPUT}.{port}" for port in ("clock", *_PORTS.values())}
    for name in running_order(wirings):
        node, table = wirings[name].node, pipeline.nodes[name]
        inputs = {
            port: left
            for port, choices in wirings[name].sources.items()
            if (left := [source for source in choices if source in available])
        }
        if table["type"] in ("rate", "recorded-rate"):
            inputs = {port: sources for port, sources in inputs.items() if port == "activity"}
            second = {"fetal2": "input.fhr2"} if twins else {}
            nodes[name] = {"type": "recorded-rate", "inputs": _RATE_INPUTS | second | inputs}
            nodes[name] |= {key: table[key] for key in _RATE_KEYS if key in table}
            available |= {f"{name}.rates", f"{name}.notices"}
        elif not wirings[name].sources or (
            inputs and all(port in inputs or not node.inputs[port].required for port in wirings[name].sources)
        ):
            nodes[name] = {**table, "inputs": inputs}
            available |= {f"{name}.{port}" for port in node.outputs}
    if not any(table["type"] == "recorded-rate" for table in nodes.values()):
        raise InputError(f"pipeline {pipeline.name}: it has no node of the type 'rate' to take a CTG's heart rates")
    return replace(pipeline, nodes=nodes, waves={})
