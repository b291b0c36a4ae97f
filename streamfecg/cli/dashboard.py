"""`streamfecg dashboard`: the beds of one or more engines on a web page."""

from __future__ import annotations

import argparse

from streamfecg.cli import options
from streamfecg.cli.wire_options import add_subscriber_options
from streamfecg.dashboard.access import DEFAULT_HOST, DEFAULT_PORT
from streamfecg.wire import endpoints


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "endpoints", nargs="*", metavar="ENDPOINT", help=f"where an engine publishes (default {endpoints.DEFAULT})"
    )
    parser.add_argument(
        "--port",
        type=options.port,
        metavar="N",
        help=f"the page's port (default {DEFAULT_PORT}, or any if that is taken)",
    )
    parser.add_argument(
        "--host", default=DEFAULT_HOST, metavar="ADDRESS", help="the address to listen on (default %(default)s)"
    )
    parser.add_argument(
        "--allow-host",
        action="append",
        default=[],
        metavar="NAME",
        help="a name or address under which browsers may ask for the page; needed beyond loopback, may be repeated",
    )
    add_subscriber_options(parser)


def main(args: argparse.Namespace) -> int:
    from streamfecg.dashboard.server import serve

    serve(
        args.endpoints or [endpoints.DEFAULT],
        announce=lambda url: print(f"Dashboard: {url}", flush=True),
        host=args.host,
        port=args.port,
        allowed_hosts=args.allow_host,
        key=args.key,
        server_keys=args.server_keys,
    )
    return 0
