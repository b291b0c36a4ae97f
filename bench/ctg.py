"""Runs the CTG analysis and the alarms on recorded labour traces, and scores those that experts have read.

python bench/ctg.py $STREAMFECG_DATA/fhrma --out out/ctg

docs/ctg-accuracy.md has the figures.
"""

from __future__ import annotations

import argparse
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import wfdb
from matplotlib.figure import Figure

from streamfecg.clinical.alarms import Alarms
from streamfecg.clinical.ctg import Ctg, RecordedRates
from streamfecg.clinical.ctg.scoring import count_matches, madi, settled_baseline, spans_s
from streamfecg.events import Measure, Notice
from streamfecg.graph import Array

FS = 4
ROW_MIN = 30
SHADES = {"acceleration": "tab:green", "deceleration": "tab:red"}
COUNTED = (*SHADES, "variable_deceleration", "prolonged_deceleration", "bradycardia", "tachycardia", "sinusoidal")
FIGURES = ("baseline_bpm", "variability_bpm", "stv_ms")


@dataclass
class Reading:
    bpm: Array  # 0 is lost
    findings: list[Notice]
    alarms: list[Notice]
    measures: list[Measure]
    experts: dict[str, Array]  # empty when there are no labels

    @classmethod
    def of(cls, header: Path) -> Reading:
        bpm = np.nan_to_num(wfdb.rdrecord(str(header.with_suffix(""))).p_signal[:, 0])
        rates = RecordedRates().run(FS, fetal=bpm)["rates"]
        found = Ctg().run(FS, rates=rates)
        alarms = Alarms().run(FS, rates=rates, measures=found["measures"])["notices"]
        labels = header.with_suffix(".npz")
        return cls(bpm, found["notices"], alarms, found["measures"], dict(np.load(labels)) if labels.exists() else {})

    def figure(self, key: str) -> Array:
        return np.array([(m.time_s, m.values[key]) for m in self.measures if key in m.values], float)

    def madi(self) -> float:
        return madi(self.bpm, self.experts["baseline"], settled_baseline(self.measures, len(self.bpm)))

    def row(self) -> list[str]:
        starts = Counter(notice.name for notice in self.findings if notice.state == "start")
        known = (values[np.isfinite(values)] for values in (self.figure(key)[:, 1] for key in FIGURES))
        return [
            f"{len(self.bpm) / FS / 60:.0f}",
            f"{100 * np.mean(self.bpm == 0):.0f}",
            *(f"{np.median(values):.1f}" if len(values) else "" for values in known),
            *(str(starts[name]) for name in COUNTED),
            str(sum((alarm.category, alarm.state) == ("patient", "start") for alarm in self.alarms)),
            f"{self.madi():.1f}" if self.experts else "",
        ]


def agreement(readings: list[Reading]) -> list[str]:
    cells = [f"{np.median([reading.madi() for reading in readings]):.1f}"]
    for name in SHADES:
        counts = [count_matches(r.bpm, r.experts[name].tolist(), spans_s(r.findings, name)) for r in readings]
        matched, missed, extra = np.sum(counts, axis=0)
        cells.append(f"{200 * matched / (2 * matched + missed + extra):.1f}")
    late_s = [n.emitted_s - n.time_s for r in readings for n in r.findings if n.name in SHADES and n.state == "end"]
    return [*cells, f"{np.percentile(late_s, 90):.0f}", f"{max(late_s):.0f}"]


def plot(path: Path, reading: Reading) -> None:
    """The experts' baseline is dotted, and their findings are bars along the top."""
    minutes = np.arange(len(reading.bpm)) / FS / 60
    rows = int(minutes[-1] // ROW_MIN) + 1
    figure = Figure(figsize=(16, 3 * rows), layout="constrained")
    for row, axes in enumerate(figure.subplots(rows, squeeze=False)[:, 0]):
        axes.plot(minutes, np.where(reading.bpm > 0, reading.bpm, np.nan), "k", linewidth=0.6)
        for key, colour in (("baseline_bpm", "tab:orange"), ("bpm", "tab:blue")):
            axes.plot(*(reading.figure(key) / [60, 1]).T, colour)
        for name, colour in SHADES.items():
            for start_s, end_s in spans_s(reading.findings, name):
                axes.axvspan(start_s / 60, end_s / 60, color=colour, alpha=0.15)
            for start_s, end_s in reading.experts.get(name, ()):
                axes.axvspan(start_s / 60, end_s / 60, ymin=0.95, color=colour)
        if reading.experts:
            axes.plot(minutes, reading.experts["baseline"], "k:")
        for notice in reading.findings + reading.alarms:
            if notice.category == "patient" or (notice.category == "ctg" and notice.size_bpm is None):
                label = f"{notice.name} {notice.state}"
                axes.text(notice.time_s / 60, 52, label, rotation=90, fontsize=7, clip_on=True)
        axes.set(xlim=(row * ROW_MIN, (row + 1) * ROW_MIN), ylim=(50, 210), xlabel="min", ylabel="bpm")
    figure.savefig(path, dpi=90)


def print_table(columns: list[str], rows: list[list[str]]) -> None:
    for cells in (columns, ["---"] * len(columns), *rows):
        print(f"| {' | '.join(cells)} |")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="WFDB records whose first signal is the fetal rate at 4 Hz")
    parser.add_argument("--out", type=Path, help="a folder for a plot of each record")
    args = parser.parse_args()
    headers = sorted(args.folder.glob("*.hea"))
    if not headers:
        parser.error(f"there are no WFDB records in {args.folder}")
    began = time.process_time()
    readings = {header.stem: Reading.of(header) for header in headers}
    spent_s = time.process_time() - began
    columns = ["record", "min", "loss %", *(f"median {key}" for key in FIGURES), *COUNTED, "patient alarms", "MADI"]
    print_table(columns, [[name, *reading.row()] for name, reading in readings.items()])
    if labelled := [reading for reading in readings.values() if reading.experts]:
        parts = {"all": labelled, "one half": labelled[::2], "the other half": labelled[1::2]}
        columns = ["records", "median MADI", *(f"F1 of {name}s" for name in SHADES)]
        columns += ["delay, 90th percentile, s", "longest delay, s"]
        print_table(columns, [[f"{name} ({len(part)})", *agreement(part)] for name, part in parts.items() if part])
    signal_s = sum(len(reading.bpm) for reading in readings.values()) / FS
    print(f"{1e6 * spent_s / signal_s:.0f} microseconds of CPU per second of trace")
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        for name, reading in readings.items():
            plot(args.out / f"{name}.png", reading)


if __name__ == "__main__":
    main()
