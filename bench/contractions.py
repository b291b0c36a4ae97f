"""How well the `uterus` node finds contractions, and what else it takes for one.

python bench/contractions.py [--out FOLDER]

docs/ctg-accuracy.md has the figures.
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import wfdb
from records import DATA, read
from scipy import signal

from streamfecg.clinical.uterus import Uterus
from streamfecg.clinical.uterus.activity import PEAK, RAISED, REST, STEP_S
from streamfecg.clinical.uterus.contractions import Contractions
from streamfecg.clinical.uterus.ehg import Ehg
from streamfecg.events import Notice
from streamfecg.graph import Array

FS = 250
COVERED = 0.25  # a mark counts as found when contractions cover more of it than this
CALM_S, DISTURBED_S, AFTER_S = 240, 70, 110


class Woman(NamedTuple):
    name: str
    uv: Array
    toco: Array  # at 20 Hz
    marks: dict[str, list[tuple[float, float]]]  # BC: contractions; BD: quiet stretches

    @property
    def pregnant(self) -> bool:
        return "_n" not in self.name


def women() -> list[Woman]:
    """`tpehgt` is sampled at 20 Hz, so each record gets its band above 3 Hz from a labour of `adfecgdb`."""
    crossover, hearts = signal.butter(6, 3, "high", fs=FS, output="sos"), []
    for path in sorted(DATA.glob("adfecgdb/*.edf")):
        fs, uv, _ = read(path)
        hearts.append(signal.sosfiltfilt(crossover, signal.resample_poly(uv[:, :3], FS, round(fs)), axis=0))
    found = []
    for header, above in zip(sorted(DATA.glob("tpehgt/*.hea")), itertools.cycle(hearts)):
        stem = str(header.with_suffix(""))
        mv, labels = wfdb.rdrecord(stem).p_signal, wfdb.rdann(stem, "atr")
        uv = 1000 * signal.resample_poly(mv[:, 0:6:2], FS, 20, window=("kaiser", 14), padtype="line")
        marks: dict[str, list[tuple[float, float]]] = {"BC": [], "BD": []}
        for note, span in zip(labels.aux_note, itertools.pairwise(labels.sample / 20), strict=False):
            if note[:2] in marks:
                marks[note[:2]].append(span)
        found.append(Woman(header.stem, uv + np.resize(above, uv.shape), mv[:, 6], marks))
    return found


def spans(notices: Iterable[Notice], name: str = "contraction") -> Array:
    ends = [(n.time_s - n.duration_s, n.time_s) for n in notices if n.name == name and n.duration_s is not None]
    return np.reshape(ends, (-1, 2))


def counts(woman: Woman, found: Array) -> Array:
    """Hits and totals: of the marked contractions, of the quiet stretches, and of reports and hours if not pregnant."""
    if not woman.pregnant:
        return np.array([[0, 0], [0, 0], [len(found), len(woman.uv) / FS / 3600]])
    covered = {
        kind: [np.diff(np.clip(found, start, end)).sum() > COVERED * (end - start) for start, end in marks]
        for kind, marks in woman.marks.items()
    }
    hits, alarms = covered["BC"], covered["BD"]
    return np.array([[sum(hits), len(hits)], [len(alarms) - sum(alarms), len(alarms)], [0, 0]])


def figures(table: Array) -> Array:
    return table[..., 0] / table[..., 1] * [100, 100, 1]


def with_limits(activity: Array, raised: float, peak: float) -> Array:
    """The contractions that other limits would give: the trace is rescaled so that they fall on the node's own."""
    values = activity[round(4 * 2 * STEP_S) :: round(4 * STEP_S), 0]  # where each step's line has arrived
    values = np.interp(values, [0, REST, raised, peak, 100], [0, REST, RAISED, PEAK, 100])
    finder = Contractions(Ehg.lag_s)
    notices = [n for k, x in enumerate(values, 1) for n in finder.step(k * STEP_S, None if np.isnan(x) else x)]
    return spans(notices + finder.close(len(values) * STEP_S))


