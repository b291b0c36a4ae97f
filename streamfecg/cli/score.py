"""streamfecg score"""

from __future__ import annotations

import argparse
import json
import math
from pathlib import Path

from streamfecg.cli import options
from streamfecg.errors import InputError

_FIGURES = ("f1", "sensitivity", "precision", "matched", "missed", "extra", "offset_ms", "rr_error_ms")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("detected", type=Path, help="a folder of results, its beats.csv, or any other list of beats")
    parser.add_argument("labels", type=Path, help="WFDB annotations, or a text list of seconds or sample numbers")
    parser.add_argument(
        "--heart", choices=("fetal", "fetal2", "maternal"), default="fetal", help="which rows of beats.csv"
    )
    parser.add_argument("--fs", type=options.positive, metavar="HZ", help="the rate that sample numbers count at")
    parser.add_argument("--tolerance-ms", type=options.positive, default=50.0, metavar="MS", help="default: 50")
    parser.add_argument(
        "--labelled-only", action="store_true", help="ignore detections before, after and in gaps of the labels"
    )
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


def main(args: argparse.Namespace) -> int:
    from streamfecg.formats.labels import read_beats
    from streamfecg.scoring import score

    fs = _analysed_rate(args.detected) or _analysed_rate(args.labels)
    found, truth = (read_beats(path, args.fs, heart=args.heart, likely_fs=fs) for path in (args.detected, args.labels))
    if not len(truth):
        raise InputError(f"{args.labels}: it holds no beats to compare with; give the labels as the second file")
    result = score(truth, found, args.tolerance_ms / 1000, labelled_only=args.labelled_only)
    figures = {key: round(value, 3) if math.isfinite(value := getattr(result, key)) else None for key in _FIGURES}
    if args.json:
        print(json.dumps(figures))
        return 0
    print(f"F1 {result.f1:.2f} %, one to one within {args.tolerance_ms:g} ms")
    print(f"{result.matched} matched, {result.missed} missed, {result.extra} extra")
    if result.matched:
        print(f"sensitivity {result.sensitivity:.2f} %, precision {result.precision:.2f} %")
    if figures["rr_error_ms"] is not None:
        print(f"offset {result.offset_ms:+.2f} ms, interval error {result.rr_error_ms:.2f} ms")
    return 0


def _analysed_rate(path: Path) -> float | None:
    """The rate of the recording that these results come from, if they are results."""
    if not path.is_dir() and path.name != "beats.csv":
        return None
    try:
        fs = float(json.loads(((path if path.is_dir() else path.parent) / "summary.json").read_bytes())["fs"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return fs if fs > 0 else None
