"""`streamfecg dashboard`: the beds of one or more engines on a web page."""

from __future__ import annotations

import argparse
from typing import Any

from streamfecg.cli import options
from streamfecg.cli.wire_options import add_subscriber_options
from streamfecg.dashboard.access import DEFAULT_HOST, DEFAULT_PORT
from streamfecg.dashboard.settings import KEEP_DAYS, Settings, default_store
from streamfecg.wire import endpoints


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "endpoints", nargs="*", metavar="ENDPOINT", help=f"where an engine publishes (default {endpoints.DEFAULT})"
    )
    add_site_options(parser)
    add_store_options(parser)
    add_subscriber_options(parser)


def add_site_options(parser: argparse.ArgumentParser, port: int | None = None) -> None:
    usual = f"{DEFAULT_PORT}, or any if that is taken" if port is None else port or "any"
    parser.add_argument(
        "--port", type=options.port, default=port, metavar="N", help=f"the page's port (default {usual})"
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
    parser.add_argument("--password-file", metavar="FILE", help="ask for the password that is this file's first line")
    parser.add_argument("--tls-cert", metavar="FILE", help="serve HTTPS with this certificate (PEM)")
    parser.add_argument("--tls-key", metavar="FILE", help="its private key, unless that is in the same file")


def site_settings(args: argparse.Namespace) -> dict[str, Any]:
    names = ("port", "host", "password_file", "tls_cert", "tls_key")
    return {"allowed_hosts": args.allow_host, **{name: getattr(args, name) for name in names}}


def announce(url: str) -> None:
    print(f"Dashboard: {url}", flush=True)


def add_store_options(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--store", type=_folder, metavar="DIR", help="where the page keeps its stays (default: in your data folder)"
    )
    where.add_argument("--no-store", action="store_true", help="keep nothing on disk")
    parser.add_argument(
        "--keep-days",
        type=options.positive,
        default=KEEP_DAYS,
        metavar="DAYS",
        help="delete a stay this long after its end (default %(default)g)",
    )


def store_folder(args: argparse.Namespace) -> str | None:
    return None if args.no_store else args.store or default_store()


def main(args: argparse.Namespace) -> int:
    from streamfecg.dashboard.server import serve

    settings = Settings(
        args.endpoints or [endpoints.DEFAULT],
        key=args.key,
        server_keys=args.server_keys,
        store=store_folder(args),
        keep_days=args.keep_days,
        **site_settings(args),
    )
    serve(settings, announce)
    return 0


def _folder(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("the folder's name is empty")
    return text