def split_half(everyone: Sequence[Woman], outputs: Sequence[dict[str, Any]]) -> Array:
    """Over random halves: the two limits are chosen on one half of the women, and scored on the other."""
    limits = list(itertools.product(range(18, 28, 2), range(30, 42, 2)))
    pairs = list(zip(everyone, outputs, strict=True))
    table = np.array([[counts(w, with_limits(out["activity"], *limit)) for w, out in pairs] for limit in limits])
    rng, scores = np.random.default_rng(0), []
    groups = [np.flatnonzero([woman.pregnant == state for woman in everyone]) for state in (True, False)]
    for _ in range(200):
        first = np.concatenate([rng.permutation(group)[: len(group) // 2] for group in groups])
        halves = np.isin(np.arange(len(everyone)), first)
        for half in (halves, ~halves):
            best = (figures(table[:, half].sum(axis=1)) @ [1, 1, -2]).argmax()
            scores.append(figures(table[best, ~half].sum(axis=0)))
    return np.array(scores)


def disturbances(rng: np.random.Generator) -> dict[str, Callable[[Array], Array]]:
    """Each acts on three leads for DISTURBED_S."""
    time_s = np.arange((CALM_S + DISTURBED_S + AFTER_S) * FS)[:, None] / FS
    fade = np.clip(np.minimum(time_s - CALM_S, CALM_S + DISTURBED_S - time_s) / 8, 0, 1)

    def breathing(hz: float, size_uv: float) -> Callable[[Array], Array]:
        def add(uv: Array) -> Array:
            knots_s = np.arange(0, time_s[-1, 0] + 5, 5)
            pace, depth = (np.interp(time_s, knots_s, rng.normal(1, sd, len(knots_s))) for sd in (0.08, 0.2))
            phase = 2 * np.pi * hz * np.cumsum(pace, axis=0) / FS
            return uv + size_uv * fade * depth * (np.sin(phase) + np.sin(2 * phase + 1) / 4) * rng.uniform(0.5, 1, 3)

        return add

    def recorded(name: str, size_uv: float) -> Callable[[Array], Array]:
        noise = signal.resample_poly(wfdb.rdrecord(str(DATA / "nstdb" / name)).p_signal, FS, 360)

        def add(uv: Array) -> Array:
            part = np.column_stack([noise[rng.integers(len(noise) - len(uv)) :][: len(uv), c % 2] for c in range(3)])
            during = part[fade[:, 0] > 0]
            return uv + size_uv * fade * (part - during.mean(axis=0)) / during.std(axis=0)

        return add

    def pops(every_s: float, size_uv: float) -> Callable[[Array], Array]:
        def add(uv: Array) -> Array:
            for at_s in np.arange(CALM_S, CALM_S + DISTURBED_S, every_s):
                since_s = time_s - at_s - rng.uniform(0, every_s / 2)
                decay = (since_s > 0) * np.exp(-np.abs(since_s) / rng.uniform(0.3, 3))
                uv = uv + size_uv * decay * rng.choice([-1, 1], 3)
            return uv

        return add

    return {
        **{
            f"breathing, {60 * hz:.0f} a minute, {uv} µV": breathing(hz, uv)
            for hz in (0.3, 0.5, 0.8)
            for uv in (20, 100)
        },
        **{f"a pop every {s} s, {uv} µV": pops(s, uv) for s in (4, 15) for uv in (100, 2000)},
        **{f"`nstdb/{name}`, {uv} µV": recorded(name, uv) for name in ("em", "bw", "ma") for uv in (30, 300)},
        "gain times 3, for good": lambda uv: uv * np.where(time_s > CALM_S, 3, 1),
        "gain times 2, and back": lambda uv: uv * np.where(fade > 0, 2, 1),
        "every lead lost, and back at another level": lambda uv: np.where(
            fade > 0, np.nan, uv + 5000 * (time_s > CALM_S)
        ),
    }


def calm_stretches(everyone: Sequence[Woman]) -> list[Array]:
    """Of each woman, the first stretch in which the node finds nothing after CALM_S."""
    length, found = (CALM_S + DISTURBED_S + AFTER_S) * FS, []
    for woman in everyone:
        stretches = (woman.uv[start : start + length] for start in range(0, len(woman.uv) - length, 120 * FS))
        found += itertools.islice((uv for uv in stretches if not is_fooled(uv)), 1)
    return found


def is_fooled(uv: Array) -> bool:
    return bool((spans(Uterus().run(FS, leads=uv)["notices"])[:, 1] > CALM_S).any())


def plot_labours(path: Path) -> None:
    from matplotlib.figure import Figure

    files = [*DATA.glob("ehgdb/*.mat"), *sorted(DATA.glob("adfecgdb/*.edf"))]
    figure = Figure(figsize=(10, 1.5 * len(files)), layout="constrained")
    for axes, file in zip(figure.subplots(len(files), squeeze=False)[:, 0], files, strict=True):
        fs, uv, _ = read(file)
        output = Uterus().run(fs, leads=uv)
        band = signal.sosfiltfilt(signal.butter(3, [0.3, 1], "band", fs=fs, output="sos"), np.nan_to_num(uv[:, -1]))
        axes.plot(np.arange(len(band)) / fs, 50 + 30 * band / np.quantile(np.abs(band), 0.97), color="0.6", lw=0.5)
        axes.plot(np.arange(len(output["activity"])) / 4 - Ehg.lag_s, output["activity"], color="black")
        for start_s, end_s in spans(output["notices"]):
            axes.axvspan(start_s, end_s, color="tab:green", alpha=0.2)
        axes.set(xlim=(0, len(band) / fs), ylim=(0, 100), ylabel=file.stem.partition("_")[0])
    figure.supxlabel("seconds")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="a folder for the plot of the labours")
    out = parser.parse_args().out
    if not (everyone := women()):
        parser.error(f"{DATA} lacks tpehgt or adfecgdb; set STREAMFECG_DATA")
    leads = [Uterus().run(FS, leads=woman.uv) for woman in everyone]
    tocos = [Uterus().run(20, toco=woman.toco) for woman in everyone]
    print("| source | contractions found, % | quiet stretches left quiet, % | contractions an hour, not pregnant |")
    print("| --- | --- | --- | --- |")
    for name, outputs in (("abdominal leads", leads), ("tocometer", tocos)):
        table = sum(counts(w, spans(output["notices"])) for w, output in zip(everyone, outputs, strict=True))
        print(f"| {name} |", *(f"{figure:.1f} |" for figure in figures(np.asarray(table))))
    scores = split_half(everyone, leads)
    print("| abdominal leads, cross-validated |", *(f"{x.mean():.1f} ± {x.std():.1f} |" for x in scores.T))
    notices = [n for w, output in zip(everyone, leads, strict=True) if w.pregnant for n in output["notices"]]
    print(f"\nIn pregnancy: {len(spans(notices))} contractions, {len(spans(notices, 'tachysystole'))} tachysystoles.")
    calm = calm_stretches(everyone)
    print(f"\n| disturbance | taken for a contraction, of {len(calm)} |\n| --- | --- |")
    for name, disturb in disturbances(np.random.default_rng(1)).items():
        print(f"| {name} | {sum(is_fooled(disturb(uv)) for uv in calm)} |", flush=True)
    if out:
        out.mkdir(parents=True, exist_ok=True)
        plot_labours(out / "contractions.png")


if __name__ == "__main__":
    main()
