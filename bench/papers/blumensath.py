"""Blumensath and Davies: the Gibbs learner against the online MAP detectors and FastICA, in result and in cost."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path

import daisy
import numpy as np
import wfdb
from engine import labelled, run
from page import claims, new_figure, picture, table
from records import f1
from scipy.signal import filtfilt, iirnotch, resample_poly

from streamfecg.graph import Array
from streamfecg.nodes.sparse.gibbs import SparseModel, learn

LEAD_SETS = {f"lead {k + 1}": [k] for k in range(5)} | {"all five": [0, 1, 2, 3, 4]}
SEEDS = 3
EXCERPT_S = 10  # as long as the paper's record
EVERY = 4  # of the labelled records, so that the Gibbs learner finishes soon
NARROW_HZ = 12  # the lower edge of the band that the online detectors get
WEAK_LEAD = 3
QRS = np.arange(-10, 11)  # samples around a fetal beat
ECTOPIC_RECORDS, ECTOPIC_S = ("106", "119", "221", "233"), 60
ADULT_QRS = np.arange(-25, 26)

Finder = Callable[[Array, float], tuple[Array, float]]


def section(data: Path, images: Path) -> str:
    record = daisy.load(data)
    truth_s = daisy.fetal_beats(record)
    level = daisy.high_passed(record[:, :5], daisy.FS)
    models = {
        name: [learn(level[:, columns], daisy.FS, seed=seed) for seed in range(SEEDS)]
        for name, columns in LEAD_SETS.items()
    }
    gibbs = {name: [_count(truth_s, model.beats_s[1]) for model in tries] for name, tries in models.items()}
    rows = [
        *([f"Gibbs, run {k + 1}", *(_shown(counts[k]) for counts in gibbs.values())] for k in range(SEEDS)),
        *(
            [name, *(_shown(_count(truth_s, find(record[:, columns], daisy.FS)[0])) for columns in LEAD_SETS.values())]
            for name, find in FINDERS.items()
            if name != "Gibbs"
        ),
    ]
    rows[-1][1:-1] = ["-"] * 5  # one lead leaves ICA nothing to separate
    count, scores = _excerpts(data)
    cost_rows = [[name, f"{score:.1f}", f"{1000 * cost:.1f}"] for name, (score, cost) in scores.items()]
    steadiness, left, left_unfiltered = _weak_lead(record[:, :5], level, models["all five"][0])
    ventricular, normal = _misfits(data)
    limit = np.percentile(normal, 99)
    above = 100 * np.mean(ventricular > limit)

    def nearly_all(name: str) -> bool:
        return bool(np.median([hit - false for hit, false in gibbs[name]]) >= len(truth_s) - 2)

    alone = [name for name in list(LEAD_SETS)[:5] if nearly_all(name)]
    found = {name: f"the runs find {', '.join(map(_shown, counts))}" for name, counts in gibbs.items()}
    slower = scores["Gibbs"][1] / scores["online"][1]
    verdicts = [
        ("Lead 1 alone is enough", found["lead 1"], nearly_all("lead 1"), ""),
        (
            "So is any other single lead, except lead 4",
            f"the median run makes at most two errors on {', '.join(alone) or 'no lead'}",
            set(alone) >= {"lead 1", "lead 2", "lead 3", "lead 5"},
            "the model takes noise to be white, and on a weak lead trades missed beats for false ones",
        ),
        (
            "With five leads no fetal beat is missed",
            found["all five"],
            all(hit == len(truth_s) for hit, _ in gibbs["all five"]),
            "the sampler can settle in a local optimum",
        ),
        (
            "Five leads bring out the fetal complex of lead 4",
            f"its averages over odd and even beats correlate by {steadiness:.2f}",
            steadiness > 0.7,
            "",
        ),
        (
            "ICA overstates that complex, so that subtracting it leaves more than was there",
            f"FastICA leaves {left_unfiltered:.0f} % of it in raw leads, and {left:.0f} % in high-passed ones",
            left_unfiltered > 100,
            "the paper judged this by eye",
        ),
        (
            "Anomalous beats show in the residual",
            f"a ventricular beat typically leaves {np.median(ventricular):.0f} times the residual of a normal one, and "
            f"{above:.0f} % of them exceed the normal beats' 99th percentile "
            f"({ECTOPIC_S} s each of `mitdb` {', '.join(ECTOPIC_RECORDS)})",
            above > 50,
            "",
        ),
        (
            "An online form could run in real time",
            f"{1 / scores['online'][1]:.0f} times real time, {slower:.0f} times as fast as Gibbs",
            scores["online"][1] < 1 < slower,
            "",
        ),
    ]
    return f"""## Blumensath and Davies: the sparse model

The paper learns a template for each heart by Gibbs sampling over a whole record. *Online* is our streaming form, the
`sparse` pipeline. The baseline is FastICA on the whole record, with a peak picker. The paper gives no values for its
priors, so ours were chosen on DaISy.

How many of DaISy's {len(truth_s)} fetal beats each method finds, from one lead or from all five. Gibbs is random, so it
is run {SEEDS} times, on leads high-passed at 2 Hz.

{table(["method", *LEAD_SETS], rows)}

{_plot(level, models, images)}

On the first {EXCERPT_S} s of {count} labelled records, with every method high-passed at {NARROW_HZ} Hz:

{table(["method", "mean F1", "CPU ms per second of signal"], cost_rows)}

