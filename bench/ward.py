"""The cost of one live bed, and how many beds this machine keeps up with, in real time and 20 ms blocks.

    python bench/ward.py                 one bed for a minute, then 64 beds for five
    python bench/ward.py --search        and then the largest ward that passes, by bisection

One subscriber on the same machine takes every message. Latency runs from the moment a block is due, so it includes
the wait behind other beds. The cost includes making or reading the signal. It exits with 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import json
import os
import sys
import tempfile
import time
from array import array
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from engines import RESULT_KINDS, Engine, engine, verdict

from streamfecg.cli.options import count, positive
from streamfecg.live.ward.file import MAX_BEDS

P99_MS = 20.0
BED_CPU_PERCENT, BED_MB = 2.0, 250.0
HOPELESS_MS = 5000.0  # a trial that is this far behind is cut short
SEARCH_STEP = 4


@dataclass
class Trial:
    beds: int
    latency_ms: np.ndarray
    cpu_percent: float  # of one core
    memory_mb: float
    complete: int  # beds that delivered every rate, with no gap, loss or restart

    @property
    def passed(self) -> bool:
        return self.complete == self.beds and bool(np.percentile(self.latency_ms, 99) < P99_MS)

    def __str__(self) -> str:
        p50, p99, most = np.percentile(self.latency_ms, [50, 99, 100])
        return (
            f"{self.beds:4} beds, {self.complete} with nothing lost; p50 {p50:.2f} ms, p99 {p99:.2f} ms,"
            f" max {most:.1f} ms of {len(self.latency_ms)} messages; {self.cpu_percent:.1f} % of a core,"
            f" {self.memory_mb:.0f} MB"
        )


def measure(running: Engine, beds: int, duration_s: float) -> Trial:
    latency_ms, rates, troubled, ended = array("d"), Counter[str](), set(), set()
    usage: list[tuple[float, float]] = []  # wall and CPU seconds, near the start and near the end
    memory_mb = 0.0
    for message in running.messages():
        kind, bed = message["kind"], message["bed"]
        if kind in RESULT_KINDS:
            latency_ms.append((time.time_ns() - message["acquired_ns"]) / 1e6)
            if latency_ms[-1] > HOPELESS_MS:
                break
        if kind == "rate":
            rates[bed] += 1
            if len(usage) < 2 and message["time_s"] >= (duration_s - 1 if usage else 1):
                usage.append((time.monotonic(), running.cpu_s()))
                memory_mb = running.memory_mb("VmHWM")
        elif kind in ("gap", "restart") or (kind == "status" and message["lost_samples"]):
            troubled.add(bed)
        elif kind == "status" and message["state"] == "failed":
            sys.exit(f"{bed}: {message['alarms'][-1]['text']}")
        elif kind == "status" and message["state"] == "ended":
            if message["time_s"] < duration_s - 0.01:
                sys.exit(f"the recording ends after {message['time_s']:g} s; give a longer one, or --duration")
            ended.add(bed)
    cpu_percent = 100 * (usage[1][1] - usage[0][1]) / (usage[1][0] - usage[0][0]) if len(usage) == 2 else np.nan
    complete = sum(rates[bed] >= int(4 * duration_s) - 1 for bed in ended - troubled)
    return Trial(beds, np.array(latency_ms), cpu_percent, memory_mb, complete)


def stolen_s() -> float:
    """CPU time that a hypervisor has withheld from this machine. It delays every bed."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def ward(source: str, beds: int, duration_s: float) -> Trial:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ward.toml")
        quoted = json.dumps(source, ensure_ascii=False)
        tables = (f'[[bed]]\nname = "{k + 1}"\nsource = {quoted}\nseed = {k}\n' for k in range(beds))
        path.write_text("".join(tables), encoding="utf-8")
        with engine("ward", path, "--duration", duration_s) as running:
            before_s = stolen_s()
            trial = measure(running, beds, duration_s)
    outcome = "passes" if trial.passed else "fails"
    print(f"{trial}; {duration_s:g} s, {stolen_s() - before_s:.1f} s stolen: {outcome}", flush=True)
    return trial


def search(source: str, first: Trial, duration_s: float) -> int:
    passing, failing = (first.beds, MAX_BEDS + 1) if first.passed else (0, first.beds)
    while failing - passing > SEARCH_STEP:
        beds = min(2 * passing or failing, (passing + failing) // 2)
        passing, failing = (beds, failing) if ward(source, beds, duration_s).passed else (passing, beds)
    return passing


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", nargs="?", default="sim", help="a recording for every bed (default: the simulator)")
    parser.add_argument("--beds", type=count, default=64, metavar="N")
    parser.add_argument("--duration", type=positive, default=300.0, metavar="SECONDS", help="of the ward's run")
    parser.add_argument("--trial", type=positive, default=60.0, metavar="SECONDS", help="of every other run")
    parser.add_argument("--search", action="store_true", help="find the limit")
    args = parser.parse_args()
    source = args.source if args.source == "sim" else str(Path(args.source).absolute())

    print(f"Source {args.source}, on {len(os.sched_getaffinity(0))} cores", flush=True)
    with engine("run", source, "--duration", args.trial) as running:
        one = measure(running, 1, args.trial)
    light = one.cpu_percent < BED_CPU_PERCENT and one.memory_mb < BED_MB
    print(f"{one}\nOne bed under {BED_CPU_PERCENT:g} % of a core and {BED_MB:g} MB: {verdict(light)}\n", flush=True)
    many = ward(source, args.beds, args.duration)
    print(f"{args.beds} beds with nothing lost and p99 under {P99_MS:g} ms: {verdict(many.passed)}\n", flush=True)
    if args.search:
        print(f"The limit, to within {SEARCH_STEP}: {search(source, many, args.trial)} beds")
    return 0 if light and many.passed else 1


if __name__ == "__main__":
    sys.exit(main())
