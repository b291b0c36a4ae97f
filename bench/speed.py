"""The speed of file analysis, how it grows, and start-up, on one core.

    python bench/speed.py                     the simulator
    python bench/speed.py mine.edf            and your own recording

It exits with 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy is imported

import numpy as np
from engines import engine, verdict
from page import table
from records import processor

from streamfecg.analysis.one_file import Options, analyze
from streamfecg.analysis.wfdb_writer import WfdbWriter
from streamfecg.pipelines.monitor import Monitor
from streamfecg.sources.simulator import simulate

TIMES_REAL_TIME, HELP_S, FIRST_BLOCK_S = 1000, 0.3, 2.0


def median_s(work: Callable[[], Any], repeats: int = 3) -> float:
    work()  # loads or compiles the kernels
    spent = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        spent.append(time.perf_counter() - began)
    return float(np.median(spent))


def file_speed(path: Path, folder: Path) -> float:
    """Times real time: reading, the whole default graph, and writing the results."""

    def work() -> dict[str, Any]:
        return analyze(path, folder / "results", Options(report=False))

    return work()["duration_s"] / median_s(work)


def graph_speed(seconds: float = 120, block_s: float = 8, **simulated: Any) -> float:
    made = simulate(seconds, **simulated)
    block = max(1, round(block_s * made.fs))

    def work() -> None:
        monitor = Monitor(made.fs, made.uv.shape[1])
        for start in range(0, len(made.uv), block):
            monitor.push(made.uv[start : start + block])
        monitor.flush()

    return seconds / median_s(work)


def baseline_speed() -> float:
    """One pass of scipy's fourth-order band-pass over the same samples: about the least that any method does."""
    from scipy.signal import butter, sosfilt

    uv, sections = simulate(600).uv, butter(2, [12, 80], "band", fs=1000, output="sos")
    return 600 / median_s(lambda: sosfilt(sections, uv, axis=0))


def first_block_s() -> float:
    """From starting `run sim` until a subscriber has its first rate."""
    began = time.perf_counter()
    with engine("run", "sim") as running:
        next(message for message in running.messages() if message["kind"] == "rate")
        return time.perf_counter() - began


def command_s(*arguments: str) -> float:
    return median_s(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 5)


def growth() -> None:
    for title, name, values in (
        ("leads", "leads", (1, 2, 4, 8, 16, 32)),
        ("rate, Hz", "fs", (125, 250, 1000, 8000, 48000)),
        ("block, s", "block_s", (0.001, 0.02, 0.1, 1, 8)),
        ("length, s", "seconds", (360, 3600)),
    ):
        speeds = [f"{graph_speed(**{name: value}):.0f}" for value in values]
        print(f"\n{table([title, *values], [['times real time', *speeds]])}", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recordings", nargs="*", type=Path)
    recordings = parser.parse_args().recordings
    print(processor())
    with tempfile.TemporaryDirectory() as folder:
        made = simulate(600)
        writer = WfdbWriter(Path(folder, "simulated"), made.fs, [f"Abdomen_{k + 1}" for k in range(4)])
        writer.write(made.uv)
        writer.close()
        speeds = {path: file_speed(path, Path(folder)) for path in (Path(folder, "simulated.hea"), *recordings)}
    for path, speed in speeds.items():
        print(
            f"{path.name}: {speed:.0f} times real time; target {TIMES_REAL_TIME}: {verdict(speed >= TIMES_REAL_TIME)}"
        )
    print(f"While it searches, with no fetus: {graph_speed(fetal_bpm=None):.0f}")
    print(f"Baseline, one band-pass filter in scipy: {baseline_speed():.0f}")
    help_s, bare_s = command_s("-m", "streamfecg", "--help"), command_s("-c", "pass")
    print(f"--help: {help_s:.3f} s, bare Python {bare_s:.3f} s; target {HELP_S}: {verdict(help_s < HELP_S)}")
    start_s, numba_s = float(np.median([first_block_s() for _ in range(3)])), command_s("-c", "import numba")
    print(
        f"First block: {start_s:.2f} s, importing numba {numba_s:.2f} s; target 2: {verdict(start_s < FIRST_BLOCK_S)}"
    )
    growth()
    return 0 if min(speeds.values()) >= TIMES_REAL_TIME and help_s < HELP_S and start_s < FIRST_BLOCK_S else 1


if __name__ == "__main__":
    sys.exit(main())
