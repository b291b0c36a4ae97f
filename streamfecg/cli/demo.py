"""`streamfecg demo`: the simulator, live, with the dashboard."""

from __future__ import annotations

import argparse

from streamfecg.cli import options, run

HEAD_START_S = 2100.0  # fills the strip of a desktop screen, which spans about 34 min


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-dashboard", dest="dashboard", action="store_false", help="show the status line only")
    parser.add_argument(
        "--head-start",
        type=lambda text: 0.0 if text == "0" else options.positive(text),
        metavar="SECONDS",
        help=f"run this much signal at full speed first, to fill the strip "
        f"(default {HEAD_START_S:g}; 0 with --speed, --duration or --no-dashboard)",
    )
    run.add_live_options(parser, "demo")


def main(args: argparse.Namespace) -> int:
    head_start_s = args.head_start
    if head_start_s is None:
        head_start_s = HEAD_START_S if args.dashboard and not (args.speed or args.duration) else 0.0
    return run.monitor(args, run.bed_config(args, "sim"), head_start_s)
