"""The options of commands that publish or subscribe."""

from __future__ import annotations

import argparse

from streamfecg.wire import endpoints


def add_publisher_options(parser: argparse.ArgumentParser) -> None:
    """Adds `publish`, and the `key`, `allow` and `insecure` that Publisher takes."""
    group = parser.add_argument_group("publishing")
    group.add_argument("--publish", metavar="ENDPOINT", help=f"where to publish (default {endpoints.DEFAULT})")
    group.add_argument("--wait-for-subscriber", action="store_true", help="start only once someone subscribes")
    group.add_argument("--key", metavar="FILE", help="encrypt with this secret key; see `streamfecg keygen`")
    group.add_argument(
        "--allow", action="append", default=[], metavar="PATH", help="a client's public key, or a folder of them"
    )
    group.add_argument("--insecure", action="store_true", help="publish to the network without encryption")


def add_subscriber_options(parser: argparse.ArgumentParser) -> None:
    """Adds the `key` and `server_keys` that Subscriber takes."""
    group = parser.add_argument_group("encryption")
    group.add_argument("--key", metavar="FILE", help="your secret key; see `streamfecg keygen`")
    group.add_argument(
        "--server-key",
        dest="server_keys",
        action="append",
        default=[],
        metavar="FILE",
        help="the engine's public key: once for all endpoints, or once for each, in their order",
    )
