"""Memory and time against a recording's length, for WFDB, EDF and CSV: 4 leads at 1 kHz.

    python bench/reading.py [--hours 1 10] [--report]

Each figure comes from a fresh process. The 10-hour CSV needs 1.3 GB in the temporary folder.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import edfio
import numpy as np

from streamfecg.analysis.one_file import BLOCK_S, Options, analyze
from streamfecg.formats.leads import open_leads
from streamfecg.graph import Array

FS, LEADS = 1000, 4


def write_wfdb(path: Path, minute: Array, minutes: int) -> None:
    signals = "".join(f"{path.stem}.dat 16 10/uV 16 0 0 0 0 AECG{k + 1}\n" for k in range(LEADS))
    path.write_text(f"{path.stem} {LEADS} {FS} {minutes * len(minute)}\n{signals}")
    with path.with_suffix(".dat").open("wb") as file:
        file.writelines([np.round(10 * minute).astype("<i2").tobytes()] * minutes)


def write_edf(path: Path, minute: Array, minutes: int) -> None:
    signals = [edfio.EdfSignal(x, FS, label=f"AECG{k + 1}", physical_dimension="uV") for k, x in enumerate(minute.T)]
    edfio.Edf(signals, data_record_duration=1).write(path)
    data, start = path.read_bytes(), 256 * (LEADS + 1)
    with path.open("wb") as file:
        file.writelines([data[:236], b"%-8d" % (60 * minutes), data[244:start], *[data[start:]] * minutes])


def write_csv(path: Path, minute: Array, minutes: int) -> None:
    rows = [f"@.{k % FS:03d}," + ",".join(f"{uv:.1f}" for uv in row) + "\n" for k, row in enumerate(minute)]
    seconds = ["".join(rows[start : start + FS]) for start in range(0, len(rows), FS)]
    with path.open("w") as file:
        file.write("time_s," + ",".join(f"AECG{k + 1}_uV" for k in range(LEADS)) + "\n")
        file.writelines(seconds[second % 60].replace("@", str(second)) for second in range(60 * minutes))


WRITERS: dict[str, Callable[[Path, Array, int], None]] = {"hea": write_wfdb, "edf": write_edf, "csv": write_csv}


def peak_mb() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1000)


def measure(step: str, warm_up: Path, path: Path, report: bool) -> tuple[float, float]:
    """Processor seconds after start-up, and peak megabytes."""
    for file in (warm_up, path):
        started = time.process_time()
        if step == "bytes":
            with (file.with_suffix(".dat") if file.suffix == ".hea" else file).open("rb") as stream:
                while stream.read(1 << 18):
                    pass
        elif step == "read":
            for _ in open_leads(file).blocks(BLOCK_S * FS):
                pass
        else:
            analyze(file, file.parent / "results", Options(report=report))
    return time.process_time() - started, peak_mb()


def main() -> None:
    from streamfecg.sources.simulator import simulate  # not at the top, where it would weigh on every measurement

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--hours", type=float, nargs="+", default=[1, 10])
    parser.add_argument("--report", action="store_true", help="include report.pdf in the analysis")
    args = parser.parse_args()
    minute = np.round(simulate(60, fs=FS, leads=LEADS).uv, 1)
    print(
        "| format | hours | bytes alone, s | reading, s | reading, MB | analysis, s | analysis, MB | times real time |"
    )
    print("| --- " * 8 + "|")
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        for suffix, write in WRITERS.items():
            warm_up, path = Path(folder, f"minute.{suffix}"), Path(folder, f"long.{suffix}")
            write(warm_up, minute, 1)
            pool.apply(measure, ("analyze", warm_up, warm_up, args.report))  # compiles the kernels, if need be
            for hours in args.hours:
                minutes = max(1, round(60 * hours))
                write(path, minute, minutes)
                (bytes_s, _), (read_s, read_mb), (all_s, all_mb) = (
                    pool.apply(measure, (step, warm_up, path, args.report)) for step in ("bytes", "read", "analyze")
                )
                figures = f"{bytes_s:.2f} | {read_s:.2f} | {read_mb:.0f} | {all_s:.1f} | {all_mb:.0f}"
                print(f"| {suffix} | {hours:g} | {figures} | {60 * minutes / all_s:.0f} |", flush=True)


if __name__ == "__main__":
    main()
