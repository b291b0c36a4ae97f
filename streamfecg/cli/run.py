"""`streamfecg run SOURCE`: one bed, live."""

from __future__ import annotations

import argparse
import contextlib
import os
from typing import TYPE_CHECKING, Any

from streamfecg.cli import dashboard, options, wire_options
from streamfecg.errors import InputError
from streamfecg.live.config import DEFAULT_BED, BedConfig

if TYPE_CHECKING:
    from streamfecg.wire.publisher import Publisher

DASHBOARD_WAIT_S = 10.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help="a recording to replay, sim, audio:NAME, brainflow:BOARD[,KEY=VALUE...], cyton:PORT, serial:PORT "
        "or lsl:NAME",
    )
    options.add_input_options(parser)
    parser.add_argument("--baud", type=options.count, help="of a serial port (default 115200)")
    parser.add_argument("--scale-uv", type=options.positive, metavar="UV", help="microvolts for each unit of a device")
    parser.add_argument("--dashboard", action="store_true", help="also serve the web page")
    dashboard.add_store_options(parser)
    add_live_options(parser, DEFAULT_BED)


def add_live_options(parser: argparse.ArgumentParser, bed: str) -> None:
    parser.add_argument("--port", type=options.port, metavar="N", help="the port of the web page")
    parser.add_argument("--bed", default=bed, metavar="NAME", help=f"the name to publish under (default {bed})")
    parser.add_argument("--speed", type=options.positive, metavar="X", help="replay at X times real time")
    parser.add_argument("--duration", type=options.positive, metavar="SECONDS", help="stop after this much signal")
    parser.add_argument("--seed", type=_seed, default=0, metavar="N", help="which labour the simulator plays")
    parser.add_argument("--record", metavar="DIR", help="save the raw input and the results there")
    parser.add_argument("--quiet", action="store_true", help="show no status line")
    options.add_pipeline_options(parser)
    wire_options.add_publisher_options(parser)


def main(args: argparse.Namespace) -> int:
    if args.store and not args.dashboard:
        raise InputError("--store is where the web page keeps its stays: add --dashboard, or save with --record")
    names = ("channels", "reference", "toco", "fs", "override_fs", "baud", "scale_uv")
    config = bed_config(args, args.source, **{name: getattr(args, name) for name in names})
    return monitor(args, config, store=dashboard.store_folder(args), keep_days=args.keep_days)


def bed_config(args: argparse.Namespace, source: str, **input_options: object) -> BedConfig:
    return BedConfig(
        source,
        name=args.bed,
        seed=args.seed,
        speed=args.speed or 1.0,
        block=args.block,
        duration=args.duration,
        record=args.record,
        pipeline=args.pipeline,
        fetuses=args.fetuses,
        settings=dict(args.settings),
        **input_options,  # type: ignore[arg-type]
    )


def monitor(args: argparse.Namespace, config: BedConfig, head_start_s: float = 0.0, **page_settings: Any) -> int:
    from streamfecg.live import loop, warm_up
    from streamfecg.live.bed import Bed
    from streamfecg.live.terminal import StatusLine, Terminal
    from streamfecg.sources.replay import Replay
    from streamfecg.wire import endpoints, schema
    from streamfecg.wire.channel import Channel
    from streamfecg.wire.publisher import Publisher

    schema.check_bed_name(config.name)
    control = loop.Control()
    with contextlib.ExitStack() as stack:
        terminal = stack.enter_context(Terminal())
        public = Publisher(args.publish or endpoints.DEFAULT, key=args.key, allow=args.allow, insecure=args.insecure)
        publishers = [stack.enter_context(public)]
        source = config.make_source()
        if isinstance(source, Replay):
            source.head_start_s = head_start_s
        if args.dashboard:
            engine = _lasting_name(config, isinstance(source, Replay))
            own, url = _start_dashboard(stack, port=args.port, own_engine=engine, **page_settings)
            publishers.append(own)
            terminal.say(f"Dashboard: {url}")
        with loop.dying_on_signals():  # nothing needs saving yet, and the compiler would keep a handler waiting
            warm_up.check(config, source)
            warm_up.warm_up(config, source)
        stack.enter_context(control.on_signals())
        terminal.say(f"Publishing {config.name} on {public.endpoint}")
        if args.dashboard:
            terminal.say(f"Ready. Dashboard: {url}")
            loop.wait_for_subscriber(own, control, DASHBOARD_WAIT_S)
        if args.wait_for_subscriber:
            terminal.say("Waiting for a subscriber")
            loop.wait_for_subscriber(public, control)
        if control.stopping:
            return 0
        channel = Channel(publishers, config.name)
        bed = loop.open_bed(lambda: Bed(config, source, channel, control.wake), control)
        if bed is None:
            return 0
        for line in source.description.splitlines():
            terminal.say(line)
        if bed.recorder:
            terminal.say(f"Recording to {bed.recorder.path}")
        status = None if args.quiet else StatusLine(terminal, bed)
        try:
            loop.serve(bed, publishers, control, status.update if status else None)
        finally:
            if status:
                status.update(last=True)
        if bed.recorder and bed.recorder.error:
            terminal.say(f"The recording is incomplete: {bed.recorder.error}")
    return 0


def _lasting_name(config: BedConfig, replay: bool) -> str:
    """What the page finds its stay under at the next start. Two recordings are two patients, whatever the bed."""
    if not replay:
        return f"run {config.name}"
    return f"run {config.name} {f'sim {config.seed}' if config.source == 'sim' else os.path.abspath(config.source)}"


def _start_dashboard(stack: contextlib.ExitStack, **settings: Any) -> tuple[Publisher, str]:
    """The page has a loopback socket of its own: it needs no key, and is not the subscriber that a user waits for."""
    from streamfecg.dashboard.process import start_dashboard
    from streamfecg.dashboard.settings import Settings
    from streamfecg.wire import endpoints
    from streamfecg.wire.publisher import Publisher

    publisher = stack.enter_context(Publisher(endpoints.ANY_LOCAL_PORT))
    page = start_dashboard(Settings([publisher.endpoint], **settings))
    stack.callback(page.stop, publisher.new_subscriptions)  # which also answers its last questions about the history
    return publisher, page.url


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)
