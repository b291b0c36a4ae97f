"""Publishes a pipeline's traces, a few blocks at a time."""

from __future__ import annotations

from streamfecg.errors import InputError
from streamfecg.graph import GraphError
from streamfecg.pipelines.monitor import Monitor
from streamfecg.wire.channel import Channel

BATCH_S = 0.1


class Traces:
    """The samples wait in the graph's own rings, so a block between two batches costs nothing."""

    def __init__(self, monitor: Monitor) -> None:
        self._graph = graph = monitor.graph
        self._batch = round(BATCH_S * monitor.fs)
        self.due = self._batch  # the count of input samples at which to publish next
        try:
            self._taps = {name: (graph.tap(port), graph.streams[port]) for name, port in monitor.pipeline.waves.items()}
        except GraphError as error:
            raise InputError(f"pipeline {monitor.pipeline.name}: waves: {error}") from error

    def publish(self, channel: Channel) -> None:
        self.due = self._graph.samples + self._batch
        if wanted := channel.wanted("wave"):  # or else the nodes that make them can go on saving their input up
            self._graph.catch_up()
        for name, (reader, stream) in self._taps.items():
            first_s = reader.position / stream.fs
            uv = reader.read()
            if len(uv) and wanted:
                about = {"name": name, "fs": stream.fs, "leads": stream.channels}
                channel.send("wave", {"time_s": first_s, "emitted_s": channel.time_s, **about, "uv": uv})
            elif len(uv):
                channel.skip("wave")
