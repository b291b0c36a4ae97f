"""`streamfecg view RECORDING_OR_RESULTS`: a stored recording in the dashboard's page."""

from __future__ import annotations

import argparse
import contextlib
import sys

from streamfecg.cli import dashboard, options
from streamfecg.cli.progress import Progress, terminate_as_interrupt

_CHOICES = ("channels", "reference", "toco", "fs", "override_fs", "fetuses")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path",
        metavar="RECORDING_OR_RESULTS",
        help="a folder of results, or a recording; that is analysed first if it has no results, "
        "or if you choose its leads, its rate or its fetuses",
    )
    options.add_input_options(parser)
    options.add_fetuses_option(parser)
    # Not the dashboard's usual port: a ward's screen that had lost its server would reconnect to a recording.
    dashboard.add_site_options(parser, port=0)


def main(args: argparse.Namespace) -> int:
    from streamfecg.analysis.one_file import Options
    from streamfecg.dashboard.review import ReviewStation
    from streamfecg.dashboard.server import Site
    from streamfecg.dashboard.settings import Settings
    from streamfecg.recording.review import Review

    chosen = {name: getattr(args, name) for name in _CHOICES if getattr(args, name)}
    with terminate_as_interrupt(), contextlib.ExitStack() as stack:
        site = stack.enter_context(contextlib.closing(Site(Settings([], **dashboard.site_settings(args)))))
        with Progress() as progress:
            review = stack.enter_context(Review(args.path, Options(**chosen) if chosen else None, progress.show))
        station = ReviewStation(review)
        for note in (*(f"Note: {note}" for note in review.notes), *filter(None, [review.no_ecg])):
            print(note, file=sys.stderr)
        site.serve(station, station.routes(), dashboard.announce)
    return 0
