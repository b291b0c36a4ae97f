"""Recordings with no fetal labels: those with no fetus, the mother's beats, and coverage."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from measuring import WARM_UP_S, Run, false_rate, run, run_all
from page import new_figure, picture, table
from recordings import HELD_OUT
from records import Record, read, recordings_in

from streamfecg.formats.labels import read_beats
from streamfecg.graph import Array
from streamfecg.scoring import score
from streamfecg.sources.simulator import simulate

NONE = np.empty(0)
LEADS = {"daisy/foetal_ecg.dat": ("1-5", "6-8")}  # the one file that names no leads


def simulated_without_fetus(stops_s: float | None = None) -> list[Record]:
    records = []
    for seed in range(12):
        made = simulate(
            120,
            fs=500,
            leads=(1, 2, 4)[seed % 3],
            seed=100 + seed,
            fetal_bpm=140 if stops_s else None,
            fetus_stops_s=stops_s,
            maternal_bpm=60 + 6 * seed,
            maternal_ectopics=0.1 * (seed % 2),
        )
        records.append(Record(f"seed {seed}", made.fs, made.uv, made.fetal_s))
    return records


def no_fetus(data: Path) -> str:
    sets = {
        "the simulator, no fetus": simulated_without_fetus(),
        "the simulator, after the fetal heart stops": simulated_without_fetus(60),
    }
    adults = sorted([*data.glob("mitdb/*.hea"), *data.glob("adults/*.hea")])
    for name, paths in {
        "`mitdb`, adults used for tuning": [path for path in adults if path.stem not in HELD_OUT],
        "`mitdb`, adults not used for tuning": [path for path in adults if path.stem in HELD_OUT],
        "`nstdb`, noise alone": sorted(data.glob("nstdb/*.hea")),
    }.items():
        if paths:
            sets[f"{name} ({len(paths)})"] = [Record(path.stem, *read(path)[:2], NONE) for path in paths]
    rows, blank_after_s = [], []
    for name, records in sets.items():
        results = run_all(records)
        shares = [false_rate(result) for result in results]
        minutes = sum(len(record.uv) / record.fs - max(record.beats_s, default=0) for record in records) / 60
        extra = sum(int((r.of() > max(r.record.beats_s, default=-1) + 0.05).sum()) for r in results)
        rows.append([name, f"{minutes:.0f}", f"{np.mean(shares):.2f}", f"{max(shares):.2f}", f"{extra / minutes:.2f}"])
        for result in results:
            if len(result.record.beats_s):
                last_shown_s = result.shown("time_s")[np.isfinite(result.shown())].max(initial=0)
                blank_after_s.append(last_shown_s + 0.25 - result.record.beats_s[-1])
    return f"""## No fetus

{table(["recordings", "minutes", "false rate %", "worst %", "false beats a minute"], rows)}

Any fetal rate here is false. Of the 48 adults in `mitdb`, {len(adults)} were measured. They include paced rhythms,
flutter, fibrillation and bundle branch block.
When the simulated heart stops, the rate is blank within {max(blank_after_s):.1f} s of its last beat.
"""


def mother(data: Path) -> str:
    rows = []
    for folder, pattern, suffix in (("nifecgdb", "*.edf", ".edf.qrs"), ("mitdb", "*.hea", ".atr")):
        for reference in ("none", None) if folder == "nifecgdb" else ("none",):
            scores = []
            for path in sorted(data.glob(f"{folder}/{pattern}")):
                fs, uv, thoracic = read(path, reference=reference)
                truth = read_beats(path.with_suffix(suffix), likely_fs=fs)
                found = run(Record(path.stem, fs, uv, NONE), thoracic).of("maternal")
                kept = _where_labelled(truth, found) if folder == "nifecgdb" else found
                scores.append((score(truth, kept).f1, score(truth, found).f1, path.stem))
            if scores:
                name = f"`{folder}`" + (", with its thoracic leads" if reference is None else "")
                means = [f"{np.mean([each[k] for each in scores]):.2f}" for k in range(2)]
                rows.append([name, means[0], f"{min(scores)[0]:.2f} ({min(scores)[2]})", means[1]])
    if not rows:
        return ""
    return f"""## The mother

{table(["recordings", "F1", "worst F1", "F1 counting unlabelled beats as false"], rows)}

The labels of `nifecgdb` skip about one beat in twenty. So its F1 ignores detections inside a labelled interval over 1.6
times the median, and the last column does not. Both count the eight seconds of ecgca997 in which movement swamps
every abdominal lead.
"""


def _where_labelled(truth: Array, found: Array) -> Array:
    intervals = np.diff(truth)
    before = np.clip(np.searchsorted(truth, found) - 1, 0, len(intervals) - 1)
    inside = (found - truth[before] > 0.15) & (truth[before + 1] - found > 0.15)
    skipped = inside & (intervals[before] > 1.6 * np.median(intervals))
    return found[~skipped & (found > truth[0] - 0.05) & (found < truth[-1] + 0.05)]


def coverage(data: Path, images: Path) -> str:
    patterns = ("nifecgdb/*.edf", "nifeadb/*.hea", "ninfea/*.hea", *LEADS, "field/*.hea", "field/*.edf")
    rows: list[list[object]] = []
    shown: list[Run] = []
    for path in (path for pattern in patterns for path in sorted(data.glob(pattern))):
        name = path.relative_to(data).as_posix()
        fs, uv, thoracic = read(path, *LEADS.get(name, (None, None)))
        alone = run(Record(name, fs, uv[:, : uv.shape[1] - thoracic], NONE))
        helped = run(Record(name, fs, uv, NONE), thoracic) if thoracic else alone
        covered = [f"{100 * np.isfinite(r.shown()[r.shown('time_s') > 8]).mean():.1f}" for r in (alone, helped)]
        rows.append([f"`{name}`", f"{len(uv) / fs:.0f}", len(helped.of()), covered[0], covered[1] if thoracic else "-"])
        shown.append(helped)
    if not rows:
        return ""
    ordinary = run_all(Record(path.stem, *read(path)[:2], NONE) for path in recordings_in(data / "pregnancies"))
    fetal, maternal = (
        100 * np.mean([np.isfinite(r.shown(field)[r.shown("time_s") > WARM_UP_S]).mean() for r in ordinary])
        for field in ("fhr_bpm", "mhr_bpm")
    )
    first_s = np.median([r.shown("time_s")[np.isfinite(r.shown())].min(initial=np.inf) for r in ordinary])
    figure = new_figure(9)
    for place, result in enumerate(shown, 1):
        axes = figure.add_subplot(-(-len(shown) // 2), 2, place)
        axes.plot(result.shown("time_s"), np.c_[result.shown(), result.shown("mhr_bpm")], linewidth=0.8)
        axes.set(title=result.record.name, ylim=(50, 210))
    figure.supxlabel("seconds; fetal rate in blue, maternal in orange", fontsize=10)
    return f"""## Recordings without fetal labels

Coverage is the share of the time after 8 s that a fetal rate is shown. Nothing here checks that it is right.

In the {len(ordinary)} ordinary recordings of `pregnancies`, the first fetal rate comes after {first_s:.1f} s
at the median. After {WARM_UP_S} s, a fetal rate is shown {fetal:.1f} % of the time and a maternal one {maternal:.1f} %.
These are harder:

{table(["recording", "seconds", "fetal beats", "coverage %", "coverage with thoracic leads, %"], rows)}

{picture(figure, images, "unlabelled", "Both rates on the unlabelled recordings")}
"""
