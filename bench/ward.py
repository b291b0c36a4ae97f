"""The cost of one live bed, and how many beds this machine keeps up with, in real time and 20 ms blocks.

    python bench/ward.py                 one bed, then 64
    python bench/ward.py --search        and then the largest ward that passes, by bisection

One subscriber on the same machine takes every message. Latency runs from the moment a block is due, so it includes
the wait behind other beds. The cost includes making or reading the signal.
A ward passes if nothing is lost and 99 % of its messages take under 20 ms.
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
from engines import RESULT_KINDS, Engine, engine

from streamfecg.cli.options import count, positive
from streamfecg.live.ward.file import MAX_BEDS

P99_MS = 20.0
HOPELESS_MS = 2000.0  # a trial that is this far behind is cut short
FIRST_BEDS, SEARCH_STEP = 64, 4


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


def one_bed(source: str, duration_s: float, environment: dict[str, str] | None = None) -> Trial:
    with engine("run", source, "--duration", duration_s, environment=environment) as running:
        return measure(running, 1, duration_s)


def ward(source: str, beds: int, duration_s: float, environment: dict[str, str] | None = None) -> Trial:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ward.toml")
        quoted = json.dumps(source, ensure_ascii=False)
        tables = (f'[[bed]]\nname = "{k + 1}"\nsource = {quoted}\nseed = {k}\n' for k in range(beds))
        path.write_text("".join(tables), encoding="utf-8")
        with engine("ward", path, "--duration", duration_s, environment=environment) as running:
            before_s = stolen_s()
            trial = measure(running, beds, duration_s)
    outcome = "passes" if trial.passed else "fails"
    print(f"{trial}; {duration_s:g} s, {stolen_s() - before_s:.1f} s stolen: {outcome}", flush=True)
    return trial


def search(source: str, duration_s: float, environment: dict[str, str] | None = None) -> int:
    """The largest ward that passes, to within SEARCH_STEP."""
    passing, failing, beds = 0, MAX_BEDS + 1, FIRST_BEDS
    while failing - passing > SEARCH_STEP:
        passing, failing = (beds, failing) if ward(source, beds, duration_s, environment).passed else (passing, beds)
        beds = min(2 * passing or failing, (passing + failing) // 2)
    return passing


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", nargs="?", default="sim", help="a recording for every bed (default: the simulator)")
    parser.add_argument("--beds", type=count, default=FIRST_BEDS, metavar="N")
    parser.add_argument("--duration", type=positive, default=60.0, metavar="SECONDS", help="of each run")
    parser.add_argument("--search", action="store_true", help="find the limit")
    args = parser.parse_args()
    source = args.source if args.source == "sim" else str(Path(args.source).absolute())

    print(f"Source {args.source}, on {len(os.sched_getaffinity(0))} cores", flush=True)
    print(one_bed(source, args.duration), flush=True)
    passed = ward(source, args.beds, args.duration).passed
    if args.search:
        print(f"The limit, to within {SEARCH_STEP}: {search(source, args.duration)} beds")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
