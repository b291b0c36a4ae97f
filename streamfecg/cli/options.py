"""Options that several commands share."""

from __future__ import annotations

import argparse
import math
import tomllib
from typing import Any


def positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port number from 0 to 65535")
    return int(text)


def add_input_options(parser: argparse.ArgumentParser) -> None:
    leads = "comma-separated names, or numbers and ranges counted from 1"
    parser.add_argument("--channels", metavar="LEADS", help=f"the abdominal leads: {leads}")
    parser.add_argument("--reference", metavar="LEADS", help="the thoracic leads, written the same way, or 'none'")
    parser.add_argument("--toco", metavar="LEAD", help="take the contractions from this tocometer, or 'none'")
    parser.add_argument("--fs", type=positive, metavar="HZ", help="the sampling rate, if the input does not state it")
    parser.add_argument("--override-fs", action="store_true", help="use --fs even though the file states another rate")


def add_fetuses_option(parser: argparse.ArgumentParser) -> None:
    text = "2 for twins (default: 1, or as a recording of --record was made)"
    parser.add_argument("--fetuses", type=int, choices=(1, 2), help=text)


def add_pipeline_options(parser: argparse.ArgumentParser) -> None:
    """Adds `fetuses`, `pipeline`, `block` and `settings`, a list of pairs: pass dict(args.settings) to Monitor."""
    add_fetuses_option(parser)
    parser.add_argument("--pipeline", default="default", metavar="NAME|FILE.toml", help="see `streamfecg pipelines`")
    parser.add_argument(
        "--set",
        dest="settings",
        type=_setting,
        action="append",
        default=[],
        metavar="NODE.SETTING=VALUE",
        help="override one setting of the pipeline, such as fetus.delay_s=1.5",
    )
    parser.add_argument("--block", type=count, metavar="SAMPLES", help="samples a block; it never changes a result")


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NODE.SETTING=VALUE")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()
