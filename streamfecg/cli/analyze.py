"""streamfecg analyze"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from streamfecg.cli import options
from streamfecg.cli.progress import Progress, terminate_as_interrupt
from streamfecg.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="WFDB, EDF, BDF, CSV or other text, WAV, .npy, .mat")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="results go to DIR/<file stem>/")
    options.add_input_options(parser)
    options.add_pipeline_options(parser)
    parser.add_argument("--jobs", type=options.count, metavar="N", help="files at a time (default: one for each core)")
    parser.add_argument("--waves", action="store_true", help="also write the separated ECG, as the WFDB record waves")
    parser.add_argument("--no-report", action="store_true", help="do not write report.pdf")


def main(args: argparse.Namespace) -> int:
    from streamfecg.analysis import batch
    from streamfecg.analysis.one_file import Options
    from streamfecg.analysis.result_folders import folder_names
    from streamfecg.pipelines import loader

    settings = dict(args.settings)
    loader.load(args.pipeline, settings).wirings()  # a wrong pipeline is one message, not one for each file
    chosen = Options(
        args.channels,
        args.reference,
        args.fs,
        args.override_fs,
        args.pipeline,
        settings,
        args.block,
        not args.no_report,
        args.toco,
        args.fetuses,
        args.waves,
    )
    paths, statuses = _recordings(args.files)
    if paths:
        try:
            args.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {args.out}: {error.strerror}; choose another --out") from error
    tasks = [batch.Task(path, args.out / name) for path, name in zip(paths, folder_names(paths), strict=True)]
    with terminate_as_interrupt(), Progress() as progress:
        for outcome in batch.run(tasks, chosen, args.jobs or batch.cores(), progress.show):
            progress.clear()
            statuses.append(outcome.status)
            if outcome.summary:
                _print_result(outcome.summary, outcome.task.folder)
            else:
                kept = (outcome.task.folder / "summary.json").exists()
                _complain(outcome.problem + (f" ({outcome.task.folder} is as it was)" if kept else ""))
    if len(statuses) > 1:
        print(f"{statuses.count(0)} of {len(statuses)} recordings analysed")
    return 1 if 1 in statuses else max(statuses)


def _recordings(files: list[str]) -> tuple[list[Path], list[int]]:
    """Each recording once, even if named by both its files, and an exit status for each that is not there."""
    from streamfecg.formats.opening import locate

    paths: dict[Path, Path] = {}
    statuses = []
    for file in files:
        try:
            path = locate(file)
            paths.setdefault(path.parent.resolve() / path.name, path)
        except InputError as error:
            _complain(str(error))
            statuses.append(2)
    return list(paths.values()), statuses


def _complain(problem: str) -> None:
    print(f"streamfecg analyze: {problem}", file=sys.stderr, flush=True)


def _print_result(summary: dict[str, Any], folder: Path) -> None:
    from streamfecg.analysis.summary import describe

    print(f"{summary['input']}: {summary['description']}")
    for line in describe(summary):
        print(f"  {line}")
    print(f"  results: {folder}", flush=True)
