"""`streamfecg keygen NAME`: a CURVE key pair."""

from __future__ import annotations

import argparse
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", nargs="?", default="streamfecg", metavar="NAME", help="writes NAME.key and NAME.key_secret"
    )


def main(args: argparse.Namespace) -> int:
    from streamfecg.wire import keys

    public, secret = keys.generate(Path(args.name))
    print(f"{secret}  secret: keep it on this machine, and give it to --key")
    print(f"{public}  public: copy it to the other side, for --allow there or --server-key")
    return 0
