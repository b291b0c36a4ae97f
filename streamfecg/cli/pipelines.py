"""`streamfecg pipelines`: lists the pipelines and shows their graphs."""

from __future__ import annotations

import argparse
import dataclasses
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamfecg.pipelines.monitor import Monitor


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME|FILE.toml", help="check and show these, with their settings")


def main(args: argparse.Namespace) -> int:
    from streamfecg.pipelines import loader
    from streamfecg.pipelines.monitor import Monitor

    for name in args.names or loader.names():
        # Building it checks the file, and tells each node's delay. The thoracic lead lets every pipeline build.
        _show(Monitor(1000, 5, reference=[4], pipeline=name), with_settings=bool(args.names))
    return 0


def _show(monitor: Monitor, with_settings: bool) -> None:
    pipeline, graph = monitor.pipeline, monitor.graph
    wirings = pipeline.wirings()
    print(f"{pipeline.name}: {pipeline.description}")
    for name in graph.connections:
        wiring = wirings[name]
        delays = [stream.delay / stream.fs for port, stream in graph.streams.items() if port.startswith(f"{name}.")]
        delay = f", signals {max(delays):.2f} s late" if delays else ""
        if with_settings:
            print(f"  {name} ({pipeline.nodes[name]['type']}{delay})")
            for port, choices in wiring.sources.items():
                print(f"      {port} <- {' or '.join(choices)}")
            for setting, value in dataclasses.asdict(wiring.node.settings).items():
                print(f"      {setting} = {value!r}")
        else:
            feeders = dict.fromkeys(
                source.partition(".")[0] for choices in wiring.sources.values() for source in choices
            )
            print(f"  {name} <- {', '.join(feeders)}")
    print()
