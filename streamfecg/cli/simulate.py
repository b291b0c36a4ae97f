"""`streamfecg simulate`: writes a simulated recording as WFDB, with its true beats and episodes."""

from __future__ import annotations

import argparse
import csv
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from streamfecg.cli.options import count, positive
from streamfecg.errors import InputError

if TYPE_CHECKING:
    from streamfecg.sources.simulator import Simulator

BLOCK_VALUES = 500_000
SUFFIXES = (".hea", ".dat", ".fqrs", ".mqrs", ".episodes.csv")
TUNING = {  # passed on to the Simulator when given
    "fetal_bpm": "the fetal baseline (default: 140)",
    "maternal_bpm": "the mother's resting rate (default: 80)",
    "variability_bpm": "the fetal rate's range in a minute (default: 10)",
    "fetus_stops_s": "the time at which the fetal heart stops",
    "fetal_ectopics": "the share of fetal beats that come early, up to 0.5",
    "maternal_ectopics": "the share of maternal beats that are ventricular, up to 0.5",
    "fetal_uv": "the fetal R wave in its best lead (default: 25)",
    "noise_uv": "RMS of the white noise (default: 3)",
    "mains_hz": "the mains frequency (default: 50)",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("record", type=Path, help="the record's name: out/sim makes out/sim.hea, out/sim.fqrs, ...")
    parser.add_argument("--duration", type=positive, default=300.0, metavar="SECONDS", help="(default: 300)")
    parser.add_argument("--fs", type=positive, default=1000.0, metavar="HZ", help="the sampling rate (default: 1000)")
    parser.add_argument("--leads", type=count, default=4, metavar="N", help="abdominal leads (default: 4)")
    parser.add_argument("--thoracic", type=int, default=0, metavar="N", help="thoracic leads (default: 0)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="one seed always gives the same recording")
    parser.add_argument("--no-fetus", action="store_true", help="the mother alone")
    for name, text in TUNING.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X", help=text)
    course = parser.add_mutually_exclusive_group()
    course.add_argument("--steady", action="store_true", help="no contractions, accelerations or decelerations")
    course.add_argument(
        "--episode",
        type=_episode,
        action="append",
        metavar="KIND,START_S,DURATION_S,BPM",
        help="replaces the random labour; KIND is acceleration, deceleration or contraction; may be repeated",
    )


def main(args: argparse.Namespace) -> int:
    from streamfecg.sources.simulator import Episode, Simulator

    settings = {name: getattr(args, name) for name in TUNING if getattr(args, name) is not None}
    if args.no_fetus:
        settings["fetal_bpm"] = None
    if args.steady or args.episode:
        settings["episodes"] = [Episode(*fields) for fields in args.episode or ()]
    simulator = Simulator(args.fs, args.leads, args.seed, thoracic=args.thoracic, **settings)
    stem = args.record.with_suffix("") if args.record.suffix.lower() in (".hea", ".dat") else args.record
    for suffix in SUFFIXES:
        if (path := Path(f"{stem}{suffix}")).exists():
            raise InputError(f"{path} exists and is never overwritten; choose another name or remove it")
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {stem.parent}: {error.strerror}; choose another name") from error
    fetal, maternal = _write(simulator, stem, max(1, round(args.duration * args.fs)), args.seed)
    print(f"{stem}.hea: {args.duration:g} s of {len(simulator.channels)} leads at {args.fs:g} Hz")
    print(f"{stem}.fqrs: {fetal} fetal beats\n{stem}.mqrs: {maternal} maternal beats")
    print(f"{stem}.episodes.csv: contractions, accelerations and decelerations")
    return 0


def _write(simulator: Simulator, stem: Path, samples: int, seed: int) -> tuple[int, int]:
    """Returns the number of fetal and of maternal beats."""
    from streamfecg.formats.wfdb.annotations import AnnotationWriter
    from streamfecg.recording.wfdb_writer import WfdbWriter

    fs, fetal_beats, maternal_beats = simulator.fs, 0, 0
    with ExitStack() as files:
        comment = f"Simulated by streamfecg, seed {seed}"
        record = files.enter_context(closing(WfdbWriter(stem, fs, simulator.channels, comments=[comment])))
        fetal = files.enter_context(closing(AnnotationWriter(stem.with_suffix(".fqrs"), fs)))
        maternal = files.enter_context(closing(AnnotationWriter(stem.with_suffix(".mqrs"), fs)))
        table = csv.writer(files.enter_context(open(f"{stem}.episodes.csv", "x", newline="", encoding="utf-8")))
        table.writerow(["kind", "start_s", "duration_s", "size_bpm"])
        while simulator.samples < samples:
            listed = simulator.episodes
            record.write(simulator.read(min(samples - simulator.samples, BLOCK_VALUES // len(simulator.channels))))
            for writer, times_s in ((fetal, simulator.fetal_s), (maternal, simulator.maternal_s)):
                for time_s in times_s.tolist():
                    writer.add(time_s)
            fetal_beats += len(simulator.fetal_s)
            maternal_beats += len(simulator.maternal_s)
            for episode in simulator.episodes:
                if episode not in listed:
                    figures = (episode.start_s, episode.duration_s, episode.size_bpm)
                    table.writerow([episode.kind, *(f"{figure:.2f}" for figure in figures)])
    return fetal_beats, maternal_beats


def _episode(text: str) -> tuple[str, float, float, float]:
    try:
        kind, start_s, duration_s, size_bpm = text.split(",")
        return kind.strip(), float(start_s), float(duration_s), float(size_bpm)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like deceleration,120,60,30") from None
