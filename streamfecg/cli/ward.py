"""`streamfecg ward FILE.toml`: many beds on one endpoint."""

from __future__ import annotations

import argparse
import os
from dataclasses import replace
from pathlib import Path

from streamfecg.cli import options, wire_options


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE.toml", help="the beds; see docs/live.md")
    parser.add_argument("--workers", type=options.count, metavar="N", help="processes (default: one for each core)")
    parser.add_argument("--duration", type=options.positive, metavar="SECONDS", help="of signal, for every bed")
    wire_options.add_publisher_options(parser)


def main(args: argparse.Namespace) -> int:
    from streamfecg.live.loop import Control
    from streamfecg.live.terminal import Terminal
    from streamfecg.live.ward.file import read_ward
    from streamfecg.live.ward.supervisor import Supervisor
    from streamfecg.wire.publisher import Publisher

    file = read_ward(args.file)
    beds = [replace(bed, duration=args.duration or bed.duration) for bed in file.beds]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(args.workers or file.workers or cores, len(beds))
    key, allow, insecure = args.key or file.key, args.allow or file.allow, args.insecure or file.insecure
    control = Control()
    with (
        Terminal() as terminal,
        control.on_signals(),
        Publisher(args.publish or file.publish, key=key, allow=allow, insecure=insecure) as publisher,
    ):
        supervisor = Supervisor(beds, workers, publisher, terminal.say)
        processes = supervisor.processes
        terminal.say(f"Publishing on {publisher.endpoint} (beds: {len(beds)}, worker processes: {processes})")
        succeeded = supervisor.run(control, args.wait_for_subscriber)
    return 0 if succeeded else 1
