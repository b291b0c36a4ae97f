"""Runs the CTG analysis and the alarms on recorded labour traces, and plots what they find.

python bench/ctg.py ctu-uhb --out out/ctg
"""

from __future__ import annotations

import argparse
import time
from collections import Counter
from pathlib import Path

import numpy as np
import wfdb
from matplotlib.figure import Figure

from streamfecg.clinical.alarms import Alarms
from streamfecg.clinical.ctg import Ctg
from streamfecg.events import Measure, Notice, Rate
from streamfecg.graph import Array

FS = 4
ROW_MIN = 30
SHADES = {"acceleration": "tab:green", "deceleration": "tab:red"}
COUNTED = ("acceleration", "deceleration", "prolonged_deceleration", "bradycardia", "tachycardia")
FIGURES = ("baseline_bpm", "variability_bpm", "stv_ms")


def analyse(bpm: Array) -> tuple[list[Notice], list[Measure]]:
    """A rate of 0 is lost signal."""
    rates = [Rate(k / FS, k / FS, value or None, None, 1.0) for k, value in enumerate(bpm.tolist())]
    found = Ctg().run(FS, rates=rates)
    alarms = Alarms().run(FS, rates=rates, measures=found["measures"])
    return found["notices"] + alarms["notices"], found["measures"]


def plot(path: Path, bpm: Array, notices: list[Notice], measures: list[Measure]) -> None:
    minutes = np.arange(len(bpm)) / FS / 60
    rows = int(minutes[-1] // ROW_MIN) + 1
    figure = Figure(figsize=(16, 3 * rows), layout="constrained")
    baseline = np.array([(measure.time_s / 60, measure.values["baseline_bpm"]) for measure in measures], float)
    for row, axes in enumerate(figure.subplots(rows, squeeze=False)[:, 0]):
        axes.plot(minutes, np.where(bpm > 0, bpm, np.nan), "k", linewidth=0.6)
        axes.plot(*baseline.T, "tab:blue", drawstyle="steps-post")
        for notice in notices:
            at = notice.time_s / 60
            if notice.name in SHADES and notice.duration_s:
                axes.axvspan(at - notice.duration_s / 60, at, color=SHADES[notice.name], alpha=0.15)
            elif notice.name not in SHADES and notice.category != "technical":
                label = f"{notice.category} {notice.name} {notice.state}"
                axes.text(at, 52, label, rotation=90, fontsize=7, clip_on=True)
        axes.set(xlim=(row * ROW_MIN, (row + 1) * ROW_MIN), ylim=(50, 210), xlabel="min", ylabel="bpm")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="WFDB records whose first signal is the fetal rate at 4 Hz")
    parser.add_argument("--out", type=Path, default=Path("out/ctg"), help="where the plots go")
    args = parser.parse_args()
    headers = sorted(args.folder.glob("*.hea"))
    if not headers:
        parser.error(f"there are no WFDB records in {args.folder}")
    args.out.mkdir(parents=True, exist_ok=True)
    columns = ["record", "min", "loss %", *(f"median {name}" for name in FIGURES), *COUNTED, "patient alarms"]
    print(f"| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")
    spent_s = signal_s = 0.0
    for header in headers:
        bpm = np.nan_to_num(wfdb.rdrecord(str(header.with_suffix(""))).p_signal[:, 0])
        began = time.process_time()
        notices, measures = analyse(bpm)
        spent_s += time.process_time() - began
        signal_s += len(bpm) / FS
        plot(args.out / f"{header.stem}.png", bpm, notices, measures)
        starts = Counter(n.name if n.category == "ctg" else n.category for n in notices if n.state == "start")
        known = ([value for m in measures if (value := m.values[name]) is not None] for name in FIGURES)
        medians = [f"{np.median(values):.1f}" if values else "" for values in known]
        counts = [str(starts[name]) for name in (*COUNTED, "patient")]
        row = [header.stem, f"{len(bpm) / FS / 60:.0f}", f"{100 * np.mean(bpm == 0):.0f}", *medians, *counts]
        print(f"| {' | '.join(row)} |")
    print(f"\n{1e6 * spent_s / signal_s:.0f} microseconds of CPU per second of trace; plots are in {args.out}")


if __name__ == "__main__":
    main()
