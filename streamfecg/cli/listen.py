"""`streamfecg listen ENDPOINT...`: messages as JSON lines."""

from __future__ import annotations

import argparse
import contextlib
import json
import math
import sys
from typing import TYPE_CHECKING, Any

from streamfecg.cli import wire_options

if TYPE_CHECKING:
    from streamfecg.wire.subscriber import Subscriber

_STALE = {
    "silent": "nothing is arriving",
    "ended": "the run has ended",
    "late": "the messages that follow are old",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("endpoints", nargs="+", metavar="ENDPOINT", help="such as tcp://127.0.0.1:5556")
    parser.add_argument("--kinds", metavar="KINDS", help="only these, comma-separated, such as beat,rate")
    parser.add_argument("--bed", dest="beds", action="append", metavar="NAME", help="only this bed; may be repeated")
    parser.add_argument("--until-end", action="store_true", help="exit once every bed has ended")
    wire_options.add_subscriber_options(parser)


def main(args: argparse.Namespace) -> int:
    from streamfecg.wire.subscriber import Subscriber

    kinds = {kind.strip() for kind in args.kinds.split(",")} if args.kinds else None
    received = kinds and kinds | {"status"}
    with Subscriber(args.endpoints, kinds=received, beds=args.beds, key=args.key, server_keys=args.server_keys) as feed:
        with contextlib.suppress(KeyboardInterrupt):  # the usual way to leave
            _print_messages(feed, kinds, args.until_end)
        if feed.malformed:
            print(f"Ignored {feed.malformed} malformed messages", file=sys.stderr)
    return 0


def _print_messages(feed: Subscriber, kinds: set[str] | None, until_end: bool) -> None:
    from streamfecg.wire.schema import REPORTS

    ended: dict[tuple[str, str], bool] = {}
    for message in feed:
        if message["kind"] in REPORTS:
            print(_describe(message), file=sys.stderr)
        elif kinds is None or message["kind"] in kinds:
            print(_json(message), flush=True)
        if until_end and message["kind"] == "status":
            ended[message["endpoint"], message["bed"]] = message.get("state") == "ended"
            if all(ended.values()) and {endpoint for endpoint, _ in ended} == set(feed.endpoints):
                return


def _json(message: dict[str, Any]) -> str:
    try:
        return json.dumps(message, allow_nan=False, default=_listed)
    except (ValueError, TypeError):
        return json.dumps(_plain(message))


def _listed(value: Any) -> Any:
    import numpy as np

    if not isinstance(value, np.ndarray):
        raise TypeError
    with np.errstate(all="ignore"):
        return value.astype(float).round(3).tolist()  # a nanovolt; more digits would only be float32's noise


def _plain(value: Any) -> Any:
    """The slow way, for what JSON cannot hold: NaN becomes null, and anything else odd becomes text."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(_listed(value))
    return value if isinstance(value, str | int | float | None) else str(value)


def _describe(report: dict[str, Any]) -> str:
    if report["bed"] is None:
        return f"{report['endpoint']}: no answer yet; check that the engine runs, and the keys if it has any"
    if report["kind"] == "gap":
        news = f"missed {report['missed']} {report['of']} messages"
    elif report["kind"] == "stale":
        news = f"stale: {_STALE[report['reason']]}"
    else:
        news = "restarted" if report["kind"] == "restart" else "live again"
    return f"{report['endpoint']} {report['bed']!r}: {news}"
