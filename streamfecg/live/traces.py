"""Publishes a pipeline's traces, a few blocks at a time."""

from __future__ import annotations

from streamfecg.errors import InputError
from streamfecg.graph import GraphError
from streamfecg.graph.wiring import INPUT
from streamfecg.live.config import WAVE_BATCH_S
from streamfecg.pipelines.monitor import Monitor
from streamfecg.wire.channel import Channel


class Traces:
    """The samples wait in the graph's own rings, so a block between two batches costs nothing."""

    def __init__(self, monitor: Monitor, batch_s: float = WAVE_BATCH_S) -> None:
        self._graph = graph = monitor.graph
        self._batch = round(batch_s * monitor.fs)
        self.due = self._batch  # the count of input samples at which to publish next
        try:
            taps = [(name, port, graph.tap(port), graph.streams[port]) for name, port in monitor.pipeline.waves.items()]
        except GraphError as error:
            raise InputError(f"pipeline {monitor.pipeline.name}: waves: {error}") from error
        # Each is sent as soon as it is made, so those that are made first do not wait for the others.
        owners = [INPUT, *graph.connections]
        self._taps = sorted(taps, key=lambda tap: owners.index(tap[1].partition(".")[0]))

    def publish(self, channel: Channel) -> None:
        self.due = self._graph.samples + self._batch
        wanted = channel.wanted("wave")
        for name, port, reader, stream in self._taps:
            if wanted:  # or else the nodes that make it can go on saving their input up
                self._graph.catch_up(port)
            first_s = reader.position / stream.fs
            uv = reader.read()
            if len(uv) and wanted:
                about = {"name": name, "fs": stream.fs, "leads": stream.channels}
                channel.send("wave", {"time_s": first_s, "emitted_s": channel.time_s, **about, "uv": uv})
            elif len(uv):
                channel.skip("wave")
