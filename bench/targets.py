"""Measures every speed target as a ratio, to release 0.1.0 or to a baseline, in one run.

    python bench/targets.py [RECORDING] [--only start graph latency ward]

It takes the release from git, so run it in a clone, and on a machine that does nothing else. The recording has four
leads and lasts two minutes or more; without one it uses the simulator. All parts together take about 20 minutes.
It exits with 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

import latency
import ward
from engines import engine, verdict
from page import table
from records import ROOT, processor

from streamfecg.analysis.wfdb_writer import WfdbWriter
from streamfecg.live.config import BedConfig
from streamfecg.sources.simulator import simulate

RELEASE = "81d1186"
PARTS = ("start", "graph", "latency", "ward")
SIGNAL_S, ROUNDS = 120, 9
Environment = dict[str, str]


class Row(NamedTuple):
    what: str
    before: str
    now: str
    ratio: float
    least: float | None = None  # the target
    most: float | None = None

    @property
    def met(self) -> bool:
        return (self.least or 0) <= self.ratio <= (self.most or self.ratio)

    def cells(self) -> list[str]:
        target = f"at least {self.least:g}" if self.least else f"at most {self.most:g}" if self.most else ""
        return [self.what, self.before, self.now, f"{self.ratio:.2f}", target, target and verdict(self.met)]


def environments(folder: Path) -> list[Environment]:
    """For the release and for this tree, each with a kernel cache of its own."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "streamfecg"], capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "release", filter="data")
    trees = {"release": folder / "release", "now": ROOT}
    return [
        os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": str(folder / f"{name}-cache")}
        for name, tree in trees.items()
    ]


def written(path: Path, **scene: object) -> Path:
    made = simulate(SIGNAL_S, **scene)
    writer = WfdbWriter(path, made.fs, [f"Abdomen_{k + 1}" for k in range(made.uv.shape[1])])
    writer.write(made.uv)
    writer.close()
    return path.with_suffix(".hea")


def first_start(trees: list[Environment]) -> Iterator[Row]:
    """From the command to the first rate at a subscriber."""
    for what, least in (("first start, empty cache", 2.5), ("a later start", None)):
        spent_s = []
        for tree in trees:
            began = time.perf_counter()
            with engine("run", "sim", environment=tree) as running:
                next(message for message in running.messages() if message["kind"] == "rate")
                spent_s.append(time.perf_counter() - began)
        yield Row(what, *(f"{each:.1f} s" for each in spent_s), spent_s[0] / spent_s[1], least)


def graph(trees: list[Environment], recording: Path, no_fetus: Path, folder: Path) -> Iterator[Row]:
    """The two trees take turns, since a shared machine's speed drifts. A ratio is the median of the rounds'."""
    with contextlib.ExitStack() as stack:
        command = [sys.executable, "-P", Path(__file__).with_name("stopwatch.py")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        watches = [stack.enter_context(subprocess.Popen(command, env=tree, **pipes)) for tree in trees]

        def speed(watch: subprocess.Popen, task: dict) -> float:
            print(json.dumps(task, default=str), file=watch.stdin, flush=True)
            return float(watch.stdout.readline())

        def compared(*pairs: tuple[subprocess.Popen, dict]) -> tuple[str, str, float]:
            rounds = [[speed(*pair) for pair in pairs] for _ in range(ROUNDS + 1)][1:]  # the first loads the kernels
            speeds = (f"{median(each):.0f} times real time" for each in zip(*rounds, strict=True))
            return *speeds, median(second / first for first, second in rounds)

        for what, task, least in (
            ("20 ms blocks", {"path": recording, "block_s": 0.02}, 2),
            ("no fetus, searching", {"path": no_fetus, "block_s": 8}, 2),
            ("a file, 4 leads", {"path": recording, "out": folder / "results"}, 1),
        ):
            yield Row(what, *compared(*((watch, task) for watch in watches)), least)
        wide = [{"path": written(folder / f"leads{leads}", leads=leads), "block_s": 8} for leads in (16, 32)]
        fewer, more, ratio = compared(*((watches[1], task) for task in wide))
        yield Row("the cost of 32 leads over that of 16", f"16: {fewer}", f"32: {more}", 1 / ratio, most=2.2)


def block_to_subscriber(recording: Path) -> Iterator[Row]:
    measured = latency.measure(BedConfig(str(recording), duration=SIGNAL_S / 2))
    for share, most in latency.TARGETS.items():
        bare_ms, engine_ms = measured.percentiles(share)
        what = f"block in to subscriber, p{share}"
        yield Row(what, f"bare ZeroMQ: {bare_ms:.2f} ms", f"{engine_ms:.2f} ms", engine_ms / bare_ms, most=most)


def beds(trees: list[Environment], recording: Path, no_fetus: Path, trial_s: float) -> Iterator[Row]:
    percents = [ward.one_bed(str(recording), trial_s, tree).cpu_percent for tree in trees]
    yield Row("one live bed", *(f"{each:.1f} % of a core" for each in percents), percents[0] / percents[1])
    for what, source, least in (("a ward", recording, 1.5), ("a ward with no fetus in any bed", no_fetus, None)):
        limits = [ward.search(str(source), trial_s, tree) for tree in trees]
        yield Row(what, *(f"{each} beds" for each in limits), limits[1] / max(limits[0], 1), least)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recording", nargs="?", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--trial", type=float, default=30.0, metavar="SECONDS", help="of each ward")
    args = parser.parse_args()
    print(f"{processor()}, {len(os.sched_getaffinity(0))} cores", flush=True)
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        trees, no_fetus = environments(folder), written(folder / "no_fetus", fetal_bpm=None)
        recording = args.recording.absolute() if args.recording else written(folder / "simulated")
        parts = {
            "start": first_start(trees),
            "graph": graph(trees, recording, no_fetus, folder),
            "latency": block_to_subscriber(recording),
            "ward": beds(trees, recording, no_fetus, args.trial),
        }
        for row in (row for part in PARTS if part in args.only for row in parts[part]):
            print(*row.cells(), sep="; ", flush=True)
            rows.append(row)
    print(f"\n{table(['what', 'release 0.1.0', 'now', 'ratio', 'target', ''], [row.cells() for row in rows])}")
    return 0 if all(row.met for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
