"""What each node is worth on the fetal traces, with and without thoracic leads.

    python bench/trace.py [DATA]

A trace's signal-to-noise ratio is the power of its mean over the fetal beats, over the power of the rest, above 3 Hz.
The exit status is 1 unless the wave `fecg` beats the best lead of `fetal` by the target on the challenge records.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from page import table
from records import DATA, labelled_records, read
from scipy.signal import butter, sawtooth, sosfiltfilt

from streamfecg import Beat, Monitor, Wave
from streamfecg.graph import Array
from streamfecg.sources.simulator import simulate

FS = 250
TARGET_DB = 0.5
CHALLENGE = "challenge 2013"
CYCLE_S = (-0.15, 0.25)  # around a beat
LONGEST_S = 120
# The default, with a wave after each stage. Its last node shows what the fetal lead would be from KF-NGA's outputs.
TAPPED = """
extends = "default"
nodes.separate = { type = "kf-nga", inputs = { leads = "wide_anc.residual" }, adapt_s = 4.0 }
nodes.of_sources = { type = "fetal-lead", inputs = { leads = "separate.sources", beats = "fetus.beats" } }
waves = { template = "morphology.fetal", volterra = "wide_volterra.residual", of_sources = "of_sources.fecg" }
"""
STAGES = {
    "volterra": "after Volterra LMF",
    "fetal": "after the ANC bank too (`fetal`)",
    "fecg": "`fecg`",
    "of_sources": "`fecg` if made of KF-NGA's outputs",
}


class Case(NamedTuple):
    fs: float
    uv: Array
    thoracic: int  # how many of the last columns
    beats_s: Array | None  # None to take those that the engine finds


def snr_db(trace: Array, beats_s: Array) -> Array:
    """Of each column of a trace at 250 Hz."""
    sharp = sosfiltfilt(butter(2, 3, "high", fs=FS, output="sos"), trace, axis=0)
    rows = np.round(beats_s * FS).astype(int)[:, None] + np.arange(*(round(edge_s * FS) for edge_s in CYCLE_S))
    cycles = sharp[rows[(rows[:, 0] >= 0) & (rows[:, -1] < len(sharp))]]
    mean = cycles.mean(axis=0)
    return np.asarray(10 * np.log10(np.mean(mean**2, axis=0) / np.mean((cycles - mean) ** 2, axis=(0, 1))))


def best_leads_db(case: Case, pipeline: Path, with_thoracic: bool) -> dict[str, float]:
    """The ratio of each wave's best column, chosen with hindsight."""
    abdominal = case.uv.shape[1] - case.thoracic
    width = case.uv.shape[1] if with_thoracic else abdominal
    monitor = Monitor(case.fs, width, reference=range(abdominal, width), pipeline=pipeline, waves=True)
    events = monitor.push(case.uv[:, :width]) + monitor.flush()
    found_s = np.array([event.time_s for event in events if isinstance(event, Beat) and event.heart == "fetal"])
    ratios = {}
    for name in ("template", *STAGES):
        trace = np.concatenate([event.uv for event in events if isinstance(event, Wave) and event.name == name])
        ratios[name] = float(np.nanmax(snr_db(trace, found_s if case.beats_s is None else case.beats_s)))
    return ratios


def simulated(nuisance: str) -> Iterator[Case]:
    """With one, two and three thoracic leads."""
    for thoracic in (1, 2, 3):
        made = simulate(60, fs=500, thoracic=thoracic, seed=thoracic, maternal_ectopics=0.1 * (nuisance == "ectopics"))
        rng, t = np.random.default_rng(thoracic), np.arange(len(made.uv)) / made.fs
        gains = rng.uniform(0.5, 1.5, 4 + thoracic) * rng.choice([-1, 1], 4 + thoracic)
        added = {
            "flutter": np.outer(sawtooth(2 * np.pi * 4.7 * t, 0.8), gains * ([20] * 4 + [140] * thoracic)),
            "interference": np.outer(rng.standard_normal(len(t)), 20 * gains),
        }
        yield Case(made.fs, made.uv + added.get(nuisance, 0), thoracic, made.fetal_s)


