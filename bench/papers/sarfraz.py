"""Sarfraz, Li and Khan, table I: beat classification under electrode motion, with each ICA and without."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import wfdb
from page import claims, new_figure, picture, table
from scipy.signal import butter, sosfilt

from streamfecg.graph import Array, Node
from streamfecg.nodes.classifier import beat_features, train
from streamfecg.nodes.separation.fastica import FastIca
from streamfecg.nodes.separation.infomax import Infomax, paper_activation

FS = 360
MINUTES = 5
SNRS_DB = (-12, -6, 0, 6, 12, 24)
LIMB_SHARE = 0.2  # of the ECG in the extra electrode; the paper says only that it is weaker
BEAT_SYMBOLS = list("NLRAaJSVFejEQ/f")
WINDOW: dict[str, Any] = {"window_s": 20.0, "update_s": 5.0, "warm_up_s": 10.0}
METHODS: dict[str, Node | None] = {
    "no ICA": None,
    "Infomax, eq. 11": Infomax(activation="paper", **WINDOW),
    "Infomax, tanh": Infomax(**WINDOW),
    "FastICA": FastIca(**WINDOW),
}
PAPER = {
    "no ICA": (58.3, 60.1, 81.6, 82.9, 90.7, 97.1),
    "Infomax, eq. 11": (76.7, 86.7, 87.3, 92.4, 95.1, 96.1),
    "FastICA": (83.3, 87.1, 88.2, 93.5, 96.4, 98.7),
}


class Patient(NamedTuple):
    lead: Array
    beats_s: Array
    abnormal: Array


class Score(NamedTuple):
    accuracy: float
    balanced: float  # the mean of sensitivity and specificity
    snr_db: float


def section(data: Path, images: Path) -> str:
    patients = [_patient(path.with_suffix("")) for path in sorted((data / "mitdb").glob("*.atr"))]
    motion = _signals(data / "nstdb" / "em")
    scores = {
        name: [_score(patients, motion[:, [0, 0]], snr_db, node) for snr_db in SNRS_DB]
        for name, node in METHODS.items()
    }
    apart = [_score(patients, motion, snr_db, METHODS["FastICA"]) for snr_db in SNRS_DB]
    rows = [
        [name, *(_cell(score, PAPER[name][k] if name in PAPER else None) for k, score in enumerate(row))]
        for name, row in (scores | {"FastICA, own noise at each electrode": apart}).items()
    ]
    abnormal = np.concatenate([patient.abnormal for patient in patients])
    return f"""## Sarfraz et al.: ICA against motion artefact

The paper removes electrode motion by independent component analysis (ICA), and then classifies beats as normal or
abnormal. We add recorded motion (`nstdb/em`) to {MINUTES} minutes each of {len(patients)} `mitdb` records, high-passed
at 0.5 Hz, with {len(abnormal)} labelled beats. As in the paper, a second electrode sees the same noise and less of the
ECG, here {LIMB_SHARE:g} of it. In the last row, each electrode has noise of its own instead.
Infomax is run with the paper's activation function (eq. 11), and with tanh.

The nodes run as a stream, with a window of {WINDOW["window_s"]:g} s. The classifier is trained on half of the records
and tested on the others, and then the reverse. The table gives its accuracy in per cent at each signal-to-noise ratio
(SNR), with the paper's in brackets. Calling every beat normal would score {100 * (1 - abnormal.mean()):.1f}.

{table(["SNR, dB", *SNRS_DB], rows)}

{_plot(scores, apart, images)}