{claims(verdicts)}
"""


def _gibbs(uv: Array, fs: float) -> tuple[Array, float]:
    level = _at_daisy_rate(uv, fs)
    began = time.process_time()
    return learn(level, daisy.FS).beats_s[1], time.process_time() - began


def _online(uv: Array, fs: float) -> tuple[Array, float]:
    result = run("sparse", fs, uv)
    return result.times_s(), result.cpu_s


def _fastica(uv: Array, fs: float) -> tuple[Array, float]:
    level = _at_daisy_rate(uv, fs)
    began = time.process_time()
    return daisy.fetal_peaks(daisy.separate(level, daisy.FS), daisy.FS), time.process_time() - began


FINDERS: dict[str, Finder] = {"Gibbs": _gibbs, "online": _online, "FastICA": _fastica}


def _at_daisy_rate(uv: Array, fs: float) -> Array:
    """The offline methods get what conditioning gives the online one: no gaps, no mains, the narrow band, 250 Hz."""
    samples = np.arange(len(uv))
    filled = np.column_stack([np.interp(samples, samples[np.isfinite(x)], x[np.isfinite(x)]) for x in uv.T])
    level = resample_poly(daisy.high_passed(filled, fs, NARROW_HZ), daisy.FS, round(fs), axis=0)
    for mains_hz in (50, 60):
        level = filtfilt(*iirnotch(mains_hz, 30, daisy.FS), level, axis=0)
    return level


def _count(truth_s: Array, found_s: Array) -> tuple[int, int]:
    found = daisy.hits(truth_s, found_s)
    return found, len(found_s) - found


def _shown(count: tuple[int, int]) -> str:
    return f"{count[0]} ({count[1]} false)" if count[1] else str(count[0])


def _excerpts(data: Path) -> tuple[int, dict[str, tuple[float, float]]]:
    """How many records were used and, for each method, its mean F1 and its CPU seconds per second of signal."""
    records = labelled(data)[::EVERY]
    scores = {}
    for name, find in FINDERS.items():
        results = []
        for _, fs, uv, beats_s in records:
            found_s, cpu_s = find(uv[: round(EXCERPT_S * fs)], fs)
            results.append((f1(beats_s[beats_s < EXCERPT_S], found_s), cpu_s / EXCERPT_S))
        score, cost = np.mean(results, axis=0)
        scores[name] = (float(score), float(cost))
    return len(records), scores


def _weak_lead(raw: Array, level: Array, model: SparseModel) -> tuple[float, float, float]:
    """How well lead 4's fetal complex repeats, and the per cent of it that FastICA leaves: high-passed, and raw."""
    windows = np.clip(np.round(model.beats_s[1] * daisy.FS).astype(int)[:, None] + QRS, 0, len(level) - 1)
    motherless = level[:, WEAK_LEAD] - model.ecg[0, :, WEAK_LEAD]
    complexes = motherless[windows]

    def left_by_ica(leads: Array) -> float:
        sources = daisy.separate(leads, daisy.FS)
        fetal = (sources[windows].mean(axis=0).std(axis=0) / sources.std(axis=0)).argmax()
        estimate = np.linalg.lstsq(sources, leads[:, WEAK_LEAD])[0][fetal] * sources[:, fetal]
        return float(100 * (complexes - estimate[windows]).mean(axis=0).std() / complexes.mean(axis=0).std())

    steadiness = np.corrcoef(complexes[::2].mean(axis=0), complexes[1::2].mean(axis=0))[0, 1]
    return float(steadiness), left_by_ica(level), left_by_ica(raw)


def _misfits(data: Path) -> tuple[Array, Array]:
    """The residual's RMS around ventricular and around normal adult beats, over each record's median for normal ones.

    The Gibbs learner has one shape for each heart, as in the paper. The online detector would learn the other too.
    """
    misfits: dict[str, list[Array]] = {"V": [], "N": []}
    for name in ECTOPIC_RECORDS:
        record = wfdb.rdrecord(str(data / "mitdb" / name), sampto=360 * ECTOPIC_S)
        labels = wfdb.rdann(str(data / "mitdb" / name), "atr", sampto=360 * ECTOPIC_S)
        level = resample_poly(daisy.high_passed(1000 * record.p_signal, record.fs), daisy.FS, 360, axis=0)
        residual = level - learn(level, daisy.FS).ecg[0]
        at = np.round(labels.sample * daisy.FS / record.fs).astype(int)
        sizes = np.sqrt(np.mean(residual[np.clip(at[:, None] + ADULT_QRS, 0, len(level) - 1)] ** 2, axis=(1, 2)))
        symbols = np.array(labels.symbol)
        for symbol, found in misfits.items():
            found.append(sizes[symbols == symbol] / np.median(sizes[symbols == "N"]))
    return np.concatenate(misfits["V"]), np.concatenate(misfits["N"])


def _plot(level: Array, models: dict[str, list[SparseModel]], images: Path) -> str:
    figure = new_figure(4)
    shown = slice(0, 5 * daisy.FS)
    time_s = np.arange(shown.stop) / daisy.FS
    panels = figure.subplots(3, 2, sharex=True)
    views = (("lead 1, from itself alone", "lead 1", 0), ("lead 4, from all five", "all five", WEAK_LEAD))
    for column, (title, name, lead) in zip(panels.T, views, strict=True):
        traces = (level[:, lead], *models[name][0].ecg[:, :, lead])
        for axes, trace, label in zip(column, traces, ("lead", "mother", "fetus"), strict=True):
            axes.plot(time_s, trace[shown], linewidth=0.7)
            axes.set_ylabel(label)
        column[0].set_title(title)
        column[-1].set_xlabel("seconds")
    return picture(figure, images, "blumensath", "DaISy, separated by the Gibbs learner")
