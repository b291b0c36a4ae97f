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
    from streamfecg.sources.simulator import Episode, Simulator

BLOCK_VALUES = 500_000
ANNOTATIONS = {"fetal": ".fqrs", "fetal2": ".fqrs2", "maternal": ".mqrs"}
SUFFIXES = (".hea", ".dat", *ANNOTATIONS.values(), ".episodes.csv")
TUNING = {  # passed on to the Simulator when given
    "fetal_bpm": "the fetal baseline, 30 to 350 (default: 140)",
    "fetal2_bpm": "the second fetus's baseline (default: it swings about the first's, and crosses it)",
    "maternal_bpm": "the mother's resting rate (default: 80)",
    "variability_bpm": "the fetal rate's range in a minute (default: 10)",
    "fetus_stops_s": "the time at which the fetal heart stops",
    "fetal_ectopics": "the share of fetal beats that come early, up to 0.5",
    "maternal_ectopics": "the share of maternal beats that are ventricular, up to 0.5",
    "fetal_uv": "the fetal R wave in its best lead (default: 25)",
    "noise_uv": "RMS of the white noise (default: 3)",
    "uterus_uv": "RMS of the burst at the height of a contraction (default: 40)",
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
    parser.add_argument("--fetuses", type=int, choices=(1, 2), default=1, help="2 for twins (default: 1)")
    parser.add_argument("--toco", action="store_true", help="add a tocometer, as the last channel TOCO")
    for name, text in TUNING.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X", help=text)
    course = parser.add_mutually_exclusive_group()
    course.add_argument("--steady", action="store_true", help="no contractions, accelerations or decelerations")
    course.add_argument(
        "--episode",
        type=_episode,
        action="append",
        metavar="KIND,START_S,DURATION_S,BPM[,FETUS]",
        help="replaces the random labour; KIND is acceleration, deceleration or contraction; may be repeated",
    )


def main(args: argparse.Namespace) -> int:
    from streamfecg.sources.simulator import Episode, Simulator

    settings = {name: getattr(args, name) for name in TUNING if getattr(args, name) is not None}
    if args.no_fetus:
        settings["fetal_bpm"] = None
    if args.steady or args.episode:
        settings["episodes"] = [
            Episode(kind, start_s, duration_s, bpm, fetus=fetus)
            for kind, start_s, duration_s, bpm, fetus in args.episode or ()
        ]
    settings |= {"thoracic": args.thoracic, "fetuses": args.fetuses, "toco": args.toco}
    simulator = Simulator(args.fs, args.leads, args.seed, **settings)
    stem = args.record.with_suffix("") if args.record.suffix.lower() in (".hea", ".dat") else args.record
    for suffix in SUFFIXES:
        if (path := Path(f"{stem}{suffix}")).exists():
            raise InputError(f"{path} exists and is never overwritten; choose another name or remove it")
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {stem.parent}: {error.strerror}; choose another name") from error
    beats = _write(simulator, stem, max(1, round(args.duration * args.fs)), args.seed, args.fetuses == 2)
    print(f"{stem}.hea: {args.duration:g} s of {len(simulator.channels)} leads at {args.fs:g} Hz")
    for heart, number in beats.items():
        print(f"{stem}{ANNOTATIONS[heart]}: {number} {heart} beats")
    print(f"{stem}.episodes.csv: contractions, accelerations and decelerations")
    return 0


def _write(simulator: Simulator, stem: Path, samples: int, seed: int, twins: bool) -> dict[str, int]:
    """Returns the number of beats of each heart."""
    from streamfecg.analysis.wfdb_writer import WfdbWriter
    from streamfecg.formats.wfdb.annotations import AnnotationWriter

    fs, beats = simulator.fs, {heart: 0 for heart in ANNOTATIONS if twins or heart != "fetal2"}
    with ExitStack() as files:
        comment = f"Simulated by streamfecg, seed {seed}"
        record = files.enter_context(closing(WfdbWriter(stem, fs, simulator.channels, comments=[comment])))
        writers = {
            heart: files.enter_context(closing(AnnotationWriter(stem.with_suffix(ANNOTATIONS[heart]), fs)))
            for heart in beats
        }
        table = csv.writer(files.enter_context(open(f"{stem}.episodes.csv", "x", newline="", encoding="utf-8")))
        table.writerow(["kind", "start_s", "duration_s", "size_bpm", *(["fetus"] if twins else [])])
        while simulator.samples < samples:
            listed = simulator.episodes
            record.write(simulator.read(min(samples - simulator.samples, BLOCK_VALUES // len(simulator.channels))))
            for heart, writer in writers.items():
                for time_s in getattr(simulator, f"{heart}_s").tolist():
                    writer.add(time_s)
                    beats[heart] += 1
            for episode in simulator.episodes:
                if episode not in listed:
                    table.writerows(_rows(episode, twins))
    return beats


def _rows(episode: Episode, twins: bool) -> list[list[str]]:
    """A deceleration's pattern comes in addition to it, as among the findings."""
    cells = [f"{figure:.2f}" for figure in (episode.start_s, episode.duration_s, episode.size_bpm)]
    if twins:
        cells.append("" if episode.kind == "contraction" else str(episode.fetus))
    kinds = [episode.kind, f"{episode.pattern}_{episode.kind}"] if episode.pattern else [episode.kind]
    return [[kind, *cells] for kind in kinds]


def _episode(text: str) -> tuple[str, float, float, float, int]:
    try:
        kind, start_s, duration_s, size_bpm, fetus = (text + ",1" if text.count(",") == 3 else text).split(",")
        return kind.strip(), float(start_s), float(duration_s), float(size_bpm), int(fetus)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like deceleration,120,60,30") from None