{_claims(scores, apart)}
"""


def _claims(scores: dict[str, list[Score]], apart: list[Score]) -> str:
    plain, printed, stable, fast = (np.array([score.accuracy for score in row]) for row in scores.values())
    noisy = np.array(SNRS_DB) <= 0
    least_gain = (np.min([printed, stable, fast], axis=0) - plain)[noisy].min()
    worth_db = max((snr for snr, score in zip(SNRS_DB, plain, strict=True) if score <= fast[0]), default=SNRS_DB[0])
    z = np.linspace(0, 2, 2001)
    largest_moment = (z * paper_activation(z)).max()
    gains_db = [row[0].snr_db - scores["no ICA"][0].snr_db for row in (scores["FastICA"], apart)]
    return claims(
        [
            (
                "Both kinds of ICA improve recognition in heavy noise",
                f"the least gain at 0 dB and below is {least_gain:.1f} points",
                least_gain > 0,
                "",
            ),
            (
                "FastICA gains 25 points at -12 dB",
                f"{fast[0] - plain[0]:.1f} points",
                fast[0] - plain[0] >= 25,
                f"without ICA our classifier scores {plain[0]:.1f} %, and the paper's {PAPER['no ICA'][0]} %",
            ),
            (
                "ICA is worth 12 dB of SNR",
                f"FastICA at -12 dB does as well as no ICA at {worth_db} dB",
                worth_db - SNRS_DB[0] >= 12,
                "",
            ),
            (
                "FastICA beats Infomax at every SNR",
                f"it beats the paper's Infomax at {(fast > printed).sum()} of {len(fast)} levels, and gains "
                f"{(fast - printed).mean():.1f} points on average",
                bool((fast > printed).all()),
                "",
            ),
            (
                "Infomax costs 1 point at 24 dB",
                f"it costs {plain[-1] - printed[-1]:.1f} points, or {plain[-1] - stable[-1]:.1f} with tanh",
                printed[-1] < plain[-1],
                "",
            ),
            (
                "Its learning rule (eq. 12) converges with its activation f (eq. 11)",
                f"the rule needs z f(z) to average 1, and its largest value is {largest_moment:.2f}",
                largest_moment >= 1,
                "the weights grow until f explodes, so the node bounds f and rescales the rows",
            ),
            (
                "All noise can be lumped into one source",
                f"at -12 dB, FastICA gains {gains_db[0]:.1f} dB if the electrodes share their noise, and "
                f"{gains_db[1]:.1f} dB if they do not",
                gains_db[1] > gains_db[0] / 2,
                "two electrodes cannot separate three sources",
            ),
        ]
    )


def _signals(record: Path) -> Array:
    mv = wfdb.rdrecord(str(record), sampto=MINUTES * 60 * FS).p_signal
    return sosfilt(butter(2, 0.5, "high", fs=FS, output="sos"), 1000 * (mv - mv[0]), axis=0)


def _patient(record: Path) -> Patient:
    labels = wfdb.rdann(str(record), "atr", sampto=MINUTES * 60 * FS)
    symbols = np.array(labels.symbol)
    is_beat = np.isin(symbols, BEAT_SYMBOLS)
    return Patient(_signals(record)[:, 0], labels.sample[is_beat] / FS, symbols[is_beat] != "N")


def _score(patients: list[Patient], motion: Array, snr_db: float, node: Node | None) -> Score:
    features, snrs_db = [], []
    for patient in patients:
        noise = motion / motion.std(axis=0) * patient.lead.std() * 10 ** (-snr_db / 20)
        leads = np.outer(patient.lead, [1, LIMB_SHARE]) + noise
        lead = (node.run(FS, leads=leads)["cleaned"] if node else leads)[:, 0]
        features.append(beat_features(FS, lead, patient.beats_s))
        snrs_db.append(10 * np.log10(patient.lead.var() / (lead - patient.lead).var()))
    rows = np.vstack(features)
    abnormal = np.concatenate([patient.abnormal for patient in patients])
    odd = np.concatenate([np.full(len(part), k % 2 == 1) for k, part in enumerate(features)])
    called = np.full(len(rows), False)
    for tested in (odd, ~odd):
        called[tested] = train(rows[~tested], abnormal[~tested]).probability(rows[tested]) > 0.5
    right = 100.0 * (called == abnormal)
    return Score(right.mean(), (right[abnormal].mean() + right[~abnormal].mean()) / 2, float(np.mean(snrs_db)))


def _cell(score: Score, paper: float | None) -> str:
    return f"{score.accuracy:.1f}" + (f" ({paper})" if paper else "")


def _plot(scores: dict[str, list[Score]], apart: list[Score], images: Path) -> str:
    figure = new_figure()
    titles = ("accuracy, %", "mean of sensitivity and specificity, %", "SNR of the cleaned lead, dB")
    for field, (axes, title) in enumerate(zip(figure.subplots(1, 3), titles, strict=True)):
        for (name, row), marker in zip((scores | {"FastICA, own noise": apart}).items(), "os^Dx", strict=True):
            axes.plot(SNRS_DB, [score[field] for score in row], marker=marker, markersize=4, label=name)
        axes.set(title=title, xlabel="SNR of the input, dB", xticks=SNRS_DB)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return picture(figure, images, "sarfraz", "Accuracy and output SNR against input SNR, with each ICA and without")