def unlabelled(paths: Iterator[Path]) -> Iterator[Case]:
    for path in sorted(paths):
        fs, uv, thoracic = read(path, reference=None)
        yield Case(fs, uv[: round(LONGEST_S * fs)], thoracic, None)


def groups(data: Path) -> dict[str, Iterator[Case]]:
    return {
        CHALLENGE: (Case(record.fs, record.uv, 0, record.beats_s) for record in labelled_records(data / "cinc2013")),
        "`nifecgdb`": unlabelled(data.glob("nifecgdb/*.edf")),
        "`nifeadb`": unlabelled(data.glob("nifeadb/*.hea")),
        "DaISy": (Case(250, np.loadtxt(path)[:, 1:], 3, None) for path in data.glob("daisy/*.dat")),
        "simulated": simulated("none"),
        "simulated, 10 % maternal ectopics": simulated("ectopics"),
        "simulated, maternal flutter": simulated("flutter"),
        "simulated, noise on every lead": simulated("interference"),
    }


def measure(data: Path = DATA) -> dict[tuple[str, bool], list[dict[str, float]]]:
    """For each group of recordings, with and without its thoracic leads, each recording's ratios."""
    results: dict[tuple[str, bool], list[dict[str, float]]] = {}
    with tempfile.TemporaryDirectory() as folder:
        pipeline = Path(folder, "tapped.toml")
        pipeline.write_text(TAPPED)
        for name, cases in groups(data).items():
            for case in cases:
                for with_thoracic in (False, True) if case.thoracic else (False,):
                    results.setdefault((name, with_thoracic), []).append(best_leads_db(case, pipeline, with_thoracic))
    return results


def gains_db(ratios: list[dict[str, float]], wave: str, over: str) -> Array:
    return np.array([each[wave] - each[over] for each in ratios])


def markdown(results: dict[tuple[str, bool], list[dict[str, float]]]) -> str:
    """The table for the accuracy page, with its method."""
    rows = [
        [
            name,
            len(ratios),
            "used" if with_thoracic else "none",
            f"{np.mean([each['template'] for each in ratios]):.1f}",
            *(f"{gains_db(ratios, wave, 'template').mean():+.1f}" for wave in STAGES),
        ]
        for (name, with_thoracic), ratios in results.items()
    ]
    text = (
        "## The fetal waves\n\n"
        "How clearly the [waves](pipelines.md#waves) show the fetus. The signal is the average fetal beat and the\n"
        "noise is all the rest, above 3 Hz. The starting ratio is that with only the mother's template subtracted, as\n"
        "in `lean`. The later columns are gains on it. All are means in dB, for each recording's best lead.\n"
        "`nifecgdb`, `nifeadb` and DaISy have no fetal labels, so the engine's own beats are used.\n\n"
        + table(["recordings", "count", "thoracic leads", "starting ratio", *STAGES.values()], rows)
    )
    if ratios := results.get((CHALLENGE, False)):
        gains = gains_db(ratios, "fecg", "fetal")
        text += (
            f"\n\nOn the challenge records, the gain of `fecg` over the best lead of `fetal` is {gains.mean():.1f} dB "
            f"on average.\nIts median is {np.median(gains):.1f} dB, and its range "
            f"{gains.min():.1f} to {gains.max():.1f} dB."
        )
    return text


def section(data: Path = DATA) -> str:
    """Measures, and returns the Markdown."""
    return markdown(measure(data))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", nargs="?", type=Path, default=DATA, help="the folder of public recordings")
    results = measure(parser.parse_args().data)
    print(markdown(results))
    ratios = results.get((CHALLENGE, False))
    return 0 if ratios and gains_db(ratios, "fecg", "fetal").mean() >= TARGET_DB else 1


if __name__ == "__main__":
    sys.exit(main())
