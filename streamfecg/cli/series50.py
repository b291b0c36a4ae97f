"""`streamfecg series50 ENDPOINT --port PORT`: one bed for a central station."""

from __future__ import annotations

import argparse
import contextlib

from streamfecg.cli import options, wire_options

DEFAULT_BAUD = 1200


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("endpoint", metavar="ENDPOINT", help="where the engine publishes, such as tcp://127.0.0.1:5556")
    parser.add_argument("--port", required=True, help="the serial port to the central station, such as /dev/ttyUSB1")
    parser.add_argument("--bed", metavar="NAME", help="the bed to send; needed if the endpoint has several")
    parser.add_argument(
        "--baud", type=options.count, default=DEFAULT_BAUD, help="default %(default)s; Corometrics systems use 2400"
    )
    wire_options.add_subscriber_options(parser)


def main(args: argparse.Namespace) -> int:
    from streamfecg.live.loop import Control
    from streamfecg.live.terminal import Terminal
    from streamfecg.series50.bridge import KINDS, LATE_S, Bridge
    from streamfecg.series50.line import HostLine
    from streamfecg.wire.subscriber import Subscriber

    control, beds = Control(), None if args.bed is None else [args.bed]
    keys = {"key": args.key, "server_keys": args.server_keys}
    with (
        Terminal() as terminal,
        control.on_signals(),
        Subscriber(args.endpoint, kinds=KINDS, beds=beds, stale_s=LATE_S, **keys) as feed,
        contextlib.closing(HostLine(args.port, args.baud, terminal.say)) as line,
    ):
        terminal.say(f"Waiting for the central station on {args.port} at {args.baud} baud")
        Bridge(line, args.bed, terminal.say).serve(feed, lambda: control.stopping)
    return 0
