"""The figures of docs/placement.md: what hum and noise do to detection, and what the set-up view makes of them."""

from __future__ import annotations

import argparse
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from records import DATA, f1, labelled_records, read
from scipy.signal import butter, resample_poly, sosfilt

from streamfecg import Beat, Monitor
from streamfecg.graph import Array
from streamfecg.live.placement import MEDIAN_TO_RMS, Placement

FS = 1000  # of the challenge's records
SETTLED_S = 10


class Watched(NamedTuple):
    hum: Array  # (seconds, leads), as are the next two
    noise: Array
    fetal: Array
    advice: Counter[str]
    beats_s: Array
    cost_us: float


def watch(fs: float, uv: Array) -> Watched:
    monitor = Monitor(fs, uv.shape[1])
    placement, events, costs_s = Placement(monitor), [], []
    leads: list[dict[str, Any]] = []
    for start in range(0, len(uv), round(fs)):
        events += (new := monitor.push(uv[start : start + round(fs)]))
        began_s = time.process_time()
        placement.add(new)
        reading = placement.read() or {}
        costs_s.append(time.process_time() - began_s)
        leads += reading.values() if start >= SETTLED_S * fs else ()
    figures = np.array([[lead[key] for lead in leads] for key in ("hum_uv", "noise_uv", "fetal_uv")], float)
    beats_s = [event.time_s for event in events + monitor.flush() if isinstance(event, Beat) and event.heart == "fetal"]
    hum, noise, fetal = figures.reshape(3, -1, uv.shape[1])
    advice = Counter(lead["advice"] for lead in leads)
    return Watched(hum, noise, fetal, advice, np.array(beats_s), 1e6 * float(np.median(costs_s)))


def spoilers(samples: int, muscle: Array, rng: np.random.Generator) -> Iterator[tuple[str, Array | float]]:
    """The hum wanders by 0.03 Hz and by 5 % of its size, and has a third harmonic."""

    def slow(hz: float) -> Array:
        wander = sosfilt(butter(2, hz, fs=FS, output="sos"), rng.normal(size=2 * samples))[samples:]
        return np.asarray(wander / wander.std())

    phase = 2 * np.pi * np.cumsum(rng.choice([50, 60]) + 0.03 * slow(0.1)) / FS
    phases = phase[:, None] + rng.uniform(0, 2 * np.pi, 4)
    hum = (np.cos(phases) + 0.1 * np.cos(3 * phases)) * (1 + 0.05 * np.column_stack([slow(0.5) for _ in range(4)]))
    starts = rng.integers(len(muscle) - samples, size=4)
    noise = np.column_stack([muscle[start : start + samples, k % 2] for k, start in enumerate(starts)])
    yield "nothing", 0.0
    yield from ((f"hum {uv} uV", uv * hum) for uv in (50, 100, 300, 5000))
    yield from ((f"muscle {uv} uV", uv * noise) for uv in (2, 4, 8))


def median(values: Any) -> float:
    known = np.asarray(values)[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def spoiled(third: int) -> None:
    muscle = resample_poly(read(DATA / "nstdb/ma.hea", "1,2")[1][: 360 * 600], 25, 9)
    band = sosfilt(butter(2, [12, 80], "band", fs=FS, output="sos"), muscle, axis=0)
    muscle /= MEDIAN_TO_RMS * np.median(np.abs(band), axis=0)
    runs: dict[str, list[tuple[Watched, float, Array, float]]] = {}
    for seed, record in enumerate(list(labelled_records(DATA / "cinc2013"))[third::3]):
        for name, added in spoilers(len(record.uv), muscle, np.random.default_rng(seed)):
            seen = watch(FS, record.uv + added)
            if name == "nothing":
                clean = np.array([median(lead) for lead in seen.fetal.T])
            ratio = np.nan_to_num(clean / [median(lead) for lead in seen.noise.T]).max()
            runs.setdefault(name, []).append((seen, f1(record.beats_s, seen.beats_s), seen.fetal / clean, ratio))
    for name, results in runs.items():
        seen_all, scores, errors, _ = zip(*results, strict=True)
        advice, error = sum((seen.advice for seen in seen_all), Counter()), np.ravel(errors)
        spread = np.percentile(error[np.isfinite(error)], [5, 95]).round(2) if np.isfinite(error).any() else "none"
        print(
            f"{name:14} F1 {np.mean(scores):5.1f}  hum {median([seen.hum for seen in seen_all]):6.1f}"
            f"  noise {median([seen.noise for seen in seen_all]):5.1f}  strength over the clean one {spread}"
            f"  advice % { {word: round(100 * count / advice.total()) for word, count in advice.most_common()} }"
        )
    _, scores, _, ratios = zip(*(result for results in runs.values() for result in results), strict=True)
    for low, high in ((0, 2), (2, 3), (3, 4), (4, np.inf)):
        within = np.array(scores)[(np.array(ratios) >= low) & (np.array(ratios) < high)]
        print(f"best lead's strength over its noise {low} to {high}: F1 {within.mean():.1f} in {len(within)} runs")
    print(f"a reading of four leads costs {median([seen.cost_us for seen, *_ in runs['nothing']]):.0f} us")


def without_a_fetus() -> None:
    """How often a lead that holds no fetus is given a fetal strength."""
    figures: dict[str, list[Array]] = {}
    for path in sorted((DATA / "adults").glob("*.hea")):
        fs, uv, _ = read(path, "1,2")
        figures.setdefault("adults", []).append(watch(fs, uv[: round(120 * fs)]).fetal)
    for path in sorted((DATA / "nifecgdb").glob("*.edf")):
        fs, uv, thoracic = read(path, reference=None)
        figures.setdefault("chest leads taken as abdominal", []).append(
            watch(fs, uv[: round(90 * fs)]).fetal[:, -thoracic:]
        )
    for seed, record in enumerate(list(labelled_records(DATA / "cinc2013"))[::5]):
        uv = np.column_stack([record.uv, np.random.default_rng(seed).normal(0, 10, len(record.uv))])
        figures.setdefault("a fifth lead of noise", []).append(watch(FS, uv).fetal[:, -1])
    for name, fetal in figures.items():
        given = np.isfinite(np.concatenate(fetal, axis=None))
        print(f"{name}: a strength in {given.sum()} of {len(given)} readings")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--third", type=int, default=1, help="of the records; the thresholds were chosen on third 0")
    spoiled(parser.parse_args().third)
    without_a_fetus()
